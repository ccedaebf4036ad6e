"""A log as it was known at some moment. Every forecast is made from one of these alone."""

from typing import NamedTuple

import numpy as np

from hawkes_jax._utils.time_units import with_clock
from hawkes_jax.data.coverage import find_coverage
from hawkes_jax.data.events import Events, Floats, adopted
from hawkes_jax.data.stamps import resolution
from hawkes_jax.planning.scheduling.local_time import Integers, LocalTime

FEWEST_ARRIVALS, FEWEST_STAYS = 30, 10
# Stamps count as coarse if more than this share of them are tied, on a grid.
_TIED_SHARE = 0.01


class History(NamedTuple):
    """Arrivals and stays up to `end`, in the time of the log.

    Attributes:
        times: The arrivals, sorted. Coarse stamps are spread over their resolution.
        stays: Their lengths: `inf` if not over at `end`, and NaN if unknown.
        start: Where the dense window begins.
        end: The present.
        outages: The start and the end of each stretch in which nothing was recorded, as rows.
        resolution: The step of coarse stamps, or 0.
        local: The local clock.
    """

    times: Floats
    stays: Floats
    start: float
    end: float
    outages: Floats
    resolution: float
    local: LocalTime

    @property
    def length(self) -> float:
        """The covered time."""
        return self.end - self.start - float(np.diff(self.outages).sum())

    @property
    def can_be_fitted(self) -> bool:
        """Whether it has the arrivals, the finished stays and the length that a fit needs."""
        finished = self.stays[np.isfinite(self.stays)]
        enough = len(self.times) >= FEWEST_ARRIVALS and len(finished) >= FEWEST_STAYS
        return enough and self.length > 0 and bool(finished.any())

    def covers(self, times: Floats) -> np.ndarray:
        """Whether each time lies in the window and outside the outages."""
        recorded = np.searchsorted(self.outages.ravel(), times) % 2 == 0
        return recorded & (self.start <= times) & (times <= self.end)

    def is_whole(self, start: float, end: float) -> bool:
        """Whether the stretch from `start` to `end` is covered throughout."""
        interrupted = (self.outages[:, 0] < end) & (start < self.outages[:, 1])
        return self.start <= start and not interrupted.any()


def history_until(events: Events, end: float, local: LocalTime, *, closed: bool = False) -> History:
    """What was known at `end`. Arrivals at that very time count only if the window is `closed`."""
    assert events.durations is not None
    count = np.searchsorted(events.times, end, "right" if closed else "left")
    times, stays = events.times[:count], events.durations[:count]
    known = with_clock(adopted(times.copy(), end, None), events.origin, events.unit)
    coverage = find_coverage(known, ("early", "outages"))
    is_coarse = np.count_nonzero(np.diff(times) == 0) > _TIED_SHARE * count
    step = (resolution(known) if is_coarse else None) or 0.0
    if step:
        times = times + np.minimum(step, end - times) * np.random.default_rng(0).random(count)
        order = np.argsort(times, kind="stable")
        times, stays = times[order], stays[order]
    stays = np.where(stays - (end - times) > 4 * np.spacing(end), np.inf, stays)
    first, outages = np.searchsorted(times, coverage.start), np.reshape(coverage.outages, (-1, 2))
    outages = outages + np.array([step, 0])
    return History(times[first:], stays[first:], coverage.start, end, outages, step, local)


def occupancy(times: Floats, stays: Floats, instants: Floats) -> Integers:
    """The number in the system at each instant."""
    left = np.searchsorted(np.sort(times + stays), instants, "right")
    return np.searchsorted(times, instants, "right") - left


def mean_and_peak(times: Floats, stays: Floats, edges: Floats) -> tuple[Floats, Integers]:
    """The time average and the largest value of the number in the system between each two edges."""
    changes = np.concatenate([times, times + stays])
    cuts = np.union1d(edges, changes[(edges[0] < changes) & (changes < edges[-1])])
    numbers, firsts = occupancy(times, stays, cuts[:-1]), np.searchsorted(cuts, edges[:-1])
    if not len(firsts):
        return np.zeros(0), numbers
    means = np.add.reduceat(numbers * np.diff(cuts), firsts) / np.diff(edges)
    return means, np.maximum.reduceat(numbers, firsts)
