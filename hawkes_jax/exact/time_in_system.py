"""The mean time that arrivals and occupants spend in the system: the parts of `traffic.py`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.validation import constant, with_fields
from hawkes_jax.exact.characteristic_ode import Argument, log_transform
from hawkes_jax.exact.occupancy_probabilities import InSystem, OccupancyProbabilities
from hawkes_jax.exact.stability import never_stops, starting_state, staying_streams
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.occupants import (
    occupant_streams,
    occupants_by_stream_and_phase,
    staying_weights,
    still_present,
)
from hawkes_jax.models.parameters import stacked
from hawkes_jax.models.queue import Queue, state_space_of
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.periodic import PeriodicService, bin_at
from hawkes_jax.models.service.phases import remaining_means
from hawkes_jax.models.service.survival import cell_ages
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.stream_phases import of_each_law, over_phases, stream_phases
from hawkes_jax.models.streams import Chosen, laws_in
from hawkes_jax.numerics.expm import MetzlerMatrix, expm_metzler
from hawkes_jax.numerics.linalg import matvec
from hawkes_jax.numerics.loops import map_rows
from hawkes_jax.numerics.power_series import Series
from hawkes_jax.numerics.radau import POINTS


def unit_poisson(form: StateSpace) -> StateSpace:
    """Poisson arrivals of rate one, whose mean number present integrates a probability."""
    return StateSpace(jnp.ones(1), jnp.zeros((1, 1, 1)), form.decays[:1])


def _total_arrivals(form: StateSpace) -> Float[Array, " streams"]:
    """The mean number of all arrivals in each stream whose arrivals stop, for a stable form."""
    return form.with_descendants(matvec(starting_state(form).T, 1 / form.decays))


def mean_stays(queue: Queue) -> Float[Array, " laws"]:
    """The mean of the shared law, or of each stream's."""
    return of_each_law(queue, lambda law: law.mean)


def time_spent(drift: MetzlerMatrix, counted: Float[Array, " n"], t: Array) -> Array:
    """For a unit of each entry of the state at time 0, the integral of those `counted` by 1."""
    size = len(drift.leak)
    extended = MetzlerMatrix(
        jnp.pad(drift.matrix, (0, 1)).at[size, :size].set(counted),
        jnp.pad(drift.same_block, (0, 1)).at[size, size].set(True),
        jnp.pad(drift.leak, (0, 1)),
    )
    return expm_metzler(extended, t).matrix[size, :size]


def mean_by_ode(
    form: StateSpace,
    occupancy: OccupancyProbabilities,
    times: Array,
    *,
    steady: bool = False,
    accumulate: bool = False,
    chosen: Chosen = None,
) -> Array:
    """The mean number in the first compartment of the chosen streams, by the characteristic ODE."""
    zero, is_first = jnp.zeros(1), constant(1.0 * (occupancy.totals == 0))
    argument = Argument(zero, zero, is_first[:, None], Series.up_to([(0,)]))
    argument = argument.of_streams(chosen, occupancy.streams)
    transform = log_transform(
        form, occupancy, argument, times, steady=steady, accumulate=accumulate
    )
    return transform.values[:, 0]


class _RemainingOccupants(OccupancyProbabilities):
    """Two compartments: the mean number of `initial_ages` still there, and the survival."""

    system: InSystem

    @property
    def compartments(self) -> int:
        return 2

    def on_cell(self, t0: Array, t1: Array) -> Array:
        there = jax.vmap(lambda t: still_present(self.system.queue, t))(cell_ages(t0, t1))
        return jnp.hstack([jnp.sum(there, axis=1, keepdims=True), self.system.on_cell(t0, t1)])

    def mean_stay(self) -> Array:
        return self.system.mean_stay()

    def truncation_age(self) -> Array:
        return 2 * self.system.truncation_age()

    def tail_integral(self, integral: Array) -> Array:
        chances, log_survival = staying_weights(self.system.queue)
        weight = jnp.sum(chances * jnp.exp(-jnp.maximum(log_survival, -80)))
        return self.system.tail_integral(integral[1:]) * jnp.array([weight, 1])


def sum_over_laws(queue: Queue, begun: Array, function: Callable[[Queue, Array], Array]) -> Array:
    """Σ over bins of `function`, given the queue with that law and which stays `begun` then."""
    service = queue.service
    if not isinstance(service, PeriodicService):
        return function(queue, jnp.ones(begun.shape, bool))
    return _sum_over(queue, service.laws, bin_at(service, begun), function)


