"""Joint cumulants of any order, as the Taylor coefficients of the generating function."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import whole_number
from hawkes_jax.exact.characteristic_ode import Argument, log_transform, with_occupants
from hawkes_jax.exact.occupancy_probabilities import OccupancyProbabilities, presence_of
from hawkes_jax.exact.quantities import checked_quantity
from hawkes_jax.exact.results import Moments
from hawkes_jax.exact.times import Settled, Times, checked_times, over_times, prepared_with
from hawkes_jax.models.queue import Model, Queue, arrivals_of, phases_of
from hawkes_jax.numerics.power_series import Series, factorial

# The variables of a series. Those from `PLACE` on are the places of a `OccupancyProbabilities`.
INTENSITY, COUNT, PLACE = 0, 1, 2
HIGHEST_ORDER = 24


def cumulants(
    model: Model, t: Lengths | Settled, order: int, *, of: str | None = None
) -> Float[Array, "... order"]:
    """The cumulants of orders 1 to `order`, on the last axis. The first two are mean and variance.

    Args:
        model: A `Hawkes` or a `Queue`.
        t: Times of any shape, which leads the result. A scalar `math.inf` is the steady state.
        order: The highest order, at most 24. It is static under `jit`.
        of: `"queue"` (the default for a `Queue`), `"count"` (the default for a `Hawkes`),
            `"intensity"`, or `"phases"` for one row to each phase.

    Examples:
        >>> print(hj.cumulants(hj.Hawkes(2.0, 0.0, 1.0), 3.0, 4).round(6))  # Poisson
        [6. 6. 6. 6.]
    """
    model, t = prepared_with(model, t)
    order = whole_number("order", order, least=1, most=HIGHEST_ORDER)
    return _cumulants(model, checked_times(model, t), order, checked_quantity(model, of))


@within_memory("Ask for fewer t at once, or a lower order.")
@jax.jit(static_argnames=("order", "of"))
@portable
def _cumulants(model: Model, t: Times, order: int, of: str) -> Array:
    presence = presence_of(model, of)
    variables = {"intensity": [INTENSITY], "count": [COUNT]}.get(of) or places_of(presence)
    series = Series.up_to((variable,) * order for variable in variables)
    index = np.array([[series.index[(v,) * k] for k in range(1, order + 1)] for v in variables])

    def at(times: Array) -> Array:
        found = joint_cumulants(model, presence, series, times, settled=isinstance(t, Settled))
        return found[:, index if of == "phases" else index[0]]

    return over_times(at, model, t)


def places_of(presence: OccupancyProbabilities) -> list[int]:
    """The variables that stand for the places."""
    return list(range(PLACE, PLACE + presence.places))


def cumulant_series(
    model: Model,
    presence: OccupancyProbabilities,
    series: Series,
    times: Array,
    *,
    settled: bool,
    members: list[set[int]] | None = None,
) -> Float[Array, "times terms"]:
    """The coefficients of the cumulant generating function.

    `members` gives the variables that count each place, if not just its own. For `settled` see
    `log_transform`.
    """
    places = [series.expm1(each) for each in members or ({v} for v in places_of(presence))]
    argument = Argument(
        jnp.asarray(series.variable(INTENSITY)),
        jnp.asarray(series.expm1({COUNT})),
        jnp.asarray(np.reshape(places, (presence.places, len(series.terms)))),
        series,
    )
    values = log_transform(arrivals_of(model), presence, argument, times, settled=settled).values
    return values if settled else with_occupants(values, presence, argument, times)


def joint_cumulants(
    model: Model, presence: OccupancyProbabilities, series: Series, times: Array, *, settled: bool
) -> Float[Array, "times terms"]:
    """The joint cumulant that belongs to each term of a series."""
    values = cumulant_series(model, presence, series, times, settled=settled)
    values *= np.array([factorial(term) for term in series.terms])
    if not settled:
        return values
    counts = np.array([set(term) == {COUNT} for term in series.terms])
    return jnp.where(counts & (arrivals_of(model).mean_intensity > 0), jnp.inf, values)


def series_moments(model: Model, times: Float[Array, " times"], *, settled: bool) -> Moments:
    """The first and second moments from the characteristic ODE, which takes any model."""
    presence = presence_of(model, "queue" if phases_of(model) is None else "phases")
    places = places_of(presence)
    wanted = [*itertools.combinations_with_replacement([INTENSITY, *places], 2)]
    series = Series.up_to([*wanted, (INTENSITY, COUNT), (COUNT, COUNT)])
    values = joint_cumulants(model, presence, series, times, settled=settled)

    def of(*variables: Any) -> Array:
        place = np.vectorize(lambda *term: series.index[tuple(sorted(term))])
        return values[:, place(*variables)]

    fields = [of(INTENSITY), of(INTENSITY, INTENSITY), of(COUNT), of(COUNT, COUNT)]
    fields.append(of(INTENSITY, COUNT))
    if isinstance(model, Queue):
        parts = of(places), of(np.array(places)[:, None], places), of(INTENSITY, places)
        fields += [jnp.sum(part, axis=range(1, part.ndim)) for part in parts]
        fields += [] if phases_of(model) is None else parts
    return Moments(*fields)
