"""The log-likelihood of a kernel of many exponentials, with two derivatives, in one pass.

With the sums Sₘ of `excitation.py`, their integrals Iₘ, and jumps J and decays β that depend on a
few coordinates θ, the intensity is λ = μ_b + Σₖ Jₖ S₀ₖ, and

    ∇λ = Σₖ (S₀ₖ ∇Jₖ − Jₖ S₁ₖ ∇βₖ),    gₘ = Σᵢ Sₘ(tᵢ) / λ(tᵢ) − Iₘ,
    ∇²ℓ = ∇² Σₖ Jₖ (g₀ₖ − g₁ₖ δₖ + g₂ₖ δₖ² / 2) − Σᵢ ∇λ ∇λᵀ / λ²,    δ = β(θ) − β.

The outer product is taken in θ, so the cost is linear in the number of exponentials.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax.inference.arrivals.packing import EVENT, LAST_GAP, UNOBSERVED, PackedEvents
from hawkes_jax.inference.excitation import Gap, Lanes, scan_excitation
from hawkes_jax.numerics.fast_math import log
from hawkes_jax.numerics.newton import Expansion

# From coordinates to jumps and decays. It is a pytree.
Terms = Callable[[Array], tuple[Array, Array]]


def _lanes(packed: PackedEvents) -> Lanes:
    """The slots, with no stored exponentials: those of many decays would fill the memory."""
    return Lanes(lambda k: (packed.gaps[k][None], packed.weights[k][None, None]), len(packed.gaps))


@jax.jit
@portable
def unit_responses(
    packed: PackedEvents, decays: Float[Array, " decays"]
) -> tuple[Float[Array, "decays slots"], Float[Array, " decays"]]:
    """For each kernel β exp(−βt): its excitation at the events, in float32, and the integral."""

    def visit(faded: Array, gap: Gap, _: Array, kind: Array) -> tuple[Array, Array]:
        response = jnp.where(kind == EVENT, decays[:, None] * gap.last[0][:, 0], 0)
        return faded + jnp.where(kind == UNOBSERVED, 0, gap.faded[:, 0]), response.astype("float32")

    zeros = jnp.zeros((len(decays), len(packed.owners)))
    faded, responses, _ = scan_excitation(
        visit, zeros, decays, _lanes(packed), order=0, extras=packed.kinds[:, None]
    )
    return jnp.moveaxis(responses, 2, 0).reshape(len(decays), -1), jnp.sum(faded, axis=1)


@jax.jit
@portable
def _one_pass(packed: PackedEvents, levels: Array, point: Array, terms: Terms) -> tuple:
    """ℓ without the baseline's integral, and the pieces of its derivatives."""
    (jumps, decays), (of_jumps, of_decays) = terms(point), jax.jacfwd(terms)(point)
    # Their first rows give the excitation, and the others its gradient.
    by_sums = jnp.vstack([jumps, of_jumps.T]), jnp.vstack([0 * jumps, -jumps * of_decays.T])

    def visit(totals: list, gap: Gap, _: Array, slot: tuple) -> tuple[list, Any]:
        (kind, bins), sums = slot, [each[:, 0] for each in gap.last]
        rows = by_sums[0] @ sums[0] + by_sums[1] @ sums[1]
        intensity = jnp.where(kind == EVENT, levels[0 if bins is None else bins] + rows[0], 1)
        scores = rows.at[0].set(1) * jnp.where(kind == EVENT, 1 / intensity, 0)
        weights = jnp.stack([scores[0], kind == LAST_GAP], axis=1)
        parts = (
            log(intensity),
            scores[0],
            scores @ scores.T,
            gap.faded[:, 0] @ (kind != UNOBSERVED).astype(float),
            *(each @ weights for each in sums),
        )
        return list(map(jnp.add, totals, parts)), None if bins is None else scores

    lanes, size = len(packed.owners), (len(decays),)
    shapes = lanes, lanes, (len(point) + 1,) * 2, size, *[(*size, 2)] * 3
    slots = jax.tree.map(lambda x: x[:, None], (packed.kinds, packed.bins))
    (logs, inverses, outer, faded, *sums), scores, _ = scan_excitation(
        visit, list(map(jnp.zeros, shapes)), decays, _lanes(packed), order=2, extras=slots
    )
    integrals = [faded / decays]
    for m in (1, 2):
        integrals.append((m * integrals[-1] - sums[m][:, 1]) / decays)
    g = [each[:, 0] - integral for each, integral in zip(sums, integrals, strict=True)]

    def linear_part(point: Array) -> Array:
        own, change = terms(point)[0], terms(point)[1] - decays
        return own @ (g[0] - change * (g[1] - change * g[2] / 2))

    by_bin = jnp.append(jnp.sum(inverses), outer[0])[None]
    if packed.bins is not None:
        scores = jnp.moveaxis(scores, 2, -1).reshape(packed.bins.size, -1)
        columns = scores[:, :1] * jnp.pad(scores, ((0, 0), (1, 0)), constant_values=1)
        by_bin = jax.ops.segment_sum(columns, packed.bins.ravel(), len(levels))
    gradient = g[0] @ of_jumps - (jumps * g[1]) @ of_decays
    curvature = jax.jacfwd(jax.jacfwd(linear_part))(point)
    return jnp.sum(logs) - jumps @ integrals[0], gradient, curvature, outer[1:, 1:], by_bin


def expansion(
    packed: PackedEvents, exposures: np.ndarray, terms: Terms, vector: np.ndarray
) -> Expansion:
    """ℓ and its derivatives at a vector of the baseline's levels and then the coordinates."""
    bins = len(exposures)
    pieces = _one_pass(packed, vector[:bins], vector[bins:], terms)
    value, gradient, curvature, corner, by_bin = map(np.asarray, pieces)
    outer = np.diag(np.append(by_bin[:, 1], np.zeros(len(corner))))
    outer[:bins, bins:], outer[bins:] = by_bin[:, 2:], np.hstack([by_bin[:, 2:].T, corner])
    information = outer.copy()
    with np.errstate(invalid="ignore"):  # The events may be impossible.
        information[bins:, bins:] -= curvature
    gradient = np.append(by_bin[:, 0] - exposures, gradient)
    return Expansion(float(value - vector[:bins] @ exposures), gradient, information, outer)
