"""Times written as numbers: Unix times, a spreadsheet's days, or a count from nowhere."""

import zoneinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hawkes_jax.data.files.cells import require_readable
from hawkes_jax.data.files.numbers import Notation, read_numbers
from hawkes_jax.data.files.zones import place
from hawkes_jax.numerics.clock import NANOSECONDS, convert

# Numbers of seconds in this range, 1973 to 2100, are Unix times.
_UNIX = 1e8, 4.1e9
# Spreadsheets write the dates from 1982 to 2064 as these numbers of days.
_SPREADSHEET = 30_000, 60_000
_DAY_OF_1970 = 25_569


class Epoch(NamedTuple):
    """The unit of the numbers, and what they count from: "unix", "spreadsheet" or `None`."""

    unit: str
    zero: str | None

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
        return (lengths + pd.Timestamp(0, tz="UTC")).dt.tz_convert(zone or "UTC")


def _lengths(values: pd.Series, unit: str, name: Any) -> pd.Series:
    known, scale = values.notna().to_numpy(), NANOSECONDS[unit]
    if (largest := np.abs(values.to_numpy(float, na_value=0)).max(initial=0)) > 4.6e18 / scale:
        raise ValueError(
            f"{name!r} has the value {largest:g}, too long in {unit!r}. Check its unit."
        )
    whole, part = np.divmod(values.to_numpy(values.dtype.type, na_value=0), 1)
    ticks = whole.astype(np.int64) * scale + np.round(part * scale).astype(np.int64)
    return pd.Series(ticks.astype("m8[ns]"), values.index).where(known)


def from_numbers(
    text: pd.Series, notation: Notation, unit: str | None, like: Epoch | None
) -> tuple[Epoch, pd.Series]:
    """The numbers of a column and their epoch. Ends count from the same zero as their starts."""
    values = read_numbers(text, notation)
    require_readable(text, values, "Write them all as plain numbers, or pass time_format.")
    if like is not None:
        return like._replace(unit=unit or like.unit), values
    known = values.dropna()
    seconds = convert(float(known.median()), unit or "s", "s")
    if known.between(*_SPREADSHEET).all() and unit in (None, "d"):
        if unit is None:
            raise ValueError(
                f"Column {text.name!r} has times such as {known.iloc[0]}, which could be "
                "spreadsheet dates. Pass time_unit: 'd' if they are, else 's'."
            )
        return Epoch("d", "spreadsheet"), values
    if seconds > _UNIX[1]:
        raise ValueError(
            f"Column {text.name!r} has times such as {known.max():.0f}, too large for Unix times "
            f"in {unit or 's'!r}. Pass time_unit ('ms', 'us', 'ns'), and duration_unit if stays "
            "are in the same."
        )
    return Epoch(unit or "s", "unix" if seconds >= _UNIX[0] else None), values
