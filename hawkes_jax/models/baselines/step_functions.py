"""What the baselines that are constant in pieces share: integrals, and the piece of a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.validation import (
    NON_NEGATIVE,
)
from hawkes_jax.numerics.double_word import (
    prefix_sums,
)
from hawkes_jax.numerics.quadrature import step_moments

LEVELS = NON_NEGATIVE.but(ndim=1, remedy="Pass one rate of zero or more for each piece.")


def cumulative(starts: Array, levels: Array) -> Array:
    """The integral up to the start of each piece."""
    return jnp.pad(jnp.cumsum(levels[:-1] * jnp.diff(starts)), (1, 0))


def inverse_cumulative(starts: Array, levels: Array, total: Array) -> tuple[Array, Array]:
    """When the integral reaches `total`, and in which piece."""
    totals = cumulative(starts, levels)
    piece = jnp.searchsorted(totals[1:], total, side="right")
    rest = jnp.where(levels[piece] > 0, (total - totals[piece]) / levels[piece], jnp.inf)
    return starts[piece] + rest, piece


def legendre_moments(inner: Array, levels: Array, share: Array) -> Float[Array, " degrees"]:
    """Legendre moments over [0, share] of levels that step at `inner`, which runs backward."""
    edges = jnp.where(inner >= share, share, jnp.where(inner > 0, inner, 0))
    return step_moments(jnp.append(edges, 0), jnp.append(share, edges), levels)


def step_room(starts: Array, levels: Array, decay: Array) -> Array:
    """`Baseline._room` of a step function, whose least value lies at the start of a piece."""
    lasting = jnp.append(jnp.diff(starts) > 0, True)
    return jnp.min(jnp.where(lasting, levels * jnp.exp(jnp.minimum(decay * starts, 80)), jnp.inf))


def nudged(t: Array) -> Array:
    """A time that rounding left just short of an edge belongs to the piece after it."""
    return t + 4 * jnp.finfo(t.dtype).eps * jnp.abs(t)


class Location(NamedTuple):
    """A time's piece, and the time since that began and until it ends.

    `margin` is how far float32 may have moved the piece's start. A time that close before it, or
    within its own rounding, counts as on it: stamps often fall exactly on an edge.
    """

    piece: Array
    since: Array
    until: Array
    margin: Array


def entry(values: Array, piece: Array) -> Array:
    return values.at[piece].get(mode="promise_in_bounds", wrap_negative_indices=False)


def level_at(levels: Array, at: Location) -> Array:
    """The level at a location. A time that may lie on either side of an edge is not ruled out."""
    piece = at.piece
    if levels.dtype != jnp.float64:  # There the margin is zero.
        in_doubt = (levels[piece] == 0) & (jnp.abs(at.since) < at.margin)
        piece = jnp.where(in_doubt, (piece - 1) % len(levels), piece)
    return entry(levels, piece)


def sum_between(values: Array, first: Array, last: Array) -> Array:
    """The sums of the values from `first` up to `last`, which is left out."""
    return sum(entry(word, last) - entry(word, first) for word in prefix_sums(values))  # pyright: ignore
