"""Radau IIA collocation on one cell of a mesh, and the polynomials on that cell.

A cell is mapped to [0, 1], and a function on it is its values at `POINTS`: the left end, then the
eight Radau nodes cᵢ. A step of y' = f(y) solves Yᵢ = y₀ + width Σⱼ aᵢⱼ f(Yⱼ) by simplified Newton
iterations, in the eigenbasis of the Butcher matrix (aᵢⱼ), where the stages decouple. The method is
L-stable and of order 15, so stiff rates cost no short steps. See Hairer and Wanner, "Solving
Ordinary Differential Equations II" (1996), Sections IV.5 and IV.8.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact
from numpy.polynomial import legendre

from hawkes_jax._utils.validation import constant
from hawkes_jax.numerics.linalg import rough_size
from hawkes_jax.numerics.loops import scan, while_loop

STAGES = 8

_ROOTS = np.append(np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real)[:-1], 1)
POINTS = np.append(0, (_ROOTS + 1) / 2)
# Entry (i, k) is the Legendre polynomial of degree k at point i.
LEGENDRE = legendre.legvander(2 * POINTS - 1, STAGES)
_TO_LEGENDRE = np.linalg.inv(LEGENDRE)
# From values at the nodes to their integrals from 0: the Butcher matrix.
_BUTCHER = legendre.legval(
    _ROOTS, legendre.legint(np.linalg.inv(LEGENDRE[1:, :-1]), lbnd=-1, scl=0.5)
).T
EIGENVALUES, _VECTORS = np.linalg.eig(_BUTCHER)


def apply(matrix: np.ndarray | Array, values: Inexact[Array, "k ..."], axes: int = 1) -> Array:
    """A matrix applied along the first axis, or the first `axes`, at full precision."""
    matrix = constant(matrix) if isinstance(matrix, np.ndarray) else matrix
    return jnp.tensordot(matrix, values, axes, precision=lax.Precision.HIGHEST)


def coefficients(values: Inexact[Array, "points ..."]) -> Inexact[Array, "degrees ..."]:
    """The Legendre coefficients of the polynomial through these values."""
    return apply(_TO_LEGENDRE, values)


def running_integral(values: Inexact[Array, "points ..."]) -> Inexact[Array, "points ..."]:
    """The integral from 0 to each point."""
    return apply(np.pad(_BUTCHER, ((1, 0), (1, 0))), values)


def polynomials(x: Float[Array, "..."]) -> Float[Array, "... degrees"]:
    """The Legendre polynomials of [0, 1] at `x`."""
    return jnp.stack(_recurrence(x), axis=-1)


def integrals(x: Float[Array, "..."]) -> Float[Array, "... degrees"]:
    """The integrals of those polynomials from 0 to `x`, exact at both ends."""
    p, slopes = _recurrence(x), [0 * x, jnp.ones_like(x)]
    for k in range(1, STAGES):
        slopes.append(slopes[k - 1] + (2 * k + 1) * p[k])
    higher = (x * (x - 1) * slopes[k] * (2 / (k * k + k)) for k in range(1, STAGES + 1))
    return jnp.stack([x, *higher], axis=-1)


def _recurrence(x: Array) -> list[Array]:
    """The Legendre polynomials of [0, 1], by Bonnet's recurrence."""
    p = [jnp.ones_like(x), 2 * x - 1]
    for k in range(1, STAGES):
        p.append(((2 * k + 1) * p[1] * p[k] - k * p[k - 1]) / (k + 1))
    return p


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


class _Iterate(NamedTuple):
    """y − y₀ at the points, the size of the last correction, and the iterations so far."""

    change: Inexact[Array, "points ..."]
    error: Float[Array, "..."]
    done: Array | int


def collocate(
    field: Callable[[Array], tuple[Array, Callable[[Array], Array]]],
    start: Inexact[Array, "..."],
    width: Float[Array, ""],
    iterations: int,
    rtol: float | None = None,
) -> tuple[Inexact[Array, "points ..."], Float[Array, "..."]]:
    """Solve y' = f(y) across a cell by simplified Newton iterations.

    Args:
        field: From y at the points to f there, and to a function that applies
            (I − width × `EIGENVALUES[i]` × Jacobian)⁻¹ to row i of its argument.
        start: y at the left end.
        width: The width of the cell.
        iterations: The number of iterations.
        rtol: If given, stop once every correction is below this share of y. Derivatives need
            all the iterations, since they may settle later than y does.

    Returns:
        y at the points, and the size of the last correction.
    """

    def iterate(state: _Iterate) -> _Iterate:
        slopes, invert = field(start + state.change)
        residual = (width * running_integral(slopes) - state.change)[1:]
        correction = apply(_VECTORS, invert(apply(np.linalg.inv(_VECTORS), residual)))
        correction = correction if jnp.iscomplexobj(start) else correction.real
        change = state.change + jnp.pad(correction, [(1, 0)] + [(0, 0)] * start.ndim)
        return _Iterate(change, jnp.max(rough_size(correction), axis=0), state.done + 1)

    def unconverged(state: _Iterate) -> Array:
        assert rtol is not None
        large = jnp.any(state.error > rtol * rough_size(start + state.change[-1]))
        return (state.done == 0) | (state.done < iterations) & large

    state = _Iterate(jnp.zeros((len(POINTS), *start.shape), start.dtype), jnp.zeros(start.shape), 0)
    if rtol is None:
        state, _ = scan(lambda state, _: (iterate(state), None), state, length=iterations)
    else:
        state = while_loop(unconverged, iterate, state)
    return start + state.change, state.error
