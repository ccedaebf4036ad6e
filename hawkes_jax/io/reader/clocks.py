"""From times as they are written to moments in one time zone.

They are wall-clock times, with or without offsets, or numbers that count from an epoch: Unix
times, a spreadsheet's days, or a count from an unknown moment.
"""

import datetime
import zoneinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import NANOSECONDS, convert
from hawkes_jax._utils.validation import bad_argument
from hawkes_jax.io.reader.cells import note_rows
from hawkes_jax.io.reader.kinds import is_integer_limit

_USUAL_ZONES = [f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles")]
_USUAL_ZONES += ["Europe/London", "Europe/Paris", "Europe/Athens", "Australia/Sydney"]


def checked_zone(timezone: str | None) -> zoneinfo.ZoneInfo | None:
    """The time zone of this name."""
    try:
        return None if timezone is None else zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, TypeError, OSError):
        remedy = ". Pass a name such as 'Europe/London' or 'UTC'."
        raise bad_argument("timezone", timezone, remedy) from None


def _with_labels(stamps: pd.DataFrame, name: Any, zone: zoneinfo.ZoneInfo | None) -> pd.Series:
    """The offsets, with those of abbreviations such as EST, which only a zone gives a meaning."""
    labelled = stamps[(stamps["label"] != "") & stamps["offset"].isna() & stamps["wall"].notna()]
    labels = set(labelled["label"])
    if not labels or (zone is None and len(labels) == 1):
        return stamps["offset"]
    years = labelled["wall"].dt.year.unique()

    def offsets(zone: zoneinfo.ZoneInfo) -> dict[Any, float]:
        days = [datetime.datetime(y, month, 15, tzinfo=zone) for y in years for month in (1, 7)]
        return {day.tzname(): day.utcoffset().total_seconds() for day in days}  # pyright: ignore

    known = offsets(zone) if zone else {}
    if not labels <= set(known):
        fitting = (z for z in _USUAL_ZONES if labels <= set(offsets(zoneinfo.ZoneInfo(z))))
        example = next((f", such as {each!r}" for each in fitting), "")
        raise ValueError(
            f"Column {name!r} has times in {', '.join(sorted(labels))}. "
            + marked("Pass `timezone` with a zone ")
            + f"that uses these names{example}, or write them as offsets."
        )
    return stamps["offset"].fillna(labelled["label"].map(known).astype(float))


def _second_passes(walls: pd.Series, twice: pd.Series) -> pd.Series:
    """In a file in time order, whether each repeated time is after the clocks went back, or NaN."""
    is_second, once = pd.Series(np.nan, walls.index), walls[~twice].dropna()
    if not (once.is_monotonic_increasing or once.is_monotonic_decreasing):
        return is_second
    backwards = not once.is_monotonic_increasing
    repeated = walls[twice].iloc[:: -1 if backwards else 1]
    for _, night in repeated.groupby(repeated.dt.normalize()):
        steps_back = (night.diff() < pd.Timedelta(0)).cumsum()
        if steps_back.iloc[-1] == 1:
            is_second[night.index] = steps_back
    return is_second


def _localize(
    walls: pd.Series, text: pd.Series, zone: Any, starts: pd.Series | None, notes: list[str]
) -> pd.Series:
    """Wall times in a zone. A time that the clocks skip is NaT.

    One that they show twice is the first pass, unless the order of the rows or its start shows
    it to be the second.
    """
    one, other = (
        walls.dt.tz_localize(zone, ambiguous=np.full(len(walls), summer), nonexistent="NaT")
        for summer in (True, False)
    )
    first, second = one.where(one <= other, other), one.where(one > other, other)
    twice = first < second
    if not twice.any():
        return first
    later = _second_passes(walls, twice)
    if starts is not None:
        later = pd.Series(np.where(first < starts, 1, np.nan), walls.index)
    what = f"in the hour that the clocks show twice in {zone}, taken as its first pass"
    note_rows(notes, text, twice & later.isna(), what)
    return first.mask(twice & (later == 1), second)


def place(
    stamps: pd.DataFrame,
    text: pd.Series,
    zone: zoneinfo.ZoneInfo | None,
    notes: list[str],
    starts: pd.Series | None = None,
) -> pd.Series:
    """The moments of a frame of `wall`, `offset` and `label`. Those of ends follow their `starts`.

    Without a `zone`, times that have offsets keep that of the earliest, and the rest stay naive.
    """
    walls, offsets = stamps["wall"], _with_labels(stamps, text.name, zone)
    fixed, local = walls.notna() & offsets.notna(), walls.notna() & offsets.isna()
    if not fixed.any():
        return walls if zone is None else _localize(walls, text, zone, starts, notes)
    if local.any() and zone is None:
        raise ValueError(
            f"Column {text.name!r} mixes times with and without an offset, as in rows "
            f"{fixed.idxmax()} and {local.idxmax()}. "
            + marked("Pass `timezone` for those without.")
        )
    shifts = offsets.fillna(0).to_numpy(np.int64).astype("timedelta64[s]")
    moments = (walls - shifts).where(fixed).dt.tz_localize("UTC")
    earliest = datetime.timezone(datetime.timedelta(seconds=offsets[moments.idxmin()]))
    moments = moments.dt.tz_convert(zone or earliest)
    if not local.any():
        return moments
    return moments.mask(local, _localize(walls.where(local), text, zone, starts, notes))


