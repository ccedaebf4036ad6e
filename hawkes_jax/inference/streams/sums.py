"""What each stream's past adds up to at the events of one stream, and the integrals of that.

For a decay β and a sending stream j, the sums over its earlier events are

    Sₘⱼ(t) = Σ w (βa)ᵐ exp(−βa),    a the event's age at t and w its weight.

S₀ is the excitation for a jump of 1. In θ = log β its derivatives are −S₁ and S₂ − S₁. They follow
Ozaki's recursion ("Maximum likelihood estimation of Hawkes' self-exciting point processes", 1979),
but are stored only at the events of `checkpoints.py`. The sums at any event are those of the
checkpoint before it, faded, plus the terms of the few events since.
"""

import math

import numpy as np

from hawkes_jax.inference.streams.checkpoints import Chunk, Since
from hawkes_jax.inference.streams.merged import MergedLog

# An event that has faded by exp(−this) is dropped, which keeps slow subnormal numbers rare.
_FORGOTTEN = 200.0
# NumPy is slow to broadcast along an axis that is shorter than this.
_SHORT_AXIS = 12


def _faded(decay: float, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """βa, which is kept finite, and exp(−βa)."""
    scaled = decay * ages
    if scaled.max(initial=0) < _FORGOTTEN:
        return scaled, np.exp(-scaled)
    scaled = scaled.clip(0, _FORGOTTEN)
    return scaled, np.exp(-scaled) * (scaled < _FORGOTTEN)


def _accumulate(kept: np.ndarray, table: np.ndarray) -> None:
    """Add to each checkpoint in turn `kept` times the one before it, in place.

    It is a blocked scan. What each lane leaves at its end is passed on to the later lanes by
    recursive doubling, and then all lanes advance together.
    """
    ends, through = table[0].copy(), kept.prod(axis=0)
    for factors, block in zip(kept[1:], table[1:], strict=True):
        ends *= factors
        ends += block
    shift = 1
    while through[shift:].any():
        ends[shift:] += through[shift:] * ends[:-shift]
        through[shift:] *= through[:-shift]
        shift *= 2
    table[0, 1:] += kept[0, 1:] * ends[:-1]
    for k in range(1, len(table)):
        table[k] += np.multiply(table[k - 1], kept[k], out=ends)


def _add_from_previous(
    table: np.ndarray, lower: list[np.ndarray], steps: np.ndarray, kept: np.ndarray
) -> None:
    """Every age grows by the step, so the binomial theorem mixes the lower sums into the next."""
    order = len(lower)
    for k, sums in enumerate(lower):
        factors = math.comb(order, k) * kept * steps ** (order - k)
        table[0, 1:] += factors[0, 1:] * sums[-1, :-1]
        for place in range(1, len(table)):
            table[place] += factors[place] * sums[place - 1]


class Sums:
    """The sums S₀ to Sₘ of a log at one decay, for m up to `order`, which is 0 or 2."""

    def __init__(self, log: MergedLog, decay: float, order: int = 0) -> None:
        self.log, self.decay, self.stream_count = log, decay, len(log.members)
        points, self.stored = log.checkpoints, []
        steps, kept = _faded(decay, points.steps[..., None])
        spread = kept.repeat(self.stream_count, -1) if self.stream_count < _SHORT_AXIS else kept
        scaled, terms = _faded(decay, points.ages)
        terms *= log.weights[: len(terms)]
        for m in range(order + 1):
            table = points.table(terms)
            _add_from_previous(table, self.stored, steps, kept)
            _accumulate(spread, table)
            self.stored.append(table)
            terms = terms * scaled if m < order else terms

    def _terms(self, since: Since) -> tuple[np.ndarray, np.ndarray]:
        """βa and the term in S₀, for each pair."""
        scaled, terms = _faded(self.decay, since.ages)
        return scaled, terms if since.weights is None else terms * since.weights

    def at(self, chunk: Chunk) -> np.ndarray:
        """S₀ just before these events, as `[streams, events]`."""
        sums = chunk.read(self.stored[0])
        if (since := chunk.since) is not None:
            sums *= _faded(self.decay, since.steps)[1][:, None]
            cells = since.rows * self.stream_count + since.streams
            np.add.at(sums.reshape(-1), cells, self._terms(since)[1])
        return sums.T

    def contracted(
        self, chunk: Chunk, zeroth: np.ndarray, jumps: np.ndarray, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """jumps · S₁ at each of these events, Σ factor × S₁, and Σ factor × jumps · S₂.

        `zeroth` is what `at` gives. Σ factor × S₁ is right only for the jumps above zero.
        """
        first, second = (chunk.read(each) for each in self.stored[1:])
        by_event, curvatures = first @ jumps, second @ jumps
        if (since := chunk.since) is None:
            return by_event, factors @ first, factors @ curvatures
        # S₀ is aged by the whole step from the checkpoint, and the later events are then put right.
        steps, kept = _faded(self.decay, since.steps)
        aged = steps * (jumps @ zeroth)
        curvature = factors @ (kept * (curvatures + 2 * steps * by_event) + steps * aged)
        by_event, totals = (
            kept * by_event + aged,
            (factors * kept) @ first + zeroth @ (factors * steps),
        )
        pairs = since.from_streams(jumps > 0)
        (scaled, terms), own, senders = self._terms(pairs), steps[pairs.rows], pairs.streams
        terms *= scaled - own
        by_event += np.bincount(pairs.rows, terms * jumps[senders], len(factors))
        terms *= factors[pairs.rows]
        totals += np.bincount(senders, terms, len(jumps))
        return by_event, totals, curvature + (terms * (scaled + own)) @ jumps[senders]

    def integrals(self, order: int = 0, share: float = 1.0) -> np.ndarray:
        """The integrals of S₀ to Sₘ over this first share of each window, `[m + 1, streams]`."""
        log = self.log
        left = log.remaining if share == 1 else share * log.horizons[log.windows] - log.times
        # Most events have faded wholly by the end, and for those the integral of Sₘ is m! w / β.
        recent = np.flatnonzero(left < 50 / self.decay)
        left = self.decay * np.maximum(left[recent], 0)
        streams, weights = log.streams[recent], log.weights[recent]
        whole = log.totals - np.bincount(streams, weights, self.stream_count)
        integrals, own = [], -np.expm1(-left)
        for m in range(order + 1):
            if m:
                own, whole = m * own - left**m * np.exp(-left), m * whole
            integrals.append(whole + np.bincount(streams, weights * own, self.stream_count))
        return np.array(integrals) / self.decay
