"""The infinite-server queue along simulated paths, read at given times.

Nobody waits, so customers do not interact and arrivals can be recorded in any order. Each adds one
at the first reading time after it enters a phase, and takes one away at the first after it leaves.
Cumulative sums of these increments give the paths, in memory that does not grow with the events.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_jax.models.occupants import occupants_by_phase, still_present
from hawkes_jax.models.queue import Model, Queue, phases_of, state_space_of
from hawkes_jax.models.service.phases import PhaseService, choose, first_phases, hop
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.loops import fori_loop, map_rows, while_loop
from hawkes_jax.simulation.arrivals import Block
from hawkes_jax.simulation.clock import operational_length
from hawkes_jax.simulation.stays import draw_stays


class Increments(NamedTuple):
    """What happened on each path in each interval: after reading time j − 1 and by time j.

    Attributes:
        arrivals: The number of arrivals. With D streams, column jD + i is that of stream i.
        decayed: Σ mark × exp(−βₖ × age at time j) over those arrivals, in the same columns. Ages
            are in operational time.
        phases: The change in the number in each phase. A law without phases counts as one phase.
        events: Arrivals so far on each path, or more than any limit if the path was given up.
    """

    arrivals: Int[Array, "paths times*streams"]
    decayed: Float[Array, "paths times*streams decays"]
    phases: Int[Array, "paths times phases"] | None
    events: Int[Array, " paths"]


def no_increments(model: Model, paths: int, times: int) -> Increments:
    """The increments before anything is recorded."""
    (decays, streams), phases = state_space_of(model).shape, None
    if isinstance(model, Queue):
        service = phases_of(model)
        phases = jnp.zeros((paths, times, 1 if service is None else service.phases), jnp.int32)
    count = jnp.zeros((paths, times * streams), jnp.int32)
    return Increments(count, jnp.zeros((*count.shape, decays)), phases, jnp.zeros(paths, jnp.int32))


def _interval(times: Float[Array, " times"], moment: DoubleWord) -> Array:
    """The index of the first time that is not before the moment. Past the last, updates drop."""
    if len(times) <= 16:
        return functools.reduce(operator.add, (jnp.int32(~moment.is_at_most(t)) for t in times))
    return jnp.searchsorted(times, moment.rounded_up(), method="scan_unrolled")


def _with_stays(
    phases: Array | None, path: Array, phase: Array | int, enters: Array | int, leaves: Array
) -> Array:
    """The increments of the phases, with stays that begin and end in these intervals."""
    assert phases is not None
    phases = phases.at[path, enters, phase].add(1, mode="drop")
    return phases.at[path, leaves, phase].add(-1, mode="drop")


def record_arrivals(
    increments: Increments,
    model: Model,
    block: Block,
    key: PRNGKeyArray,
    times: Array,
    limit: Array,
) -> Increments:
    """Add a block of arrivals, and draw their stays. `times` is sorted."""
    form, interval = state_space_of(model), _interval(times, block.time)
    age = operational_length(form, block.time, times[jnp.minimum(interval, len(times) - 1)])
    cell = block.path, interval if block.stream is None else interval * form.streams + block.stream
    terms, decayed = jnp.exp(-form.decays * age[:, None]), increments.decayed
    if block.mark is not None:
        terms *= block.mark[:, None]
    if terms.dtype == jnp.float32 and decayed.size <= 8 * terms.size:
        # Few cells can each get millions of terms, which float32 must add a block at a time.
        decayed += lax.optimization_barrier(
            jnp.zeros_like(decayed).at[cell].add(terms, mode="drop")
        )
    else:
        decayed = decayed.at[cell].add(terms, mode="drop")
    increments = increments._replace(
        arrivals=increments.arrivals.at[cell].add(1, mode="drop"),
        decayed=decayed,
        events=increments.events.at[block.path].add(1, mode="drop"),
    )
    if (service := phases_of(model)) is not None:
        first_key, key = jax.random.split(key)
        phase = first_phases(service, first_key, block.path.shape)
        return _record_phases(increments, service, block, phase, key, times, limit)
    if not isinstance(model, Queue):
        return increments
    leaves = _interval(times, block.time.plus(draw_stays(model.service, key, block.time)))
    return increments._replace(
        phases=_with_stays(increments.phases, block.path, 0, interval, leaves)
    )


class _Chains(NamedTuple):
    """The increments so far, and the phase that each customer entered at `time`, in `interval`."""

    increments: Array | None
    key: PRNGKeyArray
    time: DoubleWord
    interval: Array
    phase: Array
    transitions: Array


def _record_phases(
    increments: Increments,
    service: PhaseService,
    block: Block,
    phase: Array,
    key: PRNGKeyArray,
    times: Array,
    limit: Array,
) -> Increments:
    """Run each customer's Markov chain from this phase, until it is absorbed or time is up."""

    def in_service(chains: _Chains) -> Bool[Array, " slots"]:
        present = (block.path < len(increments.events)) & (chains.phase < service.phases)
        return present & (chains.interval < len(times))

    def advance(chains: _Chains) -> _Chains:
        key, hop_key = jax.random.split(chains.key)
        stay, phase = hop(service, hop_key, chains.phase)
        time = chains.time.plus(stay)
        leaves = _interval(times, time)
        phases = _with_stays(chains.increments, block.path, chains.phase, chains.interval, leaves)
        return _Chains(phases, key, time, leaves, phase, chains.transitions + 1)

    def unfinished(chains: _Chains) -> Array:
        return jnp.any(in_service(chains)) & (
            chains.transitions < jnp.maximum(limit, service.phases)
        )

    enters = _interval(times, block.time)
    start = _Chains(increments.phases, key, block.time, enters, phase, jnp.int32(0))
    end = while_loop(unfinished, advance, start)
    given_up = jnp.where(in_service(end), limit + 1, 0)
    events = increments.events.at[block.path].max(given_up, mode="drop")
    return increments._replace(phases=end.increments, events=events)


