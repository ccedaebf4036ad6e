"""The generating functions, and the cumulants of any order that are their Taylor coefficients.

Both come from the characteristic ODE: on plain numbers for the first, and on truncated power series
for the second, so that no cumulant is a difference of raw moments.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import (
    FINITE,
    Numbers,
    constant,
    float_type,
    is_traced,
    show,
    whole_number,
)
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
from hawkes_jax.models.queue import Model, arrivals_of, has_phases, state_space_of
from hawkes_jax.models.streams import Chosen, chosen_streams, chosen_weights, stream_count
from hawkes_jax.numerics.loops import map_batches
from hawkes_jax.numerics.power_series import Plain, Series, factorial

HIGHEST_ORDER = 24

Factor: TypeAlias = Numbers | Mapping[Any, Numbers]


def cgf(
    model: Model,
    t: Lengths | Settled,
    *,
    intensity: Factor = 0.0,
    count: Factor = 0.0,
    queue: Factor = 0.0,
    stream: Any = None,
) -> Float[Array, "..."]:
    """log E exp(intensity·λ(t) + count·N(t) + queue·Q(t)), the cumulant generating function.

    It is `inf` where the expectation diverges, and has no derivative there. Its derivatives at zero
    are the joint cumulants. Marks with no moment generating function, such as `LogNormal`, make it
    `inf` at any positive argument.

    For the joint function of several streams, a factor may be a dict from their names to numbers.

    Args:
        model: An arrival process or a `Queue`.
        t: Times of any shape, which the result has. A scalar `math.inf` is the steady state.
        intensity: The factor of the intensity, δ₀.
        count: The factor of the number of arrivals.
        queue: The factor of the number in the system, or one factor for each phase, δ₁ … δₙ.
        stream: The name of one stream, or a list of names to add up. By default all count.

    Returns:
        An array in the shape of `t`.

    Raises:
        ValueError: If an argument is not valid, or if `t` asks for a limit that does not exist.

    Examples:
        >>> model = hj.Queue(hj.Hawkes(1.0, 1.0, 2.0), hj.Exponential(rate=1.0))
        >>> [round(float(hj.cgf(model, 4.0, queue=factor)), 4) for factor in (0.1, 3.0)]
        [0.2072, inf]
    """
    bare, t = prepared_with(model, t)
    factors = _factor(model, "intensity", intensity), _factor(model, "count", count)
    by_phase = not isinstance(queue, Mapping) and FINITE.but(ndim=None).check("queue", queue).ndim
    compartments = _phase_factors(bare, queue) if by_phase else _factor(model, "queue", queue)
    if not is_traced(compartments) and np.any(compartments != 0):
        require(bare, "queue", f"queue={show(queue)}")
    chosen, of = chosen_weights(arrivals_of(model), stream), "phases" if by_phase else "queue"
    return _cgf(bare, checked_times(bare, t), *factors, compartments, chosen, of)


def _factor(model: Model, name: str, value: Any) -> Any:
    """A checked scalar, or for a dict a vector with an entry for each stream."""
    if not isinstance(value, Mapping):
        return FINITE.check(name, value)
    arrivals = arrivals_of(model)
    factors = np.zeros(stream_count(arrivals), float_type())
    for stream, factor in value.items():
        factors = factors + chosen_streams(arrivals, [stream], name) * FINITE.check(name, factor)
    return factors


def _phase_factors(model: Model, queue: Any) -> Any:
    factors = FINITE.but(ndim=None).check("queue", queue)
    require(model, "phases", f"queue of shape {factors.shape} (use jax.vmap for a batch)")
    if factors.shape != (phases := len(variables_of(occupancy_of(model, "phases"))),):
        raise ValueError(
            f"queue has shape {factors.shape}. Pass a scalar or {phases} values, one for each "
            "phase, and use jax.vmap for a batch."
        )
    return factors


def mgf(
    model: Model,
    t: Lengths | Settled,
    *,
    intensity: Factor = 0.0,
    count: Factor = 0.0,
    queue: Factor = 0.0,
    stream: Any = None,
) -> Float[Array, "..."]:
    """The moment generating function: the exponential of `cgf`.

    Args:
        model: An arrival process or a `Queue`.
        t: Times of any shape, which the result has. A scalar `math.inf` is the steady state.
        intensity: The factor of the intensity.
        count: The factor of the number of arrivals.
        queue: The factor of the number in the system, or one factor for each phase, δ₁ … δₙ.
        stream: The name of one stream, or a list of names to add up. By default all count.

    Returns:
        An array in the shape of `t`.

    Raises:
        ValueError: If an argument is not valid, or if `t` asks for a limit that does not exist.

    Examples:
        >>> print(hj.mgf(hj.Hawkes(2.0, 0.0, 1.0), 1.0, count=math.log(1.5)).round(4))  # Poisson
        2.7183
    """
    return jnp.exp(cgf(model, t, intensity=intensity, count=count, queue=queue, stream=stream))


@within_memory("Ask for fewer t and arguments at once, or use batch_map.")
@jax.jit(static_argnames="of")
@portable
def _cgf(
    model: Model, t: Times, intensity: Array, count: Array, queue: Array, chosen: Chosen, of: str
) -> Array:
    form, steady = state_space_of(model), isinstance(t, Settled)
    occupancy, factors = occupancy_of(model, of), (intensity, count, queue)
    valid = jnp.all(FINITE.holds(jnp.hstack(factors)))
    valid &= occupancy.compartments > 0 or jnp.all(queue == 0)
    # At zero h stays zero, and the solver would see no error in its derivatives. Three more
    # components hold arguments so small that they follow the mean equations.
    probes = -(jnp.finfo(queue.dtype).eps ** 2) * np.eye(3)
    spread = np.linspace(1, 2, occupancy.compartments)[:, None]
    each = queue[occupancy.totals] if of == "phases" else queue
    each = (
        jnp.broadcast_to(each, occupancy.compartments) if occupancy.compartments else jnp.zeros(0)
    )

    def with_probes(factor: Array, probe: np.ndarray) -> Array:
        return jnp.append(factor[..., None], jnp.broadcast_to(probe, (*factor.shape, 3)), axis=-1)

    argument = Argument(
        with_probes(intensity, probes[0]),
        with_probes(jnp.expm1(count), probes[1]),
        with_probes(jnp.expm1(each), spread * probes[2]),
        Plain(),
    ).of_streams(chosen, occupancy.streams)

    def seasonal(time: Array) -> Transform:
        assert form.clock is not None
        state = argument.state.at[..., 0].multiply(form.clock.speed(time))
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
        endless = never_stops(form, jnp.abs(argument.count[..., 0]))
        # Factors of both signs may pull either way, and the solve has gone far enough to tell.
        sign = values[:, 0] if count.ndim else count
        return _infinite_where(diverged | endless, values[:, 0], jnp.where(diverged, 1, sign))

    return nan_unless(valid, over_times(at, model, t), factors)


@jax.custom_jvp
def _infinite_where(condition: Array, value: Array, sign: Array | int) -> Array:
    """`value`, or an infinity of this sign whose derivative is NaN."""
    return jnp.where(condition, jnp.sign(sign) * jnp.inf, value)


@_infinite_where.defjvp
def _infinite_where_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _infinite_where(*primals), tangents[1] * jnp.where(primals[0], jnp.nan, 1.0)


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


def series_moments(model: Model, times: Float[Array, " times"], *, steady: bool) -> Moments:
    """The first and second moments from the characteristic ODE, which takes any model."""
    by_phase = has_phases(model)
    occupancy = occupancy_of(model, "phases" if by_phase else "queue")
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
