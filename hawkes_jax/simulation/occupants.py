"""The stays of those who are in the system at time 0."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from hawkes_jax.models.occupants import occupants_by_phase, still_present
from hawkes_jax.models.queue import Model, Queue, phases_of
from hawkes_jax.models.service.phases import choose
from hawkes_jax.numerics.loops import fori_loop, map_rows, while_loop
from hawkes_jax.simulation.arrivals import Block
from hawkes_jax.simulation.infinite_server import Tally, walk_phases
from hawkes_jax.simulation.instants import CompensatedTime

# From a tally, the paths and groups of some occupants and a key, to the tally with their stays.
_Follow = Callable[[Tally, Array, Array, PRNGKeyArray], Tally]


def record_occupants(
    tally: Tally, model: Model, key: PRNGKeyArray, times: Array, limit: Array, *, slots: int
) -> Tally:
    """Add those present at time 0, `slots` at a time. More than `limit` give up the paths."""
    service, occupants = phases_of(model), occupants_by_phase(model)
    if service is not None and occupants is not None:
        there = jnp.sum(occupants.chances, axis=1, keepdims=True)
        cumulative = jnp.cumsum(jnp.hstack([occupants.chances, 1 - jnp.minimum(there, 1)]), axis=1)

        def walk(tally: Tally, path: Array, group: Array, key: PRNGKeyArray) -> Tally:
            first_key, key = jax.random.split(key)
            phase = choose(cumulative[group], jax.random.uniform(first_key, group.shape))
            block = Block(path, CompensatedTime.zero((slots,)))
            return walk_phases(tally, service, block, phase, key, times, limit)

        return _follow_all(tally, occupants.counts * (there[:, 0] > 0), walk, key, limit, slots)
    if not isinstance(model, Queue) or model.initial_chances is None:
        return tally
    chances = map_rows(lambda t: still_present(model, t), times)

    def leave(tally: Tally, path: Array, group: Array, key: PRNGKeyArray) -> Tally:
        assert tally.moved is not None
        column = _first_below(chances, group, jax.random.uniform(key, group.shape))
        moved = tally.moved.at[path, 0, 0].add(1, mode="drop")
        return tally._replace(moved=moved.at[path, column, 0].add(-1, mode="drop"))

    return _follow_all(tally, 1.0 * (model.initial_chances > 0), leave, key, limit, slots)


def _first_below(table: Array, column: Array, level: Array) -> Array:
    """The first row at which each falling column is at most its level, by bisection."""

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) // 2
        above = (low < high) & (table[middle, column] > level)
        return jnp.where(above, middle + 1, low), jnp.where(above, high, middle)

    bounds = jnp.zeros_like(column), jnp.full_like(column, len(table))
    return fori_loop(0, len(table).bit_length(), halve, bounds)[0]


def _follow_all(
    tally: Tally, counts: Array, follow: _Follow, key: PRNGKeyArray, limit: Array, slots: int
) -> Tally:
    paths, crowded = len(tally.events), ~(jnp.sum(counts) <= limit)
    ends = jnp.cumsum(jnp.where(crowded, 0, counts).astype(jnp.int32))
    each = ends[-1]

    # Occupants are numbered by path and place, because their product can overflow.
    def advance(state: tuple[Tally, Array, Array, Array]) -> tuple[Tally, Array, Array, Array]:
        tally, key, path, place = state
        key, follow_key = jax.random.split(key)
        later, places = jnp.divmod(place + jnp.arange(slots + 1, dtype=jnp.int32), each)
        group = jnp.searchsorted(ends, places[:-1], side="right").astype(jnp.int32)
        return (
            follow(tally, path + later[:-1], group, follow_key),
            key,
            path + later[-1],
            places[-1],
        )

    start = tally, key, jnp.int32(0), jnp.int32(0)
    tally = while_loop(lambda state: (each > 0) & (state[2] < paths), advance, start)[0]
    return tally._replace(events=jnp.where(crowded, limit + 1, tally.events))
