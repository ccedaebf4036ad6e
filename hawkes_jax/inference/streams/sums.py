"""What each stream's past adds up to at the events of one stream, and the integrals of that.

For a decay β and a sending stream j, the sums over its earlier events are

    Sₘⱼ(t) = Σ w (βa)ᵐ exp(−βa),    a the event's age at t and w its weight.

S₀ is the excitation for a jump of 1. In θ = log β its derivatives are −S₁ and S₂ − S₁. Ozaki's
recursion ("Maximum likelihood estimation of Hawkes' self-exciting point processes", 1979) is a
bidiagonal system, which LAPACK solves. Its result is stored only at checkpoints, so far apart that
they take a few numbers for each event however many streams there are. The sums at any event are
those of the checkpoint before it, faded, plus the terms of the few events since.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dtbtrs

from hawkes_jax.inference.streams.merged import MergedLog

_NUMBERS_PER_EVENT = 8
_NUMBERS_IN_CACHE = 2**16
# An event that has faded by exp(−this) is dropped, which keeps slow subnormal numbers rare.
_FORGOTTEN = 200.0


def _faded(decay: float, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """βa, which is kept finite, and exp(−βa)."""
    scaled = np.minimum(decay * ages, _FORGOTTEN)
    return scaled, np.exp(-scaled) * (scaled < _FORGOTTEN)


def _aged(sums: list[np.ndarray], scaled: np.ndarray, order: int) -> np.ndarray:
    """What the lower sums add to that of this order as all ages grow, by the binomial theorem."""
    return scaled * sums[0] if order == 1 else scaled * (2 * sums[1] + scaled * sums[0])


def in_chunks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` events, such that `width` numbers for each event of one fit the cache."""
    size = max(_NUMBERS_IN_CACHE // max(width, 1), 512)
    return (slice(first, first + size) for first in range(0, count, size))


class Sums:
    """The sums S₀ to Sₘ of a log at one decay, for m up to `order`, which is at most 2."""

    def __init__(self, log: MergedLog, decay: float, order: int = 0) -> None:
        self.log, self.decay, self.stream_count = log, decay, len(log.members)
        self.spacing = -(-self.stream_count // _NUMBERS_PER_EVENT)
        self.checkpoints = [np.ascontiguousarray(x.T) for x in self._at_checkpoints(order)]

    def _at_checkpoints(self, order: int) -> list[np.ndarray]:
        """Each sum as `[streams, checkpoints]`, over the events listed before the checkpoint's."""
        log, points = self.log, np.arange(0, len(self.log.times), self.spacing)
        earlier = slice(0, points[-1])
        following = np.arange(points[-1]) // self.spacing + 1
        steps, kept = _faded(self.decay, log.ages(points[:-1], points[1:]))
        scaled, terms = steps, kept
        if self.spacing > 1:
            scaled, terms = _faded(self.decay, log.ages(earlier, following * self.spacing))
        terms, cells = terms * log.weights[earlier], log.streams[earlier] * len(points) + following
        band, sums = np.ones((2, len(points)), order="F"), []
        band[1, :-1] = -kept
        for m in range(order + 1):
            added = np.bincount(cells, terms, self.stream_count * len(points))
            added = added.reshape(self.stream_count, -1).astype(float, copy=False)
            if m:
                added[:, 1:] += kept * _aged([each[:, :-1] for each in sums], steps, m)
            sums.append(dtbtrs(band, added.T, uplo="L", diag="U", overwrite_b=True)[0].T)
            terms = terms * scaled
        return sums

    def at(self, events: np.ndarray, order: int = 0) -> list[np.ndarray]:
        """S₀ to Sₘ just before these events, each as `[streams, events]`."""
        log = self.log
        firsts = log.first_tied[events]
        points, since = np.divmod(firsts, self.spacing) if self.spacing > 1 else (firsts, None)
        stored = [each.take(points, axis=0) for each in self.checkpoints[: order + 1]]
        if since is None:
            return [each.T for each in stored]
        steps, kept = _faded(self.decay, log.ages(firsts - since, firsts)[:, None])
        rows = np.repeat(np.arange(len(events)), since)
        earlier = np.arange(len(rows)) + (firsts - np.cumsum(since))[rows]
        scaled, terms = _faded(self.decay, log.ages(earlier, firsts[rows]))
        terms, cells = terms * log.weights[earlier], rows * self.stream_count + log.streams[earlier]
        for m in reversed(range(order + 1)):
            if m:
                stored[m] += _aged(stored, steps, m)
            stored[m] *= kept
            np.add.at(stored[m].reshape(-1), cells, terms * scaled**m if m else terms)
        return [each.T for each in stored]

    def integrals(self, order: int = 0, share: float = 1.0) -> np.ndarray:
        """The integrals of S₀ to Sₘ over this first share of each window, `[m + 1, streams]`."""
        log = self.log
        left = np.maximum(self.decay * (share * log.horizons[log.windows] - log.times), 0)
        # Most events have faded wholly by the end, and for those the integral of Sₘ is m! w / β.
        recent = np.flatnonzero(left < 50)
        left, streams, weights = left[recent], log.streams[recent], log.weights[recent]
        older = log.weights.copy()
        older[recent] = 0
        whole = np.bincount(log.streams, older, self.stream_count)
        integrals, own = [], -np.expm1(-left)
        for m in range(order + 1):
            if m:
                own, whole = m * own - left**m * np.exp(-left), m * whole
            integrals.append(whole + np.bincount(streams, weights * own, self.stream_count))
        return np.array(integrals) / self.decay
