"""The log-likelihood of several streams with constant baselines, and its gradient, in one pass.

With the sums S₀ and S₁ of `excitation.py` and Iₘ = ∫ Sₘ, an event of stream d has

    λ = μ_d + Σₖⱼ Jₖdⱼ S₀ₖⱼ,    ∂λ/∂Jₖdⱼ = S₀ₖⱼ,    ∂λ/∂βₖ = −Σⱼ Jₖdⱼ S₁ₖⱼ,

and the compensator is T Σᵢ μᵢ + Σₖᵢⱼ Jₖᵢⱼ I₀ₖⱼ, with β I₁ = I₀ − S₁(T) (Ozaki, "Maximum
likelihood estimation of Hawkes' self-exciting point processes", 1979). A CPU runs this as one loop
of machine code, which reads the log in place and stores nothing for each event.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax.inference.blocks.layout import block_rows, row_of, with_row_added
from hawkes_jax.inference.excitation import by_halves
from hawkes_jax.inference.sequence import EventSequence
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.fast_math import log, one_minus_exp
from hawkes_jax.numerics.loops import as_one_call, fori_loop, scan

_MOST_TERMS = 2**11


class FadingSum(NamedTuple):
    """One of the sums Sₘ and, in float32, what rounding has taken from it."""

    value: Float[Array, "decays streams"]
    error: Float[Array, "decays streams"] | None

    @staticmethod
    def of(value: Array) -> "FadingSum":
        return FadingSum(value, None if value.dtype == jnp.float64 else jnp.zeros_like(value))

    def after(self, added: Array, kept: Array, lost: Array, then: Any = -0.0) -> "FadingSum":
        """The sum with `added`, after a gap that keeps and loses these shares of it, plus `then`.

        Float32 would round a share near 1 the same way at each of a million events, so there the
        small change is summed with compensation (Kahan, 1965).
        """
        if self.error is None:
            return FadingSum(kept * (self.value + added) + then, None)
        factor, lost = jnp.where(lost < 0.25, 1, kept), jnp.where(lost < 0.25, lost, 0)
        value = factor * self.value
        change = (kept * added + then - lost * value) + factor * self.error
        total = value + change
        return FadingSum(total, change - (total - value))


class _History(NamedTuple):
    """S₀, S₁ if the gradient is wanted, and the weight of the events of this very instant."""

    sums: tuple[FadingSum, ...]
    tied: Float[Array, " streams"]


class _Totals(NamedTuple):
    """β I₀, and for the gradient the sums over the events of 1 / λ, S₀ / λ and Σⱼ J S₁ / λ."""

    faded: Float[Array, "decays streams"]
    in_baselines: Float[Array, " streams"] | None = None
    in_jumps: Float[Array, "receiving decays sending"] | None = None
    in_decays: Float[Array, " decays"] | None = None


def inline_sum(values: Array, axis: int | None = None) -> Array:
    """`jnp.sum`. XLA would hand one of many terms to a library, which `as_one_call` forbids."""
    if values.size <= _MOST_TERMS:
        return jnp.sum(values, axis)
    return by_halves(values.ravel() if axis is None else jnp.moveaxis(values, axis, 0))


def decay_factors(decays: Array, gaps: Array) -> tuple[Float[Array, "rows decays 1"], Array]:
    """The shares of a sum that each gap keeps and loses."""
    exponents = (decays * gaps[:, None])[..., None]
    return (kept := jnp.exp(-exponents)), one_minus_exp(exponents, kept)


def _slots(sequence: EventSequence, background: Any, block: Array, rows: int) -> tuple:
    """A block's gaps, streams, weights, events and backgrounds. The last skips what it overlaps."""
    first = jnp.minimum(block * rows, len(sequence.gaps) - rows)
    gaps, streams, marks, background = jax.tree.map(
        lambda column: lax.dynamic_slice_in_dim(column, first, rows),
        (sequence.gaps, sequence.streams, sequence.marks, background),
    )
    slots = first + jnp.arange(rows, dtype=jnp.int32)
    is_new = slots >= block * rows
    is_event = is_new & (slots < sequence.count)
    weights = jnp.where(is_event, jnp.ones_like(gaps) if marks is None else marks, 0)
    return jnp.where(is_new, gaps, 0), streams, weights, is_event, background


