"""The global maximum of the profile log-likelihood over the shared decays.

Decays are added one at a time. Beside those found so far, the new one is tried on a grid that spans
every time scale of the log, and Newton's method then moves all of them from each peak that could
win. Their number is chosen by the Bayesian information criterion (Schwarz, "Estimating the
dimension of a model", 1978), in which only the jumps above zero count as parameters.

Two close events of a rare stream would earn a decay of their own. So such streams have no say in
which peak wins or how many decays there are, though they take part in each climb.
"""

import math
from typing import NamedTuple

import numpy as np

from hawkes_jax._utils.reporting import with_progress
from hawkes_jax.inference.arrivals.kernel_search import MOST_COMPONENTS
from hawkes_jax.inference.streams.merged import MergedLog
from hawkes_jax.inference.streams.profile import Estimate, Profile
from hawkes_jax.inference.streams.sums import Sums
from hawkes_jax.numerics.newton import Box, Expansion, maximize_newton

_MOST_CLIMBS = 3
# The profile of a log with fewer events than this can have narrow peaks, so its grid is finer.
_SHORT_LOG = 5000
# The grid is first tried on this many events, or on this many for each pair of streams.
_FEWEST_SCREENED, _SCREENED_PER_LINK = 4000, 4


class Peak(NamedTuple):
    """A maximum, with the profile's information in θ = log β and dw/dθ. Both are 0 at held β."""

    estimate: Estimate
    information: np.ndarray
    sensitivities: np.ndarray


def at_held_decays(log: MergedLog, start: Estimate) -> Peak:
    """The maximum over the weights alone."""
    best, count = Profile(log, start.decays).maximum(start), len(start.decays)
    return Peak(best, np.zeros((count, count)), np.zeros((*best.weights.shape, count)))


