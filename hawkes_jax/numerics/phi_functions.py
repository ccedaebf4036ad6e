"""The φ functions of exponential integrators, and other divided differences of exp.

φₖ(z) = Σⱼ zʲ / (j + k)! (Hochbruck and Ostermann, "Exponential integrators", 2010). The closed
forms cancel near zero, so there the Taylor series is summed. Both branches have every derivative.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

_SMALL = 0.25
# The series of (x/2) coth(x/2) − 1, in x².
_COTANGENT = [1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160, -691 / 1307674368000]


def _terms(like: Array) -> int:
    """The length of a Taylor series that is accurate below `_SMALL`, in this precision."""
    return 12 if like.dtype == jnp.float64 else 6


def _series(x: Array, order: int) -> Array:
    """The Taylor series of the φ function of this order, by Horner's rule."""
    total = jnp.zeros_like(x)
    for k in reversed(range(_terms(x))):
        total = 1 / math.factorial(k + order) + x * total
    return total


@jax.jit
def phi1(z: Array) -> Array:
    """φ₁(z) = (exp(z) − 1) / z, which is ∫ exp(zs) ds over [0, 1]."""
    small = jnp.abs(z) < _SMALL
    large = jnp.where(small, 1, z)
    return jnp.where(small, _series(jnp.where(small, z, 0), 1), (jnp.exp(large) - 1) / large)


@jax.jit
def phi2(z: Array) -> Array:
    """φ₂(z) = (φ₁(z) − 1) / z, which is ∫ (1 − s) exp(zs) ds over [0, 1]."""
    small = jnp.abs(z) < _SMALL
    large = jnp.where(small, 1, z)
    return jnp.where(small, _series(jnp.where(small, z, 0), 2), (phi1(large) - 1) / large)


@jax.jit
def exp_variance(x: Array) -> Array:
    """The variance of exp(−xs) over s in [0, 1], which is about x² / 12."""
    small, mean = jnp.abs(x) < _SMALL, phi1(-x)
    square, excess = jnp.where(small, x, 0) ** 2, 0
    for term in reversed(_COTANGENT[: _terms(mean) // 2]):
        excess = (excess + term) * square
    return mean * jnp.where(small, mean * excess, (1 + jnp.exp(-x)) / 2 - mean)


@jax.jit
def exp_divided_differences(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The divided differences exp[−x, −y], exp[0, −x, −y] and exp[0, 0, −x, −y], for x, y ≥ 0.

    Let q′ = f(s) − yq with q(0) = 0. For f = exp(−xs) the first is q(1) and the second is the
    average of q over [0, 1]. The third is that average for f = (1 − exp(−xs)) / x.
    """
    low, high = jnp.where(x < y, x, y), jnp.where(x < y, y, x)
    last = jnp.exp(-low) * phi1(low - high)
    small = high < _SMALL
    a, b = jnp.where(small, -x, 0), jnp.where(small, -y, 0)
    power, symmetric, second, third = 1, 1, 1 / 2, 1 / 6
    for k in range(1, _terms(last)):
        power *= a
        symmetric = symmetric * b + power
        second += symmetric / math.factorial(k + 2)
        third += symmetric / math.factorial(k + 3)
    large = jnp.where(small, 1, high)
    mean = jnp.where(small, second, (phi1(-low) - last) / large)
    return last, mean, jnp.where(small, third, (phi2(-low) - mean) / large)
