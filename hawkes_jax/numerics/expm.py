"""Exponentials of Metzler matrices, which have no negative entry off the diagonal.

The method is scaling and squaring with a Taylor step (Moler and Van Loan, "Nineteen dubious ways to
compute the exponential of a matrix", 1978). Squaring adds and multiplies only non-negative numbers,
so nothing cancels and every entry has a small relative error. Its one weakness is a column sum near
one, whose small loss is rounded away and then square. So that loss is carried apart, and the column
is rescaled to agree with it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax.numerics.contraction import contract
from hawkes_jax.numerics.linalg import congruence, matmul
from hawkes_jax.numerics.loops import batch_max, scan
from hawkes_jax.numerics.repeat import repeat

# The Taylor step keeps (rate × time + length of the longest chain) / steps below this.
_STEP = 1 / 8
# With more sources than this, the times of a Lyapunov equation share their squarings.
_FEW_SOURCES = 8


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


def _taylor_order(drift: MetzlerMatrix) -> int:
    return 10 if drift.matrix.dtype == jnp.float64 else 6


def fastest_flow(drift: MetzlerMatrix) -> Float[Array, ""]:
    """The largest rate: a diagonal entry, or the total flow from one entry within its block."""
    diagonal = jnp.diagonal(drift.matrix)
    return lax.stop_gradient(jnp.max(jnp.maximum(jnp.abs(diagonal), -diagonal - drift.leak)))


def _split(t: Float[Array, ""], work: Float[Array, ""]) -> tuple[Array, Array]:
    """The Taylor step and the number of doublings; the step is NaN if `work` is not finite."""
    count = jnp.ceil(jnp.log2(jnp.maximum(lax.stop_gradient(work) / _STEP, 1)))
    count = jnp.where(jnp.isfinite(count), count, 0).astype(jnp.int32)
    share = jnp.where(jnp.isfinite(work / _STEP), jnp.ldexp(jnp.ones_like(t), -count), jnp.nan)
    return t * share, count


def _block_sums(matrix: Array, same_block: Array, weights: Array) -> Array:
    """The weighted sum of each column within its block."""
    return contract(jnp.where(same_block, matrix, 0), weights[:, None], 0)


def _taylor_step(drift: MetzlerMatrix, step: Float[Array, ""], order: int) -> TransitionMatrix:
    """exp(A × step) by its Taylor polynomial."""
    scaled = step * drift.matrix
    identity = jnp.eye(len(scaled), dtype=scaled.dtype)

    def horner(total: Array, k: Array) -> tuple[Array, None]:
        return identity + matmul(scaled, total) / k, None

    average, _ = scan(horner, identity, jnp.arange(order, 1, -1, dtype=scaled.dtype))
    lost = _block_sums(average, drift.same_block, step * drift.leak)
    return TransitionMatrix(identity + matmul(scaled, average), lost)


@jax.custom_jvp
def _squared(transition: TransitionMatrix, same_block: Array) -> TransitionMatrix:
    """The square, with each column whose sum is near one rescaled to 1 − `lost`."""
    square = matmul(transition.matrix, transition.matrix)
    lost = transition.lost + _block_sums(transition.matrix, same_block, transition.lost)
    near_one = jnp.abs(lost) < 0.5
    kept = _block_sums(square, same_block, jnp.ones_like(lost))
    factor = jnp.where(near_one, 1 - lost, 1) / jnp.where(near_one, kept, 1)
    return TransitionMatrix(jnp.where(same_block, square * factor, square), lost)


@_squared.defjvp
@portable
def _squared_jvp(primals: Any, tangents: Any) -> tuple[TransitionMatrix, TransitionMatrix]:
    """The tangent's columns are mended before the square, so its adjoint needs only the input."""
    ((matrix, lost), same_block), ((of_matrix, of_lost), _) = primals, tangents
    near_one = jnp.abs(lost) < 0.5
    excess = of_lost + _block_sums(of_matrix, same_block, jnp.ones_like(lost))
    excess = jnp.where(near_one, excess, 0) / jnp.where(near_one, 1 - lost, 1)
    of_matrix -= contract(jnp.where(same_block & near_one, matrix, 0), excess)
    return _squared(*primals), TransitionMatrix(
        matmul(of_matrix, matrix) + matmul(matrix, of_matrix),
        of_lost
        + _block_sums(of_matrix, same_block, lost)
        + _block_sums(matrix, same_block, of_lost),
    )


