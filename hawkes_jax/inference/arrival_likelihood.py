"""The log-likelihood of arrival times, Σ log λ(tᵢ) − Λ(T), with Λ the compensator.

See Daley and Vere-Jones, "An Introduction to the Theory of Point Processes", Proposition 7.2.III.
With the sums Sₘ of `excitation.py` and b the background intensity, one stream has

    λ = b + Σₖ Jₖ S₀ₖ,    ∂λ/∂Jₖ = S₀ₖ,    ∂λ/∂βₖ = −Jₖ S₁ₖ,
    Λ = ∫ b + Σₖ Jₖ I₀ₖ,    Iₘ = ∫ Sₘ,    β Iₘ = m Iₘ₋₁ − Sₘ(T),

so the value and its derivatives are summed as the recursion runs, and nothing is stored. Several
streams, and a CPU's gradient in the gaps and the marks, are in `blocks/`. Any other derivative
takes the definition and JAX's own differentiation.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.runtime import tuning
from hawkes_jax.inference.blocks.likelihood import (
    of_several_streams,
    with_every_gradient,
    with_varying_background,
)
from hawkes_jax.inference.blocks.one_pass import streams_in_one_pass
from hawkes_jax.inference.excitation import Gap, by_halves, scan_excitation
from hawkes_jax.inference.sequence import (
    EventSequence,
    decayed_sums,
    directional_derivative,
    instantiated,
    lane_layout,
)
from hawkes_jax.inference.time_change import time_changed
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.fast_math import log
from hawkes_jax.numerics.phi_functions import phi1

# Jumps that have faded by this many factors of e, all together, are below rounding.
_FORGOTTEN = 45.0


def needs_times(form: StateSpace) -> bool:
    """Whether the background or the clock varies, so that the gaps of a log are not enough."""
    return form.has_varying_baseline or form.initial_state is not None or form.clock is not None


def _background_compensator(form: StateSpace, sequence: EventSequence) -> Float[Array, ""]:
    if not needs_times(form):
        return jnp.sum(form.mean_baseline) * jnp.sum(sequence.gaps)
    return jnp.sum(form.background_compensator(*sequence.window, once=True))


@portable
def by_definition(form: StateSpace, sequence: EventSequence) -> Float[Array, ""]:
    """The log-likelihood from stored values, for any form and any derivative."""
    if form.streams > 1:
        return of_several_streams(form, sequence)
    (sums,), gaps = decayed_sums(form.decays, sequence, 0).by_gap, sequence.gaps
    exponents = -(form.decays * gaps[:, None])[..., None]
    if needs_times(form):
        background = form.background_intensity(sequence.on_model_clock(sequence.ends))
    else:
        background = form.mean_baseline
    intensities = background + jnp.sum(form.excitation(sums * jnp.exp(exponents)), axis=1)
    at_events = jnp.where(sequence.is_event, intensities[:, 0], 1)
    integrals = jnp.sum(sums * gaps[:, None, None] * phi1(exponents), axis=0)
    compensator = _background_compensator(form, sequence) + jnp.sum(form.excitation(integrals))
    return jnp.sum(jnp.log(at_events)) - compensator


class Derivatives(NamedTuple):
    """The log-likelihood of one stream less its background's compensator, and derivatives of it.

    Attributes:
        value: Σ log λ(tᵢ) − Σₖ Jₖ I₀ₖ.
        gradient: In the background, the jumps and the decays.
        hessian: In a constant background, the jumps and the decays, in that order.
    """

    value: Float[Array, ""]
    gradient: tuple[Any, Array, Array] | None = None
    hessian: Float[Array, "1+2*decays 1+2*decays"] | None = None


@portable
def log_likelihood_and_derivatives(
    background: Any, jumps: Array, decays: Array, sequence: EventSequence, *, order: int
) -> Derivatives:
    """One stream's log-likelihood without its term −∫ b, and the derivatives up to `order` 2.

    It takes one pass of the recursion. `background`, b, is a constant, or a `StateSpace` whose
    background intensity varies.
    """
    varies, is_marked = isinstance(background, StateSpace), sequence.marks is not None
    layout = lane_layout(sequence, len(decays), one_call=not varies)

    def background_of_block(block: Array) -> tuple[Array, Callable]:
        """Its values, and the function from 1 / λ at its events to their gradient in the form."""
        times = layout.times(block)
        values, pull_back = jax.vjp(lambda x: x.background_intensity(times)[..., 0], background)
        return values, lambda inverses: pull_back(inverses)[0] if order else None

    def terms(sums: tuple[Array, ...], is_event: Array, background: Array) -> tuple[list, Array]:
        """What the events of a row add to the value and its derivatives, but for factors Jₖ."""
        intensity = background + by_halves(jumps[:, None] * sums[0][:, 0])
        inverse = jnp.where(is_event, 1 / intensity, 0)
        scores = [inverse[None], *(each[:, 0] * inverse for each in sums)]
        parts = [log(jnp.where(is_event, intensity, 1)), *(scores if order else ())]
        if order == 2:
            parts += [scores[i][:, None] * scores[j] for i in range(3) for j in range(i, 3)]
        return parts, inverse

    def add_row(totals: list, gap: Gap, weights: Array, own: Any) -> tuple[list, Any]:
        parts, inverse = terms(gap.last, weights[0] > 0, own if varies else background)
        return list(map(jnp.add, totals, parts)), inverse if varies and order else None

    blank = jnp.zeros((len(decays), 1, len(layout.firsts)))
    zeros = list(
        map(jnp.zeros_like, terms((blank,) * (order + 1), blank[0, 0] > 0, blank[0, 0])[0])
    )
    totals, by_block, end = scan_excitation(
        add_row,
        zeros,
        decays,
        layout.lanes(),
        order=order,
        per_block=background_of_block if varies else None,
        # A large mark may outlast any number of later small ones.
        memory=None if is_marked else _FORGOTTEN + math.log(len(sequence.gaps)),
        is_sum=True,
        one_call=True,
    )
    logs, *scores = (jnp.sum(total, axis=-1) for total in totals)
    forgotten = 0 if is_marked else sequence.count - end.seen[0]
    integrals = [(end.faded[:, 0] + forgotten) / decays]
    for m in range(1, order + 1):
        integrals.append((m * integrals[-1] - end.history.sums[m][:, 0]) / decays)
    value = logs - jnp.sum(jumps * integrals[0])
    if order == 0:
        return Derivatives(value)
    mixed = integrals[1] - scores[2]
    in_background = jax.tree.map(lambda x: jnp.sum(x, axis=0), by_block if varies else scores[0])
    gradient = in_background, scores[1] - integrals[0], jumps * mixed
    if order == 1:
        return Derivatives(value, gradient)
    aa, ab, ac, bb, bc, cc = scores[4:]
    factors = jnp.concatenate([jnp.ones(1 + len(jumps)), -jumps])
    squares = jnp.block([[aa, ab, ac], [ab.T, bb, bc], [ac.T, bc.T, cc]])
    mixed, own = jnp.diag(mixed), jnp.diag(jumps * (scores[3] - integrals[2]))
    curvature = jnp.pad(jnp.block([[jnp.zeros_like(own), mixed], [mixed, own]]), (1, 0))
    return Derivatives(value, gradient, curvature - squares * jnp.outer(factors, factors))


def _background(form: StateSpace) -> Any:
    """The background intensity, as `log_likelihood_and_derivatives` takes it."""
    return form if needs_times(form) else form.mean_baseline[0]


@jax.custom_jvp
@portable
def _in_one_pass(form: StateSpace, sequence: EventSequence) -> Array:
    """The log-likelihood in one pass. Its derivative reads `_with_gradient`."""
    if form.streams == 1:
        arguments = _background(form), form.jumps[:, 0, 0], form.decays, sequence
        value = log_likelihood_and_derivatives(*arguments, order=0).value
        return value - _background_compensator(form, sequence)
    if needs_times(form):
        return with_varying_background(form, sequence)
    return streams_in_one_pass(form, sequence, order=0)[0]


def _one_stream_with_gradient(form: StateSpace, sequence: EventSequence) -> tuple[Array, Any]:
    def parts(form: StateSpace) -> tuple:
        arguments = _background(form), form.jumps[:, 0, 0], form.decays
        return arguments, _background_compensator(form, sequence)

    (arguments, compensator), pull_back = jax.vjp(parts, form)
    background, jumps, decays = arguments
    value, gradient, _ = log_likelihood_and_derivatives(
        background, jumps, decays, sequence, order=1
    )
    return value - compensator, pull_back((gradient, -jnp.ones_like(compensator)))[0]


@jax.custom_jvp
@portable
def _with_gradient(
    form: StateSpace, floats: EventSequence | None, sequence: EventSequence
) -> tuple[Array, tuple]:
    """The log-likelihood, and its gradient in the form and in the sequence's `floats`, if given."""
    if floats is not None or (form.streams > 1 and needs_times(form)):
        return with_every_gradient(form, sequence, floats)
    if form.streams > 1:
        value, gradient = streams_in_one_pass(form, sequence, order=1)
    else:
        value, gradient = _one_stream_with_gradient(form, sequence)
    return value, (gradient, None)


