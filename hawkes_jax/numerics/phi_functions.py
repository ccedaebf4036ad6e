"""Averages of exponentials over a step, smooth and accurate where their formulas divide by zero."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax.numerics.loops import scan

_SMALL = 0.25
# The series of (x/2) coth(x/2) − 1, in x².
_COTANGENT = [1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160, -691 / 1307674368000]


def _terms(like: Array) -> int:
    return 12 if like.dtype == jnp.float64 else 6


def _series(x: Array, shift: int) -> Array:
    total = jnp.zeros_like(x)
    for k in reversed(range(_terms(x))):
        total = 1 / math.factorial(k + shift) + x * total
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
    """For an inflow exp(−xs) into a store that fades at y ≥ 0: its last and its average content.

    The third result is the average content for the inflow (1 − exp(−xs)) / x. They are the divided
    differences of exp at (−x, −y), (0, −x, −y) and (0, 0, −x, −y).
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


def accumulate(
    fades: Array, added: Float[Array, " n"], start: Array | float = 0.0, *, reverse: bool = False
) -> Float[Array, " n+1"]:
    """x with x[i + 1] = exp(−fades[i]) x[i] + added[i] from `start`, or so from the other end.

    In float32 a slow fade would be rounded away, and over many steps the roundings add up. So there
    the small changes are summed with Kahan's compensation.
    """

    def plain(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[0] * x + row[1], x

    def compensated(pair: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        kept, lost, added = row
        x, error = kept * pair
        change = (added - lost * x) + error
        total = x + change
        return jnp.stack([total, change - (total - x)]), pair[0]

    fades, start = jnp.broadcast_to(fades, added.shape), jnp.asarray(start, added.dtype)
    if added.dtype == jnp.float64:
        last, before = scan(plain, start, (jnp.exp(-fades), added), reverse=reverse)
    else:
        slow = jnp.abs(fades) < _SMALL
        rows = jnp.where(slow, 1, jnp.exp(-fades)), jnp.where(slow, -jnp.expm1(-fades), 0), added
        (last, _), before = scan(compensated, jnp.pad(start[None], (0, 1)), rows, reverse=reverse)
    return jnp.append(last, before) if reverse else jnp.append(before, last)


def relax(
    rates: Array, inflow: Float[Array, " n"], width: Array, start: Array | float = 0.0
) -> tuple[Float[Array, " n+1"], Float[Array, " n"]]:
    """Solve x' = inflow − rate·x, both constant on each step: x at the ends, and its averages."""
    fades = rates * width
    ends = accumulate(fades, width * inflow * phi1(-fades), start)
    return ends, ends[:-1] * phi1(-fades) + width * inflow * phi2(-fades)
