"""The gradient method: L-BFGS on the profit, differentiated through the dynamics.

A limit g(u) ≤ 0 at each node enters by the method of multipliers (Nocedal and Wright, "Numerical
Optimization", 2006, chapter 17). With multipliers ν and a penalty weight ρ, each round maximises
the augmented Lagrangian

    profit(u) − Σ (max(ν + ρ g(u), 0)² − ν²) / 2ρ,

and then sets ν ← max(ν + ρ g, 0). The bounds need no multipliers: the rate is cap·sin²(z / √cap),
which is z² without a cap. Each round rescales z to the curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax.control.club import Club
from hawkes_jax.control.dynamics import Grid, integrate_states
from hawkes_jax.control.riccati import backward_pass, control_curvature, tolerances
from hawkes_jax.control.variance import Limit

_MOST_ROUNDS, _MOST_STEPS = 40, 300


class _Round(NamedTuple):
    """The rate after a round, ν and ρ for the next, and how near to a solution it came."""

    rate: Float[Array, " nodes"]
    multipliers: Float[Array, " nodes"]
    penalty_weight: Float[Array, ""]
    gradient: Float[Array, " nodes"]
    profit_scale: Float[Array, ""]
    violation: Float[Array, ""]
    residual: Float[Array, ""]
    number: Array | int


def method_of_multipliers(
    club: Club, grid: Grid, start: Array, limit: Limit | None
) -> tuple[Array, Array]:
    """The best rate found, and the multiplier of the limit at each node."""
    tolerance = tolerances()

    def augmented_lagrangian(rate: Array, state: _Round) -> tuple[Array, tuple]:
        trajectory = integrate_states(club, grid, rate)
        old, weight = state.multipliers, state.penalty_weight
        if limit is None:
            return trajectory.profit, (trajectory, old)
        new = jnp.maximum(old + weight * limit.constraint(club, grid, rate, trajectory), 0)
        penalty = jnp.sum((new - old) * (new + old)) / (2 * weight)
        return trajectory.profit - penalty, (trajectory, new)

    def advance(state: _Round) -> _Round:
        rate_at = _unconstrained_coordinates(club, grid, state)
        optimum = _minimize_lbfgs(
            lambda y: -augmented_lagrangian(rate_at(y), state)[0] / state.profit_scale,
            jnp.zeros_like(start),
            steps=jnp.minimum(25 * state.number, _MOST_STEPS),
            tolerance=tolerance.goal / 100,
        )
        rate = jnp.minimum(rate_at(optimum), club.max_rate)
        gradient, (trajectory, multipliers) = jax.grad(augmented_lagrangian, has_aux=True)(
            rate, state
        )
        violation = jnp.max(jnp.abs(multipliers - state.multipliers)) / state.penalty_weight
        # A heavy penalty finds the multipliers sooner, and a light one lets the rate settle.
        slow = (violation > state.violation / 4) & (state.number > 1)
        factor = jnp.where(violation < tolerance.violation / 2, 1 / 4, jnp.where(slow, 4, 1))
        return _Round(
            rate,
            multipliers,
            state.penalty_weight * factor,
            gradient,
            trajectory.profit_scale,
            violation,
            backward_pass(club, rate, trajectory, gradient).residual,
            state.number + 1,
        )

    def unfinished(state: _Round) -> Array:
        goal = 10 * tolerance.goal if limit is None else tolerance.residual / 2
        unsettled = (state.residual > goal) | (state.violation > tolerance.violation)
        return unsettled & (state.number < _MOST_ROUNDS)

    zeros, scale = jnp.zeros_like(start), integrate_states(club, grid, start).profit_scale
    unknown = jnp.full_like(scale, jnp.inf)
    first = _Round(start, zeros, 100 * scale / len(start), zeros, scale, unknown, unknown, 0)
    last = lax.while_loop(unfinished, advance, first)
    return last.rate, last.multipliers


def _unconstrained_coordinates(club: Club, grid: Grid, state: _Round) -> Callable[[Array], Array]:
    """The rate as a function of y, where y = 0 is the last round's and the curvature is near 1."""
    cap = jnp.clip(club.max_rate, 1e-20, 1e20)
    curvature = control_curvature(club, state.rate, integrate_states(club, grid, state.rate))
    # A rate on a bound has no slope in z, so one that should leave is nudged off.
    typical = jnp.minimum(jnp.mean(state.rate) + 1 / club.horizon, cap)
    nudge = jnp.clip(0.01 * state.gradient / curvature, -1e-3 * typical, 1e-3 * typical)
    on_bound = jnp.minimum(state.rate, cap - state.rate) < 1e-3 * typical
    rate = jnp.clip(state.rate + on_bound * nudge, 0, cap)
    centre = jnp.sqrt(cap) * jnp.arcsin(jnp.sqrt(rate / cap))
    in_z = curvature * (4 * rate * (1 - rate / cap) + 0.01 * typical) + 2 * jnp.abs(state.gradient)
    scale = jnp.sqrt(state.profit_scale / in_z)
    return lambda y: cap * jnp.sin((centre + scale * y) / jnp.sqrt(cap)) ** 2


class _Descent(NamedTuple):
    point: Array
    optimiser: optax.OptState
    least_loss: Array
    steps: Array | int
    steps_without_gain: Array | int


def _minimize_lbfgs(
    loss: Callable[[Array], Array], start: Array, *, steps: Array, tolerance: float
) -> Array:
    """optax's L-BFGS, until the squared gradient is small, the loss stalls or steps run out."""
    search = optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one")
    lbfgs = optax.lbfgs(memory_size=12, linesearch=search)

    def advance(state: _Descent) -> _Descent:
        value, gradient = optax.value_and_grad_from_state(loss)(state.point, state=state.optimiser)
        step, optimiser = lbfgs.update(
            gradient, state.optimiser, state.point, value=value, grad=gradient, value_fn=loss
        )
        value = optax.tree.get(optimiser, "value")
        point = jnp.where(jnp.isfinite(value), state.point + jnp.asarray(step), state.point)
        stalled = jnp.where(value < state.least_loss, 0, state.steps_without_gain + 1)
        return _Descent(
            point, optimiser, jnp.fmin(value, state.least_loss), state.steps + 1, stalled
        )

    def unfinished(state: _Descent) -> Array:
        steep = jnp.sum(optax.tree.get(state.optimiser, "grad") ** 2) > tolerance
        return (steep | (state.steps == 0)) & (state.steps < steps) & (state.steps_without_gain < 3)

    first = _Descent(start, lbfgs.init(start), jnp.full((), jnp.inf, start.dtype), 0, 0)
    return lax.while_loop(unfinished, advance, first).point
