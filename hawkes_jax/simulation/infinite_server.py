"""What each path shows at the times asked for, kept as changes from one time to the next."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_jax.models.queue import Model, Queue, arrivals_of, phases_of
from hawkes_jax.models.service.phases import PhaseService, first_phases, hop
from hawkes_jax.numerics.loops import while_loop
from hawkes_jax.simulation.arrivals import Block
from hawkes_jax.simulation.instants import CompensatedTime


class Tally(NamedTuple):
    """Column j holds what happened after time j − 1 and by time j.

    Attributes:
        arrived: The number of arrivals.
        jumps: What is left at time j of their jumps, in jumps.
        moved: The change in the number in each phase. A law without phases counts as one phase.
        events: Arrivals so far on each path, or more than any limit if the path was given up.
    """

    arrived: Int[Array, "paths times"]
    jumps: Float[Array, "paths times"]
    moved: Int[Array, "paths times phases"] | None
    events: Int[Array, " paths"]


def empty_tally(model: Model, paths: int, times: int) -> Tally:
    """The tally of nothing."""
    moved = None
    if isinstance(model, Queue):
        service = phases_of(model)
        moved = jnp.zeros((paths, times, 1 if service is None else service.phases), jnp.int32)
    shape = paths, times
    return Tally(jnp.zeros(shape, jnp.int32), jnp.zeros(shape), moved, jnp.zeros(paths, jnp.int32))


def _column(times: Float[Array, " times"], instant: CompensatedTime) -> Array:
    """The first time that is not before the instant. Past the last, updates there are dropped."""
    if len(times) <= 16:
        return functools.reduce(operator.add, (jnp.int32(~instant.is_by(time)) for time in times))
    return jnp.searchsorted(times, instant.ceiling(), method="scan_unrolled")


def record(
    tally: Tally, model: Model, block: Block, key: PRNGKeyArray, times: Array, limit: Array
) -> Tally:
    """Add a block of arrivals and their stays. `times` is sorted."""
    column = _column(times, block.time)
    age = block.time.until(times[jnp.minimum(column, len(times) - 1)])
    at = block.path, column
    left = jnp.exp(-arrivals_of(model).decay * age)
    if left.dtype == jnp.float32 and tally.jumps.size <= 8 * len(left):
        # Few cells can each get millions of terms, which float32 must add a block at a time.
        jumps = tally.jumps + lax.optimization_barrier(
            jnp.zeros_like(tally.jumps).at[at].add(left, mode="drop")
        )
    else:
        jumps = tally.jumps.at[at].add(left, mode="drop")
    tally = tally._replace(
        arrived=tally.arrived.at[at].add(1, mode="drop"),
        jumps=jumps,
        events=tally.events.at[block.path].add(1, mode="drop"),
    )
    if (service := phases_of(model)) is not None:
        first_key, key = jax.random.split(key)
        phase = first_phases(service, first_key, block.path.shape)
        return walk_phases(tally, service, block, phase, key, times, limit)
    if isinstance(model, Queue) and tally.moved is not None:
        leaves = _column(times, block.time.after(model.service.sample(key, block.path.shape)))
        moved = tally.moved.at[block.path, column, 0].add(1, mode="drop")
        return tally._replace(moved=moved.at[block.path, leaves, 0].add(-1, mode="drop"))
    return tally


class _Walk(NamedTuple):
    moved: Array
    key: PRNGKeyArray
    clock: CompensatedTime
    column: Array
    phase: Array
    hops: Array


def walk_phases(
    tally: Tally,
    service: PhaseService,
    block: Block,
    phase: Array,
    key: PRNGKeyArray,
    times: Array,
    limit: Array,
) -> Tally:
    """Follow each customer of the block through the phases, until it leaves or time is up."""
    assert tally.moved is not None

    def walking(walk: _Walk) -> Bool[Array, " slots"]:
        present = (block.path < len(tally.events)) & (walk.phase < service.phases)
        return present & (walk.column < len(times))

    def advance(walk: _Walk) -> _Walk:
        key, hop_key = jax.random.split(walk.key)
        stay, phase = hop(service, hop_key, walk.phase)
        clock = walk.clock.after(stay)
        column = _column(times, clock)
        moved = walk.moved.at[block.path, walk.column, walk.phase].add(1, mode="drop")
        moved = moved.at[block.path, column, walk.phase].add(-1, mode="drop")
        return _Walk(moved, key, clock, column, phase, walk.hops + 1)

    def unfinished(walk: _Walk) -> Array:
        return jnp.any(walking(walk)) & (walk.hops < jnp.maximum(limit, service.phases))

    start = _Walk(tally.moved, key, block.time, _column(times, block.time), phase, jnp.int32(0))
    end = while_loop(unfinished, advance, start)
    given_up = jnp.where(walking(end), limit + 1, 0)
    return tally._replace(
        moved=end.moved, events=tally.events.at[block.path].max(given_up, mode="drop")
    )
