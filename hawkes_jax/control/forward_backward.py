"""The forward-backward sweep.

By Pontryagin's maximum principle the best rate maximises the Hamiltonian at every time, which gives
Theorem 4.1 of Daw and Pender, "Queues driven by Hawkes processes", 2018:

    u* = (r_O + 2ck − γ₁ + γ₂) Q_O / (2w + 2c Q_O²),

clipped to [0, max_rate]. A sweep runs the states forward and the costates backward, and moves the
rate towards u*. Numerator and denominator are averaged around each node, which keeps a coarse grid
sound. Taken as it stands the update oscillates, because it changes Q_O and with it γ₁. So the
backward pass also carries the slope of γ₁ in Q_O, by the equation in `riccati`, and the update
allows for it. An update that would lose profit is shortened.

For the plain sweep see Lenhart and Workman, "Optimal Control Applied to Biological Models", 2007.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax.control.club import Club
from hawkes_jax.control.dynamics import Grid, hamiltonian, integrate_costates, integrate_states
from hawkes_jax.control.riccati import (
    Update,
    backward_pass,
    control_curvature,
    forward_pass,
    tolerances,
)
from hawkes_jax.control.sensitivity import Evaluation
from hawkes_jax.numerics.loops import select

_MOST_SWEEPS = 400


class _Iterate(NamedTuple):
    """A rate, the least profit that is not a loss against it beyond rounding, and its update."""

    evaluation: Evaluation
    profit_to_match: Float[Array, ""]
    update: Update


class _Sweep(NamedTuple):
    best: _Iterate
    step_size: Float[Array, ""]
    number: Array | int


def forward_backward_sweep(club: Club, grid: Grid, start: Float[Array, " nodes"]) -> Evaluation:
    """The rate at which the sweep settles."""
    rounding = 8 * jnp.finfo(start.dtype).eps
    zeros, one = jnp.zeros_like(start), jnp.ones(())

    def advance(state: _Sweep) -> _Sweep:
        rate = forward_pass(club, state.best.evaluation.rate, state.best.update, state.step_size)
        trajectory = integrate_states(club, grid, rate)
        costates = integrate_costates(club, grid, rate, trajectory)
        gradient = jax.grad(hamiltonian, 2)(club, grid, rate, trajectory, costates)
        update = backward_pass(club, rate, trajectory, gradient)
        curvature = control_curvature(club, rate, trajectory)
        totals = trajectory.profit, trajectory.profit_scale, update.residual
        evaluation = Evaluation(rate, zeros, zeros, gradient, curvature, *totals)
        tried = _Iterate(evaluation, trajectory.profit - rounding * trajectory.profit_scale, update)
        accepted = ~(trajectory.profit < state.best.profit_to_match)
        best = select(accepted, tried, state.best)
        step_size = jnp.where(accepted, jnp.minimum(2 * state.step_size, 1), state.step_size / 3)
        return _Sweep(best, step_size, state.number + 1)

    def unfinished(state: _Sweep) -> Array:
        unsettled = state.best.update.residual > tolerances().goal
        return unsettled & (state.step_size > 1e-6) & (state.number < _MOST_SWEEPS)

    unknown = Evaluation(start, zeros, zeros, zeros, zeros, one, one, one)
    first = _Iterate(unknown, -jnp.inf * one, Update(zeros, zeros, zeros, zeros, one))
    return lax.while_loop(unfinished, advance, _Sweep(first, one, 0)).best.evaluation