# Those who are in the system at time 0.

# Adds to the increments the stays of some occupants, given their paths, their groups and a key.
_RecordStays = Callable[[Increments, Array, Array, PRNGKeyArray], Increments]


def record_occupants(
    increments: Increments, model: Model, key: PRNGKeyArray, times: Array, limit: Array, slots: int
) -> Increments:
    """Add those present at time 0, `slots` at a time. More than `limit` give up the paths."""
    service, occupants = phases_of(model), occupants_by_phase(model)
    if service is not None and occupants is not None:
        there = jnp.sum(occupants.chances, axis=1, keepdims=True)
        cumulative = jnp.cumsum(jnp.hstack([occupants.chances, 1 - jnp.minimum(there, 1)]), axis=1)

        def by_phase(increments: Increments, path: Array, group: Array, key: Array) -> Increments:
            first_key, key = jax.random.split(key)
            phase = choose(cumulative[group], jax.random.uniform(first_key, group.shape))
            block = Block(path, DoubleWord.zeros((slots,)))
            return _record_phases(increments, service, block, phase, key, times, limit)

        counts = occupants.counts * (there[:, 0] > 0)
        return _for_each_occupant(increments, counts, by_phase, key, limit, slots)
    if not isinstance(model, Queue) or model.initial_chances is None:
        return increments
    survival = map_rows(lambda t: still_present(model, t), times)

    def by_age(increments: Increments, path: Array, group: Array, key: Array) -> Increments:
        leaves = _invert_survival(survival, group, jax.random.uniform(key, group.shape))
        return increments._replace(phases=_with_stays(increments.phases, path, 0, 0, leaves))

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
        key, own_key = jax.random.split(at.key)
        later, occupant = jnp.divmod(at.occupant + jnp.arange(slots + 1, dtype=jnp.int32), ends[-1])
        group = jnp.searchsorted(ends, occupant[:-1], side="right").astype(jnp.int32)
        recorded = record(at.increments, at.path + later[:-1], group, own_key)
        return _Cursor(recorded, key, at.path + later[-1], occupant[-1])

    start = _Cursor(increments, key, jnp.int32(0), jnp.int32(0))
    end = while_loop(lambda at: (ends[-1] > 0) & (at.path < paths), advance, start).increments
    return end._replace(events=jnp.where(too_many, limit + 1, end.events))
