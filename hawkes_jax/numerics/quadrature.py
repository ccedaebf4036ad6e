"""Rules that integrate the polynomials of a cell against a weight, at a cost free of its detail.

This is product integration: a weight w enters by its Legendre moments ∫ w(x) Pₖ(x) dx on [0, 1].
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from hawkes_jax._utils.validation import constant
from hawkes_jax.numerics.radau import STAGES, apply, polynomials

_DEGREES = np.arange(STAGES + 1)
_FROM_POWERS = np.array(
    [
        [(-1.0) ** (n + k) * math.comb(n, k) * math.comb(n + k, k) for k in _DEGREES]
        for n in _DEGREES
    ]
)


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Legendre nodes and weights of [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def step_moments(starts: Array, ends: Array, levels: Array) -> Float[Array, " degrees"]:
    """The Legendre moments of a step function on [0, 1].

    They go by way of powers, which is several times faster. That costs the high degrees some
    digits, but those meet the smallest coefficients.
    """
    low, high, powers = starts, ends, []
    for k in _DEGREES:
        powers.append(apply(levels, high - low) / int(k + 1))
        low, high = low * starts, high * ends
    return apply(_FROM_POWERS, jnp.stack(powers))


def rule_from_moments(moments: Float[Array, " degrees"]) -> tuple[Array, Array]:
    """Nodes in [0, 1] and weights that have these Legendre moments."""
    nodes, weights = gauss(STAGES + 1)
    table = weights[:, None] * legendre.legvander(2 * nodes - 1, STAGES) * (2 * _DEGREES + 1)
    return constant(nodes), apply(table, moments)


def rule_over_integers(count: Float[Array, ""]) -> tuple[Float[Array, " 5"], Float[Array, " 5"]]:
    """The five-point Gauss rule for a sum over 0, 1, …, count − 1. It is exact to degree nine."""
    few, many = np.arange(5), jnp.maximum(count, 5)
    # The recurrence of the discrete Legendre polynomials, in units of the count.
    a, b, c, d = (k * k * (1 - (k / many) ** 2) / (16 * k * k - 4) for k in range(1, 5))
    middle = (a + b + c + d) / 2
    squares = middle + jnp.sqrt(middle**2 - a * c - a * d - b * d) * np.array([1, -1])
    second, fourth = a, a * (a + b)
    pair = (fourth - second * squares[::-1]) / (2 * squares * (squares - squares[::-1]))
    nodes = jnp.concatenate([-jnp.sqrt(squares), jnp.zeros(1), jnp.sqrt(squares)])
    weights = jnp.concatenate([pair, 1 - 2 * jnp.sum(pair, keepdims=True), pair])
    return (
        jnp.where(count > 5, (many - 1) / 2 + many * nodes, jnp.clip(count - 1, 0, few)),
        jnp.where(count > 5, many * weights, few < count),
    )


def wave_moments(angle: Array, speed: Array, share: Array) -> Float[Array, " degrees"]:
    """∫ sin(angle − speed·x) Pₖ(x) dx from 0 to `share`.

    A slow wave takes a Gauss rule. A fast one is integrated by parts, which ends at the degree.
    """
    nodes, weights = map(constant, gauss(32))
    slow = apply(
        share * weights * jnp.sin(angle - speed * share * nodes), polynomials(share * nodes)
    )

    fast = speed > 40
    inverse, ends = 1 / jnp.where(fast, speed, 40), jnp.stack([jnp.zeros_like(share), share])
    slopes = np.pad(legendre.legder(np.eye(STAGES + 1), scl=2), ((0, 1), (0, 0)))
    powers = np.stack([np.linalg.matrix_power(slopes, k).T for k in _DEGREES])
    turns = (angle - speed * ends) - np.pi / 2 * _DEGREES[:, None]
    factors = (
        jnp.cumprod(jnp.full(STAGES + 1, inverse))[:, None] * jnp.cos(turns) * np.array([-1, 1])
    )
    parts = jnp.sum(apply(powers, polynomials(ends).T) * factors[:, None], axis=(0, 2))
    return jnp.where(fast & (share > 0), parts, slow)
