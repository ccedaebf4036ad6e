"""The differential Lyapunov equation F' = AF + FAᵀ + Σⱼ xⱼ Nⱼ, where x' = Ax and A is Metzler.

It is solved by the scaling and squaring of `expm.py`, with F doubled beside exp(At). If Fⱼ(t) is
what one unit of source j at time 0 produces, and E = exp(At), then

    Fⱼ(2t) = E Fⱼ(t) Eᵀ + Σᵢ Eᵢⱼ Fᵢ(t).

No term is negative, so nothing cancels. For constant noise these are the doubling formulas of Van
Loan, "Computing integrals involving the matrix exponential", 1978.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax.numerics.contraction import contract
from hawkes_jax.numerics.expm import (
    MetzlerMatrix,
    TransitionMatrix,
    binary_step,
    expm_metzler,
    fastest_flow,
    scaling,
    squared,
    taylor_order,
    taylor_step,
)
from hawkes_jax.numerics.linalg import congruence, matmul
from hawkes_jax.numerics.loops import batch_max, scan
from hawkes_jax.numerics.repeat import repeat

# With more sources than this, the times of a batch share their squarings.
_FEW_SOURCES = 8


class _Squaring(NamedTuple):
    """exp(At), and the F(t) that one unit of each source at time 0 produces."""

    transition: TransitionMatrix
    responses: Float[Array, "k n n"]


def _mixed(matrices: Float[Array, "k n n"], weights: Float[Array, "k m"]) -> Array:
    """Σⱼ weights[j, i] matrices[j], for each i."""
    if len(matrices) > _FEW_SOURCES:
        return jnp.tensordot(weights, matrices, (0, 0), precision=lax.Precision.HIGHEST)
    return contract(matrices[:, None], weights[:, :, None, None], 0)


def _double_time(same_block: Array, state: _Squaring) -> _Squaring:
    """From t to 2t. F(2t) is F(t) carried by exp(At), plus the F(t) that x(t) produces."""
    matrix, responses = state.transition.matrix, state.responses
    fresh = _mixed(responses, matrix[: len(responses), : len(responses)])
    return _Squaring(squared(same_block, state.transition), congruence(matrix, responses) + fresh)


def _taylor_responses(
    drift: MetzlerMatrix, noise: Array, starts: Float[Array, "k m"], step: Array, order: int
) -> tuple[Float[Array, "k m"], Float[Array, "m n n"]]:
    """The sources and F after one step from each column of `starts`, by Taylor polynomials."""
    scaled, noise = step * drift.matrix, step * noise
    among_sources = scaled[: len(noise), : len(noise)]

    def horner(total: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        x, responses = total
        half, fed = matmul(scaled, responses), _mixed(noise, x)
        x = starts + matmul(among_sources, x) / k
        return (x, (half + half.mT + fed) / k), None

    zeros = jnp.zeros_like(noise, shape=(starts.shape[1], *scaled.shape))
    return scan(horner, (starts, zeros), jnp.arange(order, 0, -1, dtype=step.dtype))[0]


def _first_squaring(drift: MetzlerMatrix, noise: Array, step: Array, order: int) -> _Squaring:
    _, responses = _taylor_responses(
        drift, noise, jnp.eye(len(noise), dtype=step.dtype), step, order
    )
    transition = taylor_step(drift, step, order)
    return _Squaring(transition, responses)


class _LyapunovDigits(NamedTuple):
    """The solution over half a digit, and the sources and F over the lower digits of a time."""

    power: _Squaring
    sources: Float[Array, "k m"]
    solutions: Float[Array, "m n n"]
    digits: Float[Array, ""]


def _next_lyapunov_digit(same_block: Array, state: _LyapunovDigits) -> _LyapunovDigits:
    power, (_, sources, solutions, digits) = _double_time(same_block, state.power), state
    matrix, odd = power.transition.matrix, digits % 2 == 1
    moved = matmul(matrix[: len(sources), : len(sources)], sources)
    carried = congruence(matrix, solutions) + _mixed(power.responses, sources)
    return _LyapunovDigits(
        power,
        jnp.where(odd, moved, sources),
        jnp.where(odd, carried, solutions),
        jnp.floor(digits / 2),
    )


def _by_binary_digits(
    drift: MetzlerMatrix, noise: Array, starts: Array, t: Array, depth: int
) -> Array:
    """F at `t` from powers of two that do not depend on it, so that `vmap` forms them only once."""
    step = binary_step(2 * fastest_flow(drift))
    digits = jnp.floor(lax.stop_gradient(t) / step)
    order = taylor_order(drift) + 2 * depth  # One step has to reach the end of the longest chain.
    rest = _taylor_responses(drift, noise, starts, t - digits * step, order)
    state = _LyapunovDigits(_first_squaring(drift, noise, step / 2, order), *rest, digits)
    longest = batch_max(lax.stop_gradient(jnp.where(jnp.isfinite(t), t, 0)))
    count = jnp.where(longest >= step, jnp.frexp(longest)[1] - jnp.frexp(step)[1] + 1, 0)
    last = repeat(_next_lyapunov_digit, drift.same_block, state, count)
    return nan_unless(last.digits == 0, last.solutions)


def solve_differential_lyapunov(
    drift: MetzlerMatrix,
    noise: Float[Array, "k n n"],
    starts: Float[Array, "k m"],
    t: Float[Array, ""],
    *,
    depth: int,
) -> tuple[TransitionMatrix, Float[Array, "m n n"]]:
    """Solve x' = Ax and F' = AF + FAᵀ + Σⱼ xⱼ noise[j] from F = 0, in O(k n³ log t).

    The sum is over the first k entries of x, the sources, which no other entry may flow into.
    With many of them, each further time under `vmap` costs only O(n³ log t). `depth` bounds
    the length of the chains of flows in A.

    Returns:
        exp(At), and the F that each column of `starts` produces as the sources at time 0.
    """
    if len(noise) > _FEW_SOURCES:
        solutions = _by_binary_digits(drift, noise, starts, t, depth)
        return expm_metzler(drift, t, depth=depth), solutions
    step, count = scaling(t, 2 * (fastest_flow(drift) * t + len(drift.leak)))
    first = _first_squaring(drift, noise, step, taylor_order(drift))
    last = repeat(_double_time, drift.same_block, first, count)
    return last.transition, _mixed(last.responses, starts)
