"""Times written as numbers: Unix times, a spreadsheet's days, or a count from nowhere."""

import zoneinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import NANOSECONDS, convert
from hawkes_jax.io.reader.placeholders import is_largest
from hawkes_jax.io.reader.zones import place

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
            walls = _lengths(values - _DAY_OF_1970, "d", text.name).dt.round("ms") + pd.Timestamp(0)
            stamps = pd.DataFrame({"wall": walls, "offset": np.nan, "label": ""})
            return place(stamps, text, zone, [])
        lengths = _lengths(values, self.unit, text.name)
        if self.zero is None:
            return lengths
        # A float holds a Unix time to a quarter of a microsecond.
        lengths = lengths.dt.round("us") if values.dtype.kind == "f" else lengths
        return (lengths + pd.Timestamp(self.since, unit="s", tz="UTC")).dt.tz_convert(zone or "UTC")


def _lengths(values: pd.Series, unit: str, name: Any) -> pd.Series:
    known, scale = values.notna().to_numpy(), NANOSECONDS[unit]
    if (largest := np.abs(values.to_numpy(float, na_value=0)).max(initial=0)) > 4.6e18 / scale:
        raise ValueError(
            f"{name!r} has the value {largest:g}, too long in {unit!r}. "
            + marked("Mend that row, or pass another `time_unit`.")
        )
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


def is_placeholder(ends: pd.Series, starts: pd.Series, epoch: Epoch) -> pd.Series:
    """Which numeric ends stand for none: 0 or -1 before the start, or one past any date."""
    values = ends.to_numpy(float, na_value=np.nan)
    early = np.isin(values, [0, -1]) & (values < starts.to_numpy(float, na_value=np.nan))
    # A spreadsheet's 2958465 is the last day of 9999.
    late = values >= 2958465 if epoch.zero == "spreadsheet" else np.zeros_like(early)
    if epoch.zero == "unix":
        late = convert(values, epoch.unit, "s") > _UNIX[1]
    return pd.Series(early | late | is_largest(ends), ends.index)
