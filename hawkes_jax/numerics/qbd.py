"""Quasi-birth-death processes whose steps down leave the phase unchanged.

The generator is block tridiagonal: A up a level, dₙ I down from level n, and T − A − dₙ I within
it, where T is the generator of the phase alone. Matrices act on the coefficients of functions of
the phase, in a basis whose first member is the constant 1. So the first column of T is zero, and
the first entry of a stationary row πₙ is the probability of level n.

Linear level reduction (Gaver, Jacobs and Latouche, "Finite birth-and-death models in randomly
changing environments", 1984) censors the levels from the top. With −Wₙ the generator of the phase
at level n, excursions above it included and steps down left out,

    Rₙ = A (dₙ I + Wₙ)⁻¹,    Wₙ₋₁ = Rₙ Wₙ − T,    πₙ = πₙ₋₁ Rₙ,    π₀ W₀ = 0.

In this form the first column of W stays exactly zero, so rounding loses no probability. A mean
Σ πₙ rₙ is π₀ h₀, by Horner's rule hₙ₋₁ = rₙ₋₁ + Rₙ hₙ, and no R is stored.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.validation import constant
from hawkes_jax.numerics.linalg import matmul
from hawkes_jax.numerics.loops import fori_loop, while_loop

# Each step of cyclic reduction doubles the levels that it covers.
_MOST_REDUCTIONS = 48


class Blocks(NamedTuple):
    """A, the block of a step up, and T, the generator of the phase."""

    up: Float[Array, "size size"]
    phase: Float[Array, "size size"]


class Censored(NamedTuple):
    """What the levels from n upwards contribute.

    Attributes:
        generator: Wₙ.
        sums: hₙ, a column for each reward, times `scale`. The first reward is 1 at every level.
        scale: The factor that keeps the first column of `sums` from overflowing.
    """

    generator: Float[Array, "size size"]
    sums: Float[Array, "size rewards"]
    scale: Float[Array, ""]


def _identity(size: int) -> Array:
    """A table, since XLA compiles `jnp.eye` again for each size."""
    return constant(np.eye(size))


@jax.custom_jvp
def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right, by Gaussian elimination of [matrix, right], which needs no permutation.

    Its tangents share one inverse, since products are faster than solves.
    """
    size = len(matrix)
    eliminated = lax.linalg.lu(jnp.hstack([matrix, right]))[0]
    return lax.linalg.triangular_solve(eliminated[:, :size], eliminated[:, size:], left_side=True)


@solve.defjvp
@portable
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse = solve(primals[0], _identity(len(primals[0])))
    solution = matmul(inverse, primals[1])
    return solution, matmul(inverse, tangents[1] - matmul(tangents[0], solution))


def step_down(blocks: Blocks, above: Censored, down_rate: Array, rewards: Array) -> Censored:
    """Level n − 1 from level n, given dₙ and the rewards of level n − 1."""
    size = len(blocks.up)
    staying = above.generator + down_rate * _identity(size)
    carried = matmul(blocks.up, solve(staying, jnp.hstack([above.generator, above.sums])))
    sums = carried[:, size:] + above.scale * rewards
    norm = jnp.sqrt(jnp.sum(sums[:, 0] ** 2))
    return Censored(carried[:, :size] - blocks.phase, sums / norm, above.scale / norm)


def lower_levels_matter(censored: Censored) -> Array:
    """Whether this level still holds more than ε² of the mass above it. It is false for NaN."""
    return censored.scale > jnp.finfo(censored.scale.dtype).eps ** 2


def descend(step: Callable[[Array, Censored], Censored], top: Array, first: Censored) -> Censored:
    """Apply `step(level, above)` to each level below `top`, while `lower_levels_matter`."""

    def unfinished(state: tuple[Array, Censored]) -> Array:
        level, censored = state
        return (level > 0) & lower_levels_matter(censored)

    def next_level(state: tuple[Array, Censored]) -> tuple[Array, Censored]:
        level, censored = state
        return level - 1, step(level - 1, censored)

    _, bottom = while_loop(unfinished, next_level, (top, first))
    return bottom


def bottom_row(bottom: Censored) -> Float[Array, " size"]:
    """π over `scale` at the lowest level. Its products with `sums` are the means of the rewards."""
    generator = bottom.generator
    row = jnp.append(1.0, -solve(generator[1:, 1:].T, generator[:1, 1:].T)[:, 0])
    return row / jnp.sum(row * bottom.sums[:, 0])


