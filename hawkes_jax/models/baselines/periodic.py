"""The baseline that repeats a cycle of equal bins."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.time_units import remainder
from hawkes_jax._utils.validation import (
    FINITE,
    POSITIVE,
    Numbers,
    with_fields,
)
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.baselines.step_functions import (
    LEVELS,
    Location,
    cumulative,
    entry,
    inverse_cumulative,
    legendre_moments,
    level_at,
    nudged,
    step_room,
    sum_between,
)
from hawkes_jax.models.parameters import parameter
from hawkes_jax.numerics.double_word import (
    DoubleWord,
    cast_error,
    compensated_sum,
    product_terms,
    reduced,
    resolution,
    two_sum,
)
from hawkes_jax.numerics.quadrature import rule_from_moments, rule_over_integers
from hawkes_jax.numerics.radau import apply, polynomials

# A time this share of a period before the edge of a bin is on it, as far as an offset can tell.
ON_EDGE = 2.0**-40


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

    levels: Float[Array, " bins"] = parameter(LEVELS)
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
        cycles, piece = jnp.divmod(jnp.floor(nudged(position * bins / self.period)), bins)
        piece, starts = piece.astype(jnp.int32), self._starts()
        inside = position - cycles * self.period - starts[piece]
        return cycles, piece, cumulative(starts, self.levels)[piece] + self.levels[piece] * inside

    def _rate(self, t: Array) -> Array:
        return self.levels[self._cycle_position(t)[1]]

    def _integral(self, t: Array) -> Array:
        cycles, _, part = self._cycle_position(t)
        before, _, first = self._cycle_position(jnp.zeros(()))
        return (cycles - before) * self.period * self._long_run() + (part - first)

    def _locate(self, t: DoubleWord) -> Location:
        """Where a time of a log lies in the cycle."""
        bins, position = len(self.levels), compensated_sum(*t, self.offset)
        width, phase = self.period / bins, reduced(position, self.period)
        scale, edge = jnp.full_like(width, bins), jnp.floor(phase.high * (1 / width) + 0.5)
        scaled = *product_terms(phase.high, scale), phase.low * scale
        since = compensated_sum(*scaled, *product_terms(-edge, self.period)).high / bins
        margin = cast_error(self.offset) + cast_error(self.period) * jnp.abs(t.high) / self.period
        is_past = since >= -margin - resolution(position.high) - ON_EDGE * self.period
        return Location(
            jnp.where(is_past, edge, edge - 1).astype(jnp.int32) % bins,
            jnp.where(is_past, since, width + since),
            jnp.where(is_past, width - since, -since),
            margin,
        )

    def _precise_rate(self, t: DoubleWord) -> Array:
        return level_at(self.levels, self._locate(t))

    def _passed(self, first: Location, last: Location, length: Array) -> tuple[Array, Array]:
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

    def _between(self, first: Location, last: Location, length: Array, *levels: Array) -> Array:
        """The integrals between locations, given the levels of their bins."""
        skipped, cycles = self._passed(first, last, length)
        # Over two cycles' levels an interval never runs backward.
        areas = jnp.tile(self.levels * (self.period / len(self.levels)), 2)
        whole = sum_between(areas, first.piece + 1, first.piece + 1 + skipped)
        across = levels[0] * first.until + whole + levels[1] * last.since
        across += cycles * (self.period * self._long_run())
        return jnp.where(cycles < 0, levels[0] * length, across)

    def _increments(self, start: DoubleWord, end: DoubleWord, length: Array) -> Array:
        ends = self._locate(start), self._locate(end)
        return self._between(*ends, length, *(entry(self.levels, at.piece) for at in ends))

    def _along(self, times: DoubleWord, lengths: Array) -> tuple[Array, Array]:
        """The integrals from each of some times to the next, and the rates at those next ones."""
        at = self._locate(times)
        levels = entry(self.levels, at.piece)
        at = at._replace(margin=jnp.broadcast_to(at.margin, levels.shape))
        first, last = (Location(*(x[part] for x in at)) for part in (np.s_[:-1], np.s_[1:]))
        rates = levels[1:] if levels.dtype == jnp.float64 else level_at(self.levels, last)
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
            nodes, weights = rule_from_moments(legendre_moments(inner, self.levels, jnp.ones(())))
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
        return step_room(jnp.roll(starts, -first), jnp.roll(self.levels, -first), decay)

    def _propose(self, t: Array, t_low: Array, amount: Array) -> tuple[Array, Array]:
        t = t % self.period + t_low
        before, piece, part = self._cycle_position(t)
        total = self.period * self._long_run()
        cycles, rest = jnp.divmod(jnp.maximum(part + amount, 0), total)
        # Rounding may leave a whole cycle's total, which would fall in an empty last bin.
        time, reached = inverse_cumulative(self._starts(), self.levels, rest)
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
