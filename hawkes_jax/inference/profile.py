"""The arrivals' likelihood at one decay, maximised over the baseline's levels and the jump.

That part of the problem is concave. Time is measured in mean gaps, so the unit cannot matter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_jax.inference.likelihood import unit_excitation

_NEWTON_STEPS = 100
# A level that reaches this floor is zero.
_FLOOR = 1e-14


class Sample(NamedTuple):
    """One or more windows end to end, padded with zeros.

    Attributes:
        waits: As in `Gaps`.
        joining: As in `Gaps`.
        is_event: Whether each wait ends in an event.
        restarts: A fade that wipes out the excitation between windows.
        bins: The bin of the baseline in which each event falls.
        exposures: The time spent in each bin.
        levels: The levels, if they are held.
        jump: The jump, if it is held.
    """

    waits: Float[Array, " padded"]
    joining: Float[Array, " padded"]
    is_event: Any
    restarts: Float[Array, " padded"]
    bins: Int[Array, " padded"]
    exposures: Float[Array, " bins"]
    levels: Float[Array, " bins"] | None
    jump: Float[Array, ""] | None

    def by_bin(self, values: Array) -> Array:
        if len(self.exposures) == 1:
            return jnp.sum(values, keepdims=True)
        return jax.ops.segment_sum(values, self.bins, len(self.exposures))

    def intensities(self, levels: Array, excitation: Array) -> Array:
        level = levels[0] if len(levels) == 1 else levels[self.bins]
        return jnp.where(self.is_event, level + excitation, 1)


class Profile(NamedTuple):
    """The best fit at a decay.

    `share` is the part of the events that excitation explains, and `trend` times it is the slope of
    the log-likelihood in the log of the decay.
    """

    log_likelihood: Any
    share: Any
    trend: Any
    levels: Any
    jump: Any
    solved: Any


def _excitation(decay: Array, sample: Sample) -> tuple[Array, Array]:
    return unit_excitation(decay, sample.waits, sample.joining, sample.restarts)


def _best_levels(sample: Sample, excitation: Array, start: Array) -> Array:
    """Each level solves Σ 1 / λ = exposure. Newton's method on the reciprocal is monotone."""
    if sample.levels is not None:
        return sample.levels

    def improve(state: tuple) -> tuple:
        levels, _, steps = state
        inverse = sample.is_event / sample.intensities(levels, excitation)
        first, second = sample.by_bin(inverse), sample.by_bin(inverse**2)
        step = first * (first / sample.exposures - 1) / second
        moved = jnp.where(first > 0, jnp.maximum(levels + step, _FLOOR), _FLOOR)
        return moved, jnp.any(jnp.abs(moved - levels) > 1e-7 * moved), steps + 1

    return lax.while_loop(lambda s: s[1] & (s[2] < _NEWTON_STEPS), improve, (start, True, 0))[0]


def _slope(sample: Sample, relative: Array, share: Array, levels: Array) -> tuple:
    """The slope and curvature in the share, with the levels at their best, and those levels."""
    total = jnp.sum(sample.exposures)
    if len(levels) == 1 and sample.levels is None:
        # At the maximum the expected number of events is the observed one, which gives the level.
        terms = jnp.where(sample.is_event, (relative - 1) / (1 + share * (relative - 1)), 0)
        return jnp.sum(terms), jnp.sum(terms**2), (1 - share)[None]
    levels = _best_levels(sample, share * relative, levels)
    inverse = sample.is_event / sample.intensities(levels, share * relative)
    curvature = jnp.sum((relative * inverse) ** 2)
    if sample.levels is None:
        shared = sample.by_bin(relative * inverse**2) ** 2 / sample.by_bin(inverse**2)
        curvature -= jnp.sum(jnp.where(levels > _FLOOR, shared, 0))
    return jnp.sum(relative * inverse) - total, curvature, levels


def _best_share(sample: Sample, relative: Array, start: Array) -> tuple[Array, Array, Array]:
    """The share from 0 to 1 and its levels, by Newton's method in a bracket."""

    def improve(state: tuple) -> tuple:
        share, levels, low, high, _, steps = state
        slope, curvature, levels = _slope(sample, relative, share, levels)
        low, high = jnp.where(slope > 0, share, low), jnp.where(slope < 0, share, high)
        done = (slope**2 <= 1e-16 * curvature) | (high - low < 1e-13) | (slope == 0)
        newton = share + slope / curvature
        inside = (low < newton) & (newton < high) & (steps > 0)
        moved = jnp.where(done, share, jnp.where(inside, newton, (low + high) / 2))
        return moved, levels, low, high, done, steps + 1

    zero = jnp.zeros(())
    first = zero, start, zero, zero + 1, jnp.array(False), 0
    end = lax.while_loop(lambda state: ~state[4] & (state[5] < _NEWTON_STEPS), improve, first)
    return end[0], end[1], end[4]


@jax.jit
@jax.vmap
def profile(log_decay: Array, sample: Sample) -> Profile:
    """The best fit of each of a batch of samples at its own decay."""
    total = jnp.sum(sample.exposures)

    def relative_excitation(log_decay: Array) -> tuple[Array, Array]:
        excitation, integral = _excitation(jnp.exp(log_decay), sample)
        average = jnp.where(integral > 0, integral, 1) / total
        return excitation / average, average

    (relative, average), (slopes, growth) = jax.jvp(relative_excitation, (log_decay,), (1.0,))
    start = jnp.ones_like(sample.exposures)
    if sample.jump is None:
        share, levels, solved = _best_share(sample, relative, start)
    else:
        share, solved = sample.jump * average, True
        levels = _best_levels(sample, share * relative, start)
    levels = jnp.where(levels > _FLOOR, levels, 0) if sample.levels is None else levels
    intensities = sample.intensities(levels, share * relative)
    value = jnp.sum(jnp.log(intensities)) - jnp.sum(levels * sample.exposures) - share * total
    trend = jnp.sum(sample.is_event * slopes / intensities)
    if sample.jump is not None:
        trend += growth / average * (jnp.sum(sample.is_event * relative / intensities) - total)
    return Profile(value, share, trend, levels, share / average, solved & jnp.isfinite(value))


@jax.jit
@jax.vmap
def information(point: tuple[Array, Array, Array], sample: Sample) -> tuple[Array, Array, Array]:
    """The observed information at (levels, jump, decay): its diagonal for the levels, their rows
    for the jump and the decay, and the block of those two."""
    levels, jump, decay = point

    def with_slope(decay: Array) -> tuple:
        return jax.jvp(lambda decay: _excitation(decay, sample), (decay,), (1.0,))

    ((value, _), (slope, area_slope)), (_, (bend, area_bend)) = jax.jvp(
        with_slope, (decay,), (1.0,)
    )
    inverse = sample.is_event / sample.intensities(levels, jump * value)
    scores = jnp.stack([value, jump * slope]) * inverse
    mixed = area_slope - jnp.sum(slope * inverse)
    own = jump * (area_bend - jnp.sum(bend * inverse))
    block = jnp.sum(scores[:, None] * scores, axis=-1) + jnp.array([[0, mixed], [mixed, own]])
    return sample.by_bin(inverse**2), jax.vmap(sample.by_bin)(scores * inverse), block
