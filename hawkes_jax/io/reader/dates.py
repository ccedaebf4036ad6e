"""The usual spellings of dates and clocks, and the order of day, month and year."""

import re
from typing import Any

import numpy as np
import pandas as pd

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.validation import show
from hawkes_jax.io.reader.cells import Digits, by_shape, first_match, shape_of

_MONTHS = "january february march april may june july august september october november december"
_MONTH_OF = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, None)
}
_NAME = rf"(?P<name>{'|'.join(_MONTH_OF)})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? *)?"
_NTH, _YEAR = r"(?P<day>00?)(?:st|nd|rd|th)?", r"(?P<year>0000|00)"
_DAYS = [
    r"(?P<year>0000)(?:[-/. ] ?|[^\0-~]{1,2})(?P<month>00?)(?:[-/. ] ?|[^\0-~]{1,2})(?P<day>00?)"
    r"(?:\.|[^\0-~]{1,2})?",
    rf"(?P<year>0000)[-/. ]{_NAME}[-/. ](?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    rf"(?P<day>00?)[-/.] ?(?P<either>00?)[-/.] ?{_YEAR}",
    rf"{_NTH}[-/. ]*(?:of )?{_NAME}[-/, ]*{_YEAR}",
    rf"{_NAME}[-/ ]+{_NTH}[-/, ]+{_YEAR}",
]
_HALF = r"(?: ?(?P<half>[ap])\.? ?m\.?)"
_ZONE = (
    r"(?: ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<zone_hours>00?)(?::?(?P<zone_minutes>00))?)?"
    r"(?: \(.*\)| (?P<label>(?-i:[A-Z]{3,4})))?)"
)
_FRACTION = r"(?:[.,:](?P<fraction>0+))?"
_CLOCKS = [
    rf"(?P<hour>00?)[:.](?P<minute>00)(?:[:.](?P<second>00){_FRACTION})?{_HALF}?{_ZONE}",
    rf"(?P<hour>00?){_HALF}{_ZONE}",
]
_BARE = rf"[t_ -]?(?P<hour>00)(?P<minute>00)(?:(?P<second>00){_FRACTION})?{_ZONE}"
_THEN = r"(?:,? +(?:at |- )?|[t_:,-])"
SPELLINGS = [
    re.compile(rf"\[?{pattern}\]?", re.I)
    for pattern in (
        *(_WEEKDAY + day + _THEN + clock for day in _DAYS for clock in _CLOCKS),
        *(_WEEKDAY + day for day in _DAYS),
        *_CLOCKS,
        _DAYS[2] + _BARE,
        _DAYS[0] + "t" + _BARE,
        rf"{_WEEKDAY}{_NAME} +{_NTH} {_CLOCKS[0]} (?P<year>0000)",
        *(rf"{_CLOCKS[0]},? {_WEEKDAY}{day}" for day in _DAYS),
    )
]
DAY = 86400 * 10**9
_ORDERS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}


def _clock(digits: Digits) -> np.ndarray:
    """Nanoseconds from midnight, or −1 for a clock that cannot be."""
    hour, minute, second = map(digits.whole, ("hour", "minute", "second"))
    valid = (minute < 60) & (second <= 60)
    if half := digits.groups.get("half"):
        # 13:00 PM is redundant but clear.
        valid &= hour <= (12 if half in "aA" else 23)
        hour = hour % 12 + 12 * (half in "pP")
    clock = (3600 * hour + 60 * minute + second) * 10**9 + digits.billionths("fraction")
    return np.where(valid & (clock <= DAY), clock, -1)


def _offset(digits: Digits) -> Any:
    """The seconds by which a clock is ahead of UTC, or NaN if it does not say."""
    groups = digits.groups
    if not groups.get("sign"):
        return 0 if groups.get("utc") else np.nan
    hours, minutes = digits.whole("zone_hours"), digits.whole("zone_minutes")
    return (3600 * hours + 60 * minutes) * (-1 if groups["sign"] == "-" else 1)


def read_fields(cells: pd.Series) -> pd.DataFrame:
    """The parts of each date and clock as they are written, with the day first if that is open.

    `clock` is in nanoseconds and −1 if unreadable, `offset` in seconds, and `label` is a zone's
    abbreviation. With `either` day and month may be swapped, and with `short` day and year.
    """
    texts, count = cells.to_numpy(), len(cells)
    fields = {name: np.zeros(count, np.int16) for name in ("year", "month", "day")}
    fields |= {name: np.zeros(count, bool) for name in ("either", "short")}
    fields |= {"clock": np.full(count, -1), "offset": np.full(count, np.nan)}
    labels = np.full(count, "", object)
    for shape, rows in by_shape(cells):
        if (match := first_match(SPELLINGS, shape)) is None:
            continue
        digits = Digits(match, texts[rows])
        groups, year, offset = digits.groups, digits.whole("year"), _offset(digits)
        short = len(groups.get("year") or "") == 2
        month = _MONTH_OF.get((groups.get("name") or "").casefold(), 0)
        parsed = {
            "year": _in_century(year) if short else year,
            "month": month + digits.whole("month") + digits.whole("either"),
            "day": digits.whole("day"),
            "either": "either" in groups,
            "short": short and len(groups["day"]) == 2 and match.start("day") <= 1,
            "clock": np.where(np.abs(offset) > 18 * 3600, -1, _clock(digits)),
            "offset": offset,
        }
        for name, values in parsed.items():
            fields[name][rows] = values
        labels[rows] = groups.get("label") or ""
    return pd.DataFrame(fields, cells.index).assign(label=pd.Series(labels, cells.index, object))


