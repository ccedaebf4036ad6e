"""From times on a wall clock, with or without offsets, to moments in one time zone."""

import datetime
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.validation import bad_argument
from hawkes_jax.io.reader.cells import note_rows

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
    found, once = pd.Series(np.nan, walls.index), walls[~twice].dropna()
    if not (once.is_monotonic_increasing or once.is_monotonic_decreasing):
        return found
    backwards = not once.is_monotonic_increasing
    repeated = walls[twice].iloc[:: -1 if backwards else 1]
    for _, night in repeated.groupby(repeated.dt.normalize()):
        steps_back = (night.diff() < pd.Timedelta(0)).cumsum()
        if steps_back.iloc[-1] == 1:
            found[night.index] = steps_back
    return found


def _localised(
    walls: pd.Series, text: pd.Series, zone: Any, starts: pd.Series | None, notes: list[str]
) -> pd.Series:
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
        return walls if zone is None else _localised(walls, text, zone, starts, notes)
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
    return moments.mask(local, _localised(walls.where(local), text, zone, starts, notes))
