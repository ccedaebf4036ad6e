"""The web-traffic results: time spent in the system, and what one more arrival is worth."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax.exact.characteristic import Argument, log_transform
from hawkes_jax.exact.closed_form import BASELINE, COUNT, INTENSITY, PHASES, state_drift
from hawkes_jax.exact.moments import is_markov, overflow_as_inf
from hawkes_jax.exact.presence import InSystem
from hawkes_jax.exact.quantities import require
from hawkes_jax.exact.results import ClickImpact
from hawkes_jax.exact.times import at_times, checked_times, over_times
from hawkes_jax.models.hawkes import Hawkes, starting_intensity
from hawkes_jax.models.phases import phase_drift
from hawkes_jax.models.queue import Model, Queue, arrivals_of, phases_of, prepared
from hawkes_jax.numerics.arguments import FINITE, Numbers, nan_unless
from hawkes_jax.numerics.linalg import matvec
from hawkes_jax.numerics.propagator import Drift, propagate
from hawkes_jax.numerics.series import Series


def dwell_time(queue: Queue, t: Numbers) -> Float[Array, "..."]:
    """The mean time that everybody together spends in the system up to `t`, σ(t).

    It is the integral of `queue_mean`. At `math.inf` it is infinite unless the baseline is zero;
    its long-run slope is `steady_state(queue).queue_mean`.

    Example:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 0.5, 1.0), hj.Exponential(rate=2.0))
        >>> print(hj.dwell_time(queue, 10.0).round(3))
        8.509
    """
    queue = prepared(queue)
    require(queue, "queue", "dwell_time")
    return _dwell_time(queue, checked_times(queue, t))


def click_impact(model: Model, t: Numbers, *, revenue_rate: Numbers = 1.0) -> ClickImpact:
    """What one extra arrival at time 0 adds by time `t`, itself and all that it sets off.

    Neither the baseline nor the state at time 0 matters.

    Args:
        model: A `Hawkes` or a `Queue`.
        t: Times of any shape, which the results have. A scalar `math.inf` is the long run.
        revenue_rate: What one arrival earns for each unit of time in the system, m.

    Example:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 0.5, 1.0), hj.Exponential(rate=4.0))
        >>> impact = hj.click_impact(queue, math.inf)
        >>> float(impact.arrivals), float(impact.revenue)
        (2.0, 0.5)
    """
    model = prepared(model)
    rate = FINITE.check("revenue_rate", revenue_rate)
    return _click_impact(model, checked_times(model, t), rate)


def _time_spent(drift: Drift, counted: slice, t: Array) -> Array:
    """For a unit of each entry of the state at time 0, the integral of the counted entries."""
    size = len(drift.leak)
    extended = Drift(
        jnp.pad(drift.matrix, (0, 1)).at[size, :size].set(jnp.zeros(size).at[counted].set(1)),
        jnp.pad(drift.same_block, (0, 1)).at[size, size].set(True),
        jnp.pad(drift.leak, (0, 1)),
    )
    return propagate(extended, t).matrix[size, :size]


def _mean_by_ages(arrivals: Hawkes, queue: Queue, times: Array, *, accumulate: bool) -> Array:
    zero = jnp.zeros(1)
    argument = Argument(zero, zero, jnp.ones((1, 1)), Series.up_to([(0,)]))
    presence = InSystem(queue)
    found = log_transform(arrivals, presence, argument, times, settled=False, accumulate=accumulate)
    return found.values[:, 0]


def _occupant_time(queue: Queue, t: Array | None) -> Array:
    """The time that those present at time 0 spend in the system."""
    service = phases_of(queue)
    if service is None or queue.initial_phases is None:
        return jnp.zeros(())
    spent = (
        service._remaining_means()
        if t is None
        else _time_spent(phase_drift(service), slice(None), t)
    )
    return matvec(spent, queue.initial_phases)


@jax.jit
def _dwell_time(queue: Queue, t: Array | None) -> Array:
    arrivals = queue.arrivals

    def in_all(_: Array) -> Array:
        brought = starting_intensity(arrivals) / (arrivals.decay - arrivals.jump)
        total = brought * queue.service.mean + _occupant_time(queue, None)
        return jnp.where(arrivals.mean_intensity > 0, jnp.inf, total)

    def closed_form(time: Array) -> Array:
        spent = _time_spent(state_drift(queue), PHASES, time)
        total = (
            arrivals.baseline * spent[BASELINE] + starting_intensity(arrivals) * spent[INTENSITY]
        )
        return overflow_as_inf(queue, total) + _occupant_time(queue, time)

    def by_ages(times: Array) -> Array:
        total = _mean_by_ages(arrivals, queue, times, accumulate=True)
        return total + jax.vmap(lambda time: _occupant_time(queue, time))(times)

    if t is None:
        return at_times(in_all, queue, t)
    return at_times(closed_form, queue, t) if is_markov(queue) else over_times(by_ages, queue, t)


@jax.jit
def _click_impact(model: Model, t: Array | None, rate: Array) -> ClickImpact:
    jump, decay = arrivals_of(model).jump, arrivals_of(model).decay
    offspring, service = Hawkes(0.0, jump, decay, jump), phases_of(model)

    def count(time: Array) -> Array:
        if t is None:
            return decay / (decay - jump)
        flow = propagate(state_drift(offspring), time).matrix
        return 1 + overflow_as_inf(offspring, jump * flow[COUNT, INTENSITY])

    def stays(queue: Queue, times: Array) -> Array:
        if t is None:
            return queue.service.mean * jax.vmap(count)(times)
        if service is None:
            # The click's own time is the mean queue under Poisson arrivals of rate one.
            own = _mean_by_ages(Hawkes(1.0, 0.0, decay), queue, times, accumulate=False)
            return own + _mean_by_ages(offspring, queue, times, accumulate=True)
        drift = state_drift(eqx.tree_at(arrivals_of, queue, offspring))
        spent = jax.vmap(lambda time: _time_spent(drift, PHASES, time))(times)
        total = matvec(spent[:, PHASES], service.initial) + jump * spent[:, INTENSITY]
        return overflow_as_inf(offspring, total)

    revenue = None
    if isinstance(model, Queue):
        revenue = rate * over_times(lambda times: stays(model, times), model, t)
    return ClickImpact(at_times(count, model, t), nan_unless(FINITE.holds(rate), revenue))
