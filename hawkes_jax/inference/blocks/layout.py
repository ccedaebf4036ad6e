"""A log of several streams cut into blocks, and the history that each block inherits.

An event adds to the sums of its own stream only, so what a block leaves at its end costs O(1) for
each event. A linear recurrence over the blocks then gives what each inherits. After that the blocks
are independent, and no chain of roundings is longer than one of them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hawkes_jax._utils.runtime import tuning
from hawkes_jax.inference.excitation import History
from hawkes_jax.inference.sequence import EventSequence
from hawkes_jax.numerics.linear_recurrence import exponential_recurrence, linear_recurrence
from hawkes_jax.numerics.phi_functions import phi1

_FEWEST_ROWS = 256


class Blocks(NamedTuple):
    """The slots of an `EventSequence`. An event's weight is its mark or 1; padding has none."""

    gaps: Float[Array, "blocks rows"]
    streams: Int[Array, "blocks rows"]
    weights: Float[Array, "blocks rows"]
    is_event: Bool[Array, "blocks rows"]


def block_rows(slots: int, streams: int) -> int:
    """The slots of a block. More streams get more, since a block costs O(streams²) besides."""
    return min(max(_FEWEST_ROWS, 2 << (streams - 1).bit_length()), slots)


def in_blocks(values: Any, streams: int, mode: str = "constant") -> Array:
    """A value for each slot, as `[blocks, rows]`. `mode` says how `jnp.pad` fills the last."""
    rows = block_rows(len(values), streams)
    return jnp.pad(values, (0, -len(values) % rows), mode).reshape(-1, rows)


def blocks_of(sequence: EventSequence, streams: int) -> Blocks:
    """The slots of a sequence. If it has no streams, all are in the first."""
    is_event, marks = sequence.is_event, sequence.marks
    weights = jnp.where(is_event, jnp.ones_like(sequence.gaps) if marks is None else marks, 0)
    own = jnp.zeros(len(weights), jnp.int32) if sequence.streams is None else sequence.streams
    columns = sequence.gaps, own, weights, is_event
    return Blocks(*(in_blocks(column, streams) for column in columns))


def row_of(values: Array, stream: Array) -> Array:
    """`values[stream]`, in a form that `as_one_call` takes."""
    return lax.dynamic_index_in_dim(values, stream, keepdims=False, allow_negative_indices=False)


def with_row_added(values: Array, stream: Array, added: Array) -> Array:
    """`values.at[stream].add(added)`, likewise."""
    row = row_of(values, stream) + added
    return lax.dynamic_update_index_in_dim(values, row, stream, 0, allow_negative_indices=False)


def sum_by_stream(values: Float[Array, "blocks rows"], blocks: Blocks, streams: int) -> Array:
    """The sums over each block's slots of each stream, as `[blocks, streams]`."""

    def of_block(values: Array, own: Array) -> Array:
        sums = jnp.zeros(streams, values.dtype).at[own]
        return sums.add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.vmap(of_block)(values, blocks.streams)


class Inherited(NamedTuple):
    """The sums S₀ of `excitation.py`, for each decay and each stream that sends.

    Attributes:
        starts: The history as each block begins, with the blocks as its first axis.
        at_end: S₀ at the end of the log, with any events of that instant.
        integrals: ∫ S₀ over the log.
    """

    starts: History
    at_end: Float[Array, "decays streams"]
    integrals: Float[Array, "decays streams"]


def inherited(decays: Float[Array, " decays"], blocks: Blocks, streams: int) -> Inherited:
    """What the blocks hand on to each other."""
    to_end = lax.cumsum(blocks.gaps, axis=1, reverse=True)
    spans, ages = to_end[:, :1], jnp.pad(to_end[:, 1:], [(0, 0), (0, 1)])
    own_tied = sum_by_stream(jnp.where(ages > 0, 0, blocks.weights), blocks, streams)
    tied = linear_recurrence(spans == 0, own_tied)
    joining = jnp.where(spans > 0, tied, 0)

    def of_decay(decay: Array) -> tuple[Array, Array, Array]:
        kept, across = jnp.exp(-decay * ages), jnp.exp(-decay * spans)
        left = sum_by_stream(jnp.where(ages > 0, blocks.weights * kept, 0), blocks, streams)
        sums = exponential_recurrence(decay * spans, left + across * joining)
        own = sum_by_stream(blocks.weights * ages * phi1(-decay * ages), blocks, streams)
        integrals = own + (sums[:-1] + joining) * spans * phi1(-decay * spans)
        return sums[:-1], sums[-1], jnp.sum(integrals, axis=0)

    sums, last, integrals = jax.vmap(of_decay, out_axes=(1, 0, 0))(decays)
    return Inherited(History((sums,), tied), last + (tied - joining + own_tied)[-1], integrals)


def lane_count(state_size: int) -> int:
    """How many blocks advance together, if each has a state of this many numbers."""
    return max(8 * tuning().series_lanes // state_size, 1)


def in_lanes(blocks: Any, most: int) -> Any:
    """Arrays that lead with the blocks, as `[batches, lanes]`. Blocks of zeros fill the last."""
    count = len(jax.tree.leaves(blocks)[0])
    batches = -(-count // most)

    def split(values: Array) -> Array:
        padded = jnp.pad(values, [(0, -count % batches)] + [(0, 0)] * (values.ndim - 1))
        return padded.reshape(batches, -1, *values.shape[1:])

    return jax.tree.map(split, blocks)
