"""The log-likelihood's gradient in all that an event has: its background, gap and weight.

With Sₙ the sums of `excitation.py` as gap gₙ begins, qₙₖ = exp(−βₖgₙ) and cₖⱼ = Σᵢ Jₖᵢⱼ / βₖ,

    ℓ = Σₙ log(bₙ + Σₖⱼ Jₖdⱼ qₙₖ Sₙₖⱼ) − Σₙₖⱼ cₖⱼ (1 − qₙₖ) Sₙₖⱼ,    d the stream of event n.

The adjoint Aₙ = ∂ℓ/∂Sₙ follows Aₙ = qₙ (Aₙ₊₁ + J_d / λₙ) − c (1 − qₙ) back from zero (Griewank and
Walther, "Evaluating Derivatives", 2008). Then ∂ℓ/∂gₙ = −Σₖⱼ βₖ (Aₙₖⱼ + cₖⱼ) Sₙₖⱼ, and a weight has
Σₖ Aₖd at the gap where it joins. A first pass keeps the history at the start of each block, from
which the pass back finds that block's sums again. A CPU runs both as one piece of machine code.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax.inference.blocks.layout import Blocks, row_of, with_row_added
from hawkes_jax.inference.blocks.one_pass import FadingSum, decay_factors, inline_sum
from hawkes_jax.numerics.fast_math import log
from hawkes_jax.numerics.loops import as_one_call, scan


class Terms(NamedTuple):
    """What the log-likelihood has a gradient in, or that gradient."""

    jumps: Float[Array, "decays streams streams"]
    decays: Float[Array, " decays"]
    background: Float[Array, "blocks rows"]
    gaps: Float[Array, "blocks rows"]
    weights: Float[Array, "blocks rows"]


class _History(NamedTuple):
    """S, and the weight of the events of this very instant. Or the adjoints of the two."""

    sums: FadingSum
    tied: Float[Array, " streams"]


class _Totals(NamedTuple):
    """The sums over the slots of S / λ, of ∂ℓ/∂β, and of what fades, which is β ∫ S."""

    in_jumps: Float[Array, "receiving decays sending"]
    in_decays: Float[Array, " decays"]
    faded: Float[Array, "decays streams"]


def _run(jumps: Array, decays: Array, offspring: Array, background: Array, blocks: Blocks) -> tuple:
    """The totals and partial sums of log λ; and for each slot 1 / λ, ∂ℓ/∂gap and ∂ℓ/∂weight."""
    every, blank = jnp.arange(len(jumps), dtype=jnp.int32), jnp.zeros_like(offspring)
    zeros = _Totals(jnp.zeros_like(jumps), jnp.zeros_like(decays), blank)

    def forward(history: _History, slot: tuple) -> tuple[_History, tuple]:
        gap, stream, weight, kept, lost = slot
        joining = jnp.where(gap > 0, history.tied, 0)
        sums = history.sums.after(joining, kept, lost)
        tied = history.tied - joining + jnp.where(every == stream, weight, 0)
        excitation = inline_sum(row_of(jumps, stream) * sums.value)
        return _History(sums, tied), (history.sums.value + joining, excitation)

    def backward(state: tuple[_History, _Totals], slot: tuple) -> tuple[tuple, tuple]:
        (later, totals), (gap, stream, kept, lost, first, inverse) = state, slot
        received = inverse * row_of(jumps, stream)
        adjoint = later.sums.after(received, kept, lost, -offspring * lost)
        # This is A + c, whose two terms would cancel after a long gap.
        surviving = kept * (later.sums.value + received + offspring)
        handed, own = (inline_sum(x * first, axis=1) for x in (surviving, offspring))
        totals = _Totals(
            with_row_added(totals.in_jumps, stream, inverse * kept * first),
            totals.in_decays - gap * handed + own * lost[:, 0] / decays,
            totals.faded + lost * first,
        )
        tied = jnp.where(gap > 0, inline_sum(adjoint.value, axis=0), later.tied)
        slopes = -inline_sum(decays * handed), row_of(later.tied, stream)
        return (_History(adjoint, tied), totals), slopes

    def checkpoint(history: _History, block: Blocks) -> tuple[_History, _History]:
        slots = block.gaps, block.streams, block.weights, *decay_factors(decays, block.gaps)
        return scan(forward, history, slots)[0], history

    def add_block(state: tuple[_History, _Totals, Array], rows: tuple) -> tuple[tuple, tuple]:
        (later, totals, logs), (block, background, history) = state, rows
        factors = decay_factors(decays, block.gaps)
        firsts, excitation = scan(
            forward, history, (block.gaps, block.streams, block.weights, *factors)
        )[1]
        intensities = jnp.where(block.is_event, background + excitation, 1)
        inverses = jnp.where(block.is_event, 1 / intensities, 0)
        # Each block is summed on its own, which rounds less.
        slots = block.gaps, block.streams, *factors, firsts, inverses
        (earlier, own), slopes = scan(backward, (later, zeros), slots, reverse=True)
        totals = jax.tree.map(jnp.add, totals, own)
        return (earlier, totals, logs + log(intensities)), (inverses, *slopes)

    empty = _History(FadingSum.of(blank), blank[0])
    state, starts = (
        (empty, zeros, jnp.zeros_like(background[0])),
        scan(checkpoint, empty, blocks)[1],
    )
    (_, totals, logs), slopes = scan(add_block, state, (blocks, background, starts), reverse=True)
    return totals, logs, slopes


def by_adjoint(terms: Terms, blocks: Blocks) -> tuple[Float[Array, ""], Terms]:
    """The log-likelihood without its term −∫ b, and the gradient of that."""
    decays, blocks = terms.decays[:, None], blocks._replace(gaps=terms.gaps, weights=terms.weights)
    offspring = jnp.sum(terms.jumps, axis=1) / decays
    arguments = jnp.swapaxes(terms.jumps, 0, 1), terms.decays, offspring, terms.background, blocks
    with jax.disable_jit(False):  # Python would take minutes over the events one by one.
        totals, logs, (inverses, in_gaps, in_weights) = as_one_call(_run, *arguments)
    integrals = totals.faded / decays
    return jnp.sum(logs) - jnp.sum(offspring * totals.faded), Terms(
        jumps=jnp.swapaxes(totals.in_jumps - integrals, 0, 1),
        decays=totals.in_decays,
        background=inverses,
        gaps=in_gaps,
        weights=in_weights,
    )
