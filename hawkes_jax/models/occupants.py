"""Those who are in the system at time 0, in a prepared model. Each moves on independently."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax.models.queue import Model, Queue, phases_of
from hawkes_jax.models.service.periodic import PeriodicService, bin_at, by_bin
from hawkes_jax.models.service.phases import phase_drift
from hawkes_jax.models.service.survival import past_zero
from hawkes_jax.numerics.expm import expm_multiply


class Occupants(NamedTuple):
    """Groups of people: the size of each, and the chance that a member is in each compartment."""

    counts: Float[Array, " groups"]
    chances: Float[Array, "groups compartments"]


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


def _log_survival(queue: Queue, ages: Float[Array, " occupants"]) -> Float[Array, " occupants"]:
    """log G at these ages, for each occupant by the law of the bin in which its stay began."""
    service, ages = queue.service, past_zero(ages)
    if not isinstance(service, PeriodicService):
        return service.log_survival(ages)
    assert queue.initial_ages is not None
    bins = bin_at(service, -queue.initial_ages)
    return by_bin(service, bins, lambda law, is_own: law.log_survival(jnp.where(is_own, ages, -1)))


def staying_weights(queue: Queue) -> tuple[Array, Array]:
    """The chance and the log survival of each of `initial_ages`; both 0 if it is ruled out."""
    assert queue.initial_ages is not None
    assert queue.initial_chances is not None
    log_survival = _log_survival(queue, queue.initial_ages)
    ruled_out = log_survival == -jnp.inf
    return jnp.where(ruled_out, 0, queue.initial_chances), jnp.where(ruled_out, 0, log_survival)


def still_present(queue: Queue, t: Float[Array, ""]) -> Float[Array, " occupants"]:
    """The chance that each of `initial_ages` is there at `t`: G(age + t) / G(age).

    An age that the law rules out is counted at time 0, and leaves at once.
    """
    assert queue.initial_ages is not None
    assert queue.initial_chances is not None
    chances, log_survival = staying_weights(queue)
    log_ratio = _log_survival(queue, queue.initial_ages + t) - log_survival
    if log_ratio.dtype == jnp.float32:
        # Far out in the tail, float32 leaves nothing of that difference but its rounding.
        rounding = 2 * jnp.finfo(log_ratio.dtype).eps * -log_survival
        log_ratio *= jnp.where(
            (rounding > 1e-2) & (log_ratio + rounding > -10) & (t > 0), jnp.nan, 1
        )
    ruled_out = (queue.initial_chances - chances) * (t == 0)
    return chances * jnp.exp(jnp.where(log_ratio > 0, 0, log_ratio)) + ruled_out
