"""The local clock of a log, which people follow and which may be put forward or back."""

import datetime
import itertools
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import convert
from hawkes_jax.data.events import Events, Floats
from hawkes_jax.data.stamps import moment_at, place_in_cycle

Integers = npt.NDArray[np.int64]
# A stamp this close below an edge, in bins, was rounded there and belongs to the later bin.
ROUNDING = 1e-9
_MOST_NANOSECONDS = 2.0**62


class LocalTime(NamedTuple):
    """The map from a log's time to the local time since a Monday's midnight, in the log's unit.

    Attributes:
        day: The length of a day, or `None` if the log has no unit.
        changes: The times at which the clocks change.
        shifts: What is added to a time before the first change, and after each.
    """

    day: float | None
    changes: Floats
    shifts: Floats

    def __call__(self, times: Floats | float) -> Floats:
        return times + self.shifts[np.searchsorted(self.changes, times, "right")]

    def bin_of(self, times: Floats, width: float) -> Integers:
        """The number of the bin of local time in which each time lies."""
        return np.floor(self(times) / width + ROUNDING).astype(np.int64)

    def edges(self, start: float, end: float, width: float) -> Floats:
        """`start`, `end`, and the times between them at which the bin of local time changes."""
        cuts = [start, *self.changes[(start < self.changes) & (self.changes < end)], end]
        pieces = [np.array(cuts)]
        for first, last in itertools.pairwise(cuts):
            inside = np.arange(first - self(first) % width, last, width)
            margin = ROUNDING * width
            pieces.append(inside[(first + margin < inside) & (inside < last - margin)])
        return np.unique(np.concatenate(pieces))


def local_time_of(events: Events, until: float) -> LocalTime:
    """The local clock from the start of a log to the time `until`, which may lie beyond its end."""
    if events.unit is None:
        return LocalTime(None, np.zeros(0), np.zeros(1))
    day = convert(1.0, "d", events.unit)
    changes, shifts = [], [place_in_cycle(events, 7 * day)]
    if getattr(events.origin, "tzinfo", None) is None:
        return LocalTime(day, np.zeros(0), np.array(shifts))

    def offset(time: float) -> float:
        return day * (moment_at(events, time).utcoffset() / datetime.timedelta(days=1))

    # Clocks change on a quarter of an hour.
    quarter = day / 96
    for week in np.arange(-(shifts[0] % quarter), until, 7 * day).tolist():
        if change := offset(week + 7 * day) - (before := offset(week)):
            quarters = (week + quarter * np.arange(1, 7 * 96 + 1)).tolist()
            first = next(time for time in quarters if offset(time + quarter / 2) != before)
            changes.append(first - ROUNDING * quarter)
            shifts.append(shifts[-1] + change)
    return LocalTime(day, np.array(changes), np.array(shifts))


def moments_at(events: Events, times: Floats) -> Any:
    """Times of a log as its owner writes them: a `DatetimeIndex` in its zone, or numbers."""
    if not isinstance(events.origin, datetime.datetime):
        return events.origin + times
    import pandas as pd

    origin, offsets = events.origin, convert(times, events.unit or "s", "ns")
    if len(times) and offsets[-1] > _MOST_NANOSECONDS:
        # A mistyped year can put the origin further back than nanoseconds reach.
        origin, offsets = moment_at(events, times[0]), offsets - offsets[0]
    nanoseconds = np.round(offsets).astype(np.int64)
    try:
        moments = pd.Timestamp(origin) + pd.to_timedelta(nanoseconds, unit="ns")
    except (OverflowError, pd.errors.OutOfBoundsDatetime):
        raise ValueError(
            marked("`events` begins in ") + f"the year {origin.year}, and the dates of a schedule "
            "lie from 1678 to 2261. Check the unit and the format of its times."
        ) from None
    # Float64 leaves a round time a little off. Rounding in UTC meets no ambiguous local time.
    grain = "us" if len(times) < 2 or np.diff(nanoseconds).min() > 10**6 else "ns"
    if moments.tz is None:
        return moments.round(grain)
    return moments.tz_convert("UTC").round(grain).tz_convert(moments.tz)
