"""Laws on [0, ∞) as weighted points, which give the mean of a smooth function as a short sum.

A survival function G becomes points by E f(Y) = f(0) + ∫ f′G, with a Gauss rule on each of many
cells. Many points become few by product integration: on each of a few panels f is replaced by its
interpolant at the Gauss nodes (Davis and Rabinowitz, "Methods of Numerical Integration", 1984).
Nodes have no derivative and weights are linear in the law, so its derivatives need no more points.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from hawkes_jax._utils.validation import constant
from hawkes_jax.numerics.linalg import matvec
from hawkes_jax.numerics.loops import fori_loop, scan

_CELL_NODES, _PANEL_NODES = 8, 16


class Atoms(NamedTuple):
    """Points and their weights, which may be negative. Mass at zero may be left out."""

    values: Float[Array, "*atoms"]
    weights: Float[Array, "*atoms"]


def _lagrange(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Gauss rule of [−1, 1], and in rows the Legendre series of its Lagrange polynomials."""
    nodes, weights = legendre.leggauss(count)
    series = weights[:, None] * legendre.legvander(nodes, count - 1) * (np.arange(count) + 0.5)
    return nodes, weights, series


def quantiles(survival: Callable[[Array], Array], mean: Array, levels: Array) -> Array:
    """The least y with G(y) ≤ each level, by bisection, within a factor of 2⁶⁰ of the mean."""

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = jnp.where(high > 2 * low, jnp.sqrt(low) * jnp.sqrt(high), (low + high) / 2)
        above = lax.stop_gradient(survival(middle)) > levels
        return jnp.where(above, middle, low), jnp.where(above, high, middle)

    mean = lax.stop_gradient(mean) * jnp.ones_like(levels)
    halvings = jnp.finfo(mean.dtype).nmant + 10
    _, high = fori_loop(0, halvings, halve, (mean / 2.0**60, mean * 2.0**60))
    return high


def atoms_from_survival(survival: Callable[[Array], Array], mean: Array) -> tuple[Atoms, Array]:
    """Some thousands of points in ascending order, out to where G underflows, and whether G jumps.

    Cells end at quantiles, which find the ends of the support and any large jump of G. The
    weights have no derivative in where a jump lies, and no second one in where a kink does.
    """
    deepest = math.log(jnp.finfo(mean.dtype).tiny) + 10
    levels = [1 - 8.0 ** -np.arange(3, 18), np.arange(1, 128) / 128]
    levels.append(np.exp(-np.geomspace(5, -deepest, 128)))
    ends = quantiles(survival, mean, constant(np.concatenate(levels)))
    grid = np.r_[0, 2.0 ** np.arange(-30, 60), np.linspace(0.125, 32, 256) ** 2]
    grid = jnp.minimum(lax.stop_gradient(mean) * constant(grid), ends[-1])
    edges = jnp.sort(jnp.concatenate([grid, ends]))

    nodes, weights, series = _lagrange(_CELL_NODES)
    values = edges[:-1, None] + jnp.diff(edges)[:, None] * constant(np.r_[0, (nodes + 1) / 2])
    # G ends on a constant zero, so that the end of a bounded support keeps its derivative.
    chances = jnp.append(survival(values.ravel()), 0)
    inside = chances[:-1].reshape(values.shape) - chances[_CELL_NODES + 1 :: _CELL_NODES + 1, None]
    # By parts, the mean of a Lagrange polynomial ℓ over a cell is ℓ G at its start plus ∫ ℓ′G.
    slopes = legendre.legval(nodes, legendre.legder(series.T)) * weights
    by_parts = constant(np.c_[legendre.legval(-1, series.T), slopes])
    atoms = Atoms(values[:, 1:].ravel(), matvec(by_parts, inside[:, None]).ravel())

    eps = jnp.finfo(mean.dtype).eps
    around = ends * constant(1 - eps * np.array([[0.0], [8], [800]]))
    at, near, far = survival(around.ravel()).reshape(around.shape)
    return atoms, jnp.any((near - at > 100 * eps) & (near - at > (far - at) / 2))


def on_panels(atoms: Atoms, panels: int, scale: Array) -> tuple[Atoms, Array]:
    """The same law on a few panels, which grow geometrically from about `scale`.

    Returns:
        Atoms with a row for each panel, and weights for the same points that estimate each panel's
        error: the interpolant's last coefficient times the law's last Legendre moments.
    """
    values, used = lax.stop_gradient(atoms.values), atoms.weights != 0
    scale = lax.stop_gradient(scale)
    top = jnp.max(jnp.where(used, values, 0))
    bottom = jnp.min(jnp.where(used, values, top))
    position = jnp.log((values + scale) / (bottom + scale))
    position /= jnp.log((top + scale) / (bottom + scale)) + 0.01
    panel = jnp.clip(panels * position, 0, panels - 1).astype(jnp.int32)
    # Each panel shrinks to its points, so that a lone value far out is kept to full accuracy.
    high = jnp.maximum(jax.ops.segment_max(jnp.where(used, values, 0), panel, panels), 0)
    low = jnp.minimum(jax.ops.segment_min(jnp.where(used, values, top), panel, panels), high)
    half = jnp.maximum((high - low) / 2, 1e-3 * (high + scale))
    x = (atoms.values - low[panel]) / half[panel] - 1
    x = jnp.where(jnp.abs(x) < 1.01, x, 0)
    belongs = panel == np.arange(panels)[:, None]

    def next_degree(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        moments = jnp.sum(jnp.where(belongs, now, 0), axis=1)
        return (now, ((2 * n + 1) * x * now - n * before) / (n + 1)), moments

    degrees = constant(np.arange(float(_PANEL_NODES)))
    moments = scan(next_degree, (jnp.zeros_like(x), atoms.weights), degrees)[1].T
    nodes, _, series = map(constant, _lagrange(_PANEL_NODES))
    points = low[:, None] + half[:, None] * (nodes + 1)
    last = lax.stop_gradient(jnp.max(jnp.abs(moments[:, -2:]), axis=1, keepdims=True))
    return Atoms(points, matvec(series, moments[:, None])), last * series[:, -1]


def on_bands(atoms: Atoms, start: Array) -> Atoms:
    """A tail from `start` on as 15 points, which keep its mass and two moments in five bands."""
    starts, nodes = start * constant(64.0 ** np.arange(6)), np.array([1.0, 8.0, 64.0])
    # What lies past the last band keeps its share of the mean.
    weights = atoms.weights * jnp.maximum(atoms.values / starts[-1], 1)
    band = jnp.sum(atoms.values[:, None] >= starts[1:-1], axis=1)
    x = jnp.minimum(atoms.values / starts[band], 64)
    moments = jax.ops.segment_sum(jnp.stack([weights, weights * x, weights * x * x], 1), band, 5)
    weights = matvec(constant(np.linalg.inv(np.vander(nodes, increasing=True)).T), moments[:, None])
    values = jnp.where(weights == 0, 0, starts[:-1, None] * constant(nodes))
    return Atoms(values.ravel(), weights.ravel())
