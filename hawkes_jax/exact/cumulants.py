"""Cumulants of any order, the Taylor coefficients of the cumulant generating function.

They come from the characteristic ODE on truncated power series, so that no cumulant is a difference
of raw moments.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.runtime import check_memory, within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import (
    constant,
    whole_number,
)
from hawkes_jax.exact.characteristic_ode import (
    Argument,
    log_transform,
    with_occupants,
)
from hawkes_jax.exact.occupancy_probabilities import OccupancyProbabilities, occupancy_of
from hawkes_jax.exact.quantities import (
    COMPARTMENTS,
    COUNT,
    INTENSITY,
    Moments,
    checked_quantity,
    moments_from,
)
from hawkes_jax.exact.stability import never_stops
from hawkes_jax.exact.times import Settled, Times, checked_times, over_times, prepared_with
from hawkes_jax.models.queue import Model, arrivals_of, has_phases, state_space_of
from hawkes_jax.models.streams import Chosen, chosen_weights
from hawkes_jax.numerics.power_series import Series, factorial

HIGHEST_ORDER = 24
# The least that tracing and compiling take for each pair of phases or streams.
_BYTES_PER_COVARIANCE = 10_000


def cumulants(
    model: Model, t: Lengths | Settled, order: int, *, of: str | None = None, stream: Any = None
) -> Float[Array, "... order"]:
    """The cumulants of orders 1 to `order`, on the last axis. The first two are mean and variance.

    Args:
        model: An arrival process or a `Queue`.
        t: Times of any shape, which leads the result. A scalar `math.inf` is the steady state.
        order: The highest order, at most 24. It is static under `jit`.
        of: `"queue"` (the default for a `Queue`), `"count"` (the default for arrivals),
            `"intensity"`, or `"phases"` for one row to each phase.
        stream: The name of one stream, or a list of names to add up. By default all count.

    Returns:
        An array in the shape of `t`, then the phases if they are asked for, then the orders.

    Raises:
        ValueError: If an argument is not valid, or if `t` asks for a limit that does not exist.

    Examples:
        >>> print(hj.cumulants(hj.Hawkes(2.0, 0.0, 1.0), 3.0, 4).round(6))  # Poisson
        [6. 6. 6. 6.]
    """
    bare, t = prepared_with(model, t)
    order = whole_number("order", order, least=1, most=HIGHEST_ORDER)
    chosen = chosen_weights(arrivals_of(model), stream)
    return cumulants_at(bare, checked_times(bare, t), chosen, order, checked_quantity(bare, of))


@within_memory("Ask for fewer t at once, or a lower order.")
@jax.jit(static_argnames=("order", "of"))
@portable
def cumulants_at(model: Model, t: Times, chosen: Chosen, order: int, of: str) -> Array:
    """The compiled part of `cumulants`."""
    occupancy, steady = occupancy_of(model, of), isinstance(t, Settled)
    variables = variables_of(occupancy, of)
    series = Series.up_to((variable,) * order for variable in variables)
    index = np.array([[series.index[(v,) * k] for k in range(1, order + 1)] for v in variables])

    def at(times: Array) -> Array:
        values = joint_cumulants(model, occupancy, series, times, steady=steady, chosen=chosen)
        return values[:, index if of == "phases" else index[0]]

    return over_times(at, model, t)


def variables_of(occupancy: OccupancyProbabilities, of: str = "queue") -> list[int]:
    """The variables of a series that stand for a quantity, numbered as in `quantities.py`."""
    totals = (COMPARTMENTS.start + np.unique(occupancy.totals)).tolist()
    return {"intensity": [INTENSITY], "count": [COUNT]}.get(of) or totals


def cumulant_series(
    model: Model,
    occupancy: OccupancyProbabilities,
    series: Series,
    times: Array,
    *,
    steady: bool,
    members: Sequence[set[int]] = (),
    state: Sequence[int] = (),
    chosen: Chosen = None,
) -> Float[Array, "times terms"]:
    """The Taylor coefficients of the cumulant generating function. See `log_transform`.

    `members` gives the variables that count each compartment, if not just that of its total.
    `state` gives a variable to each entry of the excitation, which unlike the intensity no
    seasonality multiplies. The totals are over the `chosen` streams.
    """
    form = state_space_of(model)
    members = members or [{COMPARTMENTS.start + total} for total in occupancy.totals]
    gains = np.reshape([*map(series.expm1, members)], (occupancy.compartments, len(series.terms)))
    intensity, count, gains = map(
        jnp.asarray, (series.variable(INTENSITY), series.expm1({COUNT}), gains)
    )
    argument = Argument(intensity, count, gains, series).of_streams(chosen, occupancy.streams)
    if state:
        entries = np.reshape([series.variable(v) for v in state], (*form.shape, -1))
        argument = dataclasses.replace(argument, state=argument.state + entries)
    values = log_transform(form, occupancy, argument, times, steady=steady).values
    if form.clock is not None:
        speeds = form.clock.speed(times)
        values *= jnp.stack([speeds ** term.count(INTENSITY) for term in series.terms], axis=-1)
    return values if steady else with_occupants(values, occupancy, argument, times)


def joint_cumulants(
    model: Model,
    occupancy: OccupancyProbabilities,
    series: Series,
    times: Array,
    *,
    steady: bool,
    state: Sequence[int] = (),
    chosen: Chosen = None,
) -> Float[Array, "times terms"]:
    """The joint cumulant that belongs to each term of a `cumulant_series`."""
    values = cumulant_series(
        model, occupancy, series, times, steady=steady, state=state, chosen=chosen
    )
    values *= np.array([factorial(term) for term in series.terms])
    if not steady:
        return values
    counts = np.array([set(term) == {COUNT} for term in series.terms])
    return jnp.where(counts & never_stops(state_space_of(model), chosen), jnp.inf, values)


def _check_paired(count: int, what: str) -> None:
    """Refuse the covariances before their series is built, if compiling it would exhaust memory."""
    check_memory(
        _BYTES_PER_COVARIANCE * count**2,
        f"model has {count:,} {what} and no closed form. Call cumulants for a mean and a variance.",
        on_host=True,
    )


def series_moments(model: Model, times: Float[Array, " times"], *, steady: bool) -> Moments:
    """The first and second moments from the characteristic ODE, which takes any model."""
    by_phase = has_phases(model)
    occupancy = occupancy_of(model, "phases" if by_phase else "queue")
    _check_paired(len(variables_of(occupancy)), "phases")
    pairs = itertools.combinations_with_replacement([INTENSITY, *variables_of(occupancy)], 2)
    series = Series.up_to([*pairs, (INTENSITY, COUNT), (COUNT, COUNT)])
    values = joint_cumulants(model, occupancy, series, times, steady=steady)
    every = range(COMPARTMENTS.start + len(variables_of(occupancy)))
    mean = values[:, np.array([series.index[(v,)] for v in every])]
    return moments_from(mean, series.quadratic_part(values, every, every), by_phase=by_phase)


def stream_moments(
    model: Model, times: Float[Array, " times"], of: str, *, steady: bool, order: int = 2
) -> tuple[Float[Array, "times streams"], Float[Array, "times streams streams"]]:
    """The means and covariances by stream of the `"queue"`, the `"count"` or the `"intensity"`.

    With `order=1` the covariances are left at zero, which saves a factor of about D / 2. The
    steady count of a stream that never stops is a large number that the caller must replace.
    """
    form, occupancy = state_space_of(model), occupancy_of(model, of)
    _check_paired(form.streams, "streams")
    streams = range(form.streams)
    series = Series.up_to(itertools.combinations_with_replacement(streams, order))
    none = jnp.zeros(len(series.terms))
    linear = jnp.eye(form.streams, len(series.terms))
    squares = np.array([[term == (k, k) for term in series.terms] for k in streams])
    excess = linear + constant(squares / 2)
    argument = Argument(
        linear if of == "intensity" else none,
        excess if of == "count" else none,
        excess[: occupancy.compartments],
        series,
    )
    values = log_transform(form, occupancy, argument, times, steady=steady).values
    values = values if steady else with_occupants(values, occupancy, argument, times)
    values *= np.array([factorial(term) for term in series.terms])[None]
    if of == "intensity" and form.clock is not None:
        values *= form.clock.speed(times)[:, None] ** np.array([[*map(len, series.terms)]])
    return values[:, : form.streams], series.quadratic_part(values, streams, streams)
