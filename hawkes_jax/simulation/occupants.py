"""The stays of those who are in the system at time 0, along simulated paths."""

from collections.abc import Callable
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_jax.models.occupants import occupant_streams, occupants_by_phase, still_present
from hawkes_jax.models.queue import Model, Queue
from hawkes_jax.models.service.phases import choose
from hawkes_jax.models.streams import stream_count
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.loops import fori_loop, map_rows, while_loop
from hawkes_jax.numerics.threefry import split
from hawkes_jax.simulation.arrivals import Block
from hawkes_jax.simulation.infinite_server import Increments, column_of, record_phases, with_stays
from hawkes_jax.simulation.phase_chains import PhaseChains

# Adds to the increments the stays of some occupants, given their paths, their groups and a key.
_RecordStays = Callable[[Increments, Array, Array, PRNGKeyArray], Increments]


def has_occupants(model: Model) -> TypeGuard[Queue]:
    """Whether anyone may be present at time 0."""
    if not isinstance(model, Queue):
        return False
    return model.initial_phases is not None or model.initial_chances is not None


def record_occupants(
    increments: Increments,
    model: Queue,
    laws: PhaseChains | None,
    key: PRNGKeyArray,
    times: Array,
    limit: Array,
    slots: int,
) -> Increments:
    """Add those present at time 0, `slots` at a time. More than `limit` give up the paths."""
    streams = occupant_streams(model) if stream_count(model.arrivals) > 1 else None

    def stream_of(group: Array) -> Array | None:
        return None if streams is None else streams[group]

    if laws is not None and (occupants := occupants_by_phase(model)) is not None:
        chances = laws.in_own_phases(occupants.chances, streams)
        there = jnp.sum(chances, axis=1, keepdims=True)
        cumulative = jnp.cumsum(jnp.hstack([chances, 1 - jnp.minimum(there, 1)]), axis=1)

        def by_phase(increments: Increments, path: Array, group: Array, key: Array) -> Increments:
            first_key, key = split(key)
            phase = choose(cumulative[group], jax.random.uniform(first_key, group.shape))
            block = Block(path, DoubleWord.zeros((slots,)), stream_of(group))
            return record_phases(increments, laws, block, phase, key, times, limit)

        counts = occupants.counts * (there[:, 0] > 0)
        return _for_each_occupant(increments, counts, by_phase, key, limit, slots)
    assert model.initial_chances is not None
    survival = map_rows(lambda t: still_present(model, t), times)

    def by_age(increments: Increments, path: Array, group: Array, key: Array) -> Increments:
        leaves = _invert_survival(survival, group, jax.random.uniform(key, group.shape))
        column = column_of(stream_of(group))
        return increments._replace(phases=with_stays(increments.phases, path, column, 0, leaves))

    counts = 1.0 * (model.initial_chances > 0)
    return _for_each_occupant(increments, counts, by_age, key, limit, slots)


def _invert_survival(survival: Float[Array, "times groups"], group: Array, uniform: Array) -> Array:
    """The first time at which each group's survival is at most a uniform number, by bisection."""

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) // 2
        above = (low < high) & (survival[middle, group] > uniform)
        return jnp.where(above, middle + 1, low), jnp.where(above, high, middle)

    bounds = jnp.zeros_like(group), jnp.full_like(group, len(survival))
    return fori_loop(0, len(survival).bit_length(), halve, bounds)[0]


class _Cursor(NamedTuple):
    """The next occupant to record. One index over all paths could overflow, so there are two."""

    increments: Increments
    key: PRNGKeyArray
    path: Array
    occupant: Array


def _for_each_occupant(
    increments: Increments,
    counts: Array,
    record: _RecordStays,
    key: Array,
    limit: Array,
    slots: int,
) -> Increments:
    """Apply `record` to every occupant of every path, where group g has `counts[g]` of them."""
    paths, too_many = len(increments.events), ~(jnp.sum(counts) <= limit)
    ends = jnp.cumsum(jnp.where(too_many, 0, counts).astype(jnp.int32))

    def advance(at: _Cursor) -> _Cursor:
        key, own_key = split(at.key)
        later, occupant = jnp.divmod(at.occupant + jnp.arange(slots + 1, dtype=jnp.int32), ends[-1])
        group = jnp.searchsorted(ends, occupant[:-1], side="right").astype(jnp.int32)
        recorded = record(at.increments, at.path + later[:-1], group, own_key)
        return _Cursor(recorded, key, at.path + later[-1], occupant[-1])

    start = _Cursor(increments, key, jnp.int32(0), jnp.int32(0))
    end = while_loop(lambda at: (ends[-1] > 0) & (at.path < paths), advance, start).increments
    return end._replace(events=jnp.where(too_many, limit + 1, end.events))
