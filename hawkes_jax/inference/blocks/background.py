"""The background intensity of several streams, with no loop over them in Python.

Each stream's is that of a form of one stream. Those forms are stacked by their kind of baseline.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hawkes_jax.models.parameters import stacked
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.loops import map_batches, map_rows, scan

# The most numbers of baselines that are copied to their events at once.
_COPIED = 2**18


def stream_forms(form: StateSpace) -> Iterator[tuple[np.ndarray, StateSpace]]:
    """For each kind of baseline, its streams and a batch of forms that have their backgrounds."""
    baselines: Any = form.baselines
    if form.has_varying_baseline:
        groups: list[tuple[np.ndarray, Any]] = [
            (streams, (batch,)) for streams, batch in stacked(baselines)
        ]
    else:
        groups = [(np.arange(form.streams, dtype=np.int32), baselines[:, None])]
    for streams, batch in groups:
        decays = jnp.broadcast_to(form.decays, (len(streams), len(form.decays)))
        state = None if form.initial_state is None else form.initial_state.T[streams, :, None]
        yield streams, StateSpace(batch, jnp.zeros_like(decays)[..., None, None], decays, state)


def of_each_stream(
    form: StateSpace, read: Callable[[StateSpace], Float[Array, "... 1"]]
) -> Float[Array, "... streams"]:
    """What `read` gives for the background of each stream."""
    streams, batches = zip(*stream_forms(form), strict=True)
    each = [jax.vmap(lambda own: read(own)[..., 0], out_axes=-1)(batch) for batch in batches]
    if len(each) == 1:
        return each[0]
    return jnp.concatenate(each, axis=-1)[..., np.argsort(np.concatenate(streams))]


def total_compensator(form: StateSpace, *window: Any) -> Float[Array, ""]:
    """The sum over the streams of `background_compensator` over one interval.

    It is a loop, since under `vmap` XLA compiles the code of the gradient again for each baseline.
    """
    batches = (batch for _, batch in stream_forms(form))
    each = (
        map_rows(lambda own: own.background_compensator(*window, once=True), batch)
        for batch in batches
    )
    return sum(map(jnp.sum, each), jnp.zeros(()))


def pooled_background(
    form: StateSpace, chosen: Bool[Array, " streams"], t: Float[Array, "..."] | DoubleWord
) -> Float[Array, "..."]:
    """The sum of the background intensities of the chosen streams."""
    if not form.has_varying_baseline:
        baseline, state = jax.tree.map(
            lambda x: jnp.sum(jnp.where(chosen, x, 0), axis=-1, keepdims=True),
            (form.baselines, form.initial_state),
        )
        pooled = StateSpace(baseline, form.jumps[:, :1, :1], form.decays, state)
        return pooled.background_intensity(t)[..., 0]

    def add(total: Array, member: tuple[Array, StateSpace]) -> tuple[Array, None]:
        return total + jnp.where(member[0], member[1].background_intensity(t)[..., 0], 0), None

    total = jnp.zeros_like(t.high if isinstance(t, DoubleWord) else t)
    for streams, batch in stream_forms(form):
        total = scan(add, total, (chosen[streams], batch))[0]
    return total


def own_background(
    form: StateSpace, streams: Int[Array, "blocks rows"], times: DoubleWord
) -> Float[Array, "blocks rows"]:
    """The background intensity at each of the times, in the stream that goes with it."""
    total = jnp.zeros(streams.shape)
    for members, batch in stream_forms(form):
        places = np.full(form.streams, -1, np.int32)
        places[members] = np.arange(len(members))
        own = jnp.asarray(places)[streams]
        total += jnp.where(own >= 0, _of_members(batch, jnp.maximum(own, 0), times), 0)
    return total


def _of_members(batch: StateSpace, members: Int[Array, "blocks rows"], times: DoubleWord) -> Array:
    def of_event(member: Array, time: DoubleWord) -> Array:
        return jax.tree.map(lambda x: x[member], batch).background_intensity(time)[0]

    def of_block(block: Array) -> Array:
        return jax.vmap(of_event)(*jax.tree.map(lambda x: x[block], (members, times)))

    size = members.shape[1] * sum(leaf[0].size for leaf in jax.tree.leaves(batch))
    return map_batches(of_block, jnp.arange(len(members)), max(_COPIED // size, 1))
