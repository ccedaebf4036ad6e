"""The log-likelihood of the arrivals of several streams.

With dₙ the stream of event n, b the background and S the sums of `excitation.py`, it is

    Σₙ log λ_dₙ(tₙ) − Σᵢ ∫ bᵢ − Σₖᵢⱼ Jₖᵢⱼ ∫ Sₖⱼ

(Daley and Vere-Jones, "An Introduction to the Theory of Point Processes", Proposition 7.3.III).
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax.inference.blocks.background import own_background, total_compensator
from hawkes_jax.inference.blocks.layout import blocks_of, in_blocks, inherited
from hawkes_jax.inference.blocks.log_intensities import Slots, Terms, sum_of_log_intensities
from hawkes_jax.inference.sequence import EventSequence
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.double_word import DoubleWord


@portable
def of_several_streams(form: StateSpace, sequence: EventSequence) -> Float[Array, ""]:
    """The log-likelihood, for a form without marks or a clock."""
    blocks = blocks_of(sequence, form.streams)
    starts, _, integrals = inherited(form.decays, blocks, form.streams)
    if form.has_varying_baseline or form.initial_state is not None:
        ends = sequence.on_model_clock(sequence.ends)
        times = DoubleWord(*(in_blocks(word, form.streams, "edge") for word in ends))
        background = own_background(form, blocks.streams, times)
        immigrants = total_compensator(form, *sequence.window)
    else:
        # With a copy for each block the gradient is summed by blocks, which rounds less.
        copies = jnp.broadcast_to(jnp.asarray(form.baselines), starts.tied.shape)
        background = jnp.take_along_axis(
            copies, blocks.streams, 1, mode="promise_in_bounds", wrap_negative_indices=False
        )
        immigrants = jnp.asarray(form.baselines) * jnp.sum(sequence.gaps)
    terms = Terms(
        background, jnp.exp(-form.decays * blocks.gaps[..., None]), blocks.weights, starts
    )
    slots = Slots(blocks.streams, blocks.gaps > 0, blocks.is_event)
    logs = sum_of_log_intensities(jnp.swapaxes(form.jumps, 0, 1), terms, slots)
    return logs - jnp.sum(immigrants) - jnp.sum(form.excitation(integrals))
