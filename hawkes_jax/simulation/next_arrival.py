"""The draw of the next arrival of a process in state-space form, exactly or by thinning.

Until the next arrival the intensity of all streams together is μ + Σₖ Xₖ exp(−βₖ s), where μ and Xₖ
are the baseline and row k of the excitation, each summed over the streams. The arrival then falls
in stream i with a chance in proportion to λᵢ at that time.

The exact method lets these 1 + K terms compete. With E standard exponential, the baseline's wait is
E / μ, and that of term k is −log(1 − βₖE / Xₖ) / βₖ, or infinite if βₖE ≥ Xₖ (Dassios and Zhao,
"Exact simulation of Hawkes process with exponentially decaying intensity", 2013).

Thinning proposes at a constant rate that bounds the intensity, and accepts with the ratio of the
two (Ogata, "On Lewis' simulation method for point processes", 1981).

With a seasonality, every wait here is in operational time.

Every array has the lanes, which draw independently, as its last axis.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.fast_math import exponential
from hawkes_jax.numerics.loops import unfused

# Past this many streams, one is picked in two steps.
_FEW_STREAMS = 16


class ProcessState(NamedTuple):
    """Where each lane's process stands.

    Attributes:
        time: The time of its last draw.
        baseline: Its constant baseline, or the share of a varying one that it has.
        excitation: Its x. With a varying baseline, a negative start is left out.
    """

    time: DoubleWord
    baseline: Float[Array, "streams lanes"]
    excitation: Float[Array, "decays streams lanes"]


class Draw(NamedTuple):
    """A wait, whether it ends in an arrival, and in which stream. One stream has `stream=None`."""

    wait: Float[Array, " lanes"]
    accepted: Bool[Array, " lanes"]
    stream: Int[Array, " lanes"] | None = None


def uniforms_needed(form: StateSpace, *, thinning: bool) -> int:
    """How many uniform numbers a lane uses in one call of `next_arrival`."""
    decays, streams = form.shape
    if form.has_varying_baseline:
        return streams + (1 if thinning else decays) + 1 + (streams > 1)
    return (2 if thinning else 1 + decays) + (streams > 1)


def next_arrival(
    form: StateSpace, state: ProcessState, uniforms: Float[Array, "needed lanes"], *, thinning: bool
) -> Draw:
    """One draw on every lane. With several streams, the last uniform number picks the stream."""
    if form.has_varying_baseline:
        return _draw_with_varying_baseline(form, state, uniforms, thinning=thinning)
    totals = jnp.sum(state.baseline, axis=0), jnp.sum(state.excitation, axis=1)
    draw = unfused(_ogata if thinning else _dassios_zhao, form, *totals, uniforms)
    if form.streams == 1:
        return draw
    intensities = state.baseline + _excitation_after(form, state, draw.wait)
    return draw._replace(stream=_categorical(intensities, uniforms[-1]))


def _poisson_wait(uniform: Array, rate: Array) -> Array:
    """The first point of a Poisson process of constant rate."""
    return jnp.where(rate > 0, exponential(uniform) / rate, jnp.inf)


def _decaying_wait(uniform: Array, rate: Array, decay: Array) -> Array:
    """The first point of a Poisson process of intensity rate·exp(−decay·s), or `inf` if none."""
    mass_share = _poisson_wait(uniform, rate) * decay
    return jnp.where(mass_share < 1, exponential(mass_share) / decay, jnp.inf)


def _excitation_after(
    form: StateSpace, state: ProcessState, wait: Array
) -> Float[Array, "streams lanes"]:
    """Σₖ xₖᵢ exp(−βₖ·wait) for each stream i."""
    return jnp.sum(state.excitation * jnp.exp(-form.decays[:, None, None] * wait), axis=0)


def _categorical(weights: Float[Array, "streams lanes"], uniform: Array) -> Int[Array, " lanes"]:
    """A stream, with chances in proportion to the weights."""
    weights, streams = jnp.maximum(weights, 0), len(weights)
    if streams <= _FEW_STREAMS:
        cumulative = jnp.cumsum(weights, axis=0)
        return _passed(cumulative, uniform * cumulative[-1])
    # A running sum is slow, so one of √D groups is picked first, and then one of its members.
    size = math.isqrt(streams)
    groups = jnp.pad(weights, [(0, -streams % size), (0, 0)]).reshape(-1, size, len(uniform))
    cumulative = jnp.cumsum(jnp.sum(groups, axis=1), axis=0)
    group = _passed(cumulative, point := uniform * cumulative[-1])
    point -= jnp.take_along_axis(jnp.pad(cumulative, [(1, 0), (0, 0)]), group[None], 0)[0]
    within = jnp.cumsum(jnp.take_along_axis(groups, group[None, None], 0)[0], axis=0)
    # Rounding must not carry the point past the group's last member that has a weight.
    point = jnp.minimum(point, within[-1] * (1 - jnp.finfo(point.dtype).eps))
    return jnp.minimum(group * size + _passed(within, point), streams - 1)


def _passed(cumulative: Float[Array, "n lanes"], point: Array) -> Int[Array, " lanes"]:
    """The index of the step of a running sum in which each point lies."""
    return jnp.sum(cumulative[:-1] <= point, axis=0, dtype=jnp.int32)


def _ogata(
    form: StateSpace, baseline: Array, excitation: Float[Array, "decays lanes"], uniforms: Array
) -> Draw:
    """A step of thinning, for μ and the Xₖ."""
    decays, window, peaks = form.decays[:, None], jnp.inf, excitation
    if form.initial_state is not None:
        # A negative X₀ rises to zero. Zero would bound it, but a slow rise from an intensity near
        # zero would then reject nearly everything, so the bound holds for a few arrivals only.
        window = jnp.where(excitation[0] < 0, 4 / jnp.sqrt(-decays[0] * excitation[0]), jnp.inf)
        peaks = jnp.where(excitation < 0, excitation * jnp.exp(-decays * window), excitation)
    bound = baseline + jnp.sum(peaks, axis=0)
    proposal = _poisson_wait(uniforms[0], bound)
    wait = jnp.minimum(proposal, window)
    intensity = baseline + jnp.sum(excitation * jnp.exp(-decays * wait), axis=0)
    return Draw(wait, (uniforms[1] * bound < intensity) & (proposal <= window))


def _dassios_zhao(
    form: StateSpace, baseline: Array, excitation: Float[Array, "decays lanes"], uniforms: Array
) -> Draw:
    """An exact draw, for μ and the Xₖ. It needs X₀ ≥ 0, so the other lanes thin instead."""
    excited = _decaying_wait(uniforms[1 : 1 + len(excitation)], excitation, form.decays[:, None])
    wait = jnp.minimum(_poisson_wait(uniforms[0], baseline), jnp.min(excited, axis=0))
    if form.initial_state is None:
        return Draw(wait, jnp.ones(wait.shape, bool))
    thinned, below = _ogata(form, baseline, excitation, uniforms), excitation[0] < 0
    return Draw(jnp.where(below, thinned.wait, wait), thinned.accepted | ~below)


def _propose_immigrant(form: StateSpace, state: ProcessState, uniforms: Array) -> tuple[Array, ...]:
    """The earliest proposal of the varying baselines: its wait, its chance and its stream.

    A start below the baseline thins the immigrants further, to the rate μᵢ(t) + x₀ᵢ(0) exp(−β₀t).
    """
    now, amounts = state.time, _poisson_wait(uniforms, state.baseline)
    low = jnp.zeros(()) if now.low is None else now.low
    waits, chances = form.propose_immigrants(now.high, low, amounts)
    stream = jnp.argmin(waits, axis=0).astype(jnp.int32)

    def own(values: Float[Array, "streams lanes"]) -> Array:
        return values[0] if form.streams == 1 else jnp.take_along_axis(values, stream[None], 0)[0]

    wait, chance = own(waits), own(chances)
    if form.initial_state is None:
        return wait, chance, stream
    then, start = now.high + wait, own(form.initial_excitation[0, :, None])
    deficit = jnp.maximum(-start, 0) * jnp.exp(-form.decays[0] * then)
    share = jnp.where(deficit > 0, 1 - deficit / own(form.baseline(then).T), 1)
    return wait, chance * share, stream


def _propose_offspring(
    form: StateSpace, state: ProcessState, uniforms: Array, *, thinning: bool
) -> tuple[Array, Array]:
    """The wait for a proposal from the excitation, and the chance of accepting it."""
    rates, decays = jnp.sum(state.excitation, axis=1), form.decays[:, None]
    if not thinning:
        return jnp.min(_decaying_wait(uniforms, rates, decays), axis=0), jnp.ones(())
    bound = jnp.sum(rates, axis=0)
    wait = _poisson_wait(uniforms[0], bound)
    return wait, jnp.sum(rates / bound * jnp.exp(-decays * wait), axis=0)


def _draw_with_varying_baseline(
    form: StateSpace, state: ProcessState, uniforms: Array, *, thinning: bool
) -> Draw:
    """The earliest proposal of the D baselines and the excitation."""
    streams, rows = form.streams, 1 if thinning else len(form.decays)
    offspring = _propose_offspring(form, state, uniforms[streams:][:rows], thinning=thinning)
    wait, chance, stream = _propose_immigrant(form, state, uniforms[:streams])
    is_child = offspring[0] < wait
    wait, chance = jnp.minimum(wait, offspring[0]), jnp.where(is_child, offspring[1], chance)
    accepted = uniforms[streams + rows] < chance
    if streams == 1:
        return Draw(wait, accepted)
    excited = _categorical(_excitation_after(form, state, wait), uniforms[-1])
    return Draw(wait, accepted, jnp.where(is_child, excited, stream))
