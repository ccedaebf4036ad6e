"""Means, variances and covariances, at any time and in the steady state, and the choice of method.

The closed form needs a constant baseline, and phase-type or fixed service. The moment ODE checks
it, and the characteristic ODE takes every other model.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import one_of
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
    prepared_with,
)
from hawkes_jax.models.occupants import occupants_by_phase, still_present
from hawkes_jax.models.queue import Model, Queue, outline_of, phases_of, state_space_of
from hawkes_jax.models.service.discrete import Deterministic
from hawkes_jax.models.state_space import StateSpace


def moments(model: Model, t: Lengths | Settled, *, method: str = "auto") -> Moments:
    """Every mean, variance and covariance of the intensity, the count and the queue at time `t`.

    Arrivals may be stable, critical or explosive. A moment too large for a float is `inf` in
    the closed form. A failed ODE solve is NaN.

    Args:
        model: A `Hawkes` or a `Queue`.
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
    if method == "expm" and not has_closed_form(model, outline_of(model)):
        raise ValueError(
            "method='expm' needs a constant baseline, and phase-type or fixed service. Leave "
            "method out."
        )
    return _moments(model, checked_times(model, t), method)


def steady_state(model: Model) -> Moments:
    """The limits of `moments` as time grows, which exist if `jump < decay`.

    The mean and variance of the count are `inf`, unless the baseline is zero.

    Args:
        model: A `Hawkes` or a `Queue`.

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
    return has_phases and not form.has_varying_baseline


def fixed_stay(model: Model) -> Array | None:
    """The length of a stay, if every stay has the same."""
    if isinstance(model, Queue) and isinstance(model.service, Deterministic):
        return model.service.duration
    return None


def has_closed_form(model: Model, form: StateSpace) -> bool:
    """Whether matrix exponentials give the moments."""
    is_fixed = fixed_stay(model) is not None and not form.has_varying_baseline
    return is_fixed or is_markov(model, form)


@within_memory("Ask for fewer t at once, or use fewer phases.")
@jax.jit(static_argnames="method")
@portable
def _moments(model: Model, t: Times, method: str) -> Moments:
    form, steady = state_space_of(model), isinstance(t, Settled)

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
