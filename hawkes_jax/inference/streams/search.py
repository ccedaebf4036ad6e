"""The global maximum of the profile log-likelihood over the shared decays.

Decays are added one at a time. Beside those found so far, the new one is tried on a grid that spans
every time scale of the log, and Newton's method then moves all of them from each peak that could
win. Their number is chosen by the Bayesian information criterion (Schwarz, "Estimating the
dimension of a model", 1978), in which only the jumps above zero count as parameters.

Two close events of a rare stream would earn a decay of their own. So such streams do not count in
which peak wins or how many decays there are, though they take part in each local search.
"""

import math
from typing import NamedTuple

import numpy as np

from hawkes_jax.inference.arrivals.kernel_search import MOST_COMPONENTS
from hawkes_jax.inference.streams.grid import LEAST_VISIBLE, Grid
from hawkes_jax.inference.streams.merged import MergedLog
from hawkes_jax.inference.streams.profile import Estimate, Profile
from hawkes_jax.numerics.newton import Box, Expansion, maximize_newton

# A last step that changes the decays by less than this share is not worth a pass over the log.
_NEGLIGIBLE_STEP = 3e-6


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
        self.log, self.grid = log, Grid(log)
        self.score = self.grid.score

    def local_maximum(self, start: Estimate) -> Peak:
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

        box = Box(*np.outer([self.grid.slowest, self.grid.fastest, 1], np.ones(len(start.decays))))
        maximum = maximize_newton(expand, np.log(start.decays), box)
        best = peaks[0].estimate
        if np.abs(maximum.point - np.log(best.decays)).max() > _NEGLIGIBLE_STEP:
            profile = Profile(self.log, np.exp(maximum.point))
            best = profile.maximum(_predicted(peaks[0], profile))
        converged = best.converged and maximum.converged
        return peaks[0]._replace(estimate=best._replace(converged=converged))

    def highest(self, starts: list[Estimate], floor: float) -> Peak:
        """The best maximum from the peaks of a grid. `floor` is the score without that decay."""
        best = self.local_maximum(starts[0])
        for start in starts[1:]:
            # A decay that is off by a factor of 2 loses about a ninth of its gain.
            share = 0.7 if len(start.decays) == 1 else 0.3
            if self.score(start) - floor > share * (self.score(best.estimate) - floor) - 1:
                best = self.better(best, self.local_maximum(start))
        return best

    def better(self, peak: Peak, other: Peak) -> Peak:
        return other if self.score(other.estimate) > self.score(peak.estimate) + 1e-7 else peak

    def decays(self, plain: Estimate, count: int | None) -> Peak:
        """The best fit of so many decays, or of as many as BIC chooses. `plain` has no decay."""
        best = self.highest(self.grid.peaks(with_decay(plain), 0), self.score(plain))
        for which in range(1, count or MOST_COMPONENTS):
            fewer, floor = best.estimate, self.score(best.estimate)
            if floor == -math.inf and count is None:
                break
            starts = self.grid.peaks(with_decay(fewer), which, by_bic=count is None)
            hopeful = [
                x
                for x in starts
                if self.score(x) - floor > LEAST_VISIBLE * self.grid.bic_penalty(fewer, x)
            ]
            if count is None and not hopeful:
                break
            more = self.highest(starts if count else hopeful, floor)
            gain = self.score(more.estimate) - floor
            if count is None and gain <= self.grid.bic_penalty(fewer, more.estimate):
                break
            best = more
        return best

    def at_held_jumps(self, start: Estimate) -> Peak:
        """The best decays for these jumps. Each in turn is tried on the grid."""
        best = self.local_maximum(start)
        for which in [*range(len(start.decays))] * min(len(start.decays), 2):
            for each in self.grid.peaks(best.estimate, which):
                best = self.better(best, self.local_maximum(each))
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
