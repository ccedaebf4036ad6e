"""Exponentials of Metzler matrices, which have no negative entry off the diagonal.

The method is scaling and squaring with a Taylor step (Moler and Van Loan, "Nineteen dubious ways to
compute the exponential of a matrix", 1978). Squaring adds and multiplies only non-negative numbers,
so nothing cancels and every entry has a small relative error. Its one weakness is a column sum near
one, whose small loss is rounded away and then squared. So that loss is carried apart, and the
column is rescaled to agree with it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax.numerics.contraction import contract
from hawkes_jax.numerics.linalg import matmul
from hawkes_jax.numerics.loops import scan
from hawkes_jax.numerics.repeat import repeat

# The Taylor step keeps (rate × time + length of the longest chain) / steps below this.
_STEP = 1 / 8


class MetzlerMatrix(NamedTuple):
    """The matrix A of x' = Ax, block triangular, with the rate at which mass leaves each block.

    Attributes:
        matrix: Entry (i, j) is the flow from j to i.
        same_block: Whether i and j are in the same diagonal block.
        leak: Minus the sum of each column within its block, free of cancellation.
    """

    matrix: Float[Array, "n n"]
    same_block: Bool[Array, "n n"]
    leak: Float[Array, " n"]


class TransitionMatrix(NamedTuple):
    """exp(At), and one minus the sum of each of its columns within its block."""

    matrix: Float[Array, "n n"]
    lost: Float[Array, " n"]


def taylor_order(drift: MetzlerMatrix) -> int:
    """The degree at which a Taylor step is accurate to rounding."""
    return 10 if drift.matrix.dtype == jnp.float64 else 6


def fastest_flow(drift: MetzlerMatrix) -> Float[Array, ""]:
    """The largest rate: a diagonal entry, or the total flow from one entry within its block."""
    diagonal = jnp.diagonal(drift.matrix)
    return lax.stop_gradient(jnp.max(jnp.maximum(jnp.abs(diagonal), -diagonal - drift.leak)))


def scaling(t: Float[Array, ""], work: Float[Array, ""]) -> tuple[Array, Array]:
    """The Taylor step and the number of doublings; the step is NaN if `work` is not finite."""
    count = jnp.ceil(jnp.log2(jnp.maximum(lax.stop_gradient(work) / _STEP, 1)))
    count = jnp.where(jnp.isfinite(count), count, 0).astype(jnp.int32)
    share = jnp.where(jnp.isfinite(work / _STEP), jnp.ldexp(jnp.ones_like(t), -count), jnp.nan)
    return t * share, count


def binary_step(rate: Float[Array, ""]) -> Float[Array, ""]:
    """The longest Taylor step at this rate that is a power of two."""
    return jnp.ldexp(jnp.ones_like(rate), jnp.frexp(_STEP / rate)[1] - 1)


def _block_sums(matrix: Array, same_block: Array, weights: Array) -> Array:
    """The weighted sum of each column within its block."""
    return contract(jnp.where(same_block, matrix, 0), weights[:, None], 0)


def taylor_step(drift: MetzlerMatrix, step: Float[Array, ""], order: int) -> TransitionMatrix:
    """exp(A × step) by its Taylor polynomial."""
    scaled = step * drift.matrix
    identity = jnp.eye(len(scaled), dtype=scaled.dtype)

    def horner(total: Array, k: Array) -> tuple[Array, None]:
        return identity + matmul(scaled, total) / k, None

    average, _ = scan(horner, identity, jnp.arange(order, 1, -1, dtype=scaled.dtype))
    lost = _block_sums(average, drift.same_block, step * drift.leak)
    return TransitionMatrix(identity + matmul(scaled, average), lost)


@jax.custom_jvp
def squared(same_block: Array, transition: TransitionMatrix) -> TransitionMatrix:
    """The square, with each column whose sum is near one rescaled to 1 − `lost`."""
    square = matmul(transition.matrix, transition.matrix)
    lost = transition.lost + _block_sums(transition.matrix, same_block, transition.lost)
    near_one = jnp.abs(lost) < 0.5
    kept = _block_sums(square, same_block, jnp.ones_like(lost))
    factor = jnp.where(near_one, 1 - lost, 1) / jnp.where(near_one, kept, 1)
    return TransitionMatrix(jnp.where(same_block, square * factor, square), lost)


@squared.defjvp
@portable
def _squared_jvp(primals: Any, tangents: Any) -> tuple[TransitionMatrix, TransitionMatrix]:
    """The tangent's columns are mended before the square, so its adjoint needs only the input."""
    (same_block, (matrix, lost)), (_, (of_matrix, of_lost)) = primals, tangents
    near_one = jnp.abs(lost) < 0.5
    excess = of_lost + _block_sums(of_matrix, same_block, jnp.ones_like(lost))
    excess = jnp.where(near_one, excess, 0) / jnp.where(near_one, 1 - lost, 1)
    of_matrix -= contract(jnp.where(same_block & near_one, matrix, 0), excess)
    return squared(*primals), TransitionMatrix(
        matmul(of_matrix, matrix) + matmul(matrix, of_matrix),
        of_lost
        + _block_sums(of_matrix, same_block, lost)
        + _block_sums(matrix, same_block, of_lost),
    )


