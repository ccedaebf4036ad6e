"""The joint cumulant and moment generating functions, by the characteristic ODE."""

import dataclasses
from collections.abc import Mapping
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
    float_type,
    is_traced,
    show,
)
from hawkes_jax.exact.characteristic_ode import (
    Argument,
    Transform,
    log_transform,
    solves_at_once,
    with_occupants,
)
from hawkes_jax.exact.cumulants import variables_of
from hawkes_jax.exact.occupancy_probabilities import occupancy_of
from hawkes_jax.exact.quantities import (
    require,
)
from hawkes_jax.exact.stability import never_stops
from hawkes_jax.exact.times import Settled, Times, checked_times, over_times, prepared_with
from hawkes_jax.models.queue import Model, arrivals_of, state_space_of
from hawkes_jax.models.streams import Chosen, chosen_streams, chosen_weights, stream_count
from hawkes_jax.numerics.loops import map_batches
from hawkes_jax.numerics.power_series import Plain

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
