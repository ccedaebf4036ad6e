"""The Coxian likelihood of any number of stays, at the cost of a few matrix squarings.

The log density is smooth in the log of the stay, so it is interpolated from Chebyshev nodes in each
octave, and a sum over the stays becomes a weighted sum over the nodes. The nodes of an octave are
twice those of the one below, so their matrix exponentials are squares, as in the scaling and
squaring method. For a generator T the survival is e₁ᵀ exp(Tx) 1 and the density −e₁ᵀ exp(Tx) T1.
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
_EXTRA_OCTAVES = 12
_CHEBYSHEV_POINTS = chebyshev.chebpts1(_NODES)


class Octaves(NamedTuple):
    """The nodes of the lowest octave, and the weights of the log density and log survival."""

    lowest: Any
    ended: Any
    censored: Any


def in_octaves(values: np.ndarray, censored: np.ndarray) -> Octaves:
    """The nodes and weights that stand for the mean over these stays."""
    bottom = values.max() * 2.0**-_OCTAVES
    positions = np.log2(np.maximum(values, bottom) / bottom)
    octaves = np.minimum(positions.astype(int), _OCTAVES - 1)
    terms = chebyshev.chebvander(2 * (positions - octaves) - 1, _NODES - 1).T
    to_nodes = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV_POINTS, _NODES - 1)) / len(values)
    weights = (
        np.array([np.bincount(octaves, row * which, _OCTAVES) for row in terms]).T @ to_nodes
        for which in (~censored, censored)
    )
    return Octaves(bottom * 2 ** ((_CHEBYSHEV_POINTS + 1) / 2), *weights)


def coxian_log_likelihood(law: Coxian, octaves: Octaves) -> Array:
    """The mean log-likelihood of a stay."""
    slowest, fastest = lax.stop_gradient((jnp.min(law.rates), jnp.max(law.rates)))
    nodes = octaves.lowest * 2.0 ** np.arange(_OCTAVES)[:, None]
    needed = jnp.any((octaves.ended != 0) | (octaves.censored != 0) | (fastest * nodes > 1), axis=1)
    first = jnp.maximum(jnp.argmax(needed) - _EXTRA_OCTAVES, 0)
    # The slowest phase's fade is taken out, so that nothing underflows.
    occupancies = _first_rows(law.generator + slowest * np.eye(law.phases), nodes, first)

    def total(weights: Array, values: Array) -> Array:
        return jnp.sum(weights * (jnp.log(jnp.maximum(values, 1e-300)) - slowest * nodes))

    leaving = jnp.sum(occupancies * law.exit_rates[:, None], axis=1)
    return total(octaves.ended, leaving) + total(octaves.censored, jnp.sum(occupancies, axis=1))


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
    return _first_rows_forward(matrix, nodes, first)[0]


def _first_rows_forward(matrix: Array, nodes: Array, first: Array) -> tuple[Array, tuple]:
    """`_first_rows` by repeated squaring, and the squares, which the backward pass reads."""
    identity = np.eye(len(matrix), dtype=bool)[..., None]
    diagonals = jnp.exp(jnp.diagonal(matrix)[:, None] * nodes[:, None])

    def square(octave: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Rounding would double with each square, so the diagonal is set afresh.
        power, powers = state
        power = jnp.where(identity, diagonals[octave], power)
        return lane_product(power, power), lax.dynamic_update_index_in_dim(powers, power, octave, 0)

    start = _taylor(matrix, nodes[first])
    state = start, jnp.zeros((_OCTAVES, *start.shape))
    _, powers = lax.fori_loop(first, _OCTAVES, square, state)
    return powers[:, 0], (matrix, nodes, first, powers)


def _first_rows_backward(saved: tuple, row_cotangents: Array) -> tuple:
    """The cotangent of the matrix, from the highest octave down: X² pulls C back to CXᵀ + XᵀC."""
    matrix, nodes, first, powers = saved
    upper = np.triu(np.ones(matrix.shape, bool))[..., None]

    def unsquare(done: Array, cotangent: Array) -> Array:
        power = powers[_OCTAVES - 1 - done].swapaxes(0, 1)
        cotangent = jnp.where(
            upper, lane_product(cotangent, power) + lane_product(power, cotangent), 0
        )
        return cotangent + np.eye(len(matrix), 1)[..., None] * row_cotangents[_OCTAVES - 1 - done]

    zeros = jnp.zeros(powers.shape[1:])
    cotangent = lax.fori_loop(0, _OCTAVES - first, unsquare, zeros)
    return *jax.vjp(lambda matrix: _taylor(matrix, nodes[first]), matrix)[1](cotangent), None, None


_first_rows.defvjp(_first_rows_forward, _first_rows_backward)
