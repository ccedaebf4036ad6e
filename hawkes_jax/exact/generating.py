"""The generating functions, and the cumulants of any order that are their Taylor coefficients.

Both come from the characteristic ODE: on plain numbers for the first, and on truncated power series
for the second, so that no cumulant is a difference of raw moments.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import FINITE, Numbers, is_traced, whole_number
from hawkes_jax.exact.characteristic_ode import (
    Argument,
    Transform,
    log_transform,
    solves_at_once,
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
    require,
)
from hawkes_jax.exact.stability import never_stops
from hawkes_jax.exact.times import Settled, Times, checked_times, over_times, prepared_with
from hawkes_jax.models.queue import Model, phases_of, state_space_of
from hawkes_jax.numerics.loops import map_batches
from hawkes_jax.numerics.power_series import Plain, Series, factorial

HIGHEST_ORDER = 24


def cgf(
    model: Model,
    t: Lengths | Settled,
    *,
    intensity: Numbers = 0.0,
    count: Numbers = 0.0,
    queue: Numbers = 0.0,
) -> Float[Array, "..."]:
    """log E exp(intensity·λ(t) + count·N(t) + queue·Q(t)), the cumulant generating function.

    It is `inf` where the expectation diverges, and has no derivative there. Its derivatives at zero
    are the joint cumulants. Marks with no moment generating function, such as `LogNormal`, make it
    `inf` at any positive argument.

    Args:
        model: An arrival process or a `Queue`.
        t: Times of any shape, which the result has. A scalar `math.inf` is the steady state.
        intensity: The factor of the intensity, δ₀.
        count: The factor of the number of arrivals.
        queue: The factor of the number in the system, or one factor for each phase, δ₁ … δₙ.

    Returns:
        An array in the shape of `t`.

    Raises:
        ValueError: If an argument is not valid, or if `t` asks for a limit that does not exist.

    Examples:
        >>> model = hj.Queue(hj.Hawkes(1.0, 1.0, 2.0), hj.Exponential(rate=1.0))
        >>> [round(float(hj.cgf(model, 4.0, queue=factor)), 4) for factor in (0.1, 3.0)]
        [0.2072, inf]
    """
    model, t = prepared_with(model, t)
    factors = FINITE.check("intensity", intensity), FINITE.check("count", count)
    compartments = FINITE.but(ndim=None).check("queue", queue)
    if compartments.ndim:
        require(model, "phases", f"queue of shape {compartments.shape} (use jax.vmap for a batch)")
        service = phases_of(model)
        if service is not None and compartments.shape != (service.phases,):
            raise ValueError(
                f"queue has shape {compartments.shape}. Pass a scalar or {service.phases} values, "
                "one for each phase, and use jax.vmap for a batch."
            )
    elif not is_traced(compartments) and compartments != 0:
        require(model, "queue", f"queue={compartments:g}")
    return _cgf(model, checked_times(model, t), *factors, compartments)


def mgf(
    model: Model,
    t: Lengths | Settled,
    *,
    intensity: Numbers = 0.0,
    count: Numbers = 0.0,
    queue: Numbers = 0.0,
) -> Float[Array, "..."]:
    """The moment generating function: the exponential of `cgf`.

    Args:
        model: An arrival process or a `Queue`.
        t: Times of any shape, which the result has. A scalar `math.inf` is the steady state.
        intensity: The factor of the intensity.
        count: The factor of the number of arrivals.
        queue: The factor of the number in the system, or one factor for each phase, δ₁ … δₙ.

    Returns:
        An array in the shape of `t`.

    Raises:
        ValueError: If an argument is not valid, or if `t` asks for a limit that does not exist.

    Examples:
        >>> print(hj.mgf(hj.Hawkes(2.0, 0.0, 1.0), 1.0, count=math.log(1.5)).round(4))  # Poisson
        2.7183
    """
    return jnp.exp(cgf(model, t, intensity=intensity, count=count, queue=queue))


@within_memory("Ask for fewer t and arguments at once, or use batch_map.")
@jax.jit
@portable
def _cgf(model: Model, t: Times, intensity: Array, count: Array, queue: Array) -> Array:
    form, steady = state_space_of(model), isinstance(t, Settled)
    occupancy = occupancy_of(model, "phases" if queue.ndim else "queue")
    valid = FINITE.holds(intensity) & FINITE.holds(count) & jnp.all(FINITE.holds(queue))
    valid &= occupancy.compartments > 0 or queue == 0
    # At zero h stays zero, and the solver would see no error in its derivatives. Three more
    # components hold arguments so small that they follow the mean equations.
    probes = -(jnp.finfo(queue.dtype).eps ** 2) * np.eye(3)
    spread = np.linspace(1, 2, occupancy.compartments)[:, None]
    compartments = jnp.broadcast_to(jnp.expm1(queue), occupancy.compartments)[:, None]
    argument = Argument(
        jnp.append(intensity, probes[0]),
        jnp.append(jnp.expm1(count), probes[1]),
        jnp.concatenate([compartments, spread * probes[2]], axis=1),
        Plain(),
    )

    def seasonal(time: Array) -> Transform:
        assert form.clock is not None
        state = argument.state.at[0].multiply(form.clock.speed(time))
        scaled = dataclasses.replace(argument, state=state)
        values, diverged = log_transform(form, occupancy, scaled, time[None], steady=steady)
        return Transform(values[0], diverged[0])

    def at(times: Array) -> Array:
        if form.clock is None:
            values, diverged = log_transform(form, occupancy, argument, times, steady=steady)
        else:
            values, diverged = map_batches(seasonal, times, solves_at_once(form, argument))
        if not steady:
            values = with_occupants(values, occupancy, argument, times)
            return _infinite_where(diverged, values[:, 0], 1)
        endless = (count != 0) & never_stops(form)
        return _infinite_where(diverged | endless, values[:, 0], jnp.where(diverged, 1, count))

    return nan_unless(valid, over_times(at, model, t), (intensity, count, queue))


@jax.custom_jvp
def _infinite_where(condition: Array, value: Array, sign: Array | int) -> Array:
    """`value`, or an infinity of this sign whose derivative is NaN."""
    return jnp.where(condition, jnp.sign(sign) * jnp.inf, value)


@_infinite_where.defjvp
def _infinite_where_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _infinite_where(*primals), tangents[1] * jnp.where(primals[0], jnp.nan, 1.0)


def cumulants(
    model: Model, t: Lengths | Settled, order: int, *, of: str | None = None
) -> Float[Array, "... order"]:
    """The cumulants of orders 1 to `order`, on the last axis. The first two are mean and variance.

    Args:
        model: An arrival process or a `Queue`.
        t: Times of any shape, which leads the result. A scalar `math.inf` is the steady state.
        order: The highest order, at most 24. It is static under `jit`.
        of: `"queue"` (the default for a `Queue`), `"count"` (the default for arrivals),
            `"intensity"`, or `"phases"` for one row to each phase.

    Returns:
        An array in the shape of `t`, then the phases if they are asked for, then the orders.

    Raises:
        ValueError: If an argument is not valid, or if `t` asks for a limit that does not exist.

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
    occupancy = occupancy_of(model, of)
    variables = variables_of(occupancy, of)
    series = Series.up_to((variable,) * order for variable in variables)
    index = np.array([[series.index[(v,) * k] for k in range(1, order + 1)] for v in variables])

    def at(times: Array) -> Array:
        values = joint_cumulants(model, occupancy, series, times, steady=isinstance(t, Settled))
        return values[:, index if of == "phases" else index[0]]

    return over_times(at, model, t)


