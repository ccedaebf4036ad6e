"""Exponentially fading running sums."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def fading_sums(fades: Float[Array, " n"], inputs: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """x with x[i] = exp(−fades[i]) x[i − 1] + inputs[i], from zero, in linear time.

    The series is cut into about √n lanes that advance together, and a second short pass carries
    each lane's total into the next. No chain of roundings is then longer than 2√n.
    """
    length, rest = len(fades), inputs.shape[1:]
    if length == 0:
        return inputs
    steps = math.isqrt(length - 1) + 1
    lanes = -(-length // steps)

    def in_lanes(series: Array) -> Array:
        padded = jnp.pad(series, [(0, lanes * steps - length)] + [(0, 0)] * len(rest))
        return padded.reshape(lanes, steps, *series.shape[1:]).swapaxes(0, 1)

    def advance(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (faded, total), (fade, value) = carry, row
        carry = faded + fade, jnp.exp(-fade) * total + value
        return carry, carry

    def hand_on(total: Array, lane: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.exp(-lane[0]) * total + lane[1], total

    rows = in_lanes(fades.reshape(length, *[1] * len(rest))), in_lanes(inputs)
    zeros = jnp.zeros_like(rows[0][0]), jnp.zeros_like(rows[1][0])
    ends, (faded, totals) = lax.scan(advance, zeros, rows)
    _, inherited = lax.scan(hand_on, jnp.zeros(rest, inputs.dtype), ends)
    sums = totals + jnp.exp(-faded) * inherited
    return sums.swapaxes(0, 1).reshape(lanes * steps, *rest)[:length]
