"""Paths of a queue with finitely many servers, in the order of time.

Customers wait for each other, so a path cannot be split between lanes as in `arrivals`. Each lane
draws a block of its own path's arrivals, `first_come` serves them, and only their totals are kept.
So memory does not grow with the horizon. Times are double words in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_jax._utils.runtime import tuning
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.loops import as_one_call, map_rows, scan, while_loop
from hawkes_jax.numerics.threefry import split
from hawkes_jax.simulation.arrivals import Draws, after_draw, at_time_zero, random_draws
from hawkes_jax.simulation.first_come import (
    Customers,
    System,
    Totals,
    Visits,
    empty_system,
    serve,
    totals_of,
)
from hawkes_jax.simulation.next_arrival import ProcessState
from hawkes_jax.simulation.servers import Servers
from hawkes_jax.simulation.stays import draw_stays

_MOST_ENTRIES, _LONGEST_BLOCK = 2**22, 2**12


class Experiment(NamedTuple):
    """What every path is drawn from, and what is measured on it.

    Attributes:
        form: The arrivals.
        excitation: What is added to their x(0).
        service: The law of a stay, or one for each stream.
        patience: The law of patience, if there is one.
        servers: The servers and the waiting room.
        warm_up: When measuring starts.
        horizon: How long it lasts.
        within: The longest wait that is in time.
        limit: The most arrivals on a path. If it is negative, none is drawn.
    """

    form: StateSpace
    excitation: Float[Array, "decays streams"]
    service: Service | tuple[Service, ...]
    patience: Service | None
    servers: Servers
    warm_up: Float[Array, ""]
    horizon: Float[Array, ""]
    within: Float[Array, ""]
    limit: Int[Array, ""]


class _Source(NamedTuple):
    """Each lane's arrival process, which stops at its last draw in the window."""

    process: ProcessState
    running: Bool[Array, " lanes"]


class _Progress(NamedTuple):
    source: _Source
    systems: System
    sums: DoubleWord
    events: Int[Array, " lanes"]
    sound: Bool[Array, ""]
    key: PRNGKeyArray


def path_totals(
    experiment: Experiment, key: PRNGKeyArray, paths: int, capacities: tuple[int, int]
) -> tuple[Totals, Bool[Array, ""]]:
    """The totals of independent paths, and whether every one reached its end."""
    most_lanes = min(tuning().path_lanes, max(_MOST_ENTRIES // sum(capacities), 1))
    groups = -(-paths // most_lanes)
    lanes = -(-paths // groups)
    # Each block copies the priority queues, so large ones get long blocks.
    steps = min(max(tuning().path_steps, sum(capacities) // 4), _LONGEST_BLOCK)

    def run_group(sound: Array, key: Array) -> tuple[Array, Array]:
        end = _run_lanes(experiment, key, sound, lanes, steps, capacities)
        return end.sound, end.sums.high

    sound, sums = scan(run_group, experiment.limit >= 0, split(key, groups))
    return Totals(*sums.swapaxes(0, 1).reshape(len(Totals._fields), -1)[:, :paths]), sound


def _run_lanes(
    experiment: Experiment,
    key: Array,
    sound: Array,
    lanes: int,
    steps: int,
    capacities: tuple[int, int],
) -> _Progress:
    """One path on each lane, until all have ended or one has failed."""
    start = DoubleWord.of(experiment.warm_up)
    end = start.plus(experiment.horizon)

    def advance(at: _Progress) -> _Progress:
        key, block_key = split(at.key)
        source, customers = _next_customers(experiment, at.source, block_key, end, steps)
        systems, visits = _serve_lanes(experiment.servers, at.systems, customers)
        sums = at.sums.plus(jnp.stack(totals_of(customers, visits, start, end, experiment.within)))
        # An infinite wait leaves no low word.
        sums = sums.where(sums.high < jnp.inf, DoubleWord.of(sums.high))
        events = at.events + jnp.sum(customers.present, axis=-1, dtype=jnp.int32)
        # A time that is NaN would end its path as if it were past the horizon.
        is_lost = jnp.isnan(customers.time.high).any() | jnp.isnan(sums.high).any()
        sound = jnp.all(events <= experiment.limit) & ~is_lost
        return _Progress(source, systems, sums, events, sound, key)

    process = at_time_zero(experiment.form, lanes)
    process = process._replace(excitation=process.excitation + experiment.excitation[..., None])
    system = empty_system(experiment.servers, *capacities)
    first = _Progress(
        source=_Source(process, jnp.ones(lanes, bool)),
        systems=jax.tree.map(lambda x: jnp.broadcast_to(x, (lanes, *x.shape)), system),
        sums=DoubleWord.zeros((len(Totals._fields), lanes)),
        events=jnp.zeros(lanes, jnp.int32),
        sound=sound,
        key=key,
    )
    return while_loop(lambda at: at.sound & at.source.running.any(), advance, first)


def _next_customers(
    experiment: Experiment, source: _Source, key: Array, end: DoubleWord, steps: int
) -> tuple[_Source, Customers]:
    """`steps` draws on each lane, with a row of slots for each."""
    form, lanes = experiment.form, len(source.running)

    def draw(source: _Source, draws: Draws) -> tuple[_Source, tuple]:
        process, accepted, stream = after_draw(form, source.process, draws)
        running = source.running & process.time.is_below(end)
        kept = jax.tree.map(lambda new, old: jnp.where(running, new, old), process, source.process)
        return _Source(kept, running), (running & accepted, process.time, stream)

    arrival_key, stay_key, patience_key = split(key, 3)
    source, slots = scan(draw, source, random_draws(form, arrival_key, steps, lanes))
    present, time, streams = jax.tree.map(jnp.transpose, slots)

    def lengths(law: Service | tuple[Service, ...], key: Array) -> Array:
        return draw_stays(law, key, *jax.tree.map(jnp.ravel, (time, streams))).reshape(lanes, steps)

    patience = None if experiment.patience is None else lengths(experiment.patience, patience_key)
    return source, Customers(present, time, lengths(experiment.service, stay_key), patience)


def _serve_lanes(servers: Servers, systems: System, customers: Customers) -> tuple[System, Visits]:
    """`serve` for each lane: in turn on a CPU, and side by side on an accelerator."""
    if not tuning().scalar_loops:
        return jax.vmap(serve, in_axes=(None, 0, 0))(servers, systems, customers)

    def in_turn(servers: Servers, rows: tuple[System, Customers]) -> tuple[System, Visits]:
        return map_rows(lambda row: serve(servers, *row), rows)

    return as_one_call(in_turn, servers, (systems, customers))
