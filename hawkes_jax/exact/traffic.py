"""The time spent in the system, and what one more arrival is worth.

They are the web-traffic results of Section 4.1 in Daw and Pender ("Queues Driven by Hawkes
Processes", 2018). Both are integrals of a mean over time: one more row of the matrix exponential
for a Markov model, and otherwise the linear term of the characteristic ODE.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import FINITE, Numbers
from hawkes_jax.exact.characteristic_ode import Argument, log_transform
from hawkes_jax.exact.closed_form import LinearSystem
from hawkes_jax.exact.moments import is_markov
from hawkes_jax.exact.occupancy_probabilities import InSystem, OccupancyProbabilities
from hawkes_jax.exact.quantities import COUNT, require
from hawkes_jax.exact.stability import never_stops, overflow_as_inf, starting_state
from hawkes_jax.exact.times import (
    Settled,
    Times,
    at_times,
    checked_times,
    over_times,
    prepared_with,
)
from hawkes_jax.models.occupants import occupants_by_phase, staying_weights, still_present
from hawkes_jax.models.queue import Model, Queue, phases_of, state_space_of
from hawkes_jax.models.service.phases import phase_drift, remaining_means
from hawkes_jax.models.service.survival import cell_ages
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.expm import MetzlerMatrix, expm_metzler
from hawkes_jax.numerics.linalg import matvec
from hawkes_jax.numerics.power_series import Series


class ClickImpact(eqx.Module):
    """What one extra arrival at time 0 adds, on average.

    Attributes:
        arrivals: The extra arrivals, the first one included.
        revenue: Their time in the system times the revenue rate, or `None` for a `Hawkes`.
    """

    arrivals: Float[Array, "*t"]
    revenue: Float[Array, "*t"] | None


def dwell_time(queue: Queue, t: Lengths | Settled) -> Float[Array, "..."]:
    """The mean time that everybody together spends in the system up to `t`, σ(t).

    It is the integral of `queue_mean`. At `math.inf` it is infinite unless the baseline is zero;
    its long-run slope is `steady_state(queue).queue_mean`.

    Args:
        queue: A `Queue`.
        t: Times of any shape. A scalar `math.inf` is the long run.

    Returns:
        An array in the shape of `t`.

    Raises:
        ValueError: If an argument is not valid, or if `t` asks for a limit that does not exist.

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 0.5, 1.0), hj.Exponential(rate=2.0))
        >>> print(hj.dwell_time(queue, 10.0).round(3))
        8.509
    """
    queue, t = prepared_with(queue, t, "queue")
    require(queue, "queue", "dwell_time")
    return _dwell_time(queue, checked_times(queue, t))


def click_impact(model: Model, t: Lengths | Settled, *, revenue_rate: Numbers = 1.0) -> ClickImpact:
    """What one extra arrival at time 0 adds by time `t`, itself and all that it sets off.

    Neither the baseline nor the state at time 0 matters.

    Args:
        model: A `Hawkes` or a `Queue`.
        t: Times of any shape, which the results have. A scalar `math.inf` is the long run.
        revenue_rate: What one arrival earns for each unit of time in the system, m.

    Returns:
        The extra `arrivals` and `revenue`, each in the shape of `t`.

    Raises:
        ValueError: If an argument is not valid, or if `t` asks for a limit that does not exist.

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 0.5, 1.0), hj.Exponential(rate=4.0))
        >>> impact = hj.click_impact(queue, math.inf)
        >>> float(impact.arrivals), float(impact.revenue)
        (2.0, 0.5)
    """
    (model, t), rate = prepared_with(model, t), FINITE.check("revenue_rate", revenue_rate)
    return _click_impact(model, checked_times(model, t, any_baseline=True), rate)


def _unit_poisson(form: StateSpace) -> StateSpace:
    """Poisson arrivals of rate one, whose mean number present integrates a probability."""
    return StateSpace(jnp.ones(1), jnp.zeros((1, 1, 1)), form.decays[:1])


def _total_arrivals(form: StateSpace) -> Array:
    """The mean number of all arrivals, for a stable form whose baseline is zero."""
    return jnp.sum(form.with_descendants(matvec(starting_state(form).T, 1 / form.decays)))


def _time_spent(drift: MetzlerMatrix, counted: slice, t: Array) -> Array:
    """For a unit of each entry of the state at time 0, the integral of the counted entries."""
    size = len(drift.leak)
    extended = MetzlerMatrix(
        jnp.pad(drift.matrix, (0, 1)).at[size, :size].set(jnp.zeros(size).at[counted].set(1)),
        jnp.pad(drift.same_block, (0, 1)).at[size, size].set(True),
        jnp.pad(drift.leak, (0, 1)),
    )
    return expm_metzler(extended, t).matrix[size, :size]


def _mean_by_ode(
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


def _occupant_time(queue: Queue, times: Array, *, for_ever: bool) -> Array:
    """The time that those present at time 0 spend in the system."""
    service, occupants = phases_of(queue), occupants_by_phase(queue)
    if service is not None and occupants is not None:
        spent = remaining_means(service)
        if not for_ever:
            spent = jax.vmap(lambda t: _time_spent(phase_drift(service), slice(None), t))(times)
        return matvec(spent, matvec(occupants.chances.T, occupants.counts))
    if (ages := queue.initial_ages) is None:
        return jnp.zeros_like(times)
    system, (chances, log_survival) = InSystem(queue), staying_weights(queue)
    spans = jnp.full_like(times, jnp.inf) if for_ever else times
    if (left := jax.vmap(lambda t: system.survival.integral(ages, t))(spans)) is not None:
        return matvec(left, chances * jnp.exp(-log_survival))
    poisson = _unit_poisson(state_space_of(queue))
    return _mean_by_ode(poisson, _RemainingOccupants(system), times, steady=for_ever)


@within_memory("Ask for fewer t at once, or use batch_map.")
@jax.jit
@portable
def _dwell_time(queue: Queue, t: Times) -> Array:
    form = state_space_of(queue)

    def by_expm(time: Array) -> Array:
        system = LinearSystem(form, phases_of(queue))
        spent = _time_spent(system.drift, system.phases, time)[: system.state.stop]
        return overflow_as_inf(form, matvec(spent, system.sources(system.initial_state)))

    def at(times: Array) -> Array:
        of_occupants = _occupant_time(queue, times, for_ever=isinstance(t, Settled))
        if isinstance(t, Settled):
            stay = queue.service.mean
            total = jnp.full_like(times, _total_arrivals(form.in_the_long_run()) * stay)
            return jnp.where(never_stops(form) & (stay > 0), jnp.inf, total + of_occupants)
        if is_markov(queue, form):
            return of_occupants + jax.vmap(by_expm)(times)
        return of_occupants + _mean_by_ode(form, InSystem(queue), times, accumulate=True)

    return over_times(at, queue, t)


@within_memory("Ask for fewer t at once, or use batch_map.")
@jax.jit
@portable
def _click_impact(model: Model, t: Times, rate: Array) -> ClickImpact:
    form, service = state_space_of(model), phases_of(model)
    if form.streams > 1:
        raise ValueError(
            f"The model has {form.streams} streams, and the impact of an arrival depends on which "
            "it is in. Pass a model of one stream."
        )
    # The arrivals that one arrival at time 0 sets off. Their means read only the mean mark.
    jumps = form.mean_jumps
    offspring = StateSpace(jnp.zeros(1), jumps, form.decays, jumps[..., 0], clock=form.clock)

    def count(time: Array) -> Array:
        if isinstance(t, Settled):
            return form.with_descendants(jnp.ones(1))[0]
        system = LinearSystem(offspring)
        response = system.response(expm_metzler(system.drift, time).matrix)[COUNT]
        return 1 + overflow_as_inf(offspring, matvec(response, system.initial_state))

    def stays(queue: Queue, times: Array) -> Array:
        if isinstance(t, Settled):
            return queue.service.mean * jax.vmap(count)(times)
        if service is None:
            in_system = InSystem(queue)
            own = _mean_by_ode(_unit_poisson(form), in_system, times)
            return own + _mean_by_ode(offspring, in_system, times, accumulate=True)
        system = LinearSystem(offspring, service)
        spent = jax.vmap(lambda time: _time_spent(system.drift, system.phases, time))(times)
        total = matvec(spent[:, system.phases], service.initial)
        total += matvec(spent[:, system.state], system.initial_state)
        return overflow_as_inf(offspring, total)

    revenue = None
    if isinstance(model, Queue):
        revenue = rate * over_times(lambda times: stays(model, times), model, t)
    return ClickImpact(at_times(count, model, t), nan_unless(FINITE.holds(rate), revenue))
