"""First come, first served: each arrival's wait, from those who came before it.

This is the recursion of Kiefer and Wolfowitz ("On the theory of queues with many servers", 1955),
with the ends of service in a priority queue. With c(t) servers, arrival i at time aᵢ is offered

    sᵢ = min {t ≥ max(aᵢ, sᵢ₋₁) : fewer than c(t) earlier services end after t}.

It is blocked if sᵢ > aᵢ and the waiting room is full, leaves if sᵢ − aᵢ exceeds its patience, and
is served otherwise. Nobody who comes later changes that, so the wait is known on arrival. A second
queue holds the times at which those in a limited room leave it.

A service that ends at t frees its server for a start at t. Times that differ by rounding alone
count as equal wherever an outcome depends on it, so that a log's unit does not decide its ties.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hawkes_jax.models.multi_server import Performance
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.loops import scan, while_loop
from hawkes_jax.numerics.priority_queue import PriorityQueue, empty_queue, insert, pop
from hawkes_jax.simulation.servers import Servers, Shift, nth_shift, shift_towards

# One who is "unserved" waits for ever, since the schedule has ended with no servers.
OUTCOMES = ("served", "abandoned", "blocked", "unserved")
SERVED, ABANDONED, BLOCKED, UNSERVED = range(4)
# Times this close, relative to their size, are tied.
TIE = 2.0**-48


class Customers(NamedTuple):
    """Slots in the order of time. One that is not `present` is skipped."""

    present: Bool[Array, "*slots"]
    time: DoubleWord
    stay: Float[Array, "*slots"]
    patience: Float[Array, "*slots"] | None


class Visits(NamedTuple):
    """Each slot's time in line, and its position in `OUTCOMES`."""

    wait: Float[Array, "*slots"]
    outcome: Int[Array, "*slots"]


class System(NamedTuple):
    """What earlier arrivals leave behind. Times that have passed are kept until replaced.

    Attributes:
        offered: The start that the last arrival was offered.
        shift: The step of the schedule at that time, if there is a schedule.
        in_service: The ends of service.
        in_line: When each leaves the waiting room, if that is limited.
    """

    offered: DoubleWord
    shift: Shift | None
    in_service: PriorityQueue
    in_line: PriorityQueue | None


def empty_system(servers: Servers, most_served: int, most_waiting: int) -> System:
    """The system at time 0, with room for this many in service and in line."""
    shift = None if servers.schedule is None else nth_shift(servers.schedule, jnp.zeros((), int))
    in_line = None if servers.waiting_room is None else empty_queue(most_waiting)
    return System(DoubleWord.zeros(()), shift, empty_queue(most_served), in_line)


def serve(servers: Servers, system: System, customers: Customers) -> tuple[System, Visits]:
    """Put one row of customers through the system."""
    return scan(lambda system, customer: _admit(servers, system, customer), system, customers)


def _admit(servers: Servers, system: System, customer: Customers) -> tuple[System, Visits]:
    present, time, stay, patience = customer
    earliest = time.where(present & system.offered.is_below(time), system.offered)
    start, shift, in_service, in_line = _offer(servers, system._replace(offered=earliest), present)
    wait, tie = start.minus(time), TIE * time.high
    delayed, leaves = ~(wait <= tie), start
    outcome = jnp.where(wait == jnp.inf, UNSERVED, SERVED)
    if patience is not None:
        gives_up = wait > patience + tie
        outcome, wait = jnp.where(gives_up, ABANDONED, outcome), jnp.where(gives_up, patience, wait)
        leaves = time.plus(patience).where(gives_up, leaves)
    if in_line is not None and servers.waiting_room is not None:
        has_left = in_line.least.minus(time) <= tie
        blocked = delayed & (in_line.size >= servers.waiting_room) & ~has_left
        outcome, delayed = jnp.where(blocked, BLOCKED, outcome), delayed & ~blocked
        in_line = insert(in_line, leaves, has_left, present & delayed)
    has_ended = ~start.is_below(in_service.least)
    in_service = insert(in_service, start.plus(stay), has_ended, present & (outcome == SERVED))
    visit = Visits(jnp.where(delayed, wait, 0), outcome.astype(jnp.int8))
    return System(start, shift, in_service, in_line), visit


