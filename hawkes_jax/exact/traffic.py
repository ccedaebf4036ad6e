"""The time spent in the system, and what one more arrival is worth.

They are the web-traffic results of Section 4.1 in Daw and Pender ("Queues Driven by Hawkes
Processes", 2018). Both are integrals of a mean over time: one more row of the matrix exponential
for a Markov model, and otherwise the linear term of the characteristic ODE.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import FINITE, Numbers, float_type, show, show_fields
from hawkes_jax.exact.linear_system import LinearSystem
from hawkes_jax.exact.moments import is_markov
from hawkes_jax.exact.occupancy_probabilities import InSystem
from hawkes_jax.exact.quantities import COUNT, require
from hawkes_jax.exact.stability import never_stops, overflow_as_inf, staying_streams
from hawkes_jax.exact.time_in_system import (
    has_periodic_law,
    mean_by_ode,
    mean_stays,
    occupant_time,
    sum_over_laws,
    sum_over_streams,
    time_spent,
    total_stay,
    unit_poisson,
)
from hawkes_jax.exact.times import (
    Settled,
    Times,
    at_times,
    checked_times,
    over_times,
    prepared_with,
)
from hawkes_jax.models.queue import Model, Queue, arrivals_of, state_space_of
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.stream_phases import stream_phases
from hawkes_jax.models.streams import Chosen, chosen_streams, chosen_weights, names_of
from hawkes_jax.numerics.expm import expm_metzler
from hawkes_jax.numerics.linalg import matvec


class ClickImpact(eqx.Module):
    """What one extra arrival at time 0 adds, on average.

    Attributes:
        arrivals: The extra arrivals, the first one included.
        revenue: Their time in the system times the revenue rate, or `None` without a queue.
    """

    arrivals: Float[Array, "*t"]
    revenue: Float[Array, "*t"] | None

    def __repr__(self) -> str:
        return show_fields(self)


def dwell_time(queue: Queue, t: Lengths | Settled, *, stream: Any = None) -> Float[Array, "..."]:
    """The mean time that everybody together spends in the system up to `t`, σ(t).

    It is the integral of `queue_mean`. At `math.inf` it is infinite unless the baseline is zero;
    its long-run slope is `steady_state(queue).queue_mean`. With a `PeriodicService` it is NaN past
    8,192 bins.

    Args:
        queue: A `Queue`.
        t: Times of any shape. A scalar `math.inf` is the long run.
        stream: The name of the one stream whose time counts, or a list of them. By default all
            count. It is static under `jit`.

    Returns:
        An array in the shape of `t`.

    Raises:
        ValueError: If an argument is not valid, or if `t` asks for a limit that does not exist.

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 0.5, 1.0), hj.Exponential(rate=2.0))
        >>> print(hj.dwell_time(queue, 10.0).round(3))
        8.509
    """
    (queue, t), given = prepared_with(queue, t, "queue"), queue
    require(queue, "queue", "dwell_time")
    return _dwell_time(queue, checked_times(queue, t), chosen_weights(given.arrivals, stream))


def click_impact(
    model: Model, t: Lengths | Settled, *, revenue_rate: Numbers = 1.0, stream: Any = None
) -> ClickImpact:
    """What one extra arrival at time 0 adds by time `t`, itself and all that it sets off.

    Neither the baseline nor the state at time 0 matters, and its mark is random. Where time 0 lies
    in a seasonality or a `PeriodicService` does matter. With the second, the long-run revenue is
    NaN if the excitation outlasts 8,192 bins, as a power law does: ask for a finite time.

    Args:
        model: An arrival process or a `Queue`.
        t: Times of any shape, which the results have. A scalar `math.inf` is the long run.
        revenue_rate: What one arrival earns for each unit of time in the system, m.
        stream: The name of the stream that gets the extra arrival, if there are several. The
            results are totals over all streams. It is static under `jit`.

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
    (model, t), given = prepared_with(model, t), model
    rate = FINITE.check("revenue_rate", revenue_rate)
    names, clicked = names_of(arrivals_of(given)), chosen_streams(arrivals_of(given), stream)
    if clicked.sum() > 1:
        raise ValueError(
            f"stream is {show(stream)}, but the model has {len(clicked)} streams, and the impact "
            f"of an arrival depends on which it is in. Pass one of {show(names)}."
        )
    times = checked_times(model, t, any_baseline=True)
    return _click_impact(model, times, rate, clicked.astype(float_type()))


