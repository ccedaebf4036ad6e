"""The log-likelihood of a kernel of many exponentials, with two derivatives, in one pass.

With the sums Sₘ of `excitation.py`, their integrals Iₘ, and jumps J and decays β that depend on a
few coordinates θ, the intensity is λ = μ_b + Σₖ Jₖ S₀ₖ, and

    ∇λ = Σₖ (S₀ₖ ∇Jₖ − Jₖ S₁ₖ ∇βₖ),    gₘ = Σᵢ Sₘ(tᵢ) / λ(tᵢ) − Iₘ,
    ∇²ℓ = ∇² Σₖ Jₖ (g₀ₖ − g₁ₖ δₖ + g₂ₖ δₖ² / 2) − Σᵢ ∇λ ∇λᵀ / λ²,    δ = β(θ) − β.

This is Ozaki's Hessian ("Maximum likelihood estimation of Hawkes' self-exciting point processes",
1979) with the chain rule. The outer product is taken in θ, so the cost is linear in the number of
exponentials.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.runtime import tuning
from hawkes_jax.inference.arrivals.packing import EVENT, LAST_GAP, UNOBSERVED, PackedEvents
from hawkes_jax.inference.excitation import Gap, Lanes, scan_excitation
from hawkes_jax.numerics.fast_math import log
from hawkes_jax.numerics.linalg import lane_product
from hawkes_jax.numerics.loops import as_one_call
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
        visit, zeros, decays, _lanes(packed), order=0, extras=packed.kinds[:, None], one_call=True
    )
    return jnp.moveaxis(responses, 2, 0).reshape(len(decays), -1), jnp.sum(faded, axis=1)


@jax.jit
@portable
def _expanded(terms: Terms, point: Array) -> tuple[Array, Array, Array]:
    """The jumps over the decays, `[2, decays]`, and their first and second derivatives."""

    def with_derivatives(terms: Terms, point: Array) -> tuple[Array, Array, Array]:
        def stacked(point: Array) -> Array:
            return jnp.stack(terms(point))

        return stacked(point), jax.jacfwd(stacked)(point), jax.jacfwd(jax.jacfwd(stacked))(point)

    return as_one_call(with_derivatives, terms, point)


@jax.jit
@portable
def _one_pass(packed: PackedEvents, levels: Array, decays: Array, by_sums: Array) -> tuple:
    """Σ log λ, β I₀ and each gₘ + m! I₀ / βᵐ; and at each slot 1 / λ and the kernel's scores.

    `by_sums` has two matrices, which take S₀ and S₁ to the excitation and then its gradient.
    """
    # A library's call costs more than a short sum that is written out.
    is_short = len(decays) <= tuning().unrolled_product
    product = lane_product if is_short else jnp.matmul

    def visit(totals: list, gap: Gap, _: Array, slot: tuple) -> tuple[list, Array]:
        (kind, bins), sums = slot, [each[:, 0] for each in gap.last]
        rows = product(by_sums[0], sums[0]) + product(by_sums[1], sums[1])
        intensity = jnp.where(kind == EVENT, levels[0 if bins is None else bins] + rows[0], 1)
        inverse = jnp.where(kind == EVENT, 1 / intensity, 0)
        # As β Iₘ = m Iₘ₋₁ − Sₘ(T), a window's end adds Sₘ / β to gₘ.
        weights = inverse + jnp.where(kind == LAST_GAP, 1 / decays[:, None], 0)
        parts = (
            log(intensity),
            jnp.where(kind == UNOBSERVED, 0, gap.faded[:, 0]),
            sums[0] * inverse,
            sums[1] * weights,
            sums[2] * weights + jnp.where(kind == LAST_GAP, 2 * sums[1] / decays[:, None] ** 2, 0),
        )
        scores = jnp.where(np.arange(len(rows))[:, None] == 0, 1, rows) * inverse
        return list(map(jnp.add, totals, parts)), scores

    zeros = jnp.zeros((len(decays), len(packed.owners)))
    slots = jax.tree.map(lambda x: x[:, None], (packed.kinds, packed.bins))
    totals, scores, _ = scan_excitation(
        visit,
        [zeros[0], *[zeros] * 4],
        decays,
        _lanes(packed),
        order=2,
        extras=slots,
        one_call=is_short,
    )
    return [jnp.sum(each, axis=-1) for each in totals], scores[:, 0]


@np.errstate(over="ignore", invalid="ignore")  # A step may make an event all but impossible.
def expansion(
    packed: PackedEvents, exposures: np.ndarray, terms: Terms, vector: np.ndarray
) -> Expansion:
    """ℓ and its derivatives at a vector of the baseline's levels and then the coordinates."""
    bins = len(exposures)
    (jumps, decays), (of_jumps, of_decays), second = map(
        np.asarray, _expanded(terms, vector[bins:])
    )
    by_sums = np.array([[jumps, *of_jumps.T], [0 * jumps, *-jumps * of_decays.T]])
    (logs, faded, *sums), scores = jax.device_get(_one_pass(packed, vector[:bins], decays, by_sums))
    value = float(logs - jumps @ (faded / decays) - vector[:bins] @ exposures)
    g = [sums[m] - math.factorial(m) * faded / decays ** (m + 1) for m in range(3)]
    mixed = (of_jumps.T * g[1]) @ of_decays
    curvature = np.tensordot([g[0], -jumps * g[1]], second) - mixed - mixed.T
    curvature += (of_decays.T * jumps * g[2]) @ of_decays

    products, inverses = np.sum(scores @ scores.mT, axis=0), scores[:, 0]
    totals, by_bin = np.sum(inverses), products[:1]
    if packed.bins is not None:
        own = np.asarray(packed.bins).ravel()
        columns = inverses, *(inverses * each for each in scores.swapaxes(0, 1))
        totals, *rows = (np.bincount(own, each.ravel(), bins) for each in columns)
        by_bin = np.transpose(rows)
    outer = np.block([[np.diag(by_bin[:, 0]), by_bin[:, 1:]], [by_bin[:, 1:].T, products[1:, 1:]]])
    gradient = np.append(totals - exposures, g[0] @ of_jumps - (jumps * g[1]) @ of_decays)
    return Expansion(value, gradient, outer - np.pad(curvature, (bins, 0)), outer)
