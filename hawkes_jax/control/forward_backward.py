"""The forward-backward sweep.

A sweep runs the states forward and the costates backward, and moves the rate towards the control of
the paper's Theorem 4.1,

    u* = (r_O + 2ck − γ₁ + γ₂) Q_O / (2w + 2c Q_O²),

clipped to [0, max_rate]. Numerator and denominator are averaged around each time, which keeps a
coarse grid sound. Taken as it stands the move oscillates, because it changes Q_O and with it γ₁. So
the backward pass also carries the slope of γ₁ in Q_O, a Riccati equation, and the move allows for
it. A move that would lose profit is shortened.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax.control.club import Club
from hawkes_jax.control.dynamics import (
    Course,
    Grid,
    costates,
    hamiltonian,
    run,
)
from hawkes_jax.control.optimality import Move, moved, plan_move, residual, tolerances

_MOST_SWEEPS = 400


def sweep(club: Club, grid: Grid, start: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
    """The rate at which the sweep settles."""
    rounding = jnp.finfo(start.dtype).eps

    def advance(state: tuple) -> tuple:
        rate, course, move, share, count = state
        tried = moved(club, rate, move, share)
        ahead = run(club, grid, tried)
        worths = costates(club, grid, tried, ahead)
        slopes = jax.grad(hamiltonian, 2)(club, grid, tried, ahead, worths)
        better = ~(ahead.profit < course.profit - 8 * rounding * course.turnover)
        candidate = tried, ahead, plan_move(club, tried, ahead, slopes)
        kept = jax.tree.map(lambda new, old: jnp.where(better, new, old), candidate, state[:3])
        return *kept, jnp.where(better, jnp.minimum(2 * share, 1), share / 3), count + 1

    def unfinished(state: tuple) -> Array:
        _, course, move, share, count = state
        settled = ~(residual(move, course) > tolerances().goal)
        return (count == 0) | (~settled & (share > 1e-6) & (count < _MOST_SWEEPS))

    zeros, ends = jnp.zeros_like(start), jnp.zeros(len(grid.intensity) + 1)
    nothing = Course(ends, ends, -jnp.inf * jnp.ones(()), jnp.ones(()))
    first = start, nothing, Move(zeros, zeros, zeros, zeros, jnp.ones(())), jnp.ones(()), 0
    return lax.while_loop(unfinished, advance, first)[0]
