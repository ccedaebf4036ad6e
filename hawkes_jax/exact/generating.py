"""The cumulant and moment generating functions."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import FINITE, Numbers, is_traced
from hawkes_jax.exact.characteristic_ode import Argument, log_transform, with_occupants
from hawkes_jax.exact.occupancy_probabilities import presence_of
from hawkes_jax.exact.quantities import require
from hawkes_jax.exact.times import Settled, Times, checked_times, over_times, prepared_with
from hawkes_jax.models.queue import Model, arrivals_of, phases_of
from hawkes_jax.numerics.power_series import Plain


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
    are the joint cumulants.

    Args:
        model: A `Hawkes` or a `Queue`.
        t: Times of any shape, which the result has. A scalar `math.inf` is the steady state.
        intensity: The factor of the intensity, δ₀.
        count: The factor of the number of arrivals.
        queue: The factor of the number in the system, or one factor for each phase, δ₁ … δₙ.

    Examples:
        >>> model = hj.Queue(hj.Hawkes(1.0, 1.0, 2.0), hj.Exponential(rate=1.0))
        >>> [round(float(hj.cgf(model, 4.0, queue=factor)), 4) for factor in (0.1, 3.0)]
        [0.2072, inf]
    """
    model, t = prepared_with(model, t)
    factors = FINITE.check("intensity", intensity), FINITE.check("count", count)
    places = FINITE.but(ndim=None).check("queue", queue)
    if places.ndim:
        require(model, "phases", f"queue of shape {places.shape} (use jax.vmap for a batch)")
        service = phases_of(model)
        if service is not None and places.shape != (service.phases,):
            raise ValueError(
                f"queue has shape {places.shape}. Pass a scalar or {service.phases} values, one "
                "for each phase, and use jax.vmap for a batch."
            )
    elif not is_traced(places) and places != 0:
        require(model, "queue", f"queue={places:g}")
    return _cgf(model, checked_times(model, t), *factors, places)


def mgf(
    model: Model,
    t: Lengths | Settled,
    *,
    intensity: Numbers = 0.0,
    count: Numbers = 0.0,
    queue: Numbers = 0.0,
) -> Float[Array, "..."]:
    """The moment generating function: the exponential of `cgf`, with the same arguments.

    Examples:
        >>> print(hj.mgf(hj.Hawkes(2.0, 0.0, 1.0), 1.0, count=math.log(1.5)).round(4))  # Poisson
        2.7183
    """
    return jnp.exp(cgf(model, t, intensity=intensity, count=count, queue=queue))


@within_memory("Ask for fewer t and arguments at once, or use batch_map.")
@jax.jit
@portable
def _cgf(model: Model, t: Times, intensity: Array, count: Array, queue: Array) -> Array:
    arrivals, presence = arrivals_of(model), presence_of(model, "phases" if queue.ndim else "queue")
    valid = FINITE.holds(intensity) & FINITE.holds(count) & jnp.all(FINITE.holds(queue))
    valid &= presence.places > 0 or queue == 0
    # At zero h stays zero, and the solver would see no error in its derivatives. Three more lanes
    # hold arguments so small that they follow the mean equations.
    probes = -(jnp.finfo(queue.dtype).eps ** 2) * np.eye(3)
    spread = np.linspace(1, 2, presence.places)[:, None]
    places = jnp.broadcast_to(jnp.expm1(queue), presence.places)[:, None]
    argument = Argument(
        jnp.append(intensity, probes[0]),
        jnp.append(jnp.expm1(count), probes[1]),
        jnp.concatenate([places, spread * probes[2]], axis=1),
        Plain(),
    )

    def at(times: Array) -> Array:
        values, diverged = log_transform(
            arrivals, presence, argument, times, settled=isinstance(t, Settled)
        )
        if not isinstance(t, Settled):
            values = with_occupants(values, presence, argument, times)
            return _infinite_where(diverged, values[:, 0], 1)
        endless = (count != 0) & (arrivals.mean_intensity > 0)
        return _infinite_where(diverged | endless, values[:, 0], jnp.where(diverged, 1, count))

    return nan_unless(valid, over_times(at, model, t), (intensity, count, queue))


@jax.custom_jvp
def _infinite_where(condition: Array, value: Array, sign: Array | int) -> Array:
    return jnp.where(condition, jnp.sign(sign) * jnp.inf, value)


@_infinite_where.defjvp
def _infinite_where_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _infinite_where(*primals), tangents[1] * jnp.where(primals[0], jnp.nan, 1.0)
