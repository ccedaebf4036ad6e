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
from hawkes_jax.exact.closed_form import LinearSystem, closed_form, window_moments
from hawkes_jax.exact.generating import series_moments
from hawkes_jax.exact.quantities import Moments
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
from hawkes_jax.models.occupants import occupants_by_phase, still_present
from hawkes_jax.models.parameters import is_valid
from hawkes_jax.models.queue import Model, Queue, outline_of, phases_of, state_space_of
from hawkes_jax.models.seasonality import Clock
from hawkes_jax.models.service.discrete import Deterministic
from hawkes_jax.models.state_space import StateSpace


def moments(model: Model, t: Lengths | Settled, *, method: str = "auto") -> Moments:
    """Every mean, variance and covariance of the intensity, the count and the queue at time `t`.

    Arrivals may be stable, critical or explosive. A moment too large for a float is `inf` in
    the closed form. A failed ODE solve is NaN.

    Args:
        model: An arrival process or a `Queue`.
        t: Times of any shape and order; results lead with that shape. A scalar `math.inf` asks for
            the steady state.
        method: `"expm"` is the closed form, which `"auto"` chooses where there is one. `"ode"`
            integrates the moment equations with diffrax.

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
            "and no seasonality. Leave method out."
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
    has_phases = not isinstance(model, Queue) or phases_of(model) is not None
    return has_phases and not form.has_varying_baseline and form.clock is None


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
    """The moments of the plain process at S(t), with the intensity multiplied by s(t)."""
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
    return nan_unless(is_valid(model), result, (model, times))


@within_memory("Ask for fewer t at once, or use fewer phases.")
@jax.jit(static_argnames="method")
@portable
def _moments(model: Model, t: Times, method: str) -> Moments:
    form, steady = state_space_of(model), isinstance(t, Settled)
    if form.clock is not None and not isinstance(model, Queue):
        return _by_change_of_time(model, form.clock, t, method)

    def by_expm(time: Array) -> Moments:
        system = LinearSystem(form, phases_of(model))
        if (duration := fixed_stay(model)) is None:
            return closed_form(system, time, occupants_by_phase(model), steady=steady).moments
        result: Any = window_moments(system, duration, time, steady=steady)
        if steady or not isinstance(model, Queue) or model.initial_ages is None:
            return result
        # With fixed stays only whether an occupant was there at all is uncertain.
        there = still_present(model, time)
        mean, var = result.queue_mean + there.sum(), result.queue_var + jnp.sum(there * (1 - there))
        return dataclasses.replace(result, queue_mean=mean, queue_var=var)

    if method != "ode" and has_closed_form(model, form):
        return at_times(lambda time: overflow_as_inf(form, by_expm(time)), model, t)
    is_small = is_markov(model, form) and moment_ode.entries(model) <= moment_ode.MOST_ENTRIES
    by_ode = moment_ode.ode_moments if is_small else series_moments
    return over_times(lambda times: by_ode(model, times, steady=steady), model, t)
