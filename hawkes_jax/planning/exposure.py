"""The time that a plan counts (the dense window of a log, less its outages) and its occupancy."""

import datetime
import itertools
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from hawkes_jax._utils.reporting import Note, NoteKind, kind_of, marked
from hawkes_jax._utils.time_units import convert, moment_after, with_clock
from hawkes_jax._utils.validation import with_fields
from hawkes_jax.data.coverage import Coverage, describe, find_coverage
from hawkes_jax.data.events import Events, Floats
from hawkes_jax.data.stamps import place_in_cycle

_LEFT_OUT = {
    NoteKind.STRAYS: " They are left out. Pass `start` and `end` to set the window yourself.",
    NoteKind.OUTAGES: " That time is left out.",
}


class Exposure(NamedTuple):
    """A log, and the stretches of it in which nothing was recorded."""

    events: Events
    outages: tuple[tuple[float, float], ...] = ()

    @property
    def spans(self) -> Floats:
        """The start and the end of each covered stretch, as rows."""
        return np.reshape([0, *itertools.chain(*self.outages), self.events.horizon], (-1, 2))

    @property
    def length(self) -> float:
        """The covered time."""
        return float(np.diff(self.spans).sum())

    @property
    def arrivals(self) -> int:
        """How many events lie in the covered time."""
        times = self.events.times
        return len(times) - sum(int(np.sum((a < times) & (times < b))) for a, b in self.outages)

    def time_at(self, shares: float | Floats) -> Floats:
        """The times of the log by which these shares of the covered time have passed."""
        starts, ends = self.spans.T
        passed, wanted = np.cumsum(ends - starts), np.multiply(shares, self.length)
        span = np.searchsorted(passed[:-1], wanted)
        return wanted + (starts - np.r_[0, passed[:-1]])[span]

    def covered_by(self, times: float | Floats) -> Floats:
        """The covered time that has passed by these times of the log."""
        for start, end in reversed(self.outages):
            times = np.minimum(times, start) + np.maximum(np.subtract(times, end), 0)
        return np.asarray(times)

    def since(self, start: float) -> "Exposure":
        """The part from `start` on, or from the end of an outage in which that lies."""
        start = next((b for a, b in self.outages if a <= start <= b), start)
        if start <= 0:
            return self
        outages = tuple((a - start, b - start) for a, b in self.outages if a > start)
        return Exposure(between(self.events, start, float(self.events.horizon)), outages)

    def time_shares(self, first: float = 0.0, blocks: int = 1) -> Floats:
        """The share of the time with 0, 1, 2, … present, in equal blocks of the covered time.

        The blocks begin once the share `first` of that time has passed.
        """
        edges, numbers = occupancy_steps(self.events)
        edges, cuts = self.covered_by(edges), self.length * np.linspace(first, 1, blocks + 1)
        spans = itertools.pairwise(cuts)
        spent = [np.bincount(numbers, np.diff(np.clip(edges, *span))) for span in spans]
        return np.array(spent) / np.diff(cuts)[:, None]

    def hourly_times(self, hours: int, since: float = 0.0) -> Floats:
        """For each hour of a cycle on the local clock, the time spent with 0, 1, 2, … present."""
        edges, numbers = occupancy_steps(self.events)
        hour, spent = convert(1.0, "h", str(self.events.unit)), np.zeros((hours, numbers.max() + 1))
        for (start, end), window in zip(self._pieces(), self.windows(), strict=True):
            zero = start - place_in_cycle(window, hours * hour)
            cuts = np.r_[edges, np.arange(zero, end, hour)]
            cuts = np.unique(np.clip(cuts, min(max(start, since), end), end))
            middles = (cuts[1:] + cuts[:-1]) / 2
            present = numbers[np.searchsorted(edges[1:-1], middles)]
            in_cycle = ((middles - zero) // hour).astype(int) % hours
            np.add.at(spent, (in_cycle, present), np.diff(cuts))
        return spent

    def windows(self) -> list[Events]:
        """The covered stretches as logs that share a model.

        A model's cycle has a fixed period and people follow the local clock. So the log is also cut
        where the clocks change, and each piece is dated by its own clock time and the last offset.
        """
        events, pieces = self.events, list(self._pieces())
        windows = [events] if len(pieces) == 1 else [between(events, *piece) for piece in pieces]
        if not any(_clock_changes(events)):
            return windows
        last = datetime.timezone(_offset(events, float(events.horizon)))
        origins: list[Any] = [window.origin for window in windows]
        return [
            with_clock(window, origin.replace(tzinfo=last), events.unit)
            for window, origin in zip(windows, origins, strict=True)
        ]

    def _pieces(self) -> Iterator[tuple[float, float]]:
        """The covered stretches, cut where the clocks change."""
        changes = list(_clock_changes(self.events))
        for start, end in self.spans.tolist():
            inside = [time for time in changes if start < time < end]
            yield from zip([start, *inside], [*np.nextafter(inside, 0).tolist(), end], strict=True)


def _offset(events: Events, time: float) -> datetime.timedelta:
    return moment_after(events.origin, time, events.unit).utcoffset()


def _clock_changes(events: Events) -> Iterator[float]:
    """The times at which the offset of the log's zone changes, found by bisection in each week."""
    if getattr(events.origin, "tzinfo", None) is None or events.unit is None:
        return
    week, horizon = convert(1.0, "w", events.unit), float(events.horizon)
    for low, high in itertools.pairwise([*np.arange(0, horizon, week).tolist(), horizon]):
        if (before := _offset(events, low)) != _offset(events, high):
            while low < (middle := (low + high) / 2) < high:
                low, high = (middle, high) if _offset(events, middle) == before else (low, middle)
            yield high


def between(events: Events, start: float, end: float) -> Events:
    """The part of a log from `start` to `end`, on the same clock."""
    kept = (start <= events.times) & (events.times <= end)
    columns = events.durations, events.marks, events.streams
    stays, marks, streams = (None if x is None else x[kept] for x in columns)
    part = Events(
        events.times[kept] - start, start=0, end=end - start, durations=stays, marks=marks
    )
    part = with_fields(part, streams=streams, stream_names=events.stream_names)
    origin = moment_after(events.origin, float(start), events.unit) if start else events.origin
    return with_clock(part, origin, events.unit)


def pooled(events: Events) -> Events:
    """The log as one stream without marks, which is how plans and schedules take it."""
    return with_fields(events, marks=None, streams=None, stream_names=None)


def left_out_notes(events: Events, coverage: Coverage) -> dict[NoteKind, Note]:
    """A note on the strays and one on the outages, for those that a coverage leaves out."""
    return {x.kind: x + marked(_LEFT_OUT[x.kind]) for x in describe(events, coverage)}


def exposure_of(events: Events, parts: Collection[str]) -> tuple[Exposure, list[str]]:
    """The log without those `parts` that it has, and its notes with what was left out."""
    coverage = find_coverage(events, parts)
    left_out = left_out_notes(events, coverage)
    if NoteKind.OUTAGES in left_out:
        left_out[NoteKind.OUTAGES] += marked(" Pass `whole_window` to count it.")
    notes = [*left_out.values(), *(note for note in events.notes if kind_of(note) not in left_out)]
    if coverage.early or coverage.late:
        events = between(events, coverage.start, coverage.end)
    outages = tuple((a - coverage.start, b - coverage.start) for a, b in coverage.outages)
    return Exposure(events, outages), notes


def occupancy_steps(events: Events) -> tuple[Floats, npt.NDArray[np.int64]]:
    """Edges from 0 to the horizon, and the number in the system between each two.

    An arrival of unknown duration is not counted.
    """
    assert events.durations is not None
    known = ~np.isnan(events.durations)
    arrivals = events.times[known]
    departures = np.minimum(arrivals + events.durations[known], events.horizon)
    changes = np.concatenate([arrivals, departures])
    order = np.argsort(changes, kind="stable")
    numbers = np.cumsum(np.where(order < len(arrivals), 1, -1))
    return np.concatenate([[0], changes[order], [events.horizon]]), np.concatenate([[0], numbers])