class _Squaring(NamedTuple):
    """exp(At), and any solutions F(t) of the Lyapunov equation."""

    transition: TransitionMatrix
    responses: Float[Array, "k n n"] | None = None


def _mixed(matrices: Float[Array, "k n n"], weights: Float[Array, "k m"]) -> Array:
    """Σⱼ weights[j, i] matrices[j], for each i."""
    if len(matrices) > _FEW_SOURCES:
        return jnp.tensordot(weights, matrices, (0, 0), precision=lax.Precision.HIGHEST)
    return contract(matrices[:, None], weights[:, :, None, None], 0)


def _double_time(same_block: Array, state: _Squaring) -> _Squaring:
    """From t to 2t. F(2t) is F(t) carried by exp(At), plus the F(t) that x(t) produces."""
    matrix, responses = state.transition.matrix, state.responses
    if responses is not None:
        sources = len(responses)
        fresh = _mixed(responses, matrix[:sources, :sources])
        responses = congruence(matrix, responses) + fresh
    return _Squaring(_squared(state.transition, same_block), responses)


def expm_metzler(
    drift: MetzlerMatrix, t: Float[Array, ""], *, depth: int | None = None
) -> TransitionMatrix:
    """exp(At). `depth` bounds the length of the chains of flows in A, if its size is too many."""
    step, count = _split(t, fastest_flow(drift) * t + (depth or len(drift.leak)))
    first = _taylor_step(drift, step, _taylor_order(drift))
    return repeat(_double_time, drift.same_block, _Squaring(first), count).transition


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
    transition = _taylor_step(drift, step, order)
    return _Squaring(transition, responses)


class _LyapunovDigits(NamedTuple):
    """The solution over half a digit, and the sources and F over the lower digits of a time."""

    power: _Squaring
    sources: Float[Array, "k m"]
    solutions: Float[Array, "m n n"]
    digits: Float[Array, ""]


def _next_lyapunov_digit(same_block: Array, state: _LyapunovDigits) -> _LyapunovDigits:
    power, (_, sources, solutions, digits) = _double_time(same_block, state.power), state
    assert power.responses is not None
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
    fastest = fastest_flow(drift)
    step = jnp.ldexp(jnp.ones_like(fastest), jnp.frexp(_STEP / 2 / fastest)[1] - 1)
    digits = jnp.floor(lax.stop_gradient(t) / step)
    order = _taylor_order(drift) + 2 * depth  # One step has to reach the end of the longest chain.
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

    The sum is over the first k entries of x, the sources, which no other entry may transition
    into. With many of them, each further time under `vmap` costs only O(n³ log t). `depth` bounds
    the length of the chains of flows in A.

    Returns:
        exp(At), and the F that each column of `starts` produces as the sources at time 0.
    """
    if len(noise) > _FEW_SOURCES:
        solutions = _by_binary_digits(drift, noise, starts, t, depth)
        return expm_metzler(drift, t, depth=depth), solutions
    step, count = _split(t, 2 * (fastest_flow(drift) * t + len(drift.leak)))
    first = _first_squaring(drift, noise, step, _taylor_order(drift))
    last = repeat(_double_time, drift.same_block, first, count)
    assert last.responses is not None
    return last.transition, _mixed(last.responses, starts)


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
    square = _squared(state.transition, jnp.array(True))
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
    fastest = fastest_flow(drift)
    step = jnp.ldexp(jnp.ones_like(fastest), jnp.frexp(_STEP / fastest)[1] - 1)
    digits = jnp.floor(lax.stop_gradient(times) / step)
    rest = times - digits * step
    order = _taylor_order(drift) + len(start)  # One step has to reach the end of the longest chain.

    def horner(total: Array, k: Array) -> tuple[Array, None]:
        return start[:, None] + matmul(drift.matrix, total) * rest / k, None

    first = jnp.broadcast_to(start[:, None], (len(start), len(times)))
    vectors, _ = scan(horner, first, jnp.arange(order, 0, -1, dtype=step.dtype))
    transition = _taylor_step(drift, step, order)
    state = _BinaryPowers(transition, jnp.zeros_like(step), vectors, jnp.zeros_like(times), digits)
    last = repeat(_next_digit, None, state, jnp.frexp(jnp.max(digits, initial=0))[1])
    return last.vectors, last.scales
