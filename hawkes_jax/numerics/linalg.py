"""Products and sums that stay fast on tiny matrices and accurate on every device."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.runtime import tuning
from hawkes_jax.numerics.contraction import contract


def matmul(left: Float[Array, "... i k"], right: Float[Array, "... k j"]) -> Array:
    """The matrix product at full precision, which is not the default on a GPU.

    A small product is unrolled, so that under `vmap` it fuses instead of calling a library for
    each member.
    """
    inner = left.shape[-1]
    if inner > tuning().unrolled_product:
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
    return contract(left[..., None], right[..., None, :, :], -2)


@jax.custom_jvp
def congruence(matrix: Float[Array, "m n"], symmetric: Float[Array, "... n n"]) -> Array:
    """M S Mᵀ. The symmetry of S saves two of the five products of its adjoint."""
    return matmul(matmul(matrix, symmetric), matrix.T)


@congruence.defjvp
@portable
def _congruence_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (matrix, symmetric), (of_matrix, of_symmetric) = primals, tangents
    half = matmul(matmul(of_matrix, symmetric) + matmul(matrix, of_symmetric) / 2, matrix.T)
    return congruence(*primals), half + half.mT


def lane_product(left: Float[Array, "i k ..."], right: Float[Array, "k j ..."]) -> Array:
    """Products of small matrices whose batch axes come last, where a CPU can vectorise them."""
    terms = (left[:, k, None] * right[None, k] for k in range(len(right)))
    return functools.reduce(operator.add, terms)


def matvec(matrix: Float[Array, "... i k"], vector: Float[Array, " k"]) -> Array:
    """The product of a matrix and a vector, at full precision."""
    return contract(matrix, vector, -1)


def cancelling_sum(terms: Float[Array, "... n"]) -> Float[Array, "..."]:
    """The sum over the last axis, accurate even if it is far smaller than its terms.

    Each term is split into a part on a coarse grid, where addition is exact, and a remainder
    (Rump, Ogita and Oishi, "Accurate floating-point summation, part I", 2008).
    """
    fixed = lax.stop_gradient(terms)
    pivot = 2 * terms.shape[-1] * jnp.max(jnp.abs(fixed), axis=-1, keepdims=True)
    coarse = lax.optimization_barrier(pivot + fixed) - pivot
    return jnp.sum(coarse, axis=-1) + jnp.sum(terms - coarse, axis=-1)


def rough_size(x: Array) -> Array:
    """|Re x| + |Im x|, with no derivative. It is far cheaper than the modulus."""
    x = lax.stop_gradient(x)
    return jnp.abs(x.real) + jnp.abs(x.imag) if jnp.iscomplexobj(x) else jnp.abs(x)
