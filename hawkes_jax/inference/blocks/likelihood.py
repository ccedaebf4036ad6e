"""The log-likelihood of the arrivals of several streams.

With dₙ the stream of event n, b the background and S the sums of `excitation.py`, it is

    Σₙ log λ_dₙ(tₙ) − Σᵢ ∫ bᵢ − Σₖᵢⱼ Jₖᵢⱼ ∫ Sₖⱼ

(Daley and Vere-Jones, "An Introduction to the Theory of Point Processes", Proposition 7.3.III).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax.inference.blocks import adjoint
from hawkes_jax.inference.blocks.background import own_background, total_compensator
from hawkes_jax.inference.blocks.layout import Blocks, blocks_of, in_blocks, inherited
from hawkes_jax.inference.blocks.log_intensities import Slots, Terms, sum_of_log_intensities
from hawkes_jax.inference.blocks.one_pass import streams_in_one_pass
from hawkes_jax.inference.sequence import EventSequence
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.double_word import DoubleWord


def background_of_slots(
    form: StateSpace, sequence: EventSequence, blocks: Blocks
) -> tuple[Float[Array, "blocks rows"], Float[Array, ""]]:
    """The background intensity of each slot's own stream, and Σᵢ ∫ bᵢ over the log."""
    if form.has_varying_baseline or form.initial_state is not None:
        ends = sequence.on_model_clock(sequence.ends)
        times = DoubleWord(*(in_blocks(word, form.streams, "edge") for word in ends))
        if form.streams == 1:
            immigrants = form.background_compensator(*sequence.window, once=True)
            return form.background_intensity(times)[..., 0], immigrants[0]
        immigrants = total_compensator(form, *sequence.window)
        return own_background(form, blocks.streams, times), immigrants
    # With a copy for each block the gradient is summed by blocks, which rounds less.
    baselines = jnp.asarray(form.baselines)
    copies = jnp.broadcast_to(baselines, (len(blocks.gaps), form.streams))
    if form.streams > 1:
        copies = jnp.take_along_axis(
            copies, blocks.streams, 1, mode="promise_in_bounds", wrap_negative_indices=False
        )
    return jnp.broadcast_to(copies, blocks.gaps.shape), jnp.sum(baselines) * jnp.sum(sequence.gaps)


@portable
def of_several_streams(form: StateSpace, sequence: EventSequence) -> Float[Array, ""]:
    """The log-likelihood, for a form without marks or a clock."""
    blocks = blocks_of(sequence, form.streams)
    starts, _, integrals = inherited(form.decays, blocks, form.streams)
    background, immigrants = background_of_slots(form, sequence, blocks)
    terms = Terms(
        background, jnp.exp(-form.decays * blocks.gaps[..., None]), blocks.weights, starts
    )
    slots = Slots(blocks.streams, blocks.gaps > 0, blocks.is_event)
    logs = sum_of_log_intensities(jnp.swapaxes(form.jumps, 0, 1), terms, slots)
    return logs - immigrants - jnp.sum(form.excitation(integrals))


def with_varying_background(form: StateSpace, sequence: EventSequence) -> Float[Array, ""]:
    """The same on a CPU, in one pass. It has no derivative."""
    background, immigrants = background_of_slots(form, sequence, blocks_of(sequence, form.streams))
    return streams_in_one_pass(form, sequence, background.ravel(), order=0)[0] - immigrants


def with_every_gradient(
    form: StateSpace, sequence: EventSequence, floats: EventSequence | None
) -> tuple[Float[Array, ""], tuple]:
    """On a CPU, the log-likelihood and its gradient in the form and in the sequence's `floats`."""

    def parts(form: StateSpace, floats: EventSequence | None) -> tuple[tuple, Blocks]:
        own = sequence.with_floats(floats)
        blocks = blocks_of(own, form.streams)
        background, immigrants = background_of_slots(form, own, blocks)
        terms = adjoint.Terms(form.jumps, form.decays, background, blocks.gaps, blocks.weights)
        return (terms, immigrants), blocks

    (terms, immigrants), pull_back, blocks = jax.vjp(parts, form, floats, has_aux=True)
    value, gradient = adjoint.by_adjoint(terms, blocks)
    return value - immigrants, pull_back((gradient, -jnp.ones_like(immigrants)))
