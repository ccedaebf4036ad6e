"""Exponentials of matrices with no negative entry off the diagonal, accurate entry by entry.

A Taylor step over a short time is doubled up to the whole time. Doubling adds and multiplies only
non-negative numbers, so nothing cancels. Its one weakness is a mass near one, whose small loss is
rounded away and then doubled, so that loss is carried apart and the mass is pinned to it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hawkes_jax.numerics.linalg import matmul
from hawkes_jax.numerics.loops import repeat, scan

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


def _taylor_order(drift: MetzlerMatrix) -> int:
    return 10 if drift.matrix.dtype == jnp.float64 else 6


def _fastest(drift: MetzlerMatrix) -> Float[Array, ""]:
    return lax.stop_gradient(jnp.max(jnp.abs(jnp.diagonal(drift.matrix))))


def _halvings(work: Float[Array, ""]) -> Int[Array, ""]:
    count = jnp.ceil(jnp.log2(jnp.maximum(lax.stop_gradient(work) / _STEP, 1)))
    return jnp.where(jnp.isfinite(count), count, 0).astype(jnp.int32)


def _split(t: Float[Array, ""], work: Float[Array, ""]) -> tuple[Array, Array]:
    """The Taylor step and the number of doublings; the step is NaN if `work` is not finite."""
    count = _halvings(work)
    share = jnp.where(jnp.isfinite(work / _STEP), jnp.ldexp(jnp.ones_like(t), -count), jnp.nan)
    return t * share, count


def _block_sums(matrix: Array, same_block: Array, weights: Array) -> Array:
    return jnp.sum(jnp.where(same_block, matrix * weights[:, None], 0), axis=0)


def _first_flow(drift: MetzlerMatrix, step: Float[Array, ""], order: int) -> TransitionMatrix:
    scaled = step * drift.matrix
    identity = jnp.eye(len(scaled), dtype=scaled.dtype)

    def horner(total: Array, k: Array) -> tuple[Array, None]:
        return identity + matmul(scaled, total) / k, None

    average, _ = scan(horner, identity, jnp.arange(order, 1, -1, dtype=scaled.dtype))
    lost = _block_sums(average, drift.same_block, step * drift.leak)
    return TransitionMatrix(identity + matmul(scaled, average), lost)


def _doubled(flow: TransitionMatrix, same_block: Array) -> TransitionMatrix:
    square = matmul(flow.matrix, flow.matrix)
    lost = flow.lost + _block_sums(flow.matrix, same_block, flow.lost)
    near_one = jnp.abs(lost) < 0.5
    kept = _block_sums(square, same_block, jnp.ones_like(lost))
    pin = jnp.where(near_one, 1 - lost, 1) / jnp.where(near_one, kept, 1)
    return TransitionMatrix(jnp.where(same_block, square * pin, square), lost)


def _double_flow(state: tuple[TransitionMatrix, Array]) -> tuple[TransitionMatrix, Array]:
    flow, same_block = state
    return _doubled(flow, same_block > 0), same_block


def expm_metzler(
    drift: MetzlerMatrix, t: Float[Array, ""], *, depth: int | None = None
) -> TransitionMatrix:
    """exp(At). `depth` bounds the length of the chains of flows in A, if its size is too many."""
    step, count = _split(t, _fastest(drift) * t + (depth or len(drift.leak)))
    first = _first_flow(drift, step, _taylor_order(drift))
    return repeat(_double_flow, (first, drift.same_block.astype(step.dtype)), count)[0]


def _double_with_noise(
    state: tuple[TransitionMatrix, Array, Array],
) -> tuple[TransitionMatrix, Array, Array]:
    flow, spread, same_block = state
    sources = len(spread)
    carried = matmul(matmul(flow.matrix, spread), flow.matrix.T)
    fresh = sum(spread[j] * flow.matrix[j, :sources, None, None] for j in range(sources))
    return _doubled(flow, same_block > 0), carried + fresh, same_block


def solve_differential_lyapunov(
    drift: MetzlerMatrix, noise: Float[Array, "k n n"], t: Float[Array, ""]
) -> tuple[TransitionMatrix, Float[Array, "k n n"]]:
    """Solve x' = Ax and F' = AF + FAᵀ + Σⱼ xⱼ noise[j] from F = 0, in O(n³ log t).

    The sum is over the first k entries of x, which no other entry may flow into.

    Returns:
        exp(At), and the F that one unit of each of the first k entries of x(0) produces.
    """
    sources, order = len(noise), _taylor_order(drift)
    step, count = _split(t, 2 * (_fastest(drift) * t + len(drift.leak)))
    scaled = step * drift.matrix
    identity = jnp.eye(sources, dtype=step.dtype)

    def horner(total: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        x, spread = total
        half = matmul(scaled, spread)
        fed = sum(step * noise[j] * x[j, :, None, None] for j in range(sources))
        x = identity + matmul(scaled[:sources, :sources], x) / k
        return (x, (half + half.mT + fed) / k), None

    terms = jnp.arange(order, 0, -1, dtype=step.dtype)
    (_, spread), _ = scan(horner, (identity, jnp.zeros_like(noise)), terms)
    state = _first_flow(drift, step, order), spread, drift.same_block.astype(step.dtype)
    flow, spread, _ = repeat(_double_with_noise, state, count)
    return flow, spread


class _Ladder(NamedTuple):
    """A rung of `expm_multiply`. Both `flow` and `vectors` are times exp of their scale."""

    flow: TransitionMatrix
    flow_scale: Float[Array, ""]
    vectors: Float[Array, "n times"]
    scales: Float[Array, " times"]
    digits: Float[Array, " times"]


def _normalised(values: Array, axis: int | None) -> tuple[Array, Array]:
    largest = lax.stop_gradient(jnp.max(values, axis=axis))
    largest = jnp.where(largest > 0, largest, 1)
    return values / largest, jnp.log(largest)


def _climb(rung: _Ladder) -> _Ladder:
    odd = rung.digits % 2 == 1
    moved, scale = _normalised(matmul(rung.flow.matrix, rung.vectors), axis=0)
    # Far from underflow the flow keeps a scale of zero, which pinning its mass relies on.
    doubled = _doubled(rung.flow, jnp.array(True))
    small = (rung.flow_scale < 0) | (jnp.max(doubled.matrix) < 1e-3)
    rescaled, flow_scale = _normalised(doubled.matrix, axis=None)
    return _Ladder(
        TransitionMatrix(
            jnp.where(small, rescaled, doubled.matrix), jnp.where(small, 1, doubled.lost)
        ),
        2 * rung.flow_scale + jnp.where(small, flow_scale, 0),
        jnp.where(odd, moved, rung.vectors),
        rung.scales + jnp.where(odd, scale + rung.flow_scale, 0),
        jnp.floor(rung.digits / 2),
    )


def expm_multiply(
    drift: MetzlerMatrix, start: Float[Array, " n"], times: Float[Array, " times"]
) -> tuple[Float[Array, "n times"], Float[Array, " times"]]:
    """exp(At) @ start at many times, for an A of one block that only loses mass.

    All the times share one sequence of squares, and each takes those of its binary digits.

    Returns:
        Vectors and scales. The result is `vectors * exp(scales)`, whose logarithm stays finite.
    """
    fastest = _fastest(drift)
    step = jnp.ldexp(jnp.ones_like(fastest), jnp.frexp(_STEP / fastest)[1] - 1)
    digits = jnp.floor(lax.stop_gradient(times) / step)
    rest = times - digits * step
    order = _taylor_order(drift) + len(start)  # One step has to reach the end of the longest chain.

    def horner(total: Array, k: Array) -> tuple[Array, None]:
        return start[:, None] + matmul(drift.matrix, total) * rest / k, None

    first = jnp.broadcast_to(start[:, None], (len(start), len(times)))
    vectors, _ = scan(horner, first, jnp.arange(order, 0, -1, dtype=step.dtype))
    flow = _first_flow(drift, step, order)
    rung = _Ladder(flow, jnp.zeros_like(step), vectors, jnp.zeros_like(times), digits)
    top = repeat(_climb, rung, jnp.frexp(jnp.max(digits, initial=0))[1])
    return top.vectors, top.scales
