"""Means, variances and covariances, at any time and in the steady state."""

import dataclasses
import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import one_of
from hawkes_jax.exact import moment_ode
from hawkes_jax.exact.closed_form import closed_form_moments
from hawkes_jax.exact.cumulants import series_moments
from hawkes_jax.exact.results import Moments
from hawkes_jax.exact.times import (
    Settled,
    Times,
    at_times,
    checked_times,
    over_times,
    prepared_with,
)
from hawkes_jax.exact.windows import window_moments
from hawkes_jax.models.hawkes import baseline_of, starting_intensity, varies
from hawkes_jax.models.occupants import still_present
from hawkes_jax.models.queue import Model, Queue, arrivals_of, phases_of
from hawkes_jax.models.service.discrete import Deterministic

Result = TypeVar("Result")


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

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 0.5, 0.75), hj.Erlang(3, mean=1.0))
        >>> print(hj.moments(queue, [1.0, 10.0]).queue_var.round(3))
        [1.369 5.153]
    """
    model, t = prepared_with(model, t)
    if one_of("method", method, ("auto", "expm", "ode")) == "expm" and not has_closed_form(model):
        raise ValueError(
            "method='expm' needs a constant baseline, and phase-type or fixed service. Leave "
            "method out."
        )
    return moments_at(model, checked_times(model, t), method)


def steady_state(model: Model) -> Moments:
    """The limits of `moments` as time grows, which exist if `jump < decay`.

    The mean and variance of the count are `inf`, unless the baseline is zero.

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 1.0, 2.0), hj.Exponential(rate=1.0))
        >>> print(hj.steady_state(queue).queue_var.round(3))
        3.5
    """
    return moments(model, math.inf)


def is_markov(model: Model) -> bool:
    """Whether the intensity, the count and the phases are a Markov process with constant rates."""
    has_phases = not isinstance(model, Queue) or phases_of(model) is not None
    return has_phases and not varies(arrivals_of(model))


def fixed_stay(model: Model) -> Array | None:
    """The length of a stay, if every stay has the same."""
    if isinstance(model, Queue) and isinstance(model.service, Deterministic):
        return model.service.duration
    return None


def has_closed_form(model: Model) -> bool:
    """Whether matrix exponentials give the moments."""
    return is_markov(model) or (fixed_stay(model) is not None and not varies(arrivals_of(model)))


@within_memory("Ask for fewer t at once, or use fewer phases.")
@jax.jit(static_argnames="method")
@portable
def moments_at(model: Model, t: Times, method: str) -> Moments:
    """The kernel of `moments`."""
    steady, service = isinstance(t, Settled), phases_of(model)

    def closed_form(time: Array) -> Moments:
        if (duration := fixed_stay(model)) is None:
            return overflow_as_inf(model, closed_form_moments(model, time, steady=steady))
        found: Any = window_moments(arrivals_of(model), duration, time, steady=steady)
        if isinstance(model, Queue) and model.initial_ages is not None and not steady:
            # With fixed stays only whether an occupant was there at all is uncertain.
            there = still_present(model, time)
            mean, var = (
                found.queue_mean + there.sum(),
                found.queue_var + jnp.sum(there * (1 - there)),
            )
            found = dataclasses.replace(found, queue_mean=mean, queue_var=var)
        return overflow_as_inf(model, found)

    if method != "ode" and has_closed_form(model):
        return at_times(closed_form, model, t)
    if is_markov(model) and (service is None or service.phases <= moment_ode.MOST_PHASES):
        return over_times(lambda t: moment_ode.ode_moments(model, t, steady=steady), model, t)
    return over_times(lambda times: series_moments(model, times, settled=steady), model, t)


def overflow_as_inf(model: Model, result: Result) -> Result:
    """Overflow in an explosion meets the zeros of a matrix product and comes out as NaN."""
    arrivals = arrivals_of(model)
    explodes = (arrivals.jump > arrivals.decay) & (
        baseline_of(arrivals)._long_run() + starting_intensity(arrivals) > 0
    )
    return jax.tree.map(lambda x: jnp.where(explodes & jnp.isnan(x), jnp.inf, x), result)
