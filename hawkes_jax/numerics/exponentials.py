"""Averages of exponentials over a step, smooth and accurate where their formulas divide by zero."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax.numerics.loops import scan

_SMALL = 0.25


def _terms(like: Array) -> int:
    return 12 if like.dtype == jnp.float64 else 6


def _series(x: Array, shift: int) -> Array:
    total = jnp.zeros_like(x)
    for k in reversed(range(_terms(x))):
        total = 1 / math.factorial(k + shift) - x * total
    return total


@jax.jit
def average(x: Array) -> Array:
    """∫ exp(−xs) ds over [0, 1]."""
    small = jnp.abs(x) < _SMALL
    large = jnp.where(small, 1, x)
    return jnp.where(small, _series(jnp.where(small, x, 0), 1), (1 - jnp.exp(-large)) / large)


@jax.jit
def ramp(x: Array) -> Array:
    """∫ (1 − s) exp(−xs) ds over [0, 1]: the average of what a unit inflow builds up."""
    small = jnp.abs(x) < _SMALL
    large = jnp.where(small, 1, x)
    return jnp.where(small, _series(jnp.where(small, x, 0), 2), (1 - average(large)) / large)


@jax.jit
def passage(x: Array, y: Array) -> tuple[Array, Array]:
    """For an inflow exp(−xs) into a store that fades at y ≥ 0: its last and its average content."""
    low, high = jnp.where(x < y, x, y), jnp.where(x < y, y, x)
    last = jnp.exp(-low) * average(high - low)
    small = high < _SMALL
    a, b = jnp.where(small, -x, 0), jnp.where(small, -y, 0)
    power, symmetric, total = 1, 1, 0.5
    for k in range(1, _terms(last)):
        power *= a
        symmetric = symmetric * b + power
        total += symmetric / math.factorial(k + 2)
    return last, jnp.where(small, total, (average(low) - last) / jnp.where(small, 1, high))


def accumulate(
    kept: Array, added: Float[Array, " n"], start: Array | float = 0.0, *, reverse: bool = False
) -> Float[Array, " n+1"]:
    """x with x[i + 1] = kept[i] x[i] + added[i] from `start`, or the same from the other end."""

    def step(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[0] * x + row[1], x

    rows = jnp.broadcast_to(kept, added.shape), added
    last, before = scan(step, jnp.asarray(start, added.dtype), rows, reverse=reverse)
    return jnp.append(last, before) if reverse else jnp.append(before, last)


def relax(
    rates: Array, inflow: Float[Array, " n"], width: Array, start: Array | float = 0.0
) -> tuple[Float[Array, " n+1"], Float[Array, " n"]]:
    """Solve x' = inflow − rate·x, both constant on each step: x at the ends, and its averages."""
    fades = rates * width
    ends = accumulate(jnp.exp(-fades), width * inflow * average(fades), start)
    return ends, ends[:-1] * average(fades) + width * inflow * ramp(fades)
