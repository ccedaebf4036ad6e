"""The concave part of a fit: at one decay, the best levels and the best share of excitation.

`relative` is the excitation at each event over its average in time, so a share s of the events
explained by excitation adds s × relative to the intensity.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from hawkes_jax.inference.arrivals.packing import Table

_NEWTON_STEPS = 100
# A level that reaches this floor is zero.
_FLOOR = 1e-14


def best_split(
    table: Table, relative: Array, held: Array | None, start: Array
) -> tuple[Array, ...]:
    """The share, the levels and whether they were found. `held` is the share of a held jump."""
    if table.bins is None and table.levels is None and held is None:
        share, solved = _plain_share(table, relative, start)
        return share, 1 - share[:, None], solved
    levels = jnp.ones_like(table.exposures)
    if held is None:
        share, levels, solved = _bracketed_share(table, relative, levels)
    else:
        share, solved = held, jnp.ones(1, bool)
        levels = _best_levels(table, held * relative, levels)
    return share, jnp.where(levels > _FLOOR, levels, 0) if table.levels is None else levels, solved


def _plain_share(table: Table, relative: Array, start: Array) -> tuple[Array, Array]:
    """The expected number of events is the observed one at the maximum, so the level is 1 − share.

    In the odds u of the share, 1 / Σ (r / (1 + u r)) − (1 + u) / n is concave and rises through
    zero. Newton's method on it is monotone from the second step on.
    """
    count = table.exposures[:, 0]
    surplus = jnp.where(table.is_event, relative - 1, 0)

    def improve(state: tuple) -> tuple:
        share, done, steps = state
        rest, own = 1 - share, table.by_lane(share)
        slope, curvature = table.totals(lambda x: ((t := x / (1 + own * x)), t * t), surplus)
        weight, spread = count + rest * slope, count * curvature - slope**2
        odds = jnp.clip((share + slope * weight / (rest * spread)) / rest, 0, 1e12)
        odds = jnp.where((weight > 1e-9 * count) & (spread > 0), odds, (slope > 0) * 1e12)
        moved = jnp.where(done, share, odds / (1 + odds))
        # The step just taken squares the error once more.
        return moved, done | (slope**2 <= 1e-9 * curvature) | (moved == share), steps + 1

    first = start, jnp.zeros(start.shape, bool), 0
    return lax.while_loop(lambda s: ~jnp.all(s[1]) & (s[2] < _NEWTON_STEPS), improve, first)[:2]


def _best_levels(table: Table, excitation: Array, start: Array) -> Array:
    """Each level solves Σ 1 / λ = exposure. Newton's method on the reciprocal is monotone."""
    if table.levels is not None:
        return table.levels

    def improve(state: tuple) -> tuple:
        levels, _, steps = state
        inverse = table.inverse_intensities(levels, excitation)
        first, second = table.by_bin(inverse), table.by_bin(inverse**2)
        step = first * (first / table.exposures - 1) / second
        moved = jnp.where(first > 0, jnp.maximum(levels + step, _FLOOR), _FLOOR)
        return moved, jnp.any(jnp.abs(moved - levels) > 1e-7 * moved), steps + 1

    return lax.while_loop(lambda s: s[1] & (s[2] < _NEWTON_STEPS), improve, (start, True, 0))[0]


def _slope(table: Table, relative: Array, share: Array, levels: Array) -> tuple:
    """The slope and curvature in the share, with the levels at their best, and those levels."""
    levels = _best_levels(table, share * relative, levels)
    inverse = table.inverse_intensities(levels, share * relative)
    curvature = table.total((relative * inverse) ** 2)
    if table.levels is None:
        shared = table.by_bin(relative * inverse**2) ** 2 / table.by_bin(inverse**2)
        curvature -= jnp.sum(jnp.where(levels > _FLOOR, shared, 0))
    return table.total(relative * inverse) - jnp.sum(table.exposures), curvature, levels


def _bracketed_share(table: Table, relative: Array, start: Array) -> tuple[Array, Array, Array]:
    """The share from 0 to 1 and the levels of a table's only member, by Newton's method."""

    def improve(state: tuple) -> tuple:
        share, levels, low, high, _, steps = state
        slope, curvature, levels = _slope(table, relative, share, levels)
        low, high = jnp.where(slope > 0, share, low), jnp.where(slope < 0, share, high)
        done = (slope**2 <= 1e-16 * curvature) | (high - low < 1e-13) | (slope == 0)
        newton = share + slope / curvature
        inside = (low < newton) & (newton < high) & (steps > 0)
        moved = jnp.where(done, share, jnp.where(inside, newton, (low + high) / 2))
        return moved, levels, low, high, done, steps + 1

    zero = jnp.zeros(1)
    first = zero, start, zero, zero + 1, zero > 0, 0
    end = lax.while_loop(lambda state: ~state[4][0] & (state[5] < _NEWTON_STEPS), improve, first)
    return end[0], end[1], end[4]
