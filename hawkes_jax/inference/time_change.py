"""A log in the operational time τ(t) of a seasonality, where the process is the plain one.

The intensity is λ(t) = s(t) λ₀(τ(t)), so the compensator is Λ₀(τ(t)), and the log-likelihood is the
plain process's at the times τ(tᵢ), plus Σ log s(tᵢ) (Daley and Vere-Jones, "An Introduction to the
Theory of Point Processes", section 7.4).
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.nan_propagation import zero_with_tangent
from hawkes_jax.inference.sequence import EventSequence
from hawkes_jax.models.seasonality import Clock
from hawkes_jax.numerics.double_word import DoubleWord


def time_changed(clock: Clock, sequence: EventSequence) -> tuple[EventSequence, Float[Array, ""]]:
    """The sequence with its gaps and times measured by the clock, and Σ log s(tᵢ) over events."""
    zero = jnp.zeros(())
    first, ends = sequence.on_model_clock((zero,)), sequence.on_model_clock(sequence.ends)
    edges = sequence.on_model_clock(tuple(jnp.pad(word, (1, 0)) for word in sequence.ends))
    gaps, speeds = clock.along(edges, sequence.gaps)
    # Events that were not tied must not become so.
    gaps = jnp.where(gaps > 0, gaps, jnp.finfo(gaps.dtype).tiny + zero_with_tangent(gaps))
    changed = sequence._replace(
        gaps=jnp.where(sequence.gaps > 0, gaps, 0),
        start=clock.total(DoubleWord(zero, zero), first, first.high)[None],
        ends=(clock.increments(first, ends, sequence.ends[0]),),
    )
    return changed, jnp.sum(jnp.log(jnp.where(sequence.is_event, speeds, 1)))


def operational_sequence(clock: Clock | None, sequence: EventSequence) -> EventSequence:
    """The sequence with its gaps and times measured by the clock, if there is one."""
    return sequence if clock is None else time_changed(clock, sequence)[0]
