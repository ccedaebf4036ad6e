"""Those who are in the system at time 0, in a prepared model. Each moves on independently."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hawkes_jax._utils.validation import constant
from hawkes_jax.models.queue import Model, Queue
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.periodic import PeriodicService, bin_at, by_bin
from hawkes_jax.models.service.phases import PhaseService, phase_drift
from hawkes_jax.models.service.survival import past_zero
from hawkes_jax.models.stream_phases import over_phases, phase_streams, stream_phases
from hawkes_jax.numerics.expm import expm_multiply


class Occupants(NamedTuple):
    """Groups of people: the size of each, and the chance that a member is in each compartment."""

    counts: Float[Array, " groups"]
    chances: Float[Array, "groups compartments"]


def occupant_streams(queue: Queue) -> Int[Array, " groups"]:
    """The stream of each of `initial_ages`, or of each entry of `initial_phases`."""
    if queue.initial_ages is None:
        return jnp.asarray(phase_streams(queue), jnp.int32)
    if queue.initial_streams is None:
        return jnp.zeros(queue.initial_ages.shape, jnp.int32)
    return queue.initial_streams.astype(jnp.int32)


def _starts_occupied(queue: Queue) -> bool:
    return queue.initial_phases is not None or queue.initial_ages is not None


def occupants_by_phase(model: Model) -> Occupants | None:
    """The occupants at time 0 by phase, if there are any and every law has phases.

    The compartments are the phases of a shared law, or else those of each stream in turn.
    """
    if not isinstance(model, Queue) or not _starts_occupied(model):
        return None
    if (phases := stream_phases(model)) is None:
        return None
    if model.initial_phases is not None:
        return Occupants(model.initial_phases, constant(phases.as_reported.T))
    if (ages := model.initial_ages) is None or (there := model.initial_chances) is None:
        return None

    def chances_under(law: PhaseService) -> Array:
        vectors, _ = expm_multiply(phase_drift(law), law.initial, ages)
        return there * vectors / jnp.sum(vectors, axis=0)

    if not isinstance(model.service, tuple):
        return Occupants(jnp.ones_like(ages), chances_under(model.service).T)
    is_own = occupant_streams(model)[:, None] == phases.streams
    return Occupants(jnp.ones_like(ages), jnp.where(is_own, over_phases(model, chances_under).T, 0))


def occupants_by_stream_and_phase(model: Model) -> Occupants | None:
    """`occupants_by_phase` in the compartments of `stream_phases`, even if the law is shared."""
    if (occupants := occupants_by_phase(model)) is None:
        return None
    phases = stream_phases(model)
    assert isinstance(model, Queue)
    assert phases is not None
    if len(phases.streams) == occupants.chances.shape[1]:
        return occupants
    is_own = occupant_streams(model)[:, None] == phases.streams
    return occupants._replace(chances=jnp.where(is_own, occupants.chances[:, phases.reported], 0))


def _log_survival(queue: Queue, ages: Float[Array, " occupants"]) -> Float[Array, " occupants"]:
    """log G at these ages, for each occupant by the law of its stream and of its first bin."""

    def under(law: Service, ages: Array) -> Array:
        if not isinstance(law, PeriodicService):
            return law.log_survival(ages)
        assert queue.initial_ages is not None
        bins = bin_at(law, -queue.initial_ages)
        return by_bin(law.laws, bins, lambda each, own: each.log_survival(jnp.where(own, ages, -1)))

    service, ages = queue.service, past_zero(ages)
    if not isinstance(service, tuple):
        return under(service, ages)
    streams = occupant_streams(queue)
    return by_bin(service, streams, lambda law, own: under(law, jnp.where(own, ages, -1)))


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