def _in_century(year: Any) -> Any:
    """A year of two digits as `strptime` reads %y: from 1969 to 2068."""
    return year + np.where(year < 69, 2000, 1900)


def days_of(fields: pd.DataFrame, order: str) -> np.ndarray:
    """The dates under one order of their parts, with NaT for those that do not exist."""
    year, month, day = (fields[name].to_numpy(np.int64) for name in ("year", "month", "day"))
    either, short = fields["either"].to_numpy(), fields["short"].to_numpy()
    if order == "mdy":
        month, day = np.where(either, [day, month], [month, day])
    elif order == "ymd":
        year, day = np.where(short, [_in_century(day), year % 100], [year, day * ~either])
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    valid = (year > 0) & (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(valid, days, np.datetime64("NaT", "D"))


def _as_format(text: str, first: str, second: str) -> str:
    """The `time_format` of a date in numbers, with these codes for its first two parts."""
    match = first_match(SPELLINGS, shape_of(text))
    assert match is not None
    groups = match.groupdict()
    codes = {"day": first, "either": second, "year": "%Y" if len(groups["year"]) == 4 else "%y"}
    codes |= {"hour": "%I" if groups.get("half") else "%H", "minute": "%M", "second": "%S"}
    codes |= {"fraction": "%f"}
    spans = [(*match.span(name), code) for name, code in codes.items() if groups.get(name)]
    for start, end, code in sorted(spans, reverse=True):
        text = text[:start] + code + text[end:]
    text = re.sub(r"(?<=[MSf])( ?)(?:Z|[-+]\d\d:?\d\d)$", r"\1%z", text)
    text = re.sub(r"(?i)\b(mon|tue|wed|thu|fri|sat|sun)\b", "%a", text)
    text = re.sub(r"(?i)\b[a-z]+day\b", "%A", re.sub(r" (UTC|GMT)$", " %Z", text))
    return re.sub(r"(?i)\b[ap]m\b", "%p", text)


def find_order(columns: list[tuple[pd.Series, pd.DataFrame]], notes: list[str]) -> str:
    """The one order of day, month and year that fits the cells and fields of all these columns."""
    parts = ["year", "month", "day", "either", "short"]
    ambiguous = [
        fields.loc[fields["either"] | fields["short"], parts]
        .drop_duplicates()
        .pipe(lambda some, text=text: some.assign(text=text[some.index], column=text.name))
        for text, fields in columns
    ]
    dates = pd.concat(ambiguous)
    readings = {order: days_of(dates, order) for order in _ORDERS}
    possible = ~np.isnat(list(readings.values())).all(axis=0)
    dates, readings = dates[possible], {order: days[possible] for order, days in readings.items()}
    fitting = [order for order, days in readings.items() if not np.isnat(days).any()]

    def example(rows: np.ndarray) -> str:
        at = int(np.argmax(rows))
        return f"{show(dates['text'].iloc[at])} in row {dates.index[at]}"

    if not fitting:
        raise ValueError(
            f"The dates are in more than one order: {example(np.isnat(readings['mdy']))} and "
            f"{example(np.isnat(readings['dmy']))}. "
            + marked("Write them all alike, or pass `time_format`.")
        )
    if {"dmy", "mdy"} <= set(fitting) and (differ := readings["dmy"] != readings["mdy"]).any():
        text = dates["text"].iloc[int(np.argmax(differ))]
        raise ValueError(
            f"Day and month cannot be told apart in column {dates['column'].iloc[0]!r}, as in "
            f"{example(differ)}. "
            + marked("Pass `time_format`: ")
            + f"{_as_format(text, '%d', '%m')!r} or {_as_format(text, '%m', '%d')!r}."
        )
    order = fitting[0]
    if "ymd" not in fitting or not (differ := readings[order] != readings["ymd"]).any():
        return order
    # Read the wrong way round, consecutive days fall years apart.
    spans = {each: np.ptp(readings[each]).astype(int) for each in (order, "ymd")}
    order = min(spans, key=spans.__getitem__)
    if 10 * spans[order] > max(spans.values()):
        raise ValueError(
            f"Day and year cannot be told apart, as in {example(differ)}. "
            + marked("Pass `time_format`, with %d for the day and %y for the year.")
        )
    notes.append(f"Dates such as {example(differ)} are read as {_ORDERS[order]}.")
    return order


def format_order(time_format: str) -> str | None:
    """The order of day, month and year in a `strptime` format."""
    codes = re.findall(r"%-?([dmbByY])", time_format)
    order = "".join(codes).lower().replace("b", "m")
    return order if order in _ORDERS else None
