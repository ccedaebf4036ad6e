"""The global maximum of the profile log-likelihood over the decay β, for one log or thousands.

The profile can have several peaks. It is evaluated on a grid of log β that spans every time scale
of a log, and the intervals that may contain the global maximum are halved up to three times. In
each of those in which the score then changes sign, Chandrupatla's bracketing method finds its zero.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize.elementwise import find_root

from hawkes_jax._utils.reporting import with_progress
from hawkes_jax._utils.runtime import in_threads
from hawkes_jax.inference.arrivals.packing import PackedEvents, Packs, ScaledEvents, pack
from hawkes_jax.inference.arrivals.profile_likelihood import Profile, observed_information, profile

# One thread takes this many neighbouring decays, and starts each at the fraction of the one before.
_DECAYS_PER_JOB = 12


def slowest_log_decay(events: ScaledEvents) -> float:
    """The lower end of the search: log β for β = 1 / the length of the longest window."""
    return -math.log(events.longest_window)


def log_decay_grid(events: ScaledEvents, factor: float = 4) -> np.ndarray:
    """Evenly spaced log β, with decays at most `factor` apart."""
    # Past the shortest gap, a faster decay only lowers the intensity at every event.
    shortest = events.gaps[events.gaps > 0].min()
    slowest, fastest = slowest_log_decay(events), math.log(2 / max(shortest, 1e-100))
    steps = math.ceil((fastest - slowest) / math.log(factor))
    return slowest + (fastest - slowest) / steps * np.arange(steps + 1)


def maximize_profile_likelihood(
    logs: Sequence[ScaledEvents], decay: float | None = None
) -> tuple[Profile, np.ndarray]:
    """Each log's maximum, over all decays or at a held one, and the observed information there."""
    grids = [log_decay_grid(events) if decay is None else np.log([decay]) for events in logs]
    sizes = [len(each) for each in grids]
    # A pack is evaluated as often as its longest grid asks, so it gets grids of like length.
    order = np.argsort(sizes)
    packs = pack([logs[i] for i in order], share=len(logs) > 1)
    packs = [(order[positions], packed) for positions, packed in packs]
    members = np.repeat(range(len(logs)), sizes)
    grid = _Grid(members, profiles(packs, members, np.concatenate(grids)))
    poisson = np.array([events.poisson_log_likelihood for events in logs])
    grid = grid.halved(packs, grid.promising(poisson))
    for _ in range(2):
        grid = grid.halved(packs, grid.may_hide_peak(grid.promising(poisson)))
    intervals, scores = grid.promising(poisson), grid.points.decay_score
    if len(intervals := intervals[(scores[intervals] > 0) & (scores[intervals + 1] <= 0)]):
        grid = grid.merged(_zeros_of_score(logs, packs, grid, intervals))
    best = _take(grid.points, np.lexsort((-grid.values, grid.members))[grid.firsts])
    return best, _informations(packs, best)


class _Grid(NamedTuple):
    """The profile at some points, in order of member and then of decay.

    An interval between two points goes by the index of its left end.
    """

    members: np.ndarray
    points: Profile

    @property
    def values(self) -> np.ndarray:
        return np.nan_to_num(self.points.log_likelihood, nan=-np.inf, neginf=-np.inf)

    @property
    def slopes(self) -> np.ndarray:
        return self.points.decay_score * self.points.endogenous_fraction

    @property
    def firsts(self) -> np.ndarray:
        """The index of each member's first point."""
        return np.flatnonzero(np.diff(self.members, prepend=-1))

    def merged(self, other: "_Grid") -> "_Grid":
        both = _concatenate([self, other])
        return _take(both, np.lexsort((both.points.log_decay, both.members)))

    def halved(self, packs: Packs, intervals: np.ndarray) -> "_Grid":
        """The grid with the midpoints of these intervals."""
        if len(intervals) == 0:
            return self
        members, ends = self.members[intervals], (intervals, intervals + 1)
        log_decays = np.mean(np.take(self.points.log_decay, ends), axis=0)
        fractions = np.mean(np.take(self.points.endogenous_fraction, ends), axis=0)
        return self.merged(_Grid(members, profiles(packs, members, log_decays, fractions)))

    def promising(self, poisson: np.ndarray) -> np.ndarray:
        """The intervals that may contain the global maximum of their member's profile.

        With ℓ the higher end of an interval, h its width and ℓ₀ the member's `poisson`
        log-likelihood, the profile in it is taken to stay below

            ℓ + h max(slope at the left end, −slope at the right end, (ℓ − ℓ₀) / 4) + 1.

        That is a generous estimate and no proof: kernels whose decays are a factor of two apart
        have a correlation of 0.94, so most of a peak's gain over ℓ₀ shows at the next point.
        """
        values, slopes, members = self.values, self.slopes, self.members[1:]
        highest = np.maximum.reduceat(values, self.firsts)[members]
        higher, width = np.maximum(values[:-1], values[1:]), np.diff(self.points.log_decay)
        with np.errstate(invalid="ignore"):
            rise = np.fmax(np.maximum(slopes[:-1], -slopes[1:]), (higher - poisson[members]) / 4)
            reaches = higher + width * rise + 1 >= highest
        return np.flatnonzero(reaches & (np.diff(self.members) == 0))

    def may_hide_peak(self, intervals: np.ndarray) -> np.ndarray:
        """Those of the intervals that could hold a peak between two slopes of one sign.

        The slope of the cubic Hermite interpolant then falls below half of the linear one's.
        """
        first, last = self.slopes[intervals], self.slopes[intervals + 1]
        x = np.linspace(0, 1, 9)[1:-1, None]
        with np.errstate(invalid="ignore"):
            mean = (np.diff(self.values) / np.diff(self.points.log_decay).clip(min=1e-9))[intervals]
            line = first + (last - first) * x
            cubic = line + 6 * x * (1 - x) * (mean - (first + last) / 2)
            flattens = np.any(cubic / np.where(line == 0, 1, line) < 0.5, axis=0)
            return intervals[(first * last > 0) & flattens]