class Search:
    """The searches of one log."""

    def __init__(self, log: MergedLog) -> None:
        self.log, self.has_say = log, ~log.is_rare
        gaps, longest = np.diff(log.times), log.horizons.max()
        # Past the shortest gap, a faster decay only lowers the intensity at every event.
        shortest = max(gaps[gaps > 0].min(initial=longest), 1e-30 * longest)
        self.slowest, self.fastest = -math.log(longest), math.log(2 / shortest)
        factor = 2 if len(log.times) < _SHORT_LOG else 4
        steps = math.ceil((self.fastest - self.slowest) / math.log(factor))
        self.grid = np.linspace(self.fastest, self.slowest, steps + 1)

    def score(self, estimate: Estimate) -> float:
        """The log-likelihood of the streams that are not rare, unless some event is impossible."""
        values = estimate.values
        return float(values[self.has_say].sum()) if np.isfinite(values).all() else -math.inf

    def climb(self, start: Estimate) -> Peak:
        """The local maximum above `start`."""
        peaks: list[Peak] = []

        def expand(point: np.ndarray) -> Expansion:
            profile = Profile(self.log, np.exp(point), order=2)
            best, expansion, sensitivities = profile.expansion(
                _predicted(peaks[0], profile) if peaks else start
            )
            if not peaks or expansion.value >= peaks[0].estimate.values.sum():
                peaks[:] = [Peak(best, expansion.information, sensitivities)]
            return expansion

        box = Box(*np.outer([self.slowest, self.fastest, 1], np.ones(len(start.decays))))
        maximum = maximize_newton(expand, np.log(start.decays), box)
        best = peaks[0].estimate
        if not np.array_equal(decays := np.exp(maximum.point), best.decays):
            profile = Profile(self.log, decays)
            best = profile.maximum(_predicted(peaks[0], profile))
        converged = best.converged and maximum.converged
        return peaks[0]._replace(estimate=best._replace(converged=converged))

    def scan(self, start: Estimate, which: int) -> list[Estimate]:
        """Rough maxima at the peaks of a grid for one of the decays, the best first.

        A long log is thinned for the grid, as far as that still shows which peaks could win.
        """
        count, length = len(start.weights), len(self.log.times)
        share = max(_FEWEST_SCREENED, _SCREENED_PER_LINK * count**2) / length
        # A further decay must show even if it gains no more than BIC charges, about D² in all.
        share = max(share, 6 / count) if len(start.decays) > 1 else share
        while share < 0.5:
            points = self._on_grid(self.log.thinned(share), start, which)
            # Chance lifts half of the jumps above zero, and each of those gains a half on average.
            gains = np.array([self.score(x) - np.count_nonzero(x.jumps) / 2 for x in points])
            if not np.isfinite(gains).all():
                break
            gains -= gains[0]
            noise = math.sqrt(2 * gains.max() + 0.6 * count**2)
            if len(start.decays) > 1 or gains.max() > 5 * noise:
                peaks = self._peaks(points, gains, which, 0.7 * gains.max() - 3 * noise)
                own = (Profile(self.log, x.decays).maximum(start, rough=True) for x in peaks)
                return sorted(own, key=self.score, reverse=True)
            share *= 3
        points = self._on_grid(self.log, start, which)
        return self._peaks(points, np.array([*map(self.score, points)]), which, -math.inf)

    def _on_grid(self, log: MergedLog, start: Estimate, which: int) -> list[Estimate]:
        """The rough maximum at each value of one decay, from the fastest down."""
        known = [Sums(log, decay) for decay in np.delete(start.decays, which)]
        points, is_moved = [], np.arange(len(start.decays)) == which
        for log_decay in with_progress(self.grid, len(self.grid), "Fitting arrivals"):
            profile = Profile(log, np.where(is_moved, np.exp(log_decay), start.decays), known=known)
            points.append(profile.maximum(start, rough=True))
            # Beside other decays, the fit without this one is nearer than that at its last value.
            if (len(points) == 1 or not known) and self.score(points[-1]) > -math.inf:
                start = points[-1]
        return points

    def _peaks(
        self, points: list[Estimate], scores: np.ndarray, which: int, least: float
    ) -> list[Estimate]:
        """The best peaks of a grid, each moved to the top of the parabola through three points."""
        padded = np.pad(scores, 1, constant_values=-math.inf)
        peaks = np.flatnonzero((scores >= padded[:-2]) & (scores >= padded[2:]) & (scores >= least))
        moved = []
        for k in peaks[np.argsort(-scores[peaks], kind="stable")][:_MOST_CLIMBS]:
            near, decays = padded[k : k + 3], points[k].decays.copy()
            if np.isfinite(near).all() and (bend := np.diff(near, 2)[0]) < 0:
                shift = (near[0] - near[2]) / (2 * bend)
                decays[which] *= math.exp(shift * (self.grid[1] - self.grid[0]))
            moved.append(points[k]._replace(decays=decays))
        return moved

    def highest(self, starts: list[Estimate], floor: float) -> Peak:
        """The best climb from the results of `scan`. `floor` is the score without that decay."""
        best = self.climb(starts[0])
        for start in starts[1:]:
            # A decay that is off by a factor of 2 loses about a ninth of its gain.
            share = 0.7 if len(start.decays) == 1 else 0.3
            if self.score(start) - floor > share * (self.score(best.estimate) - floor) - 1:
                best = self.better(best, self.climb(start))
        return best

    def better(self, peak: Peak, other: Peak) -> Peak:
        return other if self.score(other.estimate) > self.score(peak.estimate) + 1e-7 else peak

    def decays(self, plain: Estimate, count: int | None) -> Peak:
        """The best fit of so many decays, or of as many as BIC chooses. `plain` has no decay."""
        best = self.highest(self.scan(with_decay(plain), 0), self.score(plain))
        for which in range(1, count or MOST_COMPONENTS):
            fewer, floor = best.estimate, self.score(best.estimate)
            if floor == -math.inf and count is None:
                break
            starts = self.scan(with_decay(fewer), which)
            # The other decays have yet to move, so the grid shows only a part of the gain.
            hopeful = [x for x in starts if self.score(x) - floor > 0.2 * self._price(fewer, x)]
            if count is None and not hopeful:
                break
            more = self.highest(starts if count else hopeful, floor)
            gain = self.score(more.estimate) - floor
            if count is None and gain <= self._price(fewer, more.estimate):
                break
            best = more
        return best

    def _price(self, fewer: Estimate, more: Estimate) -> float:
        """What BIC charges for one more decay and its jumps, as a log-likelihood."""
        before, after = (np.count_nonzero(x.jumps[:, self.has_say]) for x in (fewer, more))
        return (1 + max(after - before, 1)) * math.log(max(len(self.log.times), 2)) / 2

    def at_held_jumps(self, start: Estimate) -> Peak:
        """The best decays for these jumps. Each in turn is tried on the grid."""
        best = self.climb(start)
        for which in [*range(len(start.decays))] * min(len(start.decays), 2):
            for each in self.scan(best.estimate, which):
                best = self.better(best, self.climb(each))
        return best


def with_decay(estimate: Estimate) -> Estimate:
    """The same fit with one more decay, whose jumps are free and zero."""
    count = len(estimate.weights)
    return estimate._replace(
        decays=np.append(estimate.decays, 1.0),
        weights=np.pad(estimate.weights, ((0, 0), (0, count))),
        is_free=np.pad(estimate.is_free, ((0, 0), (0, count)), constant_values=True),
        costs=np.pad(estimate.costs, (0, count)),
    )


def _predicted(peak: Peak, profile: Profile) -> Estimate:
    """A start at other decays. Near the peak's own, dw/dθ gives the weights to first order."""
    estimate, shifts = peak.estimate, np.log(profile.decays / peak.estimate.decays)
    if np.abs(shifts).max() > 0.2:
        return estimate
    weights = np.maximum(estimate.weights + peak.sensitivities @ shifts, estimate.weights / 4)
    return estimate._replace(weights=weights, costs=profile.costs)
