"""From columns of text to datetimes and numbers. A cell that cannot be read becomes NaT or NaN."""

import re
import zoneinfo

import numpy as np
import pandas as pd

from hawkes_jax.numerics.arguments import show

_BLANKS = ["", "na", "n/a", "nan", "nat", "null", "none", "-", "\\n"]
_ISO_DAY = r"\d{4}-\d{1,2}-\d{1,2}"
_ISO = _ISO_DAY + r"(?:[T ]\d.*)?"
_OFFSET = r":\d\d(?:\.\d+)?\s?(?:Z|[-+]\d\d(?::?\d\d)?)$"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s?(?:[AaPp][Mm]|Z|[-+]\d\d:?\d\d)?"
_ANY_DAY = r"(?:\d{1,4}[-/.](?:\d{1,2}|[A-Za-z]{3})[-/.]\d{2,4}|.*[A-Za-z]{3}.*\b\d{4})"


def is_blank(cells: pd.Series) -> pd.Series:
    """Which cells are empty, or hold one of the usual marks for a missing value."""
    return cells.str.lower().isin(_BLANKS)


def sample(cells: pd.Series) -> pd.Series:
    """Up to a few hundred filled cells, spread over the column."""
    some = cells.iloc[:: max(len(cells) // 200, 1)]
    some = some[~is_blank(some)]
    return some if len(some) else cells[~is_blank(cells)].iloc[:200]


def kind_of(cells: pd.Series) -> str:
    """What most cells hold: "number", "moment", "day", "clock", "text" or, if none is, "blank"."""
    some = sample(cells)
    if some.empty:
        return "blank"
    if numbers(some).notna().mean() >= 0.5:
        return "number"
    patterns = {"moment": rf"{_ANY_DAY}\W*T?{_CLOCK}.*", "day": _ANY_DAY, "clock": _CLOCK}
    shares = {kind: some.str.fullmatch(pattern).mean() for kind, pattern in patterns.items()}
    if shares["moment"] > 0 and shares["moment"] + shares["day"] >= 0.5:
        return "moment"
    return next((kind for kind, share in shares.items() if share >= 0.5), "text")


def numbers(cells: pd.Series) -> pd.Series:
    """The finite numbers in the cells. A column of nothing but integers stays exact."""
    values = pd.to_numeric(cells, errors="coerce")
    return values.where(np.isfinite(values))


def checked_zone(timezone: str | None) -> zoneinfo.ZoneInfo | None:
    """The time zone of this name."""
    try:
        return None if timezone is None else zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, TypeError, OSError):
        raise ValueError(
            f"timezone is {show(timezone)}. Pass a name such as 'Europe/London' or 'UTC'."
        ) from None


def datetimes(
    cells: pd.Series, time_format: str | None, zone: zoneinfo.ZoneInfo | None
) -> pd.Series:
    """Datetimes in `time_format`, or else in ISO form. Those without an offset are in `zone`."""
    if time_format is not None:
        zoned = re.search("%[zZ]", time_format) is not None
        try:
            stamps = pd.to_datetime(cells, format=time_format, errors="coerce", utc=zoned)
        except (ValueError, re.error) as error:
            raise ValueError(f"time_format {time_format!r} cannot be used: {error}") from None
        return _in_zone(stamps, zone)

    cells = cells.str.replace(r"\s?(?:UTC|GMT)$", "Z", regex=True)
    cells = cells.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    cells = cells.where(cells.str.fullmatch(_ISO), "")
    zoned = cells.str.contains(_OFFSET)
    stamps = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
    local = stamps.notna() & ~zoned
    if not zoned.any():
        return _in_zone(stamps.dt.tz_localize(None), zone)
    if not local.any():
        return _in_zone(stamps, zone)
    if zone is None:
        raise ValueError(
            f"Column {cells.name!r} mixes times with and without an offset, as in rows "
            f"{zoned.idxmax()} and {local.idxmax()}. Pass timezone for those without."
        )
    return _in_zone(stamps, zone).mask(local, _in_zone(stamps[local].dt.tz_localize(None), zone))


def _in_zone(stamps: pd.Series, zone: zoneinfo.ZoneInfo | None) -> pd.Series:
    if zone is None:
        return stamps
    if stamps.dt.tz is not None:
        return stamps.dt.tz_convert(zone)
    placed = stamps.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    unclear = placed.isna() & stamps.notna()
    if unclear.any():
        row = unclear.idxmax()
        raise ValueError(
            f"Row {row} has {stamps[row]}, which the clocks in timezone {zone} skip or show twice. "
            "Export the times with offsets, or in UTC."
        )
    return placed
