"""What each stream's past adds up to at the events of one stream, and the integrals of that.

For a decay β and a sending stream j, the sums over its earlier events are

    Sₘⱼ(t) = Σ w (βa)ᵐ exp(−βa),    a the event's age at t and w its weight.

S₀ is the excitation for a jump of 1. In θ = log β its derivatives are −S₁ and S₂ − S₁. They follow
Ozaki's recursion ("Maximum likelihood estimation of Hawkes' self-exciting point processes", 1979),
but are stored only at checkpoints, so far apart that they take a few numbers for each event however
many streams there are. The sums at any event are those of the checkpoint before it, faded, plus the
terms of the few events since.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hawkes_jax.inference.streams.merged import MergedLog

_NUMBERS_IN_CACHE = 2**16
# An event that has faded by exp(−this) is dropped, which keeps slow subnormal numbers rare.
_FORGOTTEN = 200.0
# The rows of one lane of the recurrence. An odd number keeps lanes from sharing a set of the cache.
_LANE = 15


def _faded(decay: float, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """βa, which is kept finite, and exp(−βa)."""
    scaled = np.minimum(decay * ages, _FORGOTTEN)
    return scaled, np.exp(-scaled) * (scaled < _FORGOTTEN)


def _accumulate(kept: np.ndarray, rows: np.ndarray) -> None:
    """rows[n + 1] += kept[n] × rows[n] for each n in turn, in place.

    It is a blocked scan: the last row of each lane is found first, by the same recurrence over the
    lanes, and then all lanes advance together.
    """
    lanes = (len(rows) - 1) // _LANE
    if done := lanes * _LANE * (lanes > 2):
        factors, blocks = (
            kept[:done].reshape(lanes, -1),
            rows[1 : done + 1].reshape(lanes, _LANE, -1),
        )
        left = np.cumprod(factors[:, ::-1], axis=1)[:, ::-1]
        ends = np.concatenate([rows[:1], blocks[:, -1]])
        ends[1:] += (np.ascontiguousarray(left[:, None, 1:]) @ blocks[:, :-1])[:, 0]
        _accumulate(left[:, 0], ends)
        last = ends[:-1]
        for k in range(_LANE):
            last *= factors[:, k, None]
            last += blocks[:, k]
            blocks[:, k] = last
    for n in range(done, len(rows) - 1):
        rows[n + 1] += kept[n] * rows[n]


def in_chunks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` events, such that `width` numbers for each event of one fit the cache."""
    size = max(_NUMBERS_IN_CACHE // max(width, 1), 512)
    return (slice(first, first + size) for first in range(0, count, size))


class _Since(NamedTuple):
    """What lies between some events and their checkpoints.

    For each event it has βa and exp(−βa) of its checkpoint. For each earlier event since then it
    has the row of the later one, its own stream, its βa, and its term in S₀.
    """

    steps: np.ndarray
    kept: np.ndarray
    rows: np.ndarray
    streams: np.ndarray
    scaled: np.ndarray
    terms: np.ndarray


class Sums:
    """The sums S₀ to Sₘ of a log at one decay, for m up to `order`, which is 0 or 2."""

    def __init__(self, log: MergedLog, decay: float, order: int = 0) -> None:
        self.log, self.decay, self.stream_count = log, decay, len(log.members)
        points, self.stored = log.checkpoints, []
        (steps, kept), (scaled, terms) = _faded(decay, points.steps), _faded(decay, points.ages)
        terms *= log.weights[: len(terms)]
        for m in range(order + 1):
            sums = np.bincount(points.cells, terms, len(points.events) * self.stream_count)
            sums = sums.astype(float, copy=False).reshape(-1, self.stream_count)
            # Every age grows by the step, so the binomial theorem mixes in the lower sums.
            for k, lower in enumerate(self.stored):
                sums[1:] += (math.comb(m, k) * kept * steps ** (m - k))[:, None] * lower[:-1]
            _accumulate(kept, sums)
            self.stored.append(sums)
            terms = terms * scaled if m < order else terms

    def _located(self, events: np.ndarray) -> tuple[np.ndarray, _Since | None]:
        """The checkpoint of each event, and what lies between, if anything can."""
        log, firsts = self.log, self.log.first_tied[events]
        points = log.checkpoints.latest[firsts]
        if log.checkpoints.are_members:
            return points, None
        counts = firsts - (starts := log.checkpoints.events[points])
        rows = np.repeat(np.arange(len(events)), counts)
        earlier = np.arange(len(rows)) + (firsts - np.cumsum(counts))[rows]
        scaled, terms = _faded(self.decay, log.ages(earlier, firsts[rows]))
        own = rows, log.streams[earlier], scaled, terms * log.weights[earlier]
        return points, _Since(*_faded(self.decay, log.ages(starts, firsts)), *own)

    def at(self, events: np.ndarray) -> np.ndarray:
        """S₀ just before these members of the log, as `[streams, events]`."""
        points, since = self._located(events)
        sums = self.stored[0].take(points, axis=0)
        if since is not None:
            sums *= since.kept[:, None]
            np.add.at(sums.reshape(-1), since.rows * self.stream_count + since.streams, since.terms)
        return sums.T

    def contracted(
        self, events: np.ndarray, jumps: np.ndarray, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """jumps · S₁ at each of these members, and Σ factor × Sₘ over them for m = 1 and 2."""
        points, since = self._located(events)
        if since is None:
            first, second = (each.take(points, axis=0) for each in self.stored[1:])
            return first @ jumps, np.array([factors @ first, factors @ second])
        zeroth, first, second = (each.take(points, axis=0) for each in self.stored)
        steps, terms = since.steps, since.terms * since.scaled
        by_event = since.kept * (first @ jumps + steps * (zeroth @ jumps))
        by_event += np.bincount(since.rows, terms * jumps[since.streams], len(events))
        faded, terms = factors * since.kept, factors[since.rows] * terms
        totals = [
            faded @ first + (faded * steps) @ zeroth,
            faded @ second + (2 * faded * steps) @ first + (faded * steps**2) @ zeroth,
        ]
        own = [np.bincount(since.streams, x, len(jumps)) for x in (terms, terms * since.scaled)]
        return by_event, np.add(totals, own)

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
