"""The compensator of each event's own stream, since that stream's event before.

Each stream keeps a running integral of its intensity, which an event of its own reads and resets.
No term is negative, so a short wait late in a long log keeps its digits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hawkes_jax.inference.blocks.background import of_each_stream
from hawkes_jax.inference.blocks.layout import (
    Blocks,
    blocks_of,
    in_blocks,
    in_lanes,
    inherited,
    lane_count,
)
from hawkes_jax.inference.sequence import EventSequence
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.linalg import matmul
from hawkes_jax.numerics.linear_recurrence import linear_recurrence
from hawkes_jax.numerics.loops import map_rows, scan
from hawkes_jax.numerics.phi_functions import phi1


class _Running(NamedTuple):
    """The excitation x, and each stream's integral since its last event or the block's start."""

    excitation: Float[Array, "decays streams"]
    integrals: Float[Array, " streams"]
    has_arrived: Bool[Array, " streams"]


def own_increments(
    form: StateSpace, sequence: EventSequence
) -> tuple[Float[Array, " slots"], Float[Array, " streams"]]:
    """That integral for each event, and each stream's after its last. The clock is ignored."""
    blocks, every = blocks_of(sequence, form.streams), jnp.arange(form.streams, dtype=jnp.int32)
    (sums,), tied = inherited(form.decays, blocks, form.streams).starts
    # Nothing is integrated within an instant, so here tied events may excite at once.
    sent = jnp.swapaxes(sums + tied[:, None], 0, 1)
    starts = jnp.swapaxes(matmul(sent, jnp.swapaxes(form.jumps, 1, 2)), 0, 1)
    columns = jnp.moveaxis(form.jumps, 2, 0)

    def step(
        state: _Running, row: tuple[Blocks, tuple[DoubleWord, DoubleWord]]
    ) -> tuple[_Running, tuple]:
        (gap, stream, weight, is_event), edges = row
        exponents = -(form.decays * gap)[:, None]
        integrals = state.integrals + jnp.sum(state.excitation * (gap * phi1(exponents)), axis=0)
        integrals += of_each_stream(form, lambda own: own.background_compensator(*edges, gap))
        is_own = is_event & (every == stream)
        return _Running(
            state.excitation * jnp.exp(exponents) + weight * columns[stream],
            jnp.where(is_own, 0, integrals),
            state.has_arrived | is_own,
        ), (integrals[stream], ~state.has_arrived[stream])

    def of_block(block: tuple[Array, Any]) -> tuple:
        start = _Running(block[0], jnp.zeros(form.streams), jnp.zeros(form.streams, bool))
        last, outputs = scan(step, start, block[1])
        return last.integrals, last.has_arrived, *outputs

    edges = tuple(
        DoubleWord(*(in_blocks(word, form.streams, "edge") for word in time))
        for time in (sequence.gap_starts, sequence.on_model_clock(sequence.ends))
    )
    lanes = in_lanes((starts, (blocks, edges)), lane_count(starts[0].size))
    left, has_arrived, within, is_first = (
        x.reshape(-1, *x.shape[2:])[: len(starts)] for x in map_rows(jax.vmap(of_block), lanes)
    )
    # A stream's first event in a block also takes what the blocks before it left.
    carried = linear_recurrence(~has_arrived, left)
    increments = within + jnp.where(is_first, jnp.take_along_axis(carried, blocks.streams, 1), 0)
    at_end = left[-1] + jnp.where(has_arrived[-1], 0, carried[-1])
    return increments.ravel()[: len(sequence.gaps)], at_end
