"""The quantities that results are about: the intensity, the count, the queue and its phases.

Each is a total over the streams. The engines list them in one order: the intensity, the count, and
then the number in each compartment, which is a phase of the service or the whole system.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.validation import one_of
from hawkes_jax.exact.stability import never_stops
from hawkes_jax.models.queue import Model, Queue, phases_of
from hawkes_jax.models.state_space import StateSpace

QUANTITIES = ("queue", "count", "intensity", "phases")
INTENSITY, COUNT, COMPARTMENTS = 0, 1, slice(2, None)


class Moments(eqx.Module):
    """Means, variances and covariances. Each leads with the shape of the times asked for.

    The count is the number of arrivals since time 0 and the queue is the number in the system. The
    queue's fields are `None` for arrivals, and the phases' unless the service is phase-type.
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


def moments_from(mean: Array, cov: Array, *, by_phase: bool) -> Moments:
    """The record of the mean vector and covariance matrix of the quantities, on the last axes."""
    fields = [mean[..., INTENSITY], cov[..., INTENSITY, INTENSITY]]
    fields += [mean[..., COUNT], cov[..., COUNT, COUNT], cov[..., INTENSITY, COUNT]]
    if mean.shape[-1] > COMPARTMENTS.start:
        rows = cov[..., COMPARTMENTS]
        parts = mean[..., COMPARTMENTS], rows[..., COMPARTMENTS, :], rows[..., INTENSITY, :]
        fields += [jnp.sum(part, axis=range(mean.ndim - 1, part.ndim)) for part in parts]
        fields += parts if by_phase else []
    return Moments(*fields)


def with_endless_count(form: StateSpace, result: Moments, limit: Moments | None = None) -> Moments:
    """Steady moments whose count is infinite, or that of `limit` if the immigrants stop."""
    limit = result if limit is None else limit
    mean, var = (
        jnp.where(never_stops(form), jnp.inf, x) for x in (limit.count_mean, limit.count_var)
    )
    return dataclasses.replace(result, count_mean=mean, count_var=var)


def require(model: Model, quantity: str, asker: str) -> None:
    """Raise unless the model has this quantity. `asker` names what asked for it."""
    if quantity in ("queue", "phases") and not isinstance(model, Queue):
        raise ValueError(
            f"{asker} needs a queue, but the model is a {type(model).__name__}. Pass "
            "Queue(arrivals, service)."
        )
    if quantity == "phases" and isinstance(model, Queue) and phases_of(model) is None:
        raise ValueError(
            f"{asker} needs phases, but {type(model.service).__name__} service has none. Ask about "
            "the whole queue, or use a phase-type law."
        )


def checked_quantity(model: Model, of: str | None, choices: Sequence[str] = QUANTITIES) -> str:
    """`of`, or by default the queue of a `Queue` and the count of arrivals."""
    if of is None:
        return "queue" if isinstance(model, Queue) else "count"
    require(model, one_of("of", of, choices), f"of={of!r}")
    return of