def _time_in_phases(system: LinearSystem, t: Array, chosen: Chosen = None) -> Float[Array, " z"]:
    """What a unit of each entry of z at time 0 adds to the time spent in the chosen streams."""
    counted = system.of_streams(jnp.zeros(len(system.jumps)).at[system.phases].set(1), chosen)
    return time_spent(system.drift, counted, t)


@within_memory("Ask for fewer t at once, or use batch_map.")
@jax.jit
@portable
def _dwell_time(queue: Queue, t: Times, chosen: Chosen) -> Array:
    form = state_space_of(queue)

    def by_expm(time: Array) -> Array:
        system = LinearSystem(form, stream_phases(queue))
        spent = _time_in_phases(system, time, chosen)[: system.state.stop]
        total = matvec(spent, system.sources(system.initial_state))
        return overflow_as_inf(form, total, by_stream=chosen is not None)

    def at(times: Array) -> Array:
        of_occupants = occupant_time(queue, times, chosen, for_ever=isinstance(t, Settled))
        if isinstance(t, Settled):
            total = jnp.full_like(times, total_stay(form, queue, chosen)) + of_occupants
            return jnp.where(never_stops(form, staying_streams(queue, chosen)), jnp.inf, total)
        if is_markov(queue, form):
            return of_occupants + jax.vmap(by_expm)(times)
        system = InSystem(queue)
        return of_occupants + mean_by_ode(form, system, times, accumulate=True, chosen=chosen)

    return over_times(at, queue, t)


@within_memory("Ask for fewer t at once, or use batch_map.")
@jax.jit
@portable
def _click_impact(
    model: Model, t: Times, rate: Array, clicked: Float[Array, " streams"]
) -> ClickImpact:
    form, service = state_space_of(model), stream_phases(model)
    # The arrivals that one arrival at time 0 sets off. Their means read only the mean mark.
    jumps = form.mean_jumps
    start = matvec(jumps, clicked)
    offspring = StateSpace(jnp.zeros(form.streams), jumps, form.decays, start, clock=form.clock)

    def count(time: Array) -> Array:
        if isinstance(t, Settled):
            return jnp.sum(form.with_descendants(clicked))
        system = LinearSystem(offspring.in_operational_time())
        time = time if form.clock is None else form.clock.operational_time(time)
        response = system.response(expm_metzler(system.drift, time).matrix)[COUNT]
        return 1 + overflow_as_inf(offspring, matvec(response, system.initial_state))

    def stays(queue: Queue, times: Array) -> Array:
        def own(plain: Queue, is_own: Array) -> Array:
            if isinstance(t, Settled):
                return jnp.full_like(times, is_own * plain.service.mean)
            spent = mean_by_ode(unit_poisson(form), InSystem(plain), jnp.where(is_own, times, 0))
            return jnp.where(is_own, spent, 0)

        def by_bin(single: Queue, has_click: Array) -> Array:
            return sum_over_laws(
                single, jnp.zeros(()), lambda x, is_own: own(x, is_own & has_click)
            )

        if isinstance(t, Settled) and not has_periodic_law(queue):
            return jnp.full_like(times, jnp.sum(mean_stays(queue) * form.with_descendants(clicked)))
        if isinstance(t, Settled):
            return sum_over_streams(queue, clicked.argmax(), by_bin) + total_stay(offspring, queue)
        if service is None or form.clock is not None:
            others = mean_by_ode(offspring, InSystem(queue), times, accumulate=True)
            return sum_over_streams(queue, clicked.argmax(), by_bin) + others
        system = LinearSystem(offspring, service)
        spent = jax.vmap(lambda time: _time_in_phases(system, time))(times)
        total = matvec(spent[:, system.phases], service.initial * clicked[service.streams])
        total += matvec(spent[:, system.state], system.initial_state)
        return overflow_as_inf(offspring, total)

    revenue = None
    if isinstance(model, Queue):
        revenue = rate * over_times(lambda times: stays(model, times), model, t)
    return ClickImpact(at_times(count, model, t), nan_unless(FINITE.holds(rate), revenue))
