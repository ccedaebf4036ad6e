"""A log in the operational time S(t) of a seasonality, where the process is the plain one.

The intensity is λ(t) = s(t) λ₀(S(t)), so the compensator is Λ₀(S(t)), and the log-likelihood is the
plain process's at the times S(tᵢ), plus Σ log s(tᵢ).
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.nan_propagation import zero_with_tangent
from hawkes_jax.inference.sequence import EventSequence
from hawkes_jax.models.seasonality import Clock


def operational_sequence(clock: Clock | None, sequence: EventSequence) -> EventSequence:
    """The sequence with its gaps and times measured by the clock, if there is one."""
    if clock is None:
        return sequence
    zero = jnp.zeros(())
    first, ends = sequence.on_model_clock((zero,)), sequence.on_model_clock(sequence.ends)
    gaps = clock.increments(sequence.gap_starts, ends, sequence.gaps)
    # Events that were not tied must not become so.
    gaps = jnp.where(gaps > 0, gaps, jnp.finfo(gaps.dtype).tiny + zero_with_tangent(gaps))
    return sequence._replace(
        gaps=jnp.where(sequence.gaps > 0, gaps, 0),
        start=clock.operational_time(first)[None],
        ends=(clock.increments(first, ends, sequence.ends[0]),),
    )


def log_speeds(clock: Clock, sequence: EventSequence) -> Float[Array, ""]:
    """Σ log s(tᵢ) over the events."""
    speeds = clock.speed(sequence.on_model_clock(sequence.ends))
    return jnp.sum(jnp.log(jnp.where(sequence.is_event, speeds, 1)))
