"""The mean time that arrivals and occupants spend in the system: the parts of `traffic.py`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from hawkes_jax._utils.validation import with_fields
from hawkes_jax.exact.characteristic_ode import Argument, log_transform
from hawkes_jax.exact.occupancy_probabilities import InSystem, OccupancyProbabilities
from hawkes_jax.exact.stability import never_stops, starting_state
from hawkes_jax.models.occupants import occupants_by_phase, staying_weights, still_present
from hawkes_jax.models.queue import Queue, phases_of, state_space_of
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.periodic import PeriodicService, bin_at, stacked_laws
from hawkes_jax.models.service.phases import phase_drift, remaining_means
from hawkes_jax.models.service.survival import cell_ages
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.expm import MetzlerMatrix, expm_metzler
from hawkes_jax.numerics.linalg import matvec
from hawkes_jax.numerics.loops import map_rows
from hawkes_jax.numerics.power_series import Series
from hawkes_jax.numerics.radau import POINTS


def unit_poisson(form: StateSpace) -> StateSpace:
    """Poisson arrivals of rate one, whose mean number present integrates a probability."""
    return StateSpace(jnp.ones(1), jnp.zeros((1, 1, 1)), form.decays[:1])


def _total_arrivals(form: StateSpace) -> Array:
    """The mean number of all arrivals, for a stable form whose baseline is zero."""
    return jnp.sum(form.with_descendants(matvec(starting_state(form).T, 1 / form.decays)))


def time_spent(drift: MetzlerMatrix, counted: slice, t: Array) -> Array:
    """For a unit of each entry of the state at time 0, the integral of the counted entries."""
    size = len(drift.leak)
    extended = MetzlerMatrix(
        jnp.pad(drift.matrix, (0, 1)).at[size, :size].set(jnp.zeros(size).at[counted].set(1)),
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
) -> Array:
    """The mean number in the first compartment, by the characteristic ODE."""
    zero = jnp.zeros(1)
    argument = Argument(zero, zero, jnp.eye(occupancy.compartments, 1), Series.up_to([(0,)]))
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
    bins = bin_at(service, begun)

    def of_one(member: tuple[Array, Service]) -> Array:
        return function(with_fields(queue, service=member[1]), bins == member[0])

    each = [map_rows(of_one, group) for group in stacked_laws(service)]
    return jnp.sum(jnp.concatenate(each), axis=0)


class _WholeStay(OccupancyProbabilities):
    """One compartment that holds an arrival's mean stay at every age."""

    system: InSystem

    @property
    def compartments(self) -> int:
        return 1

    def on_cell(self, t0: Array, t1: Array) -> Array:
        return jnp.full((len(POINTS), 1), self.system.mean_stay())


def total_stay(form: StateSpace, queue: Queue) -> Array:
    """The mean time that all arrivals spend together, for a stable form whose immigrants stop."""
    if not isinstance(queue.service, PeriodicService):
        return _total_arrivals(form.in_the_long_run()) * queue.service.mean
    last_change = jnp.max(form.rate_edges, initial=0) if form.clock is None else form.period
    late = jnp.where(
        never_stops(form) | ~form.is_stable, 0, last_change + 30 * form.relaxation_time
    )
    return mean_by_ode(form, _WholeStay(InSystem(queue)), lax.stop_gradient(late)[None])[0]


def occupant_time(queue: Queue, times: Array, *, for_ever: bool) -> Array:
    """The time that those present at time 0 spend in the system."""
    if isinstance(queue.service, PeriodicService) and (ages := queue.initial_ages) is not None:
        chances = queue.initial_chances
        assert chances is not None

        def of_one_law(plain: Queue, is_own: Array) -> Array:
            own = with_fields(plain, initial_ages=ages * is_own, initial_chances=chances * is_own)
            return occupant_time(own, times, for_ever=for_ever)

        return sum_over_laws(queue, -ages, of_one_law)
    service, occupants = phases_of(queue), occupants_by_phase(queue)
    if service is not None and occupants is not None:
        spent = remaining_means(service)
        if not for_ever:
            spent = jax.vmap(lambda t: time_spent(phase_drift(service), slice(None), t))(times)
        return matvec(spent, matvec(occupants.chances.T, occupants.counts))
    if (ages := queue.initial_ages) is None:
        return jnp.zeros_like(times)
    system, (chances, log_survival) = InSystem(queue), staying_weights(queue)
    spans = jnp.full_like(times, jnp.inf) if for_ever else times
    if (left := jax.vmap(lambda t: system.survival.integral(ages, t))(spans)) is not None:
        return matvec(left, chances * jnp.exp(-log_survival))
    poisson = unit_poisson(state_space_of(queue))
    return mean_by_ode(poisson, _RemainingOccupants(system), times, steady=for_ever)
