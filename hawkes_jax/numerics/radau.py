"""The Radau IIA nodes on one cell of a mesh, and the polynomials on that cell.

A cell is mapped to [0, 1], and a function on it is its values at `POINTS`: the left end, then the
eight Radau nodes cᵢ. `collocation.py` solves an ODE on it.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact
from numpy.polynomial import legendre

from hawkes_jax._utils.validation import constant

STAGES = 8

_ROOTS = np.append(np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real)[:-1], 1)
POINTS = np.append(0, (_ROOTS + 1) / 2)
# Entry (i, k) is the Legendre polynomial of degree k at point i.
LEGENDRE = legendre.legvander(2 * POINTS - 1, STAGES)
_TO_LEGENDRE = np.linalg.inv(LEGENDRE)
# From values at the nodes to their integrals from 0: the Butcher matrix.
BUTCHER = legendre.legval(
    _ROOTS, legendre.legint(np.linalg.inv(LEGENDRE[1:, :-1]), lbnd=-1, scl=0.5)
).T


def apply(matrix: np.ndarray | Array, values: Inexact[Array, "k ..."], axes: int = 1) -> Array:
    """A matrix applied along the first axis, or the first `axes`, at full precision."""
    matrix = constant(matrix) if isinstance(matrix, np.ndarray) else matrix
    return jnp.tensordot(matrix, values, axes, precision=lax.Precision.HIGHEST)


def coefficients(values: Inexact[Array, "points ..."]) -> Inexact[Array, "degrees ..."]:
    """The Legendre coefficients of the polynomial through these values."""
    return apply(_TO_LEGENDRE, values)


def running_integral(values: Inexact[Array, "points ..."]) -> Inexact[Array, "points ..."]:
    """The integral from 0 to each point."""
    return apply(np.pad(BUTCHER, ((1, 0), (1, 0))), values)


def _power_series(series: np.ndarray) -> np.ndarray:
    """From a Legendre series in each column to its coefficients in powers of 2x − 1."""
    powers = [legendre.leg2poly(column) for column in series.T]
    return np.array([np.pad(each, (0, len(series) - len(each))) for each in powers]).T


_DEGREES = np.arange(STAGES + 1)
_POLYNOMIALS = _power_series(np.eye(STAGES + 1))
# By Legendre's equation, Pₖ integrates to x(x − 1) Pₖ′ / (k(k + 1)).
_INTEGRALS = _power_series(legendre.legder(np.eye(STAGES + 1), scl=2))
_INTEGRALS /= np.maximum(_DEGREES * (_DEGREES + 1), 1)


def _horner(table: np.ndarray, x: Array) -> Array:
    shifted, total = 2 * x[..., None] - 1, 0
    for row in table[::-1]:
        total = total * shifted + constant(row.reshape((1,) * x.ndim + (-1,)))
    return cast(Array, total)


def polynomials(x: Float[Array, "..."]) -> Float[Array, "... degrees"]:
    """The Legendre polynomials of [0, 1] at `x`."""
    return _horner(_POLYNOMIALS, jnp.asarray(x))


def integrals(x: Float[Array, "..."]) -> Float[Array, "... degrees"]:
    """The integrals of those polynomials from 0 to `x`, exact at both ends."""
    x = jnp.asarray(x)
    higher = (x * (x - 1))[..., None] * _horner(_INTEGRALS, x)
    return jnp.where(
        np.broadcast_to(_DEGREES == 0, (1,) * x.ndim + (STAGES + 1,)), x[..., None], higher
    )


def interpolate(
    values: Inexact[Array, "points ..."], x: Float[Array, " m"]
) -> Inexact[Array, "m ..."]:
    """The polynomial through these values at `x`, exact at 0."""
    basis = polynomials(x)
    basis -= lax.stop_gradient(jnp.where(x[:, None] == 0, basis, 0))
    return values[0] + apply(basis, coefficients(values - values[0]))


def locate(times: Array, t0: Array, t1: Array) -> tuple[Array, Array]:
    """Whether each time is in the cell (t0, t1], and the share of the cell before it."""
    inside = ((times > t0) | (t0 == 0)) & (times <= t1)
    return inside, jnp.where(inside, jnp.where(inside, times - t0, 0) / (t1 - t0), times > t1)
