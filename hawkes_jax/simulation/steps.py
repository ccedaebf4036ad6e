"""The draw of the next arrival, exactly or by thinning."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax.models.hawkes import Hawkes

# From a baseline, an excitation and two uniform numbers: how long to wait, the excitation after
# that wait, and whether the wait ends in an arrival.
Step: TypeAlias = Callable[[Hawkes, Array, Array, Array], tuple[Array, Array, Array]]


def _wait(uniform: Array, rate: Array) -> Array:
    return jnp.where(rate > 0, -jnp.log1p(-uniform) / rate, jnp.inf)


def thinning_step(
    arrivals: Hawkes, baseline: Array, excitation: Array, uniforms: Float[Array, "2 lanes"]
) -> tuple[Array, Array, Array]:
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
    return wait, faded, accepted & (proposal <= window)


def exact_step(
    arrivals: Hawkes, baseline: Array, excitation: Array, uniforms: Float[Array, "2 lanes"]
) -> tuple[Array, Array, Array]:
    """Dassios and Zhao's method: the sooner of an arrival from the baseline and an excited one.

    It needs an excitation that is not negative, so lanes below the baseline thin instead.
    """
    spent = _wait(uniforms[1], excitation / arrivals.decay)
    excited = jnp.where(spent < 1, -jnp.log1p(-spent) / arrivals.decay, jnp.inf)
    wait = jnp.minimum(_wait(uniforms[0], baseline), excited)
    drawn = wait, excitation * jnp.exp(-arrivals.decay * wait), jnp.ones(wait.shape, dtype=bool)
    if arrivals.initial_intensity is None:
        return drawn
    thinned = thinning_step(arrivals, baseline, excitation, uniforms)
    wait, faded, arrived = (
        jnp.where(excitation < 0, a, b) for a, b in zip(thinned, drawn, strict=True)
    )
    return wait, faded, arrived


STEPS: dict[str, Step] = {"auto": exact_step, "exact": exact_step, "thinning": thinning_step}