# Numbers of seconds in this range, 1973 to 2100, are Unix times.
_UNIX = 1e8, 4.1e9
# Spreadsheets write the dates from 1982 to 2064 as these numbers of days.
_SPREADSHEET = 30_000, 60_000
_DAY_OF_1970 = 25_569


class Epoch(NamedTuple):
    """The unit of the numbers, and what they count from: "unix", "spreadsheet" or `None`.

    `since` is the Unix time of 0, for a file that states it.
    """

    unit: str
    zero: str | None
    since: int = 0

    def place(
        self, values: pd.Series, text: pd.Series, zone: zoneinfo.ZoneInfo | None
    ) -> pd.Series:
        """Datetimes, or timedeltas if there is no zero."""
        if self.zero == "spreadsheet":
            days = _timedeltas(values - _DAY_OF_1970, "d", text.name)
            walls = days.dt.round("ms") + pd.Timestamp(0)
            stamps = pd.DataFrame({"wall": walls, "offset": np.nan, "label": ""})
            return place(stamps, text, zone, [])
        lengths = _timedeltas(values, self.unit, text.name)
        if self.zero is None:
            return lengths
        # A float holds a Unix time to a quarter of a microsecond.
        lengths = lengths.dt.round("us") if values.dtype.kind == "f" else lengths
        return (lengths + pd.Timestamp(self.since, unit="s", tz="UTC")).dt.tz_convert(zone or "UTC")


def _timedeltas(values: pd.Series, unit: str, name: Any) -> pd.Series:
    """Numbers in `unit` as timedeltas, with every digit of an integer."""
    known, scale = values.notna().to_numpy(), NANOSECONDS[unit]
    if (largest := np.abs(values.to_numpy(float, na_value=0)).max(initial=0)) > 4.6e18 / scale:
        remedy = marked("Mend that row, or pass another `time_unit`.")
        raise ValueError(f"{name!r} has the value {largest:g}, too long in {unit!r}. " + remedy)
    whole, part = np.divmod(values.to_numpy(values.dtype.type, na_value=0), 1)
    ticks = whole.astype(np.int64) * scale + np.round(part * scale).astype(np.int64)
    return pd.Series(ticks.astype("m8[ns]"), values.index).where(known)


def _too_large(numbers: pd.Series, unit: str) -> bool:
    return convert(float(numbers.median()), unit, "s") > _UNIX[1]


def find_epoch(values: pd.Series, name: Any, unit: str | None) -> Epoch:
    """What the numbers of a column of arrivals count from."""
    known = values.dropna()
    if known.empty:
        return Epoch(unit or "s", None)
    if known.between(*_SPREADSHEET).all() and unit in (None, "d"):
        if unit is None:
            raise ValueError(
                f"Column {name!r} has times such as {known.iloc[0]}, which could be "
                + marked("spreadsheet dates. Pass `time_unit`: 'd' if they are, else 's'.")
            )
        return Epoch("d", "spreadsheet")
    if _too_large(known, unit or "s"):
        fitting = [repr(each) for each in ("s", "ms", "us", "ns") if not _too_large(known, each)]
        remedy = (
            f"Pass `time_unit`: {' or '.join(fitting)}, and `duration_unit` if stays are in it too."
        )
        raise ValueError(
            f"Column {name!r} has times such as {known.max()}, too large for Unix times in "
            f"{unit or 's'!r}. "
            + marked(remedy if fitting else "Pass `time` to name another column.")
        )
    seconds = convert(float(known.median()), unit or "s", "s")
    return Epoch(unit or "s", "unix" if seconds >= _UNIX[0] else None)


def spelled_days(cells: pd.Series) -> pd.Series:
    """A column with its whole numbers of a spreadsheet's days written as dates."""
    days = {day: int(day) for day in set(cells) if len(day) == 5 and day.isdecimal()}
    dates = {
        text: str(np.datetime64(day - _DAY_OF_1970, "D"))
        for text, day in days.items()
        if _SPREADSHEET[0] <= day <= _SPREADSHEET[1]
    }
    return pd.Series([dates.get(x, x) for x in cells], cells.index, object, cells.name)


def is_placeholder_number(ends: pd.Series, starts: pd.Series, epoch: Epoch) -> pd.Series:
    """Which numeric ends stand for no end.

    They are 0 or -1 before the start, the limit of an integer type, or a date that is too late:
    about 2100 in Unix time, and 9999 in a spreadsheet.
    """
    values = ends.to_numpy(float, na_value=np.nan)
    early = np.isin(values, [0, -1]) & (values < starts.to_numpy(float, na_value=np.nan))
    # A spreadsheet's 2958465 is the last day of 9999.
    late = values >= 2958465 if epoch.zero == "spreadsheet" else np.zeros_like(early)
    if epoch.zero == "unix":
        late = convert(values, epoch.unit, "s") > _UNIX[1]
    return pd.Series(early | late | is_integer_limit(ends), ends.index)
