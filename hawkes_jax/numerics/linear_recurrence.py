"""Linear recurrences, such as exponentially fading sums, cut into lanes that advance together."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.runtime import tuning
from hawkes_jax.numerics.loops import scan


def exponential_filter(
    fades: Float[Array, " n"], inputs: Float[Array, "n ..."]
) -> Float[Array, "n ..."]:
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
    ends, (faded, totals) = scan(advance, zeros, rows)
    _, inherited = scan(hand_on, jnp.zeros(rest, inputs.dtype), ends)
    sums = totals + jnp.exp(-faded) * inherited
    return sums.swapaxes(0, 1).reshape(lanes * steps, *rest)[:length]


def linear_recurrence(
    kept: Float[Array, "n ..."], added: Float[Array, "n ..."]
) -> Float[Array, "n ..."]:
    """x with x[i + 1] = kept[i] x[i] + added[i], from zero."""
    pair = kept.astype(added.dtype), added
    if tuning().serial_carries:
        return scan(lambda x, row: (row[0] * x + row[1], x), jnp.zeros_like(added[0]), pair)[1]
    joined = lax.associative_scan(lambda a, b: (a[0] * b[0], b[0] * a[1] + b[1]), pair)
    return jnp.concatenate([jnp.zeros_like(added[:1]), joined[1][:-1]])


def aged(sums: tuple[Array, ...], wait: Array, kept: Array) -> tuple[Array, ...]:
    """The sums of aᵏ exp(−rate × a) over some ages a, for k up to 2, after a wait that keeps
    `kept` of an exponential."""
    later = [kept * sums[0]]
    if len(sums) > 1:
        later.append(kept * sums[1] + wait * later[0])
    if len(sums) > 2:
        later.append(kept * sums[2] + wait * (2 * later[1] - wait * later[0]))
    return tuple(later)