def _run(
    baselines: Array,
    background: Any,
    jumps: Array,
    decays: Array,
    sequence: EventSequence,
    *,
    order: int,
) -> tuple[_History, _Totals, Array]:
    """The history at the end, the totals, and partial sums of log λ. `jumps[i]` is what i gets."""
    every = jnp.arange(len(jumps), dtype=jnp.int32)
    rows, blank = block_rows(len(sequence.gaps), len(jumps)), jnp.zeros_like(jumps[0])
    zeros = _Totals(*map(jnp.zeros_like, (blank, baselines, jumps, decays)[: 4 if order else 1]))

    def add_slot(state: tuple[_History, Any], slot: tuple) -> tuple[tuple, Array]:
        (sums, tied), totals = state
        gap, stream, weight, is_event, own, kept, lost = slot
        joining, received = jnp.where(gap > 0, tied, 0), row_of(jumps, stream)
        first, last = sums[0].value + joining, [sums[0].after(joining, kept, lost)]
        own = row_of(baselines, stream) if own is None else own
        intensity = own + inline_sum(received * last[0].value)
        totals = totals._replace(faded=totals.faded + lost * first)
        if order:
            last.append(sums[1].after(gap * first, kept, lost))
            inverse = jnp.where(is_event, 1 / intensity, 0)
            totals = totals._replace(
                in_baselines=with_row_added(totals.in_baselines, stream, inverse),
                in_jumps=with_row_added(totals.in_jumps, stream, inverse * last[0].value),
                in_decays=totals.in_decays + inverse * inline_sum(received * last[1].value, axis=1),
            )
        tied = tied - joining + jnp.where(every == stream, weight, 0)
        return (_History(tuple(last), tied), totals), intensity

    def add_block(block: Array, state: tuple[_History, _Totals, Array]) -> tuple:
        history, totals, logs = state
        gaps, _, _, is_event, _ = slots = _slots(sequence, background, block, rows)
        # Each block is summed on its own, which rounds less.
        (history, own), intensities = scan(
            add_slot, (history, zeros), (*slots, *decay_factors(decays, gaps))
        )
        logs += log(jnp.where(is_event, intensities, 1))
        return history, jax.tree.map(jnp.add, totals, own), logs

    start = _History((FadingSum.of(blank),) * (order + 1), blank[0]), zeros, jnp.zeros(rows)
    blocks = jnp.asarray(sequence.count, jnp.int32) // rows + 1
    return fori_loop(jnp.int32(0), blocks, add_block, start)


def streams_in_one_pass(
    form: StateSpace, sequence: EventSequence, background: Any = None, *, order: int
) -> tuple[Float[Array, ""], Any]:
    """The log-likelihood and, if `order` is 1, its gradient in the form.

    A `background` for each slot takes the place of the baselines. The value is then without its
    term −∫ b, and there is no gradient.
    """
    baselines = jnp.asarray(form.baselines) if background is None else jnp.zeros(form.streams)
    decays, untimed = form.decays, sequence._replace(start=None, ends=())
    arguments = baselines, background, jnp.swapaxes(form.jumps, 0, 1), decays, untimed
    history, totals, logs = as_one_call(functools.partial(_run, order=order), *arguments)
    horizon, sent = jnp.sum(sequence.gaps), jnp.sum(form.jumps, axis=1)
    integrals = totals.faded / decays[:, None]
    value = jnp.sum(logs) - horizon * jnp.sum(baselines) - jnp.sum(sent * integrals)
    if order == 0:
        return value, None
    of_ages = (integrals - history.sums[1].value) / decays[:, None]
    scores: Any = totals
    return value, dataclasses.replace(
        form,
        baselines=scores.in_baselines - horizon,
        jumps=jnp.swapaxes(scores.in_jumps - integrals, 0, 1),
        decays=jnp.sum(sent * of_ages, axis=1) - scores.in_decays,
    )
