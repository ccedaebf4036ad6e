"""Mixed moments of any order.

They solve the linear system of `moment_system.py` where that applies and is small. Otherwise, as
for several decays or a cycle, they are Taylor coefficients of the moment generating function.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import show, whole_number
from hawkes_jax.exact.cumulants import HIGHEST_ORDER, cumulant_series
from hawkes_jax.exact.moment_system import Powers, system_moment, system_size
from hawkes_jax.exact.moments import is_markov
from hawkes_jax.exact.occupancy_probabilities import occupancy_of
from hawkes_jax.exact.quantities import COMPARTMENTS, COUNT, INTENSITY, require
from hawkes_jax.exact.stability import (
    endless_streams,
    never_stops,
    overflow_as_inf,
    staying_streams,
)
from hawkes_jax.exact.times import (
    Settled,
    Times,
    at_times,
    checked_times,
    over_times,
    prepared_with,
)
from hawkes_jax.models.queue import Model, Queue, arrivals_of, outline_of, phases_of, state_space_of
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.stream_phases import phase_streams
from hawkes_jax.models.streams import Chosen, chosen_weights, laws_in
from hawkes_jax.numerics.power_series import Series, factorial

MOST_UNKNOWNS = 600
MOST_TERMS = 256


def raw_moment(
    model: Model,
    t: Lengths | Settled,
    *,
    intensity: int = 0,
    count: int = 0,
    queue: int = 0,
    phases: Sequence[int] | None = None,
    stream: Any = None,
) -> Float[Array, "..."]:
    """The mean of a product of powers of the intensity, the count, the queue and the phases.

    The powers are static under `jit` and sum to at most 24. A moment that needs more than 600
    moment equations and more than 256 terms of the generating function is refused.

    Args:
        model: An arrival process or a `Queue`.
        t: Times of any shape, which the result has. A scalar `math.inf` is the steady state.
        intensity: The power of the intensity.
        count: The power of the number of arrivals.
        queue: The power of the number in the system.
        phases: The power of the number in each phase.
        stream: The name of the one stream that all the quantities are about, or a list of those
            to sum over. By default they are totals. It is static under `jit`.

    Returns:
        An array in the shape of `t`.

    Raises:
        ValueError: If an argument is not valid, if `t` asks for a limit that does not exist, or if
            the moment is too large to compute.

    Examples:
        >>> print(hj.raw_moment(hj.Hawkes(2.0, 0.0, 1.0), 1.0, count=3).round(6))  # Poisson
        22.0
    """
    (model, t), given = prepared_with(model, t), model
    chosen = chosen_weights(arrivals_of(given), stream)
    named = {"intensity": intensity, "count": count, "queue": queue}
    intensity, count, queue = (whole_number(name, p, least=0) for name, p in named.items())
    powers = Powers(intensity, count, queue, _phase_powers(model, phases))
    if queue:
        require(model, "queue", f"queue={queue}")
    if powers.total > HIGHEST_ORDER:
        raise ValueError(
            f"The moment has order {powers.total}, and the limit is {HIGHEST_ORDER}. Lower the "
            "powers, or use cgf."
        )
    model = model if powers.in_system else arrivals_of(model)
    terms = _series_size(powers)
    if terms > MOST_TERMS and not _fits_system(model, outline_of(model), powers):
        raise ValueError(
            f"The moment of order {powers.total} is too large: it needs {terms:,} terms of the "
            f"generating function, and the limit is {MOST_TERMS}. Lower the powers, or spread them "
            "over fewer quantities."
        )
    return _raw_moment(model, checked_times(model, t), powers, chosen)


def _phase_powers(model: Model, phases: Sequence[int] | None) -> tuple[int, ...]:
    """The checked argument `phases`, or nothing if it holds no power."""
    if phases is None:
        return ()
    require(model, "phases", f"phases={show(phases)}")
    assert isinstance(model, Queue)
    size = sum(law.phases for law in laws_in(model.service))  # pyright: ignore[reportAttributeAccessIssue]
    if not hasattr(phases, "__len__") or getattr(phases, "ndim", 1) != 1 or len(phases) != size:
        raise ValueError(f"phases is {show(phases)}. Pass {size} powers, one a phase.")
    powers = tuple(whole_number("phases", power, least=0) for power in phases)
    return powers if any(powers) else ()


def _fits_system(model: Model, form: StateSpace, powers: Powers) -> bool:
    """Whether `system_moment` takes this model, at a bearable size."""
    service = phases_of(model)
    size = system_size(powers, 0 if service is None else service.phases)
    aged = isinstance(model, Queue) and model.initial_ages is not None
    applies = form.shape == (1, 1) and is_markov(model, form) and not aged
    return applies and powers.total > 0 and size <= MOST_UNKNOWNS


def _series_size(powers: Powers) -> int:
    """The number of terms that `_series_moment` needs."""
    each = powers.intensity, powers.count, powers.queue, *powers.phases
    return math.prod(power + 1 for power in each) - 1


@within_memory("Ask for fewer t at once, or use batch_map.")
@jax.jit(static_argnames="powers")
@portable
def _raw_moment(model: Model, t: Times, powers: Powers, chosen: Chosen) -> Array:
    form, steady = state_space_of(model), isinstance(t, Settled)
    endless = steady and powers.count > 0 and _is_endless(model, powers, chosen)

    def by_system(time: Array) -> Array:
        value = overflow_as_inf(form, system_moment(model, powers, time, steady=steady))
        return jnp.where(endless, jnp.inf, value)

    def by_series(times: Array) -> Array:
        value = _series_moment(model, powers, times, steady, chosen)
        # While a seasonality is at zero, so is the intensity, however large the count.
        is_idle = powers.intensity > 0 and form.clock is not None and form.clock.speed(times) == 0
        return jnp.where(endless & jnp.logical_not(is_idle), jnp.inf, value)

    if _fits_system(model, form, powers):
        return at_times(by_system, model, t)
    return over_times(by_series if powers.total else jnp.ones_like, model, t)


def _is_endless(model: Model, powers: Powers, chosen: Chosen) -> Array:
    """Whether a product with the count grows for ever, which needs every factor to outlast it."""
    form = state_space_of(model)
    if not isinstance(model, Queue):
        return never_stops(form, chosen)
    staying = staying_streams(model, chosen)
    if not (powers.phases and isinstance(model.service, tuple)):
        return never_stops(form, staying)
    asked = phase_streams(model)[np.flatnonzero(powers.phases)]
    return jnp.all((endless_streams(form) & (staying > 0))[asked])


def _series_moment(
    model: Model, powers: Powers, times: Array, steady: bool, chosen: Chosen
) -> Array:
    """One coefficient of the exponential of the cumulant series."""
    occupancy = occupancy_of(model, "phases" if powers.phases else "queue")
    system = COMPARTMENTS.start + len(powers.phases)
    exponents = {INTENSITY: powers.intensity, COUNT: powers.count}
    exponents |= dict(enumerate(powers.phases, COMPARTMENTS.start)) | {system: powers.queue}
    term = sum(((variable,) * power for variable, power in exponents.items()), ())
    series = Series.up_to([term])
    # Whoever is in a phase is in the system too.
    members = [{COMPARTMENTS.start + total, system} for total in occupancy.totals.tolist()]
    log_mgf = cumulant_series(
        model, occupancy, series, times, steady=steady, members=members, chosen=chosen
    )
    return (log_mgf + series.exp_tail(log_mgf))[:, -1] * factorial(term)
