"""Σ log λ(tₙ) over the events of several streams, each with the intensity of its own stream.

With the sums S of `excitation.py` and b the background, event n of stream d has

    λₙ = bₙ + Σₖⱼ Jₖdⱼ Sₖⱼ(tₙ),

which costs O(KD). The gradient comes from the adjoint recursion (Griewank and Walther, "Evaluating
Derivatives", 2008): A = ∂/∂S gains Jₖdⱼ / λₙ at each event, and fades as it goes back over a gap.
Only one block's sums are ever stored.

The first derivative is written out, and higher ones differentiate that. The blocks advance
together, as an accelerator needs. A CPU has `one_pass.py` and `adjoint.py` for all but those.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax.inference.blocks.layout import in_lanes, lane_count, row_of, with_row_added
from hawkes_jax.inference.excitation import History, cross
from hawkes_jax.inference.sequence import directional_derivative
from hawkes_jax.numerics.loops import scan


class Slots(NamedTuple):
    """What the sum has no derivative in. `moves` says whether a slot's gap is above zero."""

    streams: Int[Array, "blocks rows"]
    moves: Bool[Array, "blocks rows"]
    is_event: Bool[Array, "blocks rows"]


class Terms(NamedTuple):
    """What it has one in, besides the jumps: b, exp(−β × gap), the weights and the histories."""

    background: Float[Array, "blocks rows"]
    kept: Float[Array, "blocks rows decays"]
    weights: Float[Array, "blocks rows"]
    starts: History


Jumps = Float[Array, "receiving decays sending"]


def _forward(jumps: Jumps, terms: Terms, slots: Slots) -> tuple[Array, Array]:
    """For one block, λ at each event or else 1, and the sums as each gap begins."""
    every = jnp.arange(len(jumps), dtype=jnp.int32)

    def step(history: History, slot: tuple) -> tuple[History, tuple]:
        kept, weight, stream, moves = slot
        arriving = jnp.where(every == stream, weight, 0)
        history, gap = cross(history, jnp.zeros(()), moves, arriving, kept[:, None])
        return history, (jnp.sum(row_of(jumps, stream) * gap.last[0]), gap.first[0])

    rows = terms.kept, terms.weights, slots.streams, slots.moves
    excitation, sums = scan(step, terms.starts, rows)[1]
    return jnp.where(slots.is_event, terms.background + excitation, 1), sums


def _intensities(jumps: Jumps, terms: Terms, slots: Slots) -> tuple[Array, tuple]:
    return jnp.zeros(()), (_forward(jumps, terms, slots)[0],)


def _with_slopes(jumps: Jumps, terms: Terms, slots: Slots) -> tuple[Jumps, tuple[Array, Terms]]:
    """For one block, the gradient in the jumps; and λ, with the gradient in the terms."""
    intensities, sums = _forward(jumps, terms, slots)
    inverses = jnp.where(slots.is_event, 1 / intensities, 0)

    def step(state: tuple[Jumps, History], slot: tuple) -> tuple[tuple, tuple]:
        in_jumps, ((in_sums,), in_tied) = state
        first, kept, inverse, stream, moves = slot
        in_jumps = with_row_added(in_jumps, stream, inverse * kept[:, None] * first)
        in_last = in_sums + inverse * row_of(jumps, stream)
        in_first = kept[:, None] * in_last
        earlier = History((in_first,), jnp.where(moves, jnp.sum(in_first, axis=0), in_tied))
        return (in_jumps, earlier), (jnp.sum(in_last * first, axis=1), row_of(in_tied, stream))

    rows = sums, terms.kept, inverses, slots.streams, slots.moves
    zeros = jax.tree.map(jnp.zeros_like, (jumps, terms.starts))
    (in_jumps, in_starts), (in_kept, in_weights) = scan(step, zeros, rows, reverse=True)
    return in_jumps, (intensities, Terms(inverses, in_kept, in_weights, in_starts))


def _over_blocks(of_block: Callable, jumps: Jumps, blocks: tuple) -> tuple:
    """The sum over the blocks of `of_block`'s first result, and the second for each of them."""

    def add(total: Array, lanes: tuple) -> tuple:
        parts, outputs = jax.vmap(of_block, (None, 0, 0))(jumps, *lanes)
        return total + jnp.sum(parts, axis=0), outputs

    count = len(blocks[1].streams)
    zeros = jnp.zeros(() if of_block is _intensities else jumps.shape)
    total, outputs = scan(add, zeros, in_lanes(blocks, lane_count(jumps[0].size)))
    return total, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], outputs)


@jax.custom_jvp
@portable
def sum_of_log_intensities(jumps: Jumps, terms: Terms, slots: Slots) -> Float[Array, ""]:
    """Σ log λₙ over the events."""
    return jnp.sum(jnp.log(_over_blocks(_intensities, jumps, (terms, slots))[1][0]))


@portable
def _with_gradient(jumps: Jumps, terms: Terms, slots: Slots) -> tuple:
    in_jumps, (intensities, in_terms) = _over_blocks(_with_slopes, jumps, (terms, slots))
    return jnp.sum(jnp.log(intensities)), (in_jumps, in_terms)


@functools.partial(sum_of_log_intensities.defjvp, symbolic_zeros=True)
def _sum_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, gradient = _with_gradient(*primals)
    return value, directional_derivative(value, gradient, tangents[:2])