def expm_metzler(
    drift: MetzlerMatrix, t: Float[Array, ""], *, depth: int | None = None
) -> TransitionMatrix:
    """exp(At). `depth` bounds the length of the chains of flows in A, if its size is too many."""
    step, count = scaling(t, fastest_flow(drift) * t + (depth or len(drift.leak)))
    first = taylor_step(drift, step, taylor_order(drift))
    return repeat(squared, drift.same_block, first, count)


class _BinaryPowers(NamedTuple):
    """The state of `expm_multiply`. The matrix and the vectors are times exp of their scale."""

    transition: TransitionMatrix
    matrix_scale: Float[Array, ""]
    vectors: Float[Array, "n times"]
    scales: Float[Array, " times"]
    digits: Float[Array, " times"]


def _normalised(values: Array, axis: int | None) -> tuple[Array, Array]:
    """The values over their largest, and its logarithm."""
    largest = lax.stop_gradient(jnp.max(values, axis=axis))
    largest = jnp.where(largest > 0, largest, 1)
    return values / largest, jnp.log(largest)


def _next_digit(_: None, state: _BinaryPowers) -> _BinaryPowers:
    """Multiply the vectors whose lowest binary digit is 1, and square the matrix."""
    odd = state.digits % 2 == 1
    moved, scale = _normalised(matmul(state.transition.matrix, state.vectors), axis=0)
    # Far from underflow the matrix keeps a scale of zero, which rescaling its columns relies on.
    square = squared(jnp.array(True), state.transition)
    small = (state.matrix_scale < 0) | (jnp.max(square.matrix) < 1e-3)
    rescaled, matrix_scale = _normalised(square.matrix, axis=None)
    return _BinaryPowers(
        TransitionMatrix(
            jnp.where(small, rescaled, square.matrix), jnp.where(small, 1, square.lost)
        ),
        2 * state.matrix_scale + jnp.where(small, matrix_scale, 0),
        jnp.where(odd, moved, state.vectors),
        state.scales + jnp.where(odd, scale + state.matrix_scale, 0),
        jnp.floor(state.digits / 2),
    )


def expm_multiply(
    drift: MetzlerMatrix, start: Float[Array, " n"], times: Float[Array, " times"]
) -> tuple[Float[Array, "n times"], Float[Array, " times"]]:
    """exp(At) @ start at many times, for an A of one block that only loses mass.

    All the times share one sequence of squares, and each takes those of its binary digits.

    Returns:
        Vectors and scales. The result is `vectors * exp(scales)`, whose logarithm stays finite.
    """
    step = binary_step(fastest_flow(drift))
    digits = jnp.floor(lax.stop_gradient(times) / step)
    rest = times - digits * step
    order = taylor_order(drift) + len(start)  # One step has to reach the end of the longest chain.

    def horner(total: Array, k: Array) -> tuple[Array, None]:
        return start[:, None] + matmul(drift.matrix, total) * rest / k, None

    first = jnp.broadcast_to(start[:, None], (len(start), len(times)))
    vectors, _ = scan(horner, first, jnp.arange(order, 0, -1, dtype=step.dtype))
    transition = taylor_step(drift, step, order)
    state = _BinaryPowers(transition, jnp.zeros_like(step), vectors, jnp.zeros_like(times), digits)
    # In JAX 0.12 the exponent of `frexp` is on no mesh, until it has passed through an operation.
    count = jnp.maximum(jnp.frexp(jnp.max(digits, initial=0))[1], 0)
    last = repeat(_next_digit, None, state, count)
    return last.vectors, last.scales
