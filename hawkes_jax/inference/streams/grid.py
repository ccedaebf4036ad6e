"""The profile log-likelihood on a grid of one decay, whose peaks start the local searches.

A long log is thinned first, as far as that still shows which peaks could win. Chance lifts half of
the D² jumps above zero, and each of those gains a half on average. That is taken off a thinned
gain G, whose variance is then about 2G + 0.6 D².

On a long log every other decay is tried first. Kernels whose decays are a factor of 4 apart have a
squared correlation of 0.64, so most of a peak's gain shows at one of those, and the decays between
are tried only beside the high ones.
"""

import math
from typing import NamedTuple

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
LEAST_VISIBLE = 0.2
# The first round on a long log tries one decay in this many.
_STRIDE = 2


class _Scan(NamedTuple):
    """Rough maxima at falling values of one decay, and their scores."""

    points: list[Estimate]
    scores: np.ndarray


class Grid:
    """Values of log β that span every time scale of a log, from the fastest down."""

    def __init__(self, log: MergedLog) -> None:
        self.log, self.is_scored = log, ~log.is_rare
        gaps, longest = log.ages(slice(-1), slice(1, None)), log.horizons.max()
        # Past the shortest gap, a faster decay only lowers the intensity at every event.
        shortest = max(gaps[gaps > 0].min(initial=longest), 1e-30 * longest)
        self.slowest, self.fastest = -math.log(longest), math.log(2 / shortest)
        factor = 2 if len(log.times) < _SHORT_LOG else 4
        steps = math.ceil((self.fastest - self.slowest) / math.log(factor))
        self.log_decays = np.linspace(self.fastest, self.slowest, steps + 1)

    def score(self, estimate: Estimate) -> float:
        """The log-likelihood of the streams that are not rare, unless some event is impossible."""
        values = estimate.values
        return float(values[self.is_scored].sum()) if np.isfinite(values).all() else -math.inf

    def added_jumps(self, fewer: Estimate, more: Estimate) -> int:
        """How many more jumps are above zero, in the streams that are not rare."""
        before, after = (np.count_nonzero(x.jumps[:, self.is_scored]) for x in (fewer, more))
        return int(after - before)

    def bic_penalty(self, fewer: Estimate, more: Estimate) -> float:
        """What BIC charges for one more decay and its jumps, as a log-likelihood."""
        parameters = 1 + max(self.added_jumps(fewer, more), 1)
        return parameters * math.log(max(len(self.log.times), 2)) / 2

    def peaks(self, start: Estimate, which: int, *, by_bic: bool = False) -> list[Estimate]:
        """Rough maxima at the peaks over one of the decays, the best first.

        With `by_bic`, those that are far from earning their BIC penalty may be left out.
        """
        count, is_further = len(start.weights), len(start.decays) > 1
        # The other decays' jumps of zero stay there for now, which halves the work.
        is_other = np.repeat(np.arange(len(start.decays)) != which, count)
        is_idle = np.pad(is_other, (start.level_count, 0)) & (start.weights == 0)
        narrow = start._replace(is_free=start.is_free & ~is_idle)
        share = max(_FEWEST_SCREENED, _SCREENED_PER_LINK * count**2) / len(self.log.times)
        # A further decay must show even if it gains no more than BIC asks, which is about D².
        share, peaks = max(share, 6 / count * is_further), None
        while share < 0.5 and peaks is None:
            peaks, share = self._screened(narrow, which, share, by_bic), 3 * share
        if peaks is None:
            scan = self._scan(self.log, narrow, which, by_bic)
            peaks = [_at_vertex(scan, which, scan.scores, k) for k in _peaks_of(scan.scores)]
        return [each._replace(is_free=start.is_free) for each in peaks]

    def _screened(
        self, start: Estimate, which: int, share: float, by_bic: bool
    ) -> list[Estimate] | None:
        """The peaks that a thinned log leaves in the running, or `None` if it shows too little."""
        scan = self._scan(self.log.thinned(share), start, which, by_bic)
        if not np.isfinite(scan.scores).all():
            return None
        chance, gains, noise = self._thinned_gains(scan)
        if len(start.decays) == 1 and gains.max() < 5 * noise:
            return None
        peaks = []
        for k in _peaks_of(gains):
            most = gains[k] + 3 * noise
            may_pay = most / share + chance[k] > LEAST_VISIBLE * self.bic_penalty(
                scan.points[0], scan.points[k]
            )
            if most >= 0.7 * gains.max() and (may_pay or not by_bic):
                peaks.append(_at_vertex(scan, which, gains, k))
        if len(peaks) == 1 and not by_bic:  # It has no rival, so it needs no score.
            return peaks
        peaks = [Profile(self.log, each.decays).maximum(start, rough=True) for each in peaks]
        return sorted(peaks, key=self.score, reverse=True)

    def _thinned_gains(self, scan: _Scan) -> tuple[np.ndarray, np.ndarray, float]:
        """What chance gains at each point, the rest of the gain, and the noise in that."""
        chance = np.array([self.added_jumps(scan.points[0], each) / 2 for each in scan.points])
        gains = scan.scores - scan.scores[0] - chance
        return chance, gains, math.sqrt(2 * gains.max() + 0.6 * len(self.is_scored) ** 2)

    def _scan(self, log: MergedLog, start: Estimate, which: int, by_bic: bool) -> _Scan:
        """The rough maxima over one decay: at every other value, and then beside the high ones."""
        known = [Sums(log, decay) for decay in np.delete(start.decays, which)]
        is_moved, last = np.arange(len(start.decays)) == which, len(self.log_decays) - 1
        points: dict[int, Estimate] = {}

        def visit(k: int) -> None:
            # Beside other decays, or where the kernel is nearly flat, the fit without this decay is
            # nearer than that at its last value.
            is_apart = known or self.log_decays[k] < self.slowest + math.log(100)
            before = [points[j] for j in sorted(points) if j < (1 if is_apart else k)]
            nearest = next((x for x in reversed(before) if self.score(x) > -math.inf), start)
            decays = np.where(is_moved, np.exp(self.log_decays[k]), start.decays)
            points[k] = Profile(log, decays, known=known).maximum(nearest, rough=True)

        def so_far() -> _Scan:
            ordered = [points[k] for k in sorted(points)]
            return _Scan(ordered, np.array([*map(self.score, ordered)]))

        # Held jumps can make a peak of any width.
        is_smooth = len(log.times) >= _SHORT_LOG and start.by_decay(start.is_free)[which].all()
        first = [*range(0, last, _STRIDE if is_smooth else 1), last]
        for k in with_progress(first, len(first), "Fitting arrivals"):
            visit(k)
        is_high = self._is_high(so_far(), log.share, by_bic)
        for each in known:  # Beside another decay a peak is narrow, or split in two.
            is_high |= np.abs(self.log_decays[first] - math.log(each.decay)) < math.log(4)
        for n in np.flatnonzero(is_high[:-1] | is_high[1:]):
            for k in range(first[n] + 1, first[n + 1]):
                visit(k)
        return so_far()

    def _is_high(self, scan: _Scan, share: float, by_bic: bool) -> np.ndarray:
        """The points within a factor of 4 of which there may be a peak that could win."""
        if not np.isfinite(scan.scores).all():
            return np.ones(len(scan.scores), bool)
        if share < 1:
            _, gains, noise = self._thinned_gains(scan)
            return gains + 3 * noise >= 0.5 * gains.max()
        lowest, gains = scan.points[np.argmin(scan.scores)], scan.scores - scan.scores.min()
        penalties = by_bic * np.array([self.bic_penalty(lowest, each) for each in scan.points])
        least = (0.5 if len(lowest.decays) == 1 else 0.2) * gains.max() - 1
        return gains >= np.maximum(least, 0.5 * LEAST_VISIBLE * penalties)


def _at_vertex(scan: _Scan, which: int, scores: np.ndarray, k: int) -> Estimate:
    """The peak at position k, with its decay at the top of the parabola through three."""
    near, decays = slice(max(k - 1, 0), k + 2), scan.points[k].decays.copy()
    if len(scores[near]) == 3 and np.isfinite(scores[near]).all():
        x = np.log([each.decays[which] for each in scan.points[near]])
        slopes, middles = np.diff(scores[near]) / np.diff(x), (x[1:] + x[:-1]) / 2
        if slopes[0] < slopes[1]:
            decays[which] = math.exp(np.interp(0, slopes, middles))
    return scan.points[k]._replace(decays=decays)


def _peaks_of(scores: np.ndarray) -> np.ndarray:
    """The positions of the highest local maxima, the best first."""
    padded = np.pad(scores, 1, constant_values=-math.inf)
    peaks = np.flatnonzero((scores >= padded[:-2]) & (scores >= padded[2:]))
    return peaks[np.argsort(-scores[peaks], kind="stable")][:_MOST_PEAKS]
