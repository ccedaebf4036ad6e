"""Operators on polynomials, as matrices in the orthonormal Laguerre basis.

φₖ is the polynomial of degree k, with a positive leading coefficient, that is orthonormal under the
gamma law of shape a and scale 1. So φ₀ = 1. Column k of a matrix holds the coefficients of the
image of φₖ, cut off at `size`. The identities are those of the NIST Digital Library of Mathematical
Functions, sections 18.9 and 18.18, so no quadrature is needed.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax.numerics.linalg import matmul
from hawkes_jax.numerics.loops import scan


def _off_diagonal(shape: Array, size: int) -> Float[Array, " size-1"]:
    degrees = jnp.arange(1, size, dtype=shape.dtype)
    return jnp.sqrt(degrees * (degrees - 1 + shape))


def times_x(shape: Array, columns: Float[Array, "size n"]) -> Float[Array, "size n"]:
    """f(x) ↦ x f(x) for the coefficients in each column, by the three-term recurrence."""
    beside = _off_diagonal(shape, len(columns))[:, None]
    diagonal = 2 * jnp.arange(len(columns), dtype=shape.dtype)[:, None] + shape
    lowered = jnp.pad(beside * columns[1:], ((0, 1), (0, 0)))
    return diagonal * columns + lowered + jnp.pad(beside * columns[:-1], ((1, 0), (0, 0)))


def euler_operator(shape: Array, size: int) -> Float[Array, "size size"]:
    """f(x) ↦ x f′(x), by x φₖ′ = k φₖ + √(k (k + a − 1)) φₖ₋₁."""
    return jnp.diag(jnp.arange(size, dtype=shape.dtype)) + jnp.diag(_off_diagonal(shape, size), 1)


def forward_difference(shape: Array, step: Array, size: int) -> Float[Array, "size size"]:
    """f(x) ↦ f(x + h) − f(x), for the step h. It is strictly upper triangular.

    By the addition theorem, entry (j, k) is (−1)ᵏ⁻ʲ Lₖ₋ⱼ⁽⁻¹⁾(h) ∏ √(i / (i + a − 1)), with the
    product over j < i ≤ k.
    """

    def next_degree(last: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        # Lₙ⁽⁻¹⁾ = Lₙ − Lₙ₋₁. In these differences the recurrence keeps its digits for a small h.
        plain, difference = last
        difference = (n * difference - step * plain) / (n + 1)
        return (plain + difference, difference), difference

    degrees = jnp.arange(size, dtype=shape.dtype)
    differences = scan(next_degree, (jnp.ones_like(step), jnp.zeros_like(step)), degrees)[1]
    gaps = np.arange(size) - np.arange(size)[:, None]
    logs = jnp.append(0.0, jnp.log(degrees[1:] / (degrees[:-1] + shape)) / 2)
    products = jnp.exp(matmul(jnp.where(gaps > 0, logs, 0), jnp.asarray(gaps >= 0, shape.dtype)))
    signed = jnp.where(degrees % 2 == 0, -differences, differences)
    return jnp.where(gaps > 0, signed[np.maximum(gaps - 1, 0)] * products, 0)
