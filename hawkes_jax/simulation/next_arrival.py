"""The draw of the next arrival, exactly or by thinning."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax.models.hawkes import Hawkes, starting_excitation, varies
from hawkes_jax.numerics.fast_math import exponential
from hawkes_jax.simulation.instants import CompensatedTime

METHODS = ("auto", "exact", "thinning")

# From a baseline, an excitation, uniform numbers and the time: how long to wait, and whether
# the wait ends in an arrival.
Step: TypeAlias = Callable[[Hawkes, Array, Array, Array, CompensatedTime], tuple[Array, Array]]


def _wait(uniform: Array, rate: Array) -> Array:
    return jnp.where(rate > 0, exponential(uniform) / rate, jnp.inf)


def _excited_wait(uniform: Array, excitation: Array, decay: Array) -> Array:
    spent = _wait(uniform, excitation) * decay
    return jnp.where(spent < 1, exponential(spent) / decay, jnp.inf)


def thinning_step(
    arrivals: Hawkes,
    baseline: Array,
    excitation: Array,
    uniforms: Float[Array, "2 lanes"],
    now: CompensatedTime,
) -> tuple[Array, Array]:
    """Ogata's method: propose at a rate that bounds the intensity, and accept in proportion."""
    window, peak = jnp.inf, excitation
    if arrivals.initial_intensity is not None:
        # Below the baseline the intensity rises. The baseline would bound it, but a slow rise from
        # near zero would then reject nearly everything, so look only a few arrivals ahead.
        rising = excitation < 0
        window = jnp.where(rising, 4 / jnp.sqrt(-arrivals.decay * excitation), jnp.inf)
        peak = jnp.where(rising, excitation * jnp.exp(-arrivals.decay * window), excitation)
    proposal = _wait(uniforms[0], baseline + peak)
    wait = jnp.minimum(proposal, window)
    faded = excitation * jnp.exp(-arrivals.decay * wait)
    accepted = uniforms[1] * (baseline + peak) < baseline + faded
    return wait, accepted & (proposal <= window)


def exact_step(
    arrivals: Hawkes,
    baseline: Array,
    excitation: Array,
    uniforms: Float[Array, "2 lanes"],
    now: CompensatedTime,
) -> tuple[Array, Array]:
    """Dassios and Zhao's method: the sooner of an arrival from the baseline and an excited one.

    It needs an excitation that is not negative, so lanes below the baseline thin instead.
    """
    excited = _excited_wait(uniforms[1], excitation, arrivals.decay)
    wait = jnp.minimum(_wait(uniforms[0], baseline), excited)
    drawn = wait, jnp.ones(wait.shape, dtype=bool)
    if arrivals.initial_intensity is None:
        return drawn
    thinned = thinning_step(arrivals, baseline, excitation, uniforms, now)
    wait, arrived = (jnp.where(excitation < 0, a, b) for a, b in zip(thinned, drawn, strict=True))
    return wait, arrived


def varying_step(
    arrivals: Hawkes,
    share: Array,
    excitation: Array,
    uniforms: Float[Array, "3 lanes"],
    now: CompensatedTime,
    *,
    thinning: bool,
) -> tuple[Array, Array]:
    """The sooner of an excited arrival and one from this share of a varying baseline.

    A start below the baseline is not in `excitation`. It thins the baseline's arrivals instead.
    """
    baseline, decay = arrivals.baseline, arrivals.decay
    later = jnp.zeros(()) if now.error is None else now.error
    proposal, kept = baseline._propose(now.rounded, later, _wait(uniforms[0], share))
    if arrivals.initial_intensity is not None:
        then = now.rounded + proposal
        lack = jnp.maximum(-starting_excitation(arrivals), 0) * jnp.exp(-decay * then)
        kept *= jnp.where(lack > 0, 1 - lack / baseline._rate(then), 1)
    excited = (
        _wait(uniforms[1], excitation)
        if thinning
        else _excited_wait(uniforms[1], excitation, decay)
    )
    wait = jnp.minimum(proposal, excited)
    fade = jnp.exp(-decay * wait)
    chance = jnp.where(excited < proposal, fade if thinning else 1, kept)
    return wait, uniforms[2] < chance


def step_for(arrivals: Hawkes, method: str) -> Step:
    """The step of one of `METHODS` for these arrivals."""
    if varies(arrivals):
        return functools.partial(varying_step, thinning=method == "thinning")
    return thinning_step if method == "thinning" else exact_step