def _offer(servers: Servers, system: System, present: Array) -> System:
    """Move `offered` on to the first time at which a server is free, which may be `inf`."""
    if (schedule := servers.schedule) is None:
        now, _, ends, _ = system
        all_busy = present & (ends.size >= servers.most) & now.is_below(ends.least)
        return system._replace(offered=ends.least.where(all_busy, now))

    def in_shift(now: DoubleWord, shift: Shift) -> tuple[DoubleWord, Shift]:
        shift = while_loop(
            lambda shift: (now.high < jnp.inf) & (now.minus(shift.end) >= 0),
            lambda shift: shift_towards(schedule, shift, now),
            shift,
        )
        return shift.end.where(jnp.isnan(shift.end.high), now), shift

    def none_is_free(system: System) -> Array:
        now, shift, ends, _ = system
        assert shift is not None
        busy = ends.size - ~now.is_below(ends.least)
        return present & (now.high < jnp.inf) & (busy >= shift.servers)

    def advance(system: System) -> System:
        """Drop a service that has ended, or else go to the next end of a service or a step."""
        now, shift, ends, _ = system
        assert shift is not None
        has_ended = ~now.is_below(ends.least)
        step_is_next = shift.end.is_below(ends.least) & (ends.size < servers.most)
        now = now.where(has_ended, shift.end.where(step_is_next, ends.least))
        return System(*in_shift(now, shift), pop(ends, has_ended), None)

    assert system.shift is not None
    start = System(*in_shift(system.offered, system.shift), system.in_service, None)
    return while_loop(none_is_free, advance, start)._replace(in_line=system.in_line)


class Totals(NamedTuple):
    """Sums over the arrivals in a window, and then integrals over it of the numbers present."""

    arrivals: Array
    delayed: Array
    in_time: Array
    abandoned: Array
    blocked: Array
    wait: Array
    in_service: Array
    in_line: Array


def totals_of(
    customers: Customers, visits: Visits, start: DoubleWord, end: DoubleWord, within: Array
) -> Totals:
    """The totals of each row of slots, in a window after which none arrives."""
    (present, time, stay, _), (wait, outcome) = customers, visits
    counted, served = present & ~time.is_below(start), outcome == SERVED
    # The window, as seen from each arrival.
    opens, closes = jnp.maximum(start.minus(time), 0), end.minus(time)
    begins = jnp.clip(wait, opens, closes)

    def term(where: Array, values: Array | float = 1.0) -> Array:
        return jnp.where(where, values, 0).astype(wait.dtype)

    terms = Totals(
        arrivals=term(counted),
        delayed=term(counted & ((wait > 0) | ~served)),
        in_time=term(counted & served & (wait <= within + TIE * time.high)),
        abandoned=term(counted & (outcome == ABANDONED)),
        blocked=term(counted & (outcome == BLOCKED)),
        wait=term(counted, wait),
        in_service=term(present & served, jnp.clip(wait + stay, opens, closes) - begins),
        in_line=term(present, begins - opens),
    )
    # One sum compiles sooner than eight.
    return Totals(*jnp.sum(jnp.stack(terms), axis=-1))


def as_ratios(totals: Totals, length: Array, server_time: Array) -> tuple[Performance, Performance]:
    """The numerator and the denominator of each measure, in a window of this length."""
    arrivals, delayed, in_time, abandoned, blocked, wait, in_service, in_line = totals
    return (
        Performance(
            delayed, in_time, abandoned, blocked, wait, in_service, in_service + in_line, in_line
        ),
        Performance(arrivals, arrivals, arrivals, arrivals, arrivals, server_time, length, length),
    )
