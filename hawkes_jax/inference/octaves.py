"""The Coxian likelihood of any number of stays, at the cost of a few matrix squarings.

The log density is smooth in the log of the stay, so it is interpolated from Chebyshev nodes in each
octave, and a sum over the stays becomes a weighted sum over the nodes. The nodes of an octave are
twice those of the one below, so their matrix exponentials are squares.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import chebyshev

from hawkes_jax.models.phase_type import Coxian
from hawkes_jax.numerics.linalg import matmul, matvec

_OCTAVES, _NODES = 64, 20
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
    slowest, identity = lax.stop_gradient(jnp.min(law.rates)), np.eye(law.phases)
    # The slowest phase's fade is taken out, so that nothing underflows.
    step = (law.generator + slowest * identity) * octaves.lowest[:, None, None]

    def climb(flow: Array, x: Array) -> tuple[Array, Array]:
        # Rounding would double with each square, so the diagonal is set afresh.
        flow = jnp.where(identity, jnp.exp((slowest - law.rates) * x[:, None])[..., None], flow)
        return matmul(flow, flow), flow[:, 0]

    nodes = octaves.lowest * 2.0 ** np.arange(_OCTAVES)[:, None]
    _, chances = lax.scan(climb, step + matmul(step, step) / 2, nodes)

    def total(weights: Array, values: Array) -> Array:
        return jnp.sum(weights * (jnp.log(jnp.maximum(values, 1e-300)) - slowest * nodes))

    return total(octaves.ended, matvec(chances, law.exit_rates)) + total(
        octaves.cut_off, chances.sum(-1)
    )