class _Reduction(NamedTuple):
    down: Array
    local: Array
    up: Array
    boundary: Array
    steps: Array
    settled_steps: Array


def repeating_generator(blocks: Blocks, down_rate: Array) -> Float[Array, "size size"]:
    """W where dₙ = d at all levels above, or NaN if it is not found.

    It solves A G² + (T − A − dI) G + dI = 0 for G = d (dI + W)⁻¹ by cyclic reduction, with the
    eigenvalue 1 of G shifted to 0 (He, Meini and Rhee, "A shifted cyclic reduction algorithm for
    quasi-birth-death problems", 2001). The shift keeps it accurate near a load of 1.
    """
    size = len(blocks.up)
    others = jnp.arange(size) > 0
    identity, up = _identity(size), blocks.up / down_rate
    local = blocks.phase / down_rate - up * others - identity

    def halve(state: _Reduction) -> _Reduction:
        solved = solve(state.local, jnp.hstack([state.down, state.up]))
        from_up, from_down = matmul(state.up, solved), matmul(state.down, solved)
        change = from_up[:, :size]
        small = jnp.max(jnp.abs(change)) <= jnp.finfo(change.dtype).eps
        return _Reduction(
            down=-from_down[:, :size],
            local=state.local - change - from_down[:, size:],
            up=-from_up[:, size:],
            boundary=state.boundary - change,
            steps=state.steps + 1,
            settled_steps=state.settled_steps + small,
        )

    def unfinished(state: _Reduction) -> Array:
        # The derivatives settle a step after the values.
        return (state.settled_steps < 2) & (state.steps < _MOST_REDUCTIONS)

    zero = jnp.zeros((), jnp.int32)
    first = _Reduction(identity * others, local, up, local + identity, zero, zero)
    last = while_loop(unfinished, halve, first)
    generator = -last.boundary * others * jnp.where(last.settled_steps > 0, down_rate, jnp.nan)
    return _newton_step(blocks, generator, down_rate, last.steps)


def _newton_step(blocks: Blocks, generator: Array, down_rate: Array, doublings: Array) -> Array:
    """A better root of W = RW − T. A slow phase makes W far smaller than the terms that gave it.

    The correction solves the Stein equation Δ = R Δ G + residual, by Smith's doubling.
    """
    size = len(generator)
    inverse = solve(generator + down_rate * _identity(size), _identity(size))
    ratio, passage = matmul(blocks.up, inverse), down_rate * inverse * (jnp.arange(size) > 0)

    def double(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, total, right = state
        return matmul(left, left), total + matmul(left, matmul(total, right)), matmul(right, right)

    residual = matmul(ratio, generator) - generator - blocks.phase
    _, correction, _ = fori_loop(0, doublings, double, (ratio, residual, passage))
    return generator + correction


def rate_matrix(blocks: Blocks, generator: Array, down_rate: Array) -> Float[Array, "size size"]:
    """R = A (dI + W)⁻¹."""
    return solve((generator + down_rate * _identity(len(generator))).T, blocks.up.T).T


def expm_minus_identity(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """exp(M) − I, by a Taylor series and squaring as often as the norm asks (forward mode only)."""
    norm = jnp.max(jnp.sum(jnp.abs(lax.stop_gradient(matrix)), axis=0))
    squarings = jnp.clip(jnp.frexp(4 * norm)[1], 0, 100)
    scaled = matrix * jnp.ldexp(jnp.ones_like(norm), -squarings)
    series = fori_loop(0, 11, lambda k, x: scaled + matmul(scaled, x) / (12 - k), scaled)
    return fori_loop(0, squarings, lambda _, x: 2 * x + matmul(x, x), series)


def apply_powers(matrix: Array, columns: Array, exponents: Array) -> Array:
    """Each column times its own whole power of the matrix, by binary powering."""

    def square(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, columns, left = state
        columns = jnp.where(left % 2 == 1, matmul(power, columns), columns)
        return matmul(power, power), columns, left // 2

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        *_, left = state
        return jnp.any(left > 0)

    _, columns, _ = while_loop(unfinished, square, (matrix, columns, exponents))
    return columns
