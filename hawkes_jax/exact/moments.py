"""Means, variances and covariances, at any time and in the steady state, and the choice of method.

The closed form needs a constant baseline, and phase-type or fixed service. The moment ODE checks
it, and the characteristic ODE takes every other model. Seasonal arrivals with no queue are the
plain process in its operational time.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import FINITE, one_of, with_fields
from hawkes_jax.exact import moment_ode
from hawkes_jax.exact.closed_form import closed_form, window_moments, with_stream_occupants
from hawkes_jax.exact.cumulants import series_moments, stream_moments
from hawkes_jax.exact.linear_system import LinearSystem
from hawkes_jax.exact.quantities import Moments, with_endless_count, with_streams
from hawkes_jax.exact.stability import overflow_as_inf
from hawkes_jax.exact.times import (
    Settled,
    Times,
    at_times,
    checked_times,
    over_times,
    plain_times,
    prepared_with,
)
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.occupants import (
    occupant_streams,
    occupants_by_stream_and_phase,
    still_present,
)
from hawkes_jax.models.parameters import is_valid
from hawkes_jax.models.queue import (
    Model,
    Queue,
    arrivals_of,
    has_phases,
    outline_of,
    state_space_of,
)
from hawkes_jax.models.seasonality import Clock
from hawkes_jax.models.service.discrete import Deterministic
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.stream_phases import stream_phases


def moments(model: Model, t: Lengths | Settled, *, method: str = "auto") -> Moments:
    """Every mean, variance and covariance of the intensity, the count and the queue at time `t`.

    Arrivals may be stable, critical or explosive. A moment too large for a float is `inf` in
    the closed form. A failed ODE solve is NaN. For several streams the results are totals, and
    the fields that begin with `stream` give each stream's means and the covariances between them.

    Args:
        model: An arrival process or a `Queue`.
        t: Times of any shape and order; results lead with that shape. A scalar `math.inf` asks for
            the steady state.
        method: `"expm"` is the closed form, which `"auto"` chooses where there is one. `"ode"`
            integrates the moment equations.

    Returns:
        The `Moments`. Each field leads with the shape of `t`.

    Raises:
        ValueError: If an argument is not valid, if `t` asks for a limit that does not exist, or if
            `method="expm"` meets a model with no closed form.

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 0.5, 0.75), hj.Erlang(3, mean=1.0))
        >>> print(hj.moments(queue, [1.0, 10.0]).queue_var.round(3))
        [1.369 5.153]
    """
    model, t = prepared_with(model, t)
    one_of("method", method, ("auto", "expm", "ode"))
    plain = _without_seasonality(model)
    if method == "expm" and not has_closed_form(plain, outline_of(plain)):
        raise ValueError(
            "method='expm' needs a constant baseline, and for a queue phase-type or fixed service "
            "and no seasonality. Streams must share a fixed stay. Leave method out."
        )
    return _moments(model, checked_times(model, t), method)


def steady_state(model: Model) -> Moments:
    """The limits of `moments` as time grows, which exist if the branching ratio is below 1.

    The mean and variance of the count are `inf`, unless the baseline is zero.

    Args:
        model: An arrival process or a `Queue`.

    Returns:
        The `Moments` in the limit.

    Raises:
        ValueError: If the model is not valid, is not stable, or has a cycle.

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 1.0, 2.0), hj.Exponential(rate=1.0))
        >>> print(hj.steady_state(queue).queue_var.round(3))
        3.5
    """
    return moments(model, math.inf)


def is_markov(model: Model, form: StateSpace) -> bool:
    """Whether the state, the count and the phases are a Markov process with constant rates."""
    is_memoryless = not isinstance(model, Queue) or has_phases(model)
    return is_memoryless and not form.has_varying_baseline and form.clock is None


def fixed_stay(model: Model) -> Array | None:
    """The length of a stay, if every stay has the same."""
    if isinstance(model, Queue) and isinstance(model.service, Deterministic):
        return model.service.duration
    return None


def has_closed_form(model: Model, form: StateSpace) -> bool:
    """Whether matrix exponentials give the moments."""
    is_fixed = fixed_stay(model) is not None and not form.has_varying_baseline
    return (is_fixed and form.clock is None) or is_markov(model, form)


def _without_seasonality(model: Model) -> Model:
    """Arrivals in their operational time. A queue has no such form, and stays as it is."""
    if isinstance(model, Queue) or model.seasonality is None:
        return model
    return with_fields(model, seasonality=None)


def _by_change_of_time(model: Model, clock: Clock, t: Times, method: str) -> Moments:
    """The moments of the plain process at τ(t), with the intensity multiplied by s(t)."""
    times, steady = plain_times(t), isinstance(t, Settled)
    is_time = FINITE.holds(times) & (steady | (times >= 0))
    safe = jnp.where(is_time, times, 0)
    speed, elapsed = clock.speed(safe), jnp.where(is_time, clock.operational_time(safe), times)
    plain = _moments(_without_seasonality(model), t if steady else elapsed, method)

    def scaled(moment: Array, factor: Array) -> Array:
        # While the clock stands still the intensity is zero, even after an overflow.
        return factor * jnp.where((factor == 0) & jnp.isinf(moment), 0, moment)

    result = dataclasses.replace(
        plain,
        intensity_mean=scaled(plain.intensity_mean, speed),
        intensity_var=scaled(plain.intensity_var, speed**2),
        intensity_count_cov=scaled(plain.intensity_count_cov, speed),
    )
    if (by_stream := plain.stream_intensity_mean) is not None:
        speeds = jnp.broadcast_to(speed[..., None], by_stream.shape)
        result = dataclasses.replace(result, stream_intensity_mean=scaled(by_stream, speeds))
    return nan_unless(is_valid(model), result, (model, times))


@within_memory("Ask for fewer t at once, or use fewer phases, decays or streams.")
@jax.jit(static_argnames="method")
@portable
def _moments(model: Model, t: Times, method: str) -> Moments:
    form, steady = state_space_of(model), isinstance(t, Settled)
    if form.clock is not None and not isinstance(model, Queue):
        return _by_change_of_time(model, form.clock, t, method)
    if method != "ode" and has_closed_form(model, form):
        result = at_times(lambda time: _by_expm(model, time, steady), model, t)
    elif is_markov(model, form) and moment_ode.entries(model) <= moment_ode.MOST_ENTRIES:
        result = over_times(lambda x: moment_ode.ode_moments(model, x, steady=steady), model, t)
    elif form.streams > 1:
        result = _streams_by_series(model, t, method)
    else:
        result = over_times(lambda times: series_moments(model, times, steady=steady), model, t)
    if form.streams == 1 and isinstance(arrivals_of(model), MultivariateHawkes):
        return _with_one_stream(result)
    return result


def _by_expm(model: Model, t: Array, steady: bool) -> Moments:
    """The closed form at one time."""
    form = state_space_of(model)
    system = LinearSystem(form, stream_phases(model))
    if (duration := fixed_stay(model)) is None:
        result = closed_form(system, t, occupants_by_stream_and_phase(model), steady=steady).moments
    else:
        result = window_moments(system, duration, t, steady=steady)
        if not steady and isinstance(model, Queue) and model.initial_ages is not None:
            result = _with_fixed_occupants(result, model, t)
    totals = overflow_as_inf(form, result)
    if form.streams == 1:
        return totals
    each = overflow_as_inf(form, result, by_stream=True)
    count = each.stream_count_mean, each.stream_count_cov
    queue = each.stream_queue_mean, each.stream_queue_cov
    return with_streams(totals, each.stream_intensity_mean, count, queue)


def _with_fixed_occupants(result: Any, queue: Queue, t: Array) -> Moments:
    """With fixed stays only whether an occupant was there at all is uncertain."""
    there = still_present(queue, t)
    mean, var = result.queue_mean + there.sum(), result.queue_var + jnp.sum(there * (1 - there))
    if (streams := state_space_of(queue).streams) > 1:
        is_own = jnp.arange(streams)[:, None] == occupant_streams(queue)
        result = with_stream_occupants(result, jnp.where(is_own, there, 0), 1 - there)
    return dataclasses.replace(result, queue_mean=mean, queue_var=var)


def _streams_by_series(model: Model, t: Times, method: str) -> Moments:
    """By the characteristic ODE. A queue's arrivals may have a closed form, though it has none."""
    form, steady = state_space_of(model), isinstance(t, Settled)

    def of_arrivals(times: Array) -> Moments:
        intensity, _ = stream_moments(model, times, "intensity", steady=steady, order=1)
        count = stream_moments(model, times, "count", steady=steady)
        result = with_streams(series_moments(model, times, steady=steady), intensity, count, None)
        return with_endless_count(form, result) if steady else result

    def of_queue(times: Array) -> Moments:
        each = _moments(arrivals_of(model), Settled(times) if steady else times, method)
        return with_streams(
            series_moments(model, times, steady=steady),
            each.stream_intensity_mean,
            (each.stream_count_mean, each.stream_count_cov),
            stream_moments(model, times, "queue", steady=steady),
        )

    return over_times(of_queue if isinstance(model, Queue) else of_arrivals, model, t)


def _with_one_stream(result: Moments) -> Moments:
    """The totals as the fields by stream of a single stream."""

    def pair(mean: Any, var: Any) -> tuple[Array, Array] | None:
        return None if mean is None else (mean[..., None], var[..., None, None])

    count = result.count_mean[..., None], result.count_var[..., None, None]
    queue = pair(result.queue_mean, result.queue_var)
    return with_streams(result, result.intensity_mean[..., None], count, queue)