def _sum_over(
    queue: Queue,
    laws: tuple[Service, ...],
    positions: Array,
    function: Callable[[Queue, Array], Array],
) -> Array:
    def of_one(member: tuple[Array, Service]) -> Array:
        return function(with_fields(queue, service=member[1]), positions == member[0])

    each = [map_rows(of_one, group) for group in stacked(laws)]
    return jnp.sum(jnp.concatenate(each), axis=0)


def sum_over_streams(
    queue: Queue, streams: Array, function: Callable[[Queue, Array], Array]
) -> Array:
    """Σ over laws of `function`, given a one-stream queue with it and which `streams` have it."""
    form = state_space_of(queue)
    if form.streams > 1:
        poisson = Hawkes(1.0, 0.0, form.decays[0])
        queue = with_fields(queue, arrivals=poisson, initial_phases=None, initial_streams=None)
    if not isinstance(queue.service, tuple):
        return function(queue, jnp.ones(streams.shape, bool))
    return _sum_over(queue, queue.service, streams, function)


class _WholeStay(OccupancyProbabilities):
    """A compartment for each stream that holds an arrival's mean stay at every age."""

    system: InSystem

    @property
    def compartments(self) -> int:
        return self.system.compartments

    @property
    def streams(self) -> np.ndarray | None:
        return self.system.streams

    @property
    def totals(self) -> np.ndarray:
        return self.system.totals

    def on_cell(self, t0: Array, t1: Array) -> Array:
        return jnp.broadcast_to(self.system.law.mean, (len(POINTS), self.compartments))


def has_periodic_law(queue: Queue) -> bool:
    """Whether the stays of some stream depend on when they began."""
    return any(isinstance(law, PeriodicService) for law in laws_in(queue.service))


def total_stay(form: StateSpace, queue: Queue, chosen: Chosen = None) -> Array:
    """The mean time that all arrivals spend together, for stable streams whose arrivals stop."""
    staying = staying_streams(queue, chosen)
    if not has_periodic_law(queue):
        each = _total_arrivals(form.in_the_long_run()) * mean_stays(queue)
        return jnp.sum(each if chosen is None else chosen * each)
    last_change = jnp.max(form.rate_edges, initial=0) if form.clock is None else form.period
    late = jnp.where(
        never_stops(form, staying) | ~form.is_stable, 0, last_change + 30 * form.relaxation_time
    )
    times = lax.stop_gradient(late)[None]
    return mean_by_ode(form, _WholeStay(InSystem(queue)), times, chosen=chosen)[0]


def occupant_time(queue: Queue, times: Array, chosen: Chosen = None, *, for_ever: bool) -> Array:
    """The time that those present at time 0 in the chosen streams spend in the system."""
    occupants = occupants_by_stream_and_phase(queue)
    if occupants is not None and (phases := stream_phases(queue)) is not None:
        counted = jnp.ones(len(phases.streams)) if chosen is None else chosen[phases.streams]
        spent = counted * over_phases(queue, remaining_means)
        if not for_ever:
            spent = jax.vmap(lambda t: time_spent(phases.drift, counted, t))(times)
        return matvec(spent, matvec(occupants.chances.T, occupants.counts))
    if (ages := queue.initial_ages) is None or (given := queue.initial_chances) is None:
        return jnp.zeros_like(times)
    streams = occupant_streams(queue)
    given = given if chosen is None else given * chosen[streams]

    def of_one_law(plain: Queue, is_own: Array) -> Array:
        own = with_fields(plain, initial_ages=ages * is_own, initial_chances=given * is_own)
        return occupant_time(own, times, for_ever=for_ever)

    if state_space_of(queue).streams > 1:
        return sum_over_streams(queue, streams, of_one_law)
    if isinstance(queue.service, PeriodicService):
        return sum_over_laws(queue, -ages, of_one_law)
    system, (chances, log_survival) = InSystem(queue), staying_weights(queue)
    spans = jnp.full_like(times, jnp.inf) if for_ever else times
    if (left := jax.vmap(lambda t: system.survival.integral(ages, t))(spans)) is not None:
        return matvec(left, chances * jnp.exp(-log_survival))
    poisson = unit_poisson(state_space_of(queue))
    return mean_by_ode(poisson, _RemainingOccupants(system), times, steady=for_ever)
