"""Those who are in the system at time 0, in a prepared model. Each moves on independently."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax.models.queue import Model, Queue, phases_of
from hawkes_jax.models.service.phases import phase_drift
from hawkes_jax.models.service.survival import past_zero
from hawkes_jax.numerics.expm import expm_multiply


class Occupants(NamedTuple):
    """Groups of people: how many are in each, and the chance that one of them is in each place."""

    counts: Float[Array, " groups"]
    chances: Float[Array, "groups places"]


def occupants_by_phase(model: Model) -> Occupants | None:
    """The occupants at time 0 by phase, if there are any and the service has phases."""
    service = phases_of(model)
    if not isinstance(model, Queue) or service is None:
        return None
    if model.initial_phases is not None:
        return Occupants(model.initial_phases, jnp.eye(service.phases))
    if model.initial_ages is None or model.initial_chances is None:
        return None
    vectors, _ = expm_multiply(phase_drift(service), service.initial, model.initial_ages)
    chances = model.initial_chances * vectors / jnp.sum(vectors, axis=0)
    return Occupants(jnp.ones_like(model.initial_ages), chances.T)


def staying_weights(queue: Queue) -> tuple[Array, Array]:
    """The chance and the log survival of each of `initial_ages`; both 0 if it is ruled out."""
    assert queue.initial_ages is not None
    assert queue.initial_chances is not None
    lasted = queue.service.log_survival(past_zero(queue.initial_ages))
    return jnp.where(lasted == -jnp.inf, 0, queue.initial_chances), jnp.where(
        lasted == -jnp.inf, 0, lasted
    )


def still_present(queue: Queue, t: Float[Array, ""]) -> Float[Array, " occupants"]:
    """The chance that each of `initial_ages` is there at `t`.

    An age that the law rules out is counted at time 0, and leaves at once.
    """
    assert queue.initial_ages is not None
    assert queue.initial_chances is not None
    chances, lasted = staying_weights(queue)
    further = queue.service.log_survival(past_zero(queue.initial_ages + t)) - lasted
    if further.dtype == jnp.float32:
        # Far out in the tail, float32 leaves nothing of that difference but its rounding.
        doubt = 2 * jnp.finfo(further.dtype).eps * -lasted
        further *= jnp.where((doubt > 1e-2) & (further + doubt > -10) & (t > 0), jnp.nan, 1)
    ruled_out = (queue.initial_chances - chances) * (t == 0)
    return chances * jnp.exp(jnp.where(further > 0, 0, further)) + ruled_out