def variables_of(occupancy: OccupancyProbabilities, of: str = "queue") -> list[int]:
    """The variables of a series that stand for a quantity, numbered as in `quantities.py`."""
    compartments = range(COMPARTMENTS.start, COMPARTMENTS.start + occupancy.compartments)
    return {"intensity": [INTENSITY], "count": [COUNT]}.get(of, list(compartments))


def cumulant_series(
    model: Model,
    occupancy: OccupancyProbabilities,
    series: Series,
    times: Array,
    *,
    steady: bool,
    members: Sequence[set[int]] = (),
    state: Sequence[int] = (),
) -> Float[Array, "times terms"]:
    """The Taylor coefficients of the cumulant generating function. See `log_transform`.

    `members` gives the variables that count each compartment, if not just its own. `state` gives a
    variable to each entry of the excitation, which unlike the intensity no seasonality multiplies.
    """
    form, factors = state_space_of(model), series.variable(INTENSITY)
    if state:
        factors = factors + np.reshape([series.variable(v) for v in state], (*form.shape, -1))
    gains = [series.expm1(each) for each in members or ({v} for v in variables_of(occupancy))]
    gains = np.reshape(gains, (occupancy.compartments, len(series.terms)))
    argument = Argument(
        jnp.asarray(factors), jnp.asarray(series.expm1({COUNT})), jnp.asarray(gains), series
    )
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
) -> Float[Array, "times terms"]:
    """The joint cumulant that belongs to each term of a `cumulant_series`."""
    values = cumulant_series(model, occupancy, series, times, steady=steady, state=state)
    values *= np.array([factorial(term) for term in series.terms])
    if not steady:
        return values
    counts = np.array([set(term) == {COUNT} for term in series.terms])
    return jnp.where(counts & never_stops(state_space_of(model)), jnp.inf, values)


def series_moments(model: Model, times: Float[Array, " times"], *, steady: bool) -> Moments:
    """The first and second moments from the characteristic ODE, which takes any model."""
    by_phase = phases_of(model) is not None
    occupancy = occupancy_of(model, "phases" if by_phase else "queue")
    pairs = itertools.combinations_with_replacement([INTENSITY, *variables_of(occupancy)], 2)
    series = Series.up_to([*pairs, (INTENSITY, COUNT), (COUNT, COUNT)])
    values = joint_cumulants(model, occupancy, series, times, steady=steady)
    every = range(COMPARTMENTS.start + occupancy.compartments)
    mean = values[:, np.array([series.index[(v,)] for v in every])]
    return moments_from(mean, series.quadratic_part(values, every, every), by_phase=by_phase)