def _moves(tangents: Any) -> bool:
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


@functools.partial(_in_one_pass.defjvp, symbolic_zeros=True)
def _in_one_pass_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (form, sequence), log_moves = primals, _moves(tangents[1])
    if log_moves and not tuning().scalar_loops:
        return jax.jvp(by_definition, primals, instantiated(primals, tangents))
    value, gradient = _with_gradient(form, sequence.floats if log_moves else None, sequence)
    moving = tangents[0], tangents[1].floats if log_moves else None
    return value, directional_derivative(value, gradient, moving)


@functools.partial(_with_gradient.defjvp, symbolic_zeros=True)
def _with_gradient_jvp(primals: tuple, tangents: tuple) -> tuple:
    def both(form: StateSpace, floats: Any, sequence: EventSequence = primals[2]) -> tuple:
        def plain(form: StateSpace, floats: Any) -> Array:
            return by_definition(form, sequence.with_floats(floats))

        return jax.value_and_grad(plain, (0, 1))(form, floats)

    moving = 3 if _moves(tangents[2]) else 2
    return jax.jvp(both, primals[:moving], instantiated(primals[:moving], tangents[:moving]))


def arrival_log_likelihood(form: StateSpace, sequence: EventSequence) -> Float[Array, ""]:
    """The log-likelihood of the times, given any marks. It needs times if `needs_times` says so."""
    plain = dataclasses.replace(form, marks=None, clock=None)
    method = _in_one_pass if form.streams == 1 or tuning().scalar_loops else by_definition
    if form.clock is None:
        return method(plain, sequence)
    changed, log_speeds = time_changed(form.clock, sequence)
    # Times that nothing reads would still be differentiated.
    changed = changed if needs_times(plain) else changed._replace(start=None, ends=())
    return method(plain, changed) + log_speeds
