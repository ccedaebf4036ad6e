"""What a column holds, going by a sample of its values, and which columns could be times.

A placeholder is what a database writes for an end that it does not have, such as 9999-12-31.
"""

import collections
import functools
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hawkes_jax.io.reader import names
from hawkes_jax.io.reader.cells import Texts, first_match, shape_of
from hawkes_jax.io.reader.dates import DAY, SPELLINGS, days_of, read_fields
from hawkes_jax.io.reader.names import END, has_stem
from hawkes_jax.io.reader.numbers import Notation, is_length, is_number, read_numbers, typical_size

# Up to this share of a column may be damaged, and must not change what the rest is taken for.
_DAMAGED_SHARE = 0.1


@functools.lru_cache(maxsize=4096)
def _shape_kind(shape: str) -> str:
    if is_number(shape):
        return "number"
    if match := first_match(SPELLINGS, shape):
        groups = match.groupdict()
        return "clock" if "year" not in groups else "moment" if groups.get("hour") else "day"
    return "length" if is_length(shape) else "text"


def cell_kind(cell: str) -> str:
    """One of "number", "moment", "day", "clock", "length" and "text"."""
    return _shape_kind(shape_of(cell[:100]))


def sample(cells: pd.Series) -> pd.Series:
    """Up to a few hundred filled cells, spread over the column."""
    filled = np.flatnonzero(cells.to_numpy().astype(bool))
    return cells.iloc[filled[:: max(len(filled) // 200, 1)]]


def column_kind(cells: pd.Series) -> str:
    """What most cells hold, or "blank". Moments that are nearly all at midnight are days."""
    some = sample(cells)
    counts = collections.Counter(map(cell_kind, some))
    if counts["moment"]:
        dates = counts["moment"] + counts["day"]
        timed = (read_fields(some)["clock"] > 0).sum() > _DAMAGED_SHARE * dates
        counts["moment" if timed else "day"] += counts.pop("day" if timed else "moment", 0)
    if counts["length"] > _DAMAGED_SHARE * (counts["length"] + counts["clock"]):
        counts["length"] += counts.pop("clock", 0)
    text = counts.pop("text", 0)
    if counts.total() < max(text, 1):
        return "text" if text else "blank"
    return counts.most_common(1)[0][0]


# The zeros of Go and .NET, SQL Server, spreadsheets, Windows and Unix.
_ZERO_DATES = np.array(
    ["0001-01-01", "1753-01-01", "1899-12-31", "1904-01-01", "1601-01-01", "1970-01-01"], "M8[D]"
)
_PLACEHOLDER_WORDS = r"(?i)0000-00-00.*|.*\b9999\b.*|inf(inity)?|open|active|running|ongoing"
_PLACEHOLDER_WORDS += "|in.progress|unknown"
_PLACEHOLDER_YEARS = r".*\b(?:0001|1601|1753|1899|1900|1969|1970|2099|2100|2[2-9]\d\d)\b.*"
_INTEGER_LIMITS = [2.0**31 - 1, 2.0**32 - 1, 2.0**63, 2.0**64]


def is_zero_date(days: np.ndarray) -> np.ndarray:
    """Which dates are a system's zero, in any time zone."""
    return np.isin(days, _ZERO_DATES[:, None] + np.arange(-1, 2).astype("m8[D]"))


def is_integer_limit(numbers: pd.Series) -> np.ndarray:
    """Which numbers are the largest that an integer of 32 or 64 bits holds."""
    return np.isin(numbers.to_numpy(float, na_value=np.nan), _INTEGER_LIMITS)


def is_placeholder_text(text: pd.Series, unread: pd.Series) -> pd.Series:
    """Which of the cells that gave no value say that there is no end."""
    matches = pd.Series(False, text.index)
    matches[unread] = text[unread].str.slice(0, 80).str.fullmatch(_PLACEHOLDER_WORDS).to_numpy(bool)
    return matches


def without_placeholders(cells: pd.Series) -> pd.Series:
    """The cells without placeholders for no value. Those can fill most of a column of ends."""
    return cells[
        ~cells.str.slice(0, 80)
        .str.fullmatch(f"{_PLACEHOLDER_WORDS}|{_PLACEHOLDER_YEARS}")
        .to_numpy(bool)
    ]


def is_placeholder_date(ends: pd.Series, starts: pd.Series | None) -> pd.Series:
    """Which wall times are a zero or a far future, such as 9999-12-31, and far from the starts."""
    years = ends.dt.year
    if starts is None or not starts.notna().any():
        return years >= 9000
    usual = starts.dt.year.median()
    zero = is_zero_date(ends.to_numpy().astype("M8[D]")) & (years < usual - 1)
    return zero | (years >= 9000) | ((years >= 2038) & (years > usual + 10) & _is_limit_date(ends))


def _is_limit_date(ends: pd.Series) -> pd.Series:
    """The turn of a year, or the last day of Unix time in 32 bits, of SQL Server or of pandas."""
    dates = 100 * ends.dt.month + ends.dt.day
    last_days = [20380119, 20790606, 21060207, 22620411]
    return dates.isin([101, 1231]) | (10_000.0 * ends.dt.year + dates).isin(last_days)


# A time is one column, or several such as a date and a clock.
Parts: TypeAlias = tuple[str, ...]


def joined(texts: Texts, parts: Parts) -> pd.Series:
    """The cells with spaces between them. One that lacks a part is empty."""
    if len(parts) == 1:
        return texts[parts[0]]
    rows = zip(*(texts[part].tolist() for part in parts), strict=True)
    cells = [" ".join(row) if all(row) else "" for row in rows]
    return pd.Series(cells, texts[parts[0]].index, dtype=object, name=" + ".join(parts))


def is_compact_date(cells: Any) -> bool:
    """Whether numbers are all dates of our time, written like 20240314 or 20240314091500."""
    fields = read_fields(some := sample(cells))
    valid = ~np.isnat(days_of(fields, "dmy")) & fields["year"].between(1900, 2100)
    return len(some) > 0 and (valid & (fields["clock"] >= 0)).mean() >= 0.9


def kind_of(name: str, cells: Any) -> str:
    """What a column holds. Under the name of a time, numbers such as 20240314 are dates."""
    kind = column_kind(cells)
    if kind in ("day", "text") and names.may_end(name) and any(rest := without_placeholders(cells)):
        kind = column_kind(rest)
    dated = names.is_time(name) or has_stem(name, ("date", "day"))
    if kind == "number" and dated and is_compact_date(cells):
        return "day" if len(sample(cells).iloc[0]) == 8 else "moment"
    return kind


def is_unix_sized(cells: pd.Series) -> bool:
    """Whether numbers are of the size of Unix times. Zeros and -1 may stand for none."""
    return typical_size(sample(cells[~cells.isin(["0", "-1"])])) >= 1e8


def is_counter(cells: pd.Series) -> bool:
    """Whether a column just numbers the rows."""
    return cells.tolist() in ([str(i + first) for i in range(len(cells))] for first in (0, 1))


def _is_numeric_time(table: Texts, name: str, *, beside_dates: bool) -> bool:
    """Numbers are times only on the evidence of the name: ids and counts are numbers too."""
    named = len(table) == 1 or names.is_time(name)
    if not named and not {*names.TIME, "date"} & set(names.own_words(name)):
        return False
    if not named:  # "exec_time_ns" has large numbers, but is short.
        return typical_size(sample(table[name])) * names.seconds_in(name) >= 1e8
    # Beside dates, small numbers are hours of the day, waits and the like.
    return not beside_dates or is_unix_sized(table[name])


def possible_times(table: Texts, kinds: dict[str, str], *, dated: bool) -> list[Parts]:
    """Every column, or group of a date and a clock, that could be a time.

    `dated` says that a column which is not among the `kinds` has dates.
    """
    clocks = [name for name in kinds if kinds[name] == "clock" and not names.is_stay(name)]
    days: list[Parts] = [(name,) for name in kinds if kinds[name] == "day"]
    times: list[Parts] = [(name,) for name in kinds if kinds[name] == "moment"]
    numeric = [name for name in kinds if kinds[name] == "number" and not names.is_stay(name)]
    dated = dated or bool(times or days)
    dated = dated or any(names.is_time(name) and is_unix_sized(table[name]) for name in numeric)
    timed = [name for name in numeric if _is_numeric_time(table, name, beside_dates=dated)]
    split = {name.lower(): name for name in numeric}
    if not (times or days or timed) and {"year", "month", "day"} <= set(split):
        days = [(split["year"], split["month"], split["day"])]
    # "Return Time" goes with "Return Date" alone.
    subjects = {names.subject(day[0]) for day in days} - {frozenset()}
    # "Trip Time" is a length only beside another clock.
    clocks = [c for c in clocks if names.subject(c) in subjects or not names.is_length(c)] or [
        clock for clock in clocks if not times
    ]
    free = [clock for clock in clocks if names.subject(clock) not in subjects]
    for day in days:
        own = [c for c in clocks if c not in free and names.subject(c) == names.subject(day[0])]
        own = own or [clock for clock in free if has_stem(clock, END) == has_stem(day[0], END)]
        # A date alone beside a full time is a summary of it.
        if own or not (times or timed) or has_stem(day[0], END):
            times += [(*day, clock) for clock in own] or [day]
    return times + [(name,) for name in timed]


def _seconds(table: Texts, parts: Parts, order: str) -> tuple[np.ndarray, bool]:
    """A rough reading of a time, with NaN where it has none, and whether it is a clock alone."""
    last = table[parts[-1]]
    kind = kind_of(parts[-1], last)
    if kind == "number" and len(parts) == 1:
        numbers = read_numbers(last, Notation(".")).to_numpy(float, na_value=np.nan)
        return np.where(numbers > 0, numbers, np.nan), False
    fields = read_fields(last if kind == "clock" else joined(table, parts))
    clock = fields["clock"].where(fields["clock"] >= 0).to_numpy(float) / 1e9
    if kind == "clock" and len(parts) == 1:
        return clock, True
    days = days_of(read_fields(joined(table, parts[:-1])) if kind == "clock" else fields, order)
    passed = (days - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
    seconds = passed + clock - fields["offset"].fillna(0).to_numpy()
    return np.where(is_zero_date(days), np.nan, seconds), False


def follows(table: Texts, start: Parts, end: Parts) -> bool:
    """Whether the second time is nearly never before the first, and is not just a copy of it."""
    for order in ("dmy", "mdy", "ymd"):
        (one, bare), (other, also_bare) = (_seconds(table, p, order) for p in (start, end))
        lengths, day = (other - one)[~np.isnan(other - one)], DAY / 1e9
        if bare or also_bare or start[0] == end[0]:  # A short stay may pass midnight.
            lengths = np.where(lengths % day < 0.6 * day, lengths % day, -1)
        if lengths.any() and np.mean(lengths < 0) <= 0.25:
            return True
    return False


def are_equal(table: Texts, one: Parts, other: Parts) -> bool:
    """Whether two times, or two lengths, are the same in every row, however they are written."""
    texts = joined(table, one), joined(table, other)
    if np.array_equal(*texts):
        return True
    values = []
    for parts in (one, other):
        seconds, _ = _seconds(table, parts, "dmy")
        values.append(seconds * names.seconds_in(parts[-1]))
    unread = np.isnan(values[0]) & ~texts[0].isin(["", "0", "0.0", "-1"]).to_numpy()
    return not unread.any() and np.allclose(*values, rtol=1e-13, atol=0, equal_nan=True)
