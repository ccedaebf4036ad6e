"""The quantities that results are about: the intensity, the count, the queue and its phases.

Each is a total over the streams. The engines list them in one order: the intensity, the count, and
then the number in each compartment, which is a phase of the service or the whole system.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.validation import one_of, show_fields
from hawkes_jax.exact.stability import endless_pairs, endless_streams, never_stops
from hawkes_jax.models.queue import Model, Queue, has_phases
from hawkes_jax.models.service.phases import PhaseService
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.streams import laws_in

QUANTITIES = ("queue", "count", "intensity", "phases")
INTENSITY, COUNT, COMPARTMENTS = 0, 1, slice(2, None)


class Moments(eqx.Module):
    """Means, variances and covariances. Each leads with the shape of the times asked for.

    The count is the number of arrivals since time 0 and the queue is the number in the system. The
    queue's fields are `None` for arrivals, and the phases' unless the service is phase-type.

    The fields that begin with `stream` are `None` unless the arrivals are a `MultivariateHawkes`.
    They end with an axis or two for the streams, in the model's order. The rest are totals.
    """

    intensity_mean: Float[Array, "*t"]
    intensity_var: Float[Array, "*t"]
    count_mean: Float[Array, "*t"]
    count_var: Float[Array, "*t"]
    intensity_count_cov: Float[Array, "*t"]
    queue_mean: Float[Array, "*t"] | None = None
    queue_var: Float[Array, "*t"] | None = None
    intensity_queue_cov: Float[Array, "*t"] | None = None
    phase_mean: Float[Array, "*t n"] | None = None
    phase_cov: Float[Array, "*t n n"] | None = None
    intensity_phase_cov: Float[Array, "*t n"] | None = None
    stream_intensity_mean: Float[Array, "*t streams"] | None = None
    stream_count_mean: Float[Array, "*t streams"] | None = None
    stream_count_cov: Float[Array, "*t streams streams"] | None = None
    stream_queue_mean: Float[Array, "*t streams"] | None = None
    stream_queue_cov: Float[Array, "*t streams streams"] | None = None

    def __repr__(self) -> str:
        return show_fields(self)


def with_streams(
    result: Moments,
    intensity: Array | None,
    count: tuple[Array | None, Array | None],
    queue: tuple[Array | None, Array | None] | None,
) -> Moments:
    """The record with these fields by stream. A pair is a mean and a covariance."""
    queue_mean, queue_cov = queue or (None, None)
    return dataclasses.replace(
        result,
        stream_intensity_mean=intensity,
        stream_count_mean=count[0],
        stream_count_cov=count[1],
        stream_queue_mean=queue_mean,
        stream_queue_cov=queue_cov,
    )


def moments_from(mean: Array, cov: Array, *, by_phase: bool) -> Moments:
    """The record of the mean vector and covariance matrix of the quantities, on the last axes."""
    result = Moments(
        mean[..., INTENSITY],
        cov[..., INTENSITY, INTENSITY],
        mean[..., COUNT],
        cov[..., COUNT, COUNT],
        cov[..., INTENSITY, COUNT],
    )
    if mean.shape[-1] == COMPARTMENTS.start:
        return result
    rows = cov[..., COMPARTMENTS]
    parts = mean[..., COMPARTMENTS], rows[..., COMPARTMENTS, :], rows[..., INTENSITY, :]
    return with_compartments(result, *parts, by_phase=by_phase)


def with_compartments(
    result: Moments, mean: Array, cov: Array, with_intensity: Array, *, by_phase: bool
) -> Moments:
    """The record with the queue's fields, which sum these over its compartments."""
    result = dataclasses.replace(
        result,
        queue_mean=jnp.sum(mean, axis=-1),
        queue_var=jnp.sum(cov, axis=(-2, -1)),
        intensity_queue_cov=jnp.sum(with_intensity, axis=-1),
    )
    if not by_phase:
        return result
    return dataclasses.replace(
        result, phase_mean=mean, phase_cov=cov, intensity_phase_cov=with_intensity
    )


def with_endless_count(form: StateSpace, result: Moments, limit: Moments | None = None) -> Moments:
    """Steady moments whose count is infinite, or that of `limit` if the immigrants stop."""
    limit = result if limit is None else limit
    mean, var = (
        jnp.where(never_stops(form), jnp.inf, x) for x in (limit.count_mean, limit.count_var)
    )
    result = dataclasses.replace(result, count_mean=mean, count_var=var)
    if limit.stream_count_mean is None or limit.stream_count_cov is None:
        return result
    return dataclasses.replace(
        result,
        stream_count_mean=jnp.where(endless_streams(form), jnp.inf, limit.stream_count_mean),
        stream_count_cov=jnp.where(endless_pairs(form), jnp.inf, limit.stream_count_cov),
    )


def require(model: Model, quantity: str, asker: str) -> None:
    """Raise unless the model has this quantity. `asker` names what asked for it."""
    if quantity in ("queue", "phases") and not isinstance(model, Queue):
        raise ValueError(
            f"{asker} needs a queue, but the model is a {type(model).__name__}. Pass "
            "Queue(arrivals, service)."
        )
    if quantity == "phases" and isinstance(model, Queue) and not has_phases(model):
        law = next(law for law in laws_in(model.service) if not isinstance(law, PhaseService))
        raise ValueError(
            f"{asker} needs phases, but {type(law).__name__} service has none. Ask about "
            "the whole queue, or use a phase-type law."
        )


def checked_quantity(model: Model, of: str | None, choices: Sequence[str] = QUANTITIES) -> str:
    """`of`, or by default the queue of a `Queue` and the count of arrivals."""
    if of is None:
        return "queue" if isinstance(model, Queue) else "count"
    require(model, one_of("of", of, choices), f"of={of!r}")
    return of
