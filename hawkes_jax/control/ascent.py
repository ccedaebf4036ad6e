"""The gradient method: L-BFGS on the profit, differentiated through the dynamics.

The rate is cap·sin²(x / √cap), which is x² without a cap, so every x is within the bounds. A limit
enters by an augmented Lagrangian. Each round rescales x to the curvature and updates the prices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax.control.club import Club
from hawkes_jax.control.dynamics import Grid, run
from hawkes_jax.control.optimality import curvatures, plan_move, residual, tolerances
from hawkes_jax.control.variance import Limit
from hawkes_jax.numerics.optimize import minimize_lbfgs

_MOST_ROUNDS, _STEPS = 40, 300


class _Round(NamedTuple):
    """`prices` are the multipliers of the limit, and `stiffness` is the weight of its penalty."""

    rate: Float[Array, " nodes"]
    prices: Float[Array, " nodes"]
    stiffness: Float[Array, ""]
    slopes: Float[Array, " nodes"]
    turnover: Float[Array, ""]
    violation: Float[Array, ""]
    residual: Float[Array, ""]
    number: Array | int


def ascend(club: Club, grid: Grid, start: Array, limit: Limit | None) -> tuple[Array, Array]:
    """The best rate found, and the price of the limit at each time."""
    cap, tolerance = jnp.clip(club.max_rate, 1e-20, 1e20), tolerances()

    def merit(rate: Array, prices: Array, stiffness: Array) -> tuple[Array, tuple]:
        course = run(club, grid, rate)
        if limit is None:
            return course.profit, (course, prices)
        raised = jnp.maximum(prices + stiffness * limit.excess(club, grid, rate, course), 0)
        penalty = jnp.sum((raised - prices) * (raised + prices)) / (2 * stiffness)
        return course.profit - penalty, (course, raised)

    def improve(state: _Round) -> Array:
        course = run(club, grid, state.rate)
        own = curvatures(club, state.rate, course)
        # A rate on a bound has no slope in x, so one that should leave is nudged off.
        typical = jnp.minimum(jnp.mean(state.rate) + 1 / club.horizon, cap)
        nudge = jnp.clip(0.01 * state.slopes / own, -1e-3 * typical, 1e-3 * typical)
        stuck = jnp.minimum(state.rate, cap - state.rate) < 1e-3 * typical
        rate = jnp.clip(state.rate + stuck * nudge, 0, cap)
        centre = jnp.sqrt(cap) * jnp.arcsin(jnp.sqrt(rate / cap))
        bends = own * (4 * rate * (1 - rate / cap) + 0.01 * typical) + 2 * jnp.abs(state.slopes)
        scale = jnp.sqrt(state.turnover / bends)

        def rate_at(y: Array) -> Array:
            return cap * jnp.sin((centre + scale * y) / jnp.sqrt(cap)) ** 2

        def loss(y: Array) -> Array:
            return -merit(rate_at(y), state.prices, state.stiffness)[0] / state.turnover

        steps = jnp.minimum(25 * state.number, _STEPS)
        return rate_at(
            minimize_lbfgs(loss, jnp.zeros_like(rate), steps=steps, flat=tolerance.goal / 100)
        )

    def advance(state: _Round) -> _Round:
        rate = jnp.minimum(improve(state), club.max_rate)
        slopes, (course, prices) = jax.grad(merit, has_aux=True)(rate, *state[1:3])
        violation = jnp.max(jnp.abs(prices - state.prices)) / state.stiffness
        # A stiff penalty finds the prices sooner, and a soft one lets the rate settle.
        slow = (violation > state.violation / 4) & (state.number > 1)
        factor = jnp.where(violation < tolerance.excess / 2, 1 / 4, jnp.where(slow, 4, 1))
        return _Round(
            rate,
            prices,
            state.stiffness * factor,
            slopes,
            course.turnover,
            violation,
            residual(plan_move(club, rate, course, slopes), course),
            state.number + 1,
        )

    def unfinished(state: _Round) -> Array:
        goal = 10 * tolerance.goal if limit is None else tolerance.residual / 2
        rough = (state.residual > goal) | (state.violation > tolerance.excess)
        return rough & (state.number < _MOST_ROUNDS)

    zeros, turnover = jnp.zeros_like(start), run(club, grid, start).turnover
    unknown = jnp.full_like(turnover, jnp.inf)
    first = _Round(start, zeros, 100 * turnover / len(start), zeros, turnover, unknown, unknown, 0)
    last = lax.while_loop(unfinished, advance, first)
    return last.rate, last.prices
