"""The Coxian likelihood of any number of stays, at the cost of a few matrix squarings.

The log density is smooth in the log of the stay, so it is interpolated from Chebyshev nodes in each
octave, and a sum over the stays becomes a weighted sum over the nodes. The nodes of an octave are
twice those of the one below, so their matrix exponentials are squares.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from hawkes_jax.models.service.phase_type import Coxian
from hawkes_jax.numerics.linalg import lane_product, matmul

_OCTAVES, _NODES = 64, 20
# The squares start this many octaves below the shortest stay and the fastest phase.
_RUN_UP = 12
_PLACES = chebyshev.chebpts1(_NODES)


class Octaves(NamedTuple):
    """The nodes of the lowest octave, and the weights of the log density and log survival."""

    lowest: Any
    ended: Any
    cut_off: Any


def in_octaves(values: np.ndarray, cut: np.ndarray) -> Octaves:
    """The nodes and weights that stand for the mean over these stays."""
    bottom = values.max() * 2.0**-_OCTAVES
    heights = np.log2(np.maximum(values, bottom) / bottom)
    octaves = np.minimum(heights.astype(int), _OCTAVES - 1)
    terms = chebyshev.chebvander(2 * (heights - octaves) - 1, _NODES - 1).T
    to_nodes = np.linalg.inv(chebyshev.chebvander(_PLACES, _NODES - 1)) / len(values)
    weights = (
        np.array([np.bincount(octaves, row * which, _OCTAVES) for row in terms]).T @ to_nodes
        for which in (~cut, cut)
    )
    return Octaves(bottom * 2 ** ((_PLACES + 1) / 2), *weights)


def coxian_log_likelihood(law: Coxian, octaves: Octaves) -> Array:
    """The mean log-likelihood of a stay."""
    slowest, fastest = lax.stop_gradient((jnp.min(law.rates), jnp.max(law.rates)))
    nodes = octaves.lowest * 2.0 ** np.arange(_OCTAVES)[:, None]
    needed = jnp.any((octaves.ended != 0) | (octaves.cut_off != 0) | (fastest * nodes > 1), axis=1)
    first = jnp.maximum(jnp.argmax(needed) - _RUN_UP, 0)
    # The slowest phase's fade is taken out, so that nothing underflows.
    chances = _first_rows(law.generator + slowest * np.eye(law.phases), nodes, first)

    def total(weights: Array, values: Array) -> Array:
        return jnp.sum(weights * (jnp.log(jnp.maximum(values, 1e-300)) - slowest * nodes))

    leaving = jnp.sum(chances * law.exit_rates[:, None], axis=1)
    return total(octaves.ended, leaving) + total(octaves.cut_off, jnp.sum(chances, axis=1))


def _taylor(matrix: Array, x: Float[Array, " nodes"]) -> Float[Array, "n n nodes"]:
    """exp(matrix × x) less the identity, to the fourth order."""
    powers = [
        matrix,
        square := matmul(matrix, matrix),
        matmul(square, matrix),
        matmul(square, square),
    ]
    return sum(p[..., None] * x**k / math.factorial(k) for k, p in enumerate(powers, 1))  # pyright: ignore


@jax.custom_vjp
def _first_rows(matrix: Array, nodes: Array, first: Array) -> Float[Array, "octaves n nodes"]:
    """The first row of exp(matrix × node), from octave `first` up. The matrix is triangular."""
    return _climb(matrix, nodes, first)[0]


def _climb(matrix: Array, nodes: Array, first: Array) -> tuple[Array, tuple]:
    identity = np.eye(len(matrix), dtype=bool)[..., None]
    diagonals = jnp.exp(jnp.diagonal(matrix)[:, None] * nodes[:, None])

    def square(octave: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Rounding would double with each square, so the diagonal is set afresh.
        flow = jnp.where(identity, diagonals[octave], state[0])
        return lane_product(flow, flow), lax.dynamic_update_index_in_dim(state[1], flow, octave, 0)

    start = _taylor(matrix, nodes[first])
    state = start, jnp.zeros((_OCTAVES, *start.shape))
    _, flows = lax.fori_loop(first, _OCTAVES, square, state)
    return flows[:, 0], (matrix, nodes, first, flows)


def _descend(saved: tuple, row_slopes: Array) -> tuple:
    matrix, nodes, first, flows = saved
    upper = np.triu(np.ones(matrix.shape, bool))[..., None]

    def unsquare(done: Array, slope: Array) -> Array:
        flow = flows[_OCTAVES - 1 - done].swapaxes(0, 1)
        slope = jnp.where(upper, lane_product(slope, flow) + lane_product(flow, slope), 0)
        return slope + np.eye(len(matrix), 1)[..., None] * row_slopes[_OCTAVES - 1 - done]

    zeros = jnp.zeros(flows.shape[1:])
    slope = lax.fori_loop(0, _OCTAVES - first, unsquare, zeros)
    return *jax.vjp(lambda matrix: _taylor(matrix, nodes[first]), matrix)[1](slope), None, None


_first_rows.defvjp(_climb, _descend)
