"""The profile log-likelihood on a grid of one decay, whose peaks are the starts of the climbs.

A long log is thinned first, as far as that still shows which peaks could win. Chance lifts half of
the D² jumps above zero, and each of those gains a half on average. That is taken off a thinned
gain G, whose variance is then about 2G + 0.6 D².
"""

import math

import numpy as np

from hawkes_jax._utils.reporting import with_progress
from hawkes_jax.inference.streams.merged import MergedLog
from hawkes_jax.inference.streams.profile import Estimate, Profile
from hawkes_jax.inference.streams.sums import Sums

_MOST_PEAKS = 3
# The profile of a log with fewer events than this can have narrow peaks, so its grid is finer.
_SHORT_LOG = 5000
# The grid is first tried on this many events, or on this many for each pair of streams.
_FEWEST_SCREENED, _SCREENED_PER_LINK = 4000, 4
# While the other decays stay where they are, a further one shows at least this share of its gain.
SHOWN = 0.2


class Grid:
    """Values of log β that span every time scale of a log, from the fastest down."""

    def __init__(self, log: MergedLog) -> None:
        self.log, self.has_say = log, ~log.is_rare
        gaps, longest = np.diff(log.times), log.horizons.max()
        # Past the shortest gap, a faster decay only lowers the intensity at every event.
        shortest = max(gaps[gaps > 0].min(initial=longest), 1e-30 * longest)
        self.slowest, self.fastest = -math.log(longest), math.log(2 / shortest)
        factor = 2 if len(log.times) < _SHORT_LOG else 4
        steps = math.ceil((self.fastest - self.slowest) / math.log(factor))
        self.log_decays = np.linspace(self.fastest, self.slowest, steps + 1)

    def score(self, estimate: Estimate) -> float:
        """The log-likelihood of the streams that are not rare, unless some event is impossible."""
        values = estimate.values
        return float(values[self.has_say].sum()) if np.isfinite(values).all() else -math.inf

    def added_jumps(self, fewer: Estimate, more: Estimate) -> int:
        """How many more jumps are above zero, in the streams that are not rare."""
        before, after = (np.count_nonzero(x.jumps[:, self.has_say]) for x in (fewer, more))
        return int(after - before)

    def price(self, fewer: Estimate, more: Estimate) -> float:
        """What BIC charges for one more decay and its jumps, as a log-likelihood."""
        parameters = 1 + max(self.added_jumps(fewer, more), 1)
        return parameters * math.log(max(len(self.log.times), 2)) / 2

    def peaks(self, start: Estimate, which: int, *, by_bic: bool = False) -> list[Estimate]:
        """Rough maxima at the peaks over one of the decays, the best first.

        With `by_bic`, those that are far from earning their price may be left out.
        """
        count, is_further = len(start.weights), len(start.decays) > 1
        # The other decays' jumps of zero stay there until the climb, which halves the work.
        is_other = np.repeat(np.arange(len(start.decays)) != which, count)
        is_idle = np.pad(is_other, (start.level_count, 0)) & (start.weights == 0)
        narrow = start._replace(is_free=start.is_free & ~is_idle)
        share = max(_FEWEST_SCREENED, _SCREENED_PER_LINK * count**2) / len(self.log.times)
        # A further decay must show even if it gains no more than its price, which is about D².
        share, peaks = max(share, 6 / count * is_further), None
        while share < 0.5 and peaks is None:
            peaks, share = self._screened(narrow, which, share, by_bic), 3 * share
        if peaks is None:
            points = self._profile(self.log, narrow, which)
            scores = np.array([*map(self.score, points)])
            peaks = [self._at_vertex(points[k], which, scores, k) for k in _peaks_of(scores)]
        return [each._replace(is_free=start.is_free) for each in peaks]

    def _screened(
        self, start: Estimate, which: int, share: float, by_bic: bool
    ) -> list[Estimate] | None:
        """The peaks that a thinned log leaves in the running, or `None` if it shows too little."""
        points = self._profile(self.log.thinned(share), start, which)
        if not np.isfinite(scores := np.array([*map(self.score, points)])).all():
            return None
        chance = np.array([self.added_jumps(points[0], each) / 2 for each in points])
        gains = scores - scores[0] - chance
        noise = math.sqrt(2 * gains.max() + 0.6 * len(start.weights) ** 2)
        if len(start.decays) == 1 and gains.max() < 5 * noise:
            return None
        peaks = []
        for k in _peaks_of(gains):
            most = gains[k] + 3 * noise
            may_pay = most / share + chance[k] > SHOWN * self.price(points[0], points[k])
            if most >= 0.7 * gains.max() and (may_pay or not by_bic):
                decays = self._at_vertex(points[k], which, gains, k).decays
                peaks.append(Profile(self.log, decays).maximum(start, rough=True))
        return sorted(peaks, key=self.score, reverse=True)

    def _profile(self, log: MergedLog, start: Estimate, which: int) -> list[Estimate]:
        """The rough maximum at each value of one decay."""
        known = [Sums(log, decay) for decay in np.delete(start.decays, which)]
        points, is_moved = [], np.arange(len(start.decays)) == which
        for log_decay in with_progress(self.log_decays, len(self.log_decays), "Fitting arrivals"):
            profile = Profile(log, np.where(is_moved, np.exp(log_decay), start.decays), known=known)
            points.append(profile.maximum(start, rough=True))
            # Beside other decays, the fit without this one is nearer than that at its last value.
            if (len(points) == 1 or not known) and self.score(points[-1]) > -math.inf:
                start = points[-1]
        return points

    def _at_vertex(self, point: Estimate, which: int, scores: np.ndarray, k: int) -> Estimate:
        """The peak at position k, with its decay at the top of the parabola through three."""
        near, decays = scores[max(k - 1, 0) : k + 2], point.decays.copy()
        if len(near) == 3 and np.isfinite(near).all() and (bend := np.diff(near, 2)[0]) < 0:
            shift = (near[0] - near[2]) / (2 * bend)
            decays[which] *= math.exp(shift * (self.log_decays[1] - self.log_decays[0]))
        return point._replace(decays=decays)


def _peaks_of(scores: np.ndarray) -> np.ndarray:
    """The positions of the highest local maxima, the best first."""
    padded = np.pad(scores, 1, constant_values=-math.inf)
    peaks = np.flatnonzero((scores >= padded[:-2]) & (scores >= padded[2:]))
    return peaks[np.argsort(-scores[peaks], kind="stable")][:_MOST_PEAKS]