def _zeros_of_score(
    logs: Sequence[ScaledEvents], packs: Packs, grid: _Grid, intervals: np.ndarray
) -> _Grid:
    """The profile at the zero of the score in each interval, at whose ends it has both signs."""
    members, latest = grid.members[intervals], _take(grid.points, intervals)
    if len(logs) > 1 and len(more := 1 + np.flatnonzero(np.diff(members) == 0)):
        # One log's second peak would cost its whole pack a second turn, so those get their own.
        extra = pack([logs[i] for i in members[more]], share=True)
        packs = packs + [(len(logs) + positions, packed) for positions, packed in extra]
        members[more] = len(logs) + np.arange(len(more))
    log_decays, scores = grid.points.log_decay, grid.points.decay_score
    falls = scores[intervals] - scores[intervals + 1]

    def evaluate(which: np.ndarray, x: np.ndarray) -> None:
        points = profiles(packs, members[which], x, latest.endogenous_fraction[which])
        for field, values in zip(latest, points, strict=True):
            field[which] = values

    def relative_score(x: np.ndarray, which: np.ndarray) -> np.ndarray:
        which = which.astype(int)
        for end in (intervals[which], intervals[which] + 1):
            if np.array_equal(x, log_decays[end]):
                return scores[end] / falls[which]
        evaluate(which, np.where(np.isfinite(x), x, latest.log_decay[which]))
        return latest.decay_score[which] / falls[which]

    zeros = find_root(
        relative_score,
        (log_decays[intervals], log_decays[intervals + 1]),
        args=(np.arange(len(intervals)),),
        tolerances={"xatol": 1e-9, "xrtol": 0, "fatol": 1e-9},
    )
    if len(stale := np.flatnonzero(np.abs(zeros.x - latest.log_decay) > 1e-9)):
        evaluate(stale, zeros.x[stale])
    latest.converged[~zeros.success] = False
    return _Grid(grid.members[intervals], latest)


def profiles(
    packs: Packs, members: np.ndarray, log_decays: np.ndarray, fractions: np.ndarray | None = None
) -> Profile:
    """The profile of each of `members` at its entry of `log_decays`, from any guessed `fractions`.

    One compiled call, a turn, evaluates one decay for each member of a pack.
    """
    order = np.argsort(members, kind="stable")
    counts = np.bincount(members, minlength=1 + max(own.max() for own, _ in packs))
    firsts = np.cumsum(counts) - counts
    jobs = [
        (own, packed, range(first, min(first + _DECAYS_PER_JOB, counts[own].max())))
        for own, packed in packs
        for first in range(0, counts[own].max(), _DECAYS_PER_JOB)
    ]

    def run(job: tuple) -> list[tuple[np.ndarray, Profile]]:
        own, packed, turns = job
        start, x, results = np.zeros(len(packed.exposures)), _padded(np.empty(0), packed), []
        for turn in turns:
            active = np.flatnonzero(counts[own] > turn)
            indices, x = order[firsts[own[active]] + turn], x.copy()
            x[active] = log_decays[indices]
            if fractions is not None:
                start[active] = fractions[indices]
            points = Profile(*map(np.asarray, profile(packed, x, start)))
            results.append((indices, _take(points, active)))
            start = points.endogenous_fraction.copy()
        return results

    done = with_progress(in_threads(run, jobs), len(jobs), "Fitting arrivals")
    indices, points = _concatenate([each for results in done for each in results])
    return _take(points, np.argsort(indices))


def _informations(packs: Packs, best: Profile) -> np.ndarray:
    """The `observed_information` of each log at its maximum."""

    def run(job: tuple[np.ndarray, PackedEvents]) -> tuple[np.ndarray, np.ndarray]:
        members, packed = job
        point = (_padded(x[members], packed) for x in (best.levels, best.jump, best.log_decay))
        return members, np.asarray(observed_information(packed, *point))[: len(members)]

    members, matrices = _concatenate(list(in_threads(run, packs)))
    return matrices[np.argsort(members)]


def _padded(values: np.ndarray, packed: PackedEvents) -> np.ndarray:
    """A value for each member of a pack, and a harmless one for each place to spare."""
    padded = np.full((len(packed.exposures), *values.shape[1:]), 0.5)
    padded[: len(values)] = values
    return padded


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _concatenate(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)
