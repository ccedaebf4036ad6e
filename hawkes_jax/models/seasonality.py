"""A cycle that multiplies the intensity, which is a deterministic change of time.

With s the levels scaled to a mean of 1, the operational time is τ(t) = ∫₀ᵗ s. The seasonal process
is N(t) = N₀(τ(t)), and its intensity is s(t) λ₀(τ(t)), where N₀ is the process without the cycle
(Daley and Vere-Jones, "An Introduction to the Theory of Point Processes", section 7.4).
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.validation import FINITE, NON_NEGATIVE, POSITIVE, Numbers, with_fields
from hawkes_jax.models.baselines.periodic import PeriodicBaseline, cycle_of, later_offset
from hawkes_jax.models.parameters import check, is_valid, parameter
from hawkes_jax.models.time_varying import TimeVarying
from hawkes_jax.numerics.double_word import DoubleWord

_LEVELS = NON_NEGATIVE.but(
    holds=lambda x: (x >= 0) & (x < math.inf) & (x > 0).any(axis=-1, keepdims=True),
    requirement="be finite, not negative and not all zero",
    remedy="Pass how busy each bin of the seasonality is, with at least one above zero.",
    ndim=1,
)


class Seasonality(TimeVarying):
    """A cycle of equal bins that speeds the whole process up and slows it down.

    In a bin of twice the average level, arrivals come twice as fast and their excitation fades
    twice as fast, so bursts are as large at night as by day but last longer. A level of zero stops
    the clock: nobody arrives, and the excitation waits. Stays are not affected.

    Args:
        levels: How busy each bin is. Only their ratios matter: they are scaled to a mean of 1.
        period: The length of the cycle.
        offset: How far into the cycle time 0 lies.

    Raises:
        ValueError: If `levels` is empty, all zero or has a negative entry, or `period` is not
            positive.

    Examples:
        >>> hj.Seasonality([1.0, 3.0], period=24)([6.0, 18.0]).tolist()
        [0.5, 1.5]
    """

    levels: Float[Array, " bins"] = parameter(_LEVELS)
    period: Float[Array, ""] = parameter(POSITIVE, free=False)
    offset: Float[Array, ""] = parameter(FINITE, free=False)

    def __init__(self, levels: Numbers, period: Numbers, offset: Numbers = 0) -> None:
        self._assign(levels=levels, period=period, offset=offset)
        if len(self.levels) == 0:
            raise ValueError("levels is empty. Pass one level for each bin of the cycle.")

    def __call__(self, t: Numbers) -> Float[Array, "..."]:
        """The factor s(t), whose mean over a cycle is 1.

        Args:
            t: The times, of any shape.

        Returns:
            The factors, in the shape of `t`.

        Raises:
            ValueError: If a time is not finite, or a parameter is invalid.
        """
        check(self)
        return nan_unless(is_valid(self), clock_of(self).cycle(t))

    def _shifted(self, elapsed: float) -> "Seasonality":
        return with_fields(self, offset=later_offset(self.offset, self.period, elapsed))


class _SharpCycle(PeriodicBaseline):
    """A cycle in which a time just before an edge lies in the bin before it."""

    def _locate(self, t: DoubleWord) -> Any:
        at, bins = super()._locate(t), len(self.levels)
        early = at.since < 0
        return at._replace(
            piece=jnp.where(early, at.piece - 1, at.piece) % bins,
            since=jnp.where(early, self.period / bins + at.since, at.since),
            until=jnp.where(early, -at.since, at.until),
        )


class Clock(eqx.Module):
    """A seasonality as the engines read it.

    Attributes:
        cycle: The speed s, as a step function whose levels have a mean of 1.
    """

    cycle: PeriodicBaseline

    def speed(self, t: Float[Array, "..."] | DoubleWord) -> Float[Array, "..."]:
        """s(t). The times of a log are double words."""
        return self.cycle._precise_rate(t) if isinstance(t, DoubleWord) else self.cycle._rate(t)

    def operational_time(self, t: Float[Array, "..."] | DoubleWord) -> Float[Array, "..."]:
        """τ(t), for finite `t`. The times of a log are double words."""
        t = t if isinstance(t, DoubleWord) else DoubleWord(t, jnp.zeros_like(t))
        zero = jnp.zeros_like(t.high)
        return self.increments(DoubleWord(zero, zero), t, t.high)

    def increments(self, start: DoubleWord, end: DoubleWord, length: Array) -> Float[Array, "..."]:
        """τ(end) − τ(start) over intervals of this length, accurate however late and short."""
        return self.cycle._increments(start, end, length)

    def total(self, start: DoubleWord, end: DoubleWord, length: Array) -> Float[Array, ""]:
        """`increments` of a single interval."""
        return self.cycle._total(start, end, length)

    def along(self, times: DoubleWord, lengths: Array) -> tuple[Array, Array]:
        """The `increments` from each of some times to the next, and the `speed` at the next."""
        return self.cycle._along(times, lengths)

    def speed_from(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        """s(t) at a time that a user gave. If an edge rounds to it, the later bin counts."""
        half_step = (jnp.nextafter(t, jnp.inf) - t) / 2
        return self.cycle.levels[self.cycle._locate(DoubleWord(t, half_step)).piece]

    def of_paths(self) -> "Clock":
        """The clock for simulated times, which are not stamps and are never taken to an edge."""
        fields = {name: getattr(self.cycle, name) for name in ("levels", "period", "offset")}
        return Clock(with_fields(object.__new__(_SharpCycle), **fields))

    def wait(self, t: Array, t_low: Array, amount: Array) -> Float[Array, ""]:
        """How long from the double word `t + t_low` it takes τ to grow by `amount`.

        It is counted from the end of the present bin, so a wait far shorter than the period keeps
        its digits across an edge.
        """
        levels, period = self.cycle.levels, self.cycle.period
        bins, width = len(levels), period / len(levels)
        piece, _, until, _ = self.of_paths().cycle._locate(DoubleWord(t, t_low))
        # Over two cycles, and exactly level across the bins that are closed.
        twice = jnp.tile(levels, 2)
        totals = jnp.pad(lax.cummax(jnp.where(twice > 0, jnp.cumsum(twice) * width, 0)), (1, 0))
        beyond = amount - levels[piece] * until
        cycles, rest = jnp.divmod(jnp.maximum(beyond, 0), totals[bins])
        reached = jnp.searchsorted(totals[1:-1], totals[piece + 1] + rest, side="right")
        inside = (rest - (totals[reached] - totals[piece + 1])) / twice[reached]
        inside = jnp.where(inside > 0, jnp.minimum(inside, width), 0)
        far = until + inside + (reached - piece - 1).astype(width.dtype) * width + cycles * period
        far = jnp.where(amount == jnp.inf, jnp.inf, far)
        return jnp.where(beyond < 0, amount / levels[piece], far)


def clock_of(seasonality: Seasonality) -> Clock:
    """The change of time that a seasonality stands for."""
    levels = seasonality.levels / jnp.mean(seasonality.levels)
    return Clock(cycle_of(levels, seasonality.period, seasonality.offset))
