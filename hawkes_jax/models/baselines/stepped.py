"""The baselines that are constant in pieces."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.time_units import remainder, two_floats
from hawkes_jax._utils.validation import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Constraint,
    Numbers,
    check_length,
    with_fields,
)
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.parameters import parameter
from hawkes_jax.numerics.double_word import (
    DoubleWord,
    cast_error,
    compensated_sum,
    prefix_sums,
    product_terms,
    reduced,
    resolution,
    two_sum,
)
from hawkes_jax.numerics.quadrature import rule_from_moments, rule_over_integers, step_moments
from hawkes_jax.numerics.radau import apply, polynomials

# A time this share of a period before the edge of a bin is on it, as far as an offset can tell.
ON_EDGE = 2.0**-40
_LEVELS = NON_NEGATIVE.but(ndim=1, remedy="Pass one rate of zero or more for each piece.")
_BREAKS = Constraint(
    lambda x: (abs(x) < np.inf).all() & (x[1:] >= x[:-1]).all(),
    "be finite and in rising order",
    "Sort them, and the levels with them.",
    ndim=1,
)


def _cumulative(starts: Array, levels: Array) -> Array:
    """The integral up to the start of each piece."""
    return jnp.pad(jnp.cumsum(levels[:-1] * jnp.diff(starts)), (1, 0))


def _inverse_cumulative(starts: Array, levels: Array, total: Array) -> tuple[Array, Array]:
    """When the integral reaches `total`, and in which piece."""
    totals = _cumulative(starts, levels)
    piece = jnp.searchsorted(totals[1:], total, side="right")
    rest = jnp.where(levels[piece] > 0, (total - totals[piece]) / levels[piece], jnp.inf)
    return starts[piece] + rest, piece


def _legendre_moments(inner: Array, levels: Array, share: Array) -> Float[Array, " degrees"]:
    """Legendre moments over [0, share] of levels that step at `inner`, which runs backward."""
    edges = jnp.where(inner >= share, share, jnp.where(inner > 0, inner, 0))
    return step_moments(jnp.append(edges, 0), jnp.append(share, edges), levels)


def _room(starts: Array, levels: Array, decay: Array) -> Array:
    """`Baseline._room` of a step function, whose least value lies at the start of a piece."""
    lasting = jnp.append(jnp.diff(starts) > 0, True)
    return jnp.min(jnp.where(lasting, levels * jnp.exp(jnp.minimum(decay * starts, 80)), jnp.inf))


def _nudged(t: Array) -> Array:
    """A time that rounding left just short of an edge belongs to the piece after it."""
    return t + 4 * jnp.finfo(t.dtype).eps * jnp.abs(t)


class _Location(NamedTuple):
    """A time's piece, and the time since that began and until it ends.

    `margin` is how far float32 may have moved the piece's start. A time that close before it, or
    within its own rounding, counts as on it: stamps often fall exactly on an edge.
    """

    piece: Array
    since: Array
    until: Array
    margin: Array


def _entry(values: Array, piece: Array) -> Array:
    return values.at[piece].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _level_at(levels: Array, at: _Location) -> Array:
    """The level at a location. A time that may lie on either side of an edge is not ruled out."""
    piece = at.piece
    if levels.dtype != jnp.float64:  # There the margin is zero.
        in_doubt = (levels[piece] == 0) & (jnp.abs(at.since) < at.margin)
        piece = jnp.where(in_doubt, (piece - 1) % len(levels), piece)
    return _entry(levels, piece)


def _sum_between(values: Array, first: Array, last: Array) -> Array:
    """The sums of the values from `first` up to `last`, which is left out."""
    return sum(_entry(word, last) - _entry(word, first) for word in prefix_sums(values))  # pyright: ignore


class PiecewiseBaseline(Baseline):
    """A baseline that steps at given times and keeps its last level for ever.

    Args:
        breaks: The times of the steps, in rising order. A level holds from its break on.
        levels: One more than the breaks. They may be zero.

    Raises:
        ValueError: If `breaks` is not sorted, a level is negative, or the lengths do not match.

    Examples:
        >>> hj.PiecewiseBaseline([1.0, 6.5], [0.0, 4.75, 1.0])([0.5, 1.0, 9.0]).tolist()
        [0.0, 4.75, 1.0]
    """

    breaks: Float[Array, " n"] = parameter(_BREAKS)
    levels: Float[Array, " n+1"] = parameter(_LEVELS)
    _is_cyclic: ClassVar[bool] = False

    def __init__(self, breaks: Numbers, levels: Numbers) -> None:
        self._assign(breaks=breaks, levels=levels)
        check_length("levels", self.levels, len(self.breaks) + 1, "one more than breaks")

    def _starts(self) -> Array:
        return jnp.pad(jnp.where(self.breaks > 0, self.breaks, 0), (1, 0))

    def _piece(self, t: Array) -> Array:
        return jnp.searchsorted(self.breaks, _nudged(t), side="right")

    def _rate(self, t: Array) -> Array:
        return self.levels[self._piece(t)]

    def _integral(self, t: Array) -> Array:
        piece, starts = self._piece(t), self._starts()
        return _cumulative(starts, self.levels)[piece] + self.levels[piece] * (t - starts[piece])

    def _locate(self, t: DoubleWord) -> _Location:
        """Where a time of a log lies among the pieces."""
        # The two outer edges are never used.
        edges, margins = (jnp.pad(x, 1) for x in (self.breaks, cast_error(self.breaks)))

        def since(edge: Array) -> Array:
            return (t.high - edges[edge]) + t.low

        def is_past(edge: Array) -> Array:
            return since(edge) >= -margins[edge] - resolution(t.high)

        piece = self._piece(t.high)
        piece = jnp.where(is_past(piece), piece, jnp.searchsorted(self.breaks, edges[piece]))
        piece = jnp.minimum(piece, self._piece(t.high))
        return _Location(piece, since(piece), -since(piece + 1), margins[piece])

    def _precise_rate(self, t: DoubleWord) -> Array:
        return _level_at(self.levels, self._locate(t))

    def _increments(self, start: DoubleWord, end: DoubleWord, length: Array) -> Array:
        first, last = self._locate(start), self._locate(end)
        widths = jnp.pad(jnp.diff(self.breaks), 1)[: len(self.levels)]
        whole = _sum_between(self.levels * widths, first.piece + 1, last.piece)
        level = _entry(self.levels, first.piece)
        across = level * first.until + whole + _entry(self.levels, last.piece) * last.since
        return jnp.where(first.piece == last.piece, level * length, across)

    def _weights(self, t: Array, age: Array, width: Array, share: Array) -> Array:
        return _legendre_moments((t - self.breaks - age) / width, self.levels, share)

    def _long_run(self) -> Array:
        return self.levels[..., -1]

    def _edges(self) -> Array:
        return self.breaks

    def _constant_from(self) -> Array:
        return self._starts()[-1]

    def _settled(self) -> Baseline:
        return with_fields(self, breaks=self.breaks[:0], levels=self.levels[-1:])

    def _shifted(self, elapsed: float) -> Baseline:
        high, low = two_floats(elapsed)
        return eqx.tree_at(lambda self: self.breaks, self, self.breaks - high - low)

    def _room(self, decay: Array) -> Array:
        return _room(self._starts(), self.levels, decay)

    def _propose(self, t: Array, t_low: Array, amount: Array) -> tuple[Array, Array]:
        starts, levels = self._starts(), self.levels
        before = jnp.where(t_low < 0, jnp.nextafter(t, -jnp.inf), t)
        piece = jnp.searchsorted(self.breaks, before, side="right")
        following = jnp.minimum(piece + 1, len(self.breaks))
        to_edge = jnp.where(piece < following, starts[following] - t - t_low, jnp.inf)
        near = jnp.where(levels[piece] > 0, amount / levels[piece], jnp.inf)
        totals = _cumulative(starts, levels)
        total = totals[following] + (amount - levels[piece] * to_edge)
        reached = _inverse_cumulative(starts, levels, total)[1]
        rest = (total - totals[reached]) / levels[reached]
        far = jnp.where(levels[reached] > 0, starts[reached] - t - t_low + rest, jnp.inf)
        return jnp.where(near <= to_edge, near, jnp.maximum(far, to_edge)), jnp.ones(())


class PeriodicBaseline(Baseline):
    """A cycle of equal bins, such as the hours of a day or of a week.

    Args:
        levels: The baseline in each bin. They may be zero.
        period: The length of the cycle.
        offset: How far into the cycle time 0 lies.

    Raises:
        ValueError: If `levels` is empty or has a negative entry, or `period` is not positive.

    Examples:
        >>> hj.PeriodicBaseline([1.0, 5.0], period=24, offset=9)([0.0, 3.0, 15.0]).tolist()
        [1.0, 5.0, 1.0]
    """

    levels: Float[Array, " bins"] = parameter(_LEVELS)
    period: Float[Array, ""] = parameter(POSITIVE, free=False)
    offset: Float[Array, ""] = parameter(FINITE, free=False)

    def __init__(self, levels: Numbers, period: Numbers, offset: Numbers = 0) -> None:
        self._assign(levels=levels, period=period, offset=offset)
        if len(self.levels) == 0:
            raise ValueError("levels is empty. Pass one rate for each bin of the cycle.")

    def _starts(self) -> Array:
        bins = len(self.levels)
        return self.period / bins * jnp.arange(bins, dtype=self.period.dtype)

    def _cycle_position(self, t: Array) -> tuple[Array, Array, Array]:
        """The whole cycles before `t`, its bin, and the integral from its cycle's start to it."""
        bins, position = len(self.levels), t + self.offset
        cycles, piece = jnp.divmod(jnp.floor(_nudged(position * bins / self.period)), bins)
        piece, starts = piece.astype(jnp.int32), self._starts()
        inside = position - cycles * self.period - starts[piece]
        return cycles, piece, _cumulative(starts, self.levels)[piece] + self.levels[piece] * inside

    def _rate(self, t: Array) -> Array:
        return self.levels[self._cycle_position(t)[1]]

    def _integral(self, t: Array) -> Array:
        cycles, _, part = self._cycle_position(t)
        before, _, first = self._cycle_position(jnp.zeros(()))
        return (cycles - before) * self.period * self._long_run() + (part - first)

    def _locate(self, t: DoubleWord) -> _Location:
        """Where a time of a log lies in the cycle."""
        bins, position = len(self.levels), compensated_sum(*t, self.offset)
        width, phase = self.period / bins, reduced(position, self.period)
        scale, edge = jnp.full_like(width, bins), jnp.floor(phase.high * (1 / width) + 0.5)
        scaled = *product_terms(phase.high, scale), phase.low * scale
        since = compensated_sum(*scaled, *product_terms(-edge, self.period)).high / bins
        margin = cast_error(self.offset) + cast_error(self.period) * jnp.abs(t.high) / self.period
        is_past = since >= -margin - resolution(position.high) - ON_EDGE * self.period
        return _Location(
            jnp.where(is_past, edge, edge - 1).astype(jnp.int32) % bins,
            jnp.where(is_past, since, width + since),
            jnp.where(is_past, width - since, -since),
            margin,
        )

    def _precise_rate(self, t: DoubleWord) -> Array:
        return _level_at(self.levels, self._locate(t))

    def _passed(self, first: _Location, last: _Location, length: Array) -> tuple[Array, Array]:
        """The whole bins and the whole cycles in an interval. Inside one bin it has −1 cycles."""
        bins, skipped = len(self.levels), last.piece - first.piece - 1
        skipped = jnp.where(skipped < 0, skipped + bins, skipped)
        rest = (
            length
            - first.until
            - last.since
            - self.period / bins * skipped.astype(self.period.dtype)
        )
        return skipped, jnp.round(lax.stop_gradient(rest / self.period))

    def _between(self, first: _Location, last: _Location, length: Array, *levels: Array) -> Array:
        """The integrals between locations, given the levels of their bins."""
        skipped, cycles = self._passed(first, last, length)
        # Over two cycles' levels an interval never runs backward.
        areas = jnp.tile(self.levels * (self.period / len(self.levels)), 2)
        whole = _sum_between(areas, first.piece + 1, first.piece + 1 + skipped)
        across = levels[0] * first.until + whole + levels[1] * last.since
        across += cycles * (self.period * self._long_run())
        return jnp.where(cycles < 0, levels[0] * length, across)

    def _increments(self, start: DoubleWord, end: DoubleWord, length: Array) -> Array:
        ends = self._locate(start), self._locate(end)
        return self._between(*ends, length, *(_entry(self.levels, at.piece) for at in ends))

    def _along(self, times: DoubleWord, lengths: Array) -> tuple[Array, Array]:
        """The integrals from each of some times to the next, and the rates at those next ones."""
        at = self._locate(times)
        levels = _entry(self.levels, at.piece)
        at = at._replace(margin=jnp.broadcast_to(at.margin, levels.shape))
        first, last = (_Location(*(x[part] for x in at)) for part in (np.s_[:-1], np.s_[1:]))
        rates = levels[1:] if levels.dtype == jnp.float64 else _level_at(self.levels, last)
        return self._between(first, last, lengths, levels[:-1], levels[1:]), rates

    def _total(self, start: DoubleWord, end: DoubleWord, length: Array) -> Array:
        first, last, bins = self._locate(start), self._locate(end), len(self.levels)
        skipped, cycles = self._passed(first, last, length)
        every = jnp.arange(bins, dtype=jnp.int32)
        visits = cycles + jnp.where((every - first.piece - 1) % bins < skipped, 1, 0)
        is_first, is_last = every == first.piece, every == last.piece
        parts = jnp.where(is_first, first.until, 0) + jnp.where(is_last, last.since, 0)
        spent = visits * (self.period / bins) + parts
        return jnp.sum(self.levels * jnp.where(cycles < 0, jnp.where(is_first, length, 0), spent))

    def _weights(self, t: Array, age: Array, width: Array, share: Array) -> Array:
        """Going back from `t`, the interval is part of a cycle, whole cycles, and another part."""
        period, length = self.period, width * share
        # The place in the cycle is `phase + low`, which keeps a short way from an edge exact.
        phase, low = two_sum(t % period, jnp.fmod(self.offset, period))
        phase, lower = two_sum(phase, -age)
        phase, low = two_sum(jnp.fmod(phase, period), low + lower)
        phase, lower = two_sum(phase, jnp.where(phase > 0, 0, period))
        head = jnp.where(length <= phase, length, phase)
        cycles = jnp.floor((length - head) / period)
        tail = length - head - cycles * period
        tail = jnp.where(tail < 0, 0, jnp.where(tail > period, period, tail))

        def part(end: Array, span: Array, distance: Array, low: Array | int = 0) -> Array:
            inner = (end - self._starts()[1:] + low) / jnp.where(span > 0, span, 1e-20 * period)
            nodes, weights = rule_from_moments(_legendre_moments(inner, self.levels, jnp.ones(())))
            # A cycle that does not fit has no weight, but its polynomials could overflow.
            values = polynomials(jnp.minimum((distance[..., None] + span * nodes) / width, 2))
            return span / width * jnp.sum(weights[:, None] * values, axis=-2)

        counts, weights = rule_over_integers(cycles)
        distances = jnp.where(cycles > 0, head + counts * period, 0)
        whole = apply(weights, part(period, period, distances))
        first = part(phase, head, jnp.zeros(()), low + lower)
        return first + whole + part(period, tail, length - tail)

    def _long_run(self) -> Array:
        return jnp.mean(self.levels, axis=-1)

    def _edges(self) -> Array:
        return (self._starts() - self.offset) % self.period

    def _shifted(self, elapsed: float) -> Baseline:
        return with_fields(self, offset=later_offset(self.offset, self.period, elapsed))

    def _room(self, decay: Array) -> Array:
        first = self._cycle_position(jnp.zeros(()))[1]
        starts = ((self._starts() - self.offset) % self.period).at[first].set(0)
        return _room(jnp.roll(starts, -first), jnp.roll(self.levels, -first), decay)

    def _propose(self, t: Array, t_low: Array, amount: Array) -> tuple[Array, Array]:
        t = t % self.period + t_low
        before, piece, part = self._cycle_position(t)
        total = self.period * self._long_run()
        cycles, rest = jnp.divmod(jnp.maximum(part + amount, 0), total)
        # Rounding may leave a whole cycle's total, which would fall in an empty last bin.
        time, reached = _inverse_cumulative(self._starts(), self.levels, rest)
        wait = (before + cycles) * self.period + jnp.minimum(time, self.period) - (t + self.offset)
        near = (cycles == 0) & (reached == piece) & (self.levels[piece] > 0)
        wait = jnp.where(near, amount / self.levels[piece], jnp.maximum(wait, 0))
        return jnp.where(jnp.isfinite(amount / total), wait, jnp.inf), jnp.ones(())


def cycle_of(levels: Array, period: Array, offset: Array) -> PeriodicBaseline:
    """The step function of another cycle of equal bins. Nothing is checked."""
    blank = object.__new__(PeriodicBaseline)
    return with_fields(blank, levels=levels, period=period, offset=offset)


def later_offset(offset: Array, period: Array, elapsed: float) -> Array:
    """How far into a cycle time 0 lies once it has moved this much later."""
    return (offset + remainder(elapsed, period)) % period
