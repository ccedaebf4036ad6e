"""The web-traffic results: time spent in the system, and what one more arrival is worth."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import FINITE, Numbers
from hawkes_jax.exact.characteristic_ode import Argument, log_transform
from hawkes_jax.exact.closed_form import BASELINE, COUNT, INTENSITY, PHASES, state_drift
from hawkes_jax.exact.moments import is_markov, overflow_as_inf
from hawkes_jax.exact.occupancy_probabilities import InSystem, OccupancyProbabilities
from hawkes_jax.exact.quantities import require
from hawkes_jax.exact.results import ClickImpact
from hawkes_jax.exact.times import (
    Settled,
    Times,
    at_times,
    checked_times,
    over_times,
    prepared_with,
)
from hawkes_jax.models.hawkes import Hawkes, in_the_long_run, starting_intensity
from hawkes_jax.models.occupants import occupants_by_phase, staying_weights, still_present
from hawkes_jax.models.queue import Model, Queue, arrivals_of, phases_of
from hawkes_jax.models.service.phases import phase_drift
from hawkes_jax.models.service.survival import cell_ages
from hawkes_jax.numerics.expm import MetzlerMatrix, expm_metzler
from hawkes_jax.numerics.linalg import matvec
from hawkes_jax.numerics.power_series import Series


def dwell_time(queue: Queue, t: Lengths | Settled) -> Float[Array, "..."]:
    """The mean time that everybody together spends in the system up to `t`, σ(t).

    It is the integral of `queue_mean`. At `math.inf` it is infinite unless the baseline is zero;
    its long-run slope is `steady_state(queue).queue_mean`.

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

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 0.5, 1.0), hj.Exponential(rate=4.0))
        >>> impact = hj.click_impact(queue, math.inf)
        >>> float(impact.arrivals), float(impact.revenue)
        (2.0, 0.5)
    """
    (model, t), rate = prepared_with(model, t), FINITE.check("revenue_rate", revenue_rate)
    offspring = _offspring(arrivals_of(model))
    return _click_impact(model, checked_times(offspring, t), rate)


def _offspring(arrivals: Hawkes) -> Hawkes:
    """The arrivals that one arrival at time 0 sets off."""
    return Hawkes(0.0, arrivals.jump, arrivals.decay, arrivals.jump)


def _time_spent(drift: MetzlerMatrix, counted: slice, t: Array) -> Array:
    """For a unit of each entry of the state at time 0, the integral of the counted entries."""
    size = len(drift.leak)
    extended = MetzlerMatrix(
        jnp.pad(drift.matrix, (0, 1)).at[size, :size].set(jnp.zeros(size).at[counted].set(1)),
        jnp.pad(drift.same_block, (0, 1)).at[size, size].set(True),
        jnp.pad(drift.leak, (0, 1)),
    )
    return expm_metzler(extended, t).matrix[size, :size]


def _mean_by_ages(
    arrivals: Hawkes,
    presence: OccupancyProbabilities,
    times: Array,
    *,
    settled: bool = False,
    accumulate: bool = False,
) -> Array:
    """The mean number in the first place of a presence."""
    zero = jnp.zeros(1)
    argument = Argument(zero, zero, jnp.eye(presence.places, 1), Series.up_to([(0,)]))
    found = log_transform(
        arrivals, presence, argument, times, settled=settled, accumulate=accumulate
    )
    return found.values[:, 0]


class _Lingering(OccupancyProbabilities):
    """Two places: the mean number of `initial_ages` still there, and the survival function."""

    system: InSystem

    @property
    def places(self) -> int:
        return 2

    def on_cell(self, young: Array, old: Array) -> Array:
        there = jax.vmap(lambda t: still_present(self.system.queue, t))(cell_ages(young, old))
        return jnp.hstack([jnp.sum(there, axis=1, keepdims=True), self.system.on_cell(young, old)])

    def mean(self) -> Array:
        return self.system.mean()

    def reach(self) -> Array:
        return 2 * self.system.reach()

    def beyond(self, covered: Array) -> Array:
        chances, lasted = staying_weights(self.system.queue)
        weight = jnp.sum(chances * jnp.exp(-jnp.maximum(lasted, -80)))
        return self.system.beyond(covered[1:]) * jnp.array([weight, 1])


def _occupant_time(queue: Queue, times: Array, *, for_ever: bool) -> Array:
    """The time that those present at time 0 spend in the system."""
    service, occupants = phases_of(queue), occupants_by_phase(queue)
    if service is not None and occupants is not None:
        spent = service._remaining_means()
        if not for_ever:
            spent = jax.vmap(lambda t: _time_spent(phase_drift(service), slice(None), t))(times)
        return matvec(spent, matvec(occupants.chances.T, occupants.counts))
    if (ages := queue.initial_ages) is None:
        return jnp.zeros_like(times)
    system, (chances, lasted) = InSystem(queue), staying_weights(queue)
    spans = jnp.full_like(times, jnp.inf) if for_ever else times
    if (left := jax.vmap(lambda t: system.curve.time_left(ages, t))(spans)) is not None:
        return matvec(left, chances * jnp.exp(-lasted))
    # The integral of a curve is the mean that Poisson arrivals of rate one give it.
    poisson = Hawkes(1.0, 0.0, queue.arrivals.decay)
    return _mean_by_ages(poisson, _Lingering(system), times, settled=for_ever)


@within_memory("Ask for fewer t at once, or use batch_map.")
@jax.jit
@portable
def _dwell_time(queue: Queue, t: Times) -> Array:
    arrivals = queue.arrivals

    def closed_form(time: Array) -> Array:
        spent = _time_spent(state_drift(queue), PHASES, time)
        total = (
            arrivals.baseline * spent[BASELINE] + starting_intensity(arrivals) * spent[INTENSITY]
        )
        return overflow_as_inf(queue, total)

    def at(times: Array) -> Array:
        theirs = _occupant_time(queue, times, for_ever=isinstance(t, Settled))
        if isinstance(t, Settled):
            brought = starting_intensity(in_the_long_run(arrivals)) / (
                arrivals.decay - arrivals.jump
            )
            total = jnp.full_like(times, brought * queue.service.mean) + theirs
            return jnp.where(arrivals.mean_intensity * queue.service.mean > 0, jnp.inf, total)
        if is_markov(queue):
            return theirs + jax.vmap(closed_form)(times)
        return theirs + _mean_by_ages(arrivals, InSystem(queue), times, accumulate=True)

    return over_times(at, queue, t)


@within_memory("Ask for fewer t at once, or use batch_map.")
@jax.jit
@portable
def _click_impact(model: Model, t: Times, rate: Array) -> ClickImpact:
    jump, decay = arrivals_of(model).jump, arrivals_of(model).decay
    offspring, service = _offspring(arrivals_of(model)), phases_of(model)

    def count(time: Array) -> Array:
        if isinstance(t, Settled):
            return decay / (decay - jump)
        flow = expm_metzler(state_drift(offspring), time).matrix
        return 1 + overflow_as_inf(offspring, jump * flow[COUNT, INTENSITY])

    def stays(queue: Queue, times: Array) -> Array:
        if isinstance(t, Settled):
            return queue.service.mean * jax.vmap(count)(times)
        if service is None:
            # The click's own time is the mean queue under Poisson arrivals of rate one.
            system = InSystem(queue)
            own = _mean_by_ages(Hawkes(1.0, 0.0, decay), system, times)
            return own + _mean_by_ages(offspring, system, times, accumulate=True)
        drift = state_drift(queue)
        spent = jax.vmap(lambda time: _time_spent(drift, PHASES, time))(times)
        total = matvec(spent[:, PHASES], service.initial) + jump * spent[:, INTENSITY]
        return overflow_as_inf(offspring, total)

    revenue = None
    if isinstance(model, Queue):
        revenue = rate * over_times(lambda times: stays(model, times), model, t)
    return ClickImpact(at_times(count, model, t), nan_unless(FINITE.holds(rate), revenue))
