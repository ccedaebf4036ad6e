"""The infinite-server queue along simulated paths, read at given times.

Nobody waits, so customers do not interact and arrivals can be recorded in any order. Each adds one
at the first reading time after it enters a phase, and takes one away at the first after it leaves.
Cumulative sums of these increments give the paths, in memory that does not grow with the events.
"""

import functools
import math
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_jax.models.queue import Model, Queue, has_phases, state_space_of
from hawkes_jax.models.stream_phases import phase_streams
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.loops import while_loop
from hawkes_jax.numerics.threefry import split
from hawkes_jax.simulation.arrivals import Block
from hawkes_jax.simulation.clock import operational_length
from hawkes_jax.simulation.phase_chains import PhaseChains
from hawkes_jax.simulation.stays import draw_stays

_MOST_FLAT_CELLS = 2**31 - 1


class Increments(NamedTuple):
    """What happened on each path in each interval: after reading time j − 1 and by time j.

    Attributes:
        arrivals: The number of arrivals. With D streams, column jD + i is that of stream i.
        decayed: Σ mark × exp(−βₖ × age at time j) over those arrivals, in the same columns. Ages
            are in operational time.
        phases: The change in the number in each phase of each stream in turn. Unless every law has
            phases, a stream counts as one phase.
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
        columns = len(phase_streams(model)) if has_phases(model) else streams
        phases = jnp.zeros((paths, times, columns), jnp.int32)
    count = jnp.zeros((paths, times * streams), jnp.int32)
    return Increments(count, jnp.zeros((*count.shape, decays)), phases, jnp.zeros(paths, jnp.int32))


def _interval(times: Float[Array, " times"], moment: DoubleWord) -> Array:
    """The index of the first time that is not before the moment. Past the last, updates drop."""
    if len(times) <= 16:
        return functools.reduce(operator.add, (jnp.int32(~moment.is_at_most(t)) for t in times))
    return jnp.searchsorted(times, moment.rounded_up(), method="scan_unrolled")


def column_of(streams: Array | None) -> Array | int:
    """The column of a stay without phases."""
    return 0 if streams is None else streams


def _added(totals: Array, cell: tuple[Array | int, ...], terms: Array | int) -> Array:
    """The totals, with terms added along their first axes. A cell past an end is dropped."""
    sizes, rest = totals.shape[: len(cell)], totals.shape[len(cell) :]
    if (cells := math.prod(sizes)) > _MOST_FLAT_CELLS:
        return totals.at[cell].add(terms, mode="drop")
    # One index takes a quarter of the time of three.
    flat, inside = jnp.int32(0), True
    for index, size in zip(cell, sizes, strict=True):
        flat, inside = flat * size + index, inside & (index < size)
    rows = totals.reshape(cells, *rest).at[jnp.where(inside, flat, cells)]
    return rows.add(terms, mode="drop", wrap_negative_indices=False).reshape(totals.shape)


def with_stays(
    phases: Array | None, path: Array, phase: Array | int, enters: Array | int, leaves: Array
) -> Array:
    """The increments of the phases, with stays that begin and end in these intervals."""
    assert phases is not None
    return _added(_added(phases, (path, enters, phase), 1), (path, leaves, phase), -1)


def record_arrivals(
    increments: Increments,
    model: Model,
    laws: PhaseChains | None,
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
        decayed += lax.optimization_barrier(_added(jnp.zeros_like(decayed), cell, terms))
    else:
        decayed = _added(decayed, cell, terms)
    increments = increments._replace(
        arrivals=_added(increments.arrivals, cell, 1),
        decayed=decayed,
        events=_added(increments.events, (block.path,), 1),
    )
    if laws is not None and laws.width > 1:
        first_key, key = split(key)
        phase = laws.first(first_key, block.stream, len(block.path))
        return record_phases(increments, laws, block, phase, key, times, limit)
    if not isinstance(model, Queue):
        return increments
    if laws is None:
        stays = draw_stays(model.service, key, block.time, block.stream)
    else:
        stays = laws.only_stay(key, block.stream, len(block.path))
    leaves, column = _interval(times, block.time.plus(stays)), column_of(block.stream)
    return increments._replace(
        phases=with_stays(increments.phases, block.path, column, interval, leaves)
    )


class _Chains(NamedTuple):
    """The increments so far, and the phase that each customer entered at `time`, in `interval`."""

    increments: Array | None
    key: PRNGKeyArray
    time: DoubleWord
    interval: Array
    phase: Array
    transitions: Array


def record_phases(
    increments: Increments,
    laws: PhaseChains,
    block: Block,
    phase: Array,
    key: PRNGKeyArray,
    times: Array,
    limit: Array,
) -> Increments:
    """Run each customer's Markov chain from this phase, until it is absorbed or time is up."""

    def in_service(chains: _Chains) -> Bool[Array, " slots"]:
        present = (block.path < len(increments.events)) & (chains.phase < laws.width)
        return present & (chains.interval < len(times))

    def advance(chains: _Chains) -> _Chains:
        key, hop_key = split(chains.key)
        stay, phase = laws.hop(hop_key, block.stream, chains.phase)
        time = chains.time.plus(stay)
        leaves, column = _interval(times, time), laws.column(block.stream, chains.phase)
        phases = with_stays(chains.increments, block.path, column, chains.interval, leaves)
        return _Chains(phases, key, time, leaves, phase, chains.transitions + 1)

    def unfinished(chains: _Chains) -> Array:
        return jnp.any(in_service(chains)) & (chains.transitions < jnp.maximum(limit, laws.width))

    enters = _interval(times, block.time)
    start = _Chains(increments.phases, key, block.time, enters, phase, jnp.int32(0))
    end = while_loop(unfinished, advance, start)
    given_up = jnp.where(in_service(end), limit + 1, 0)
    events = increments.events.at[block.path].max(given_up, mode="drop")
    return increments._replace(phases=end.increments, events=events)
