"""One step of Radau IIA collocation, and its derivative by the implicit function theorem.

A step of y' = f(y) solves Yᵢ = y₀ + width Σⱼ aᵢⱼ f(Yⱼ) by simplified Newton iterations, in the
eigenbasis of the Butcher matrix (aᵢⱼ), where the stages decouple. The method is L-stable and of
order 15, so stiff rates cost no short steps. See Hairer and Wanner, "Solving Ordinary Differential
Equations II" (1996), Sections IV.5 and IV.8.

No iteration is differentiated. A tangent solves the linearised equations, and a cotangent their
transpose, by the same iteration.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from hawkes_jax._utils.jax_settings import portable, varying, varying_axes
from hawkes_jax.numerics.linalg import rough_size
from hawkes_jax.numerics.loops import while_loop
from hawkes_jax.numerics.radau import BUTCHER, STAGES, apply

EIGENVALUES, _VECTORS = np.linalg.eig(BUTCHER)
_TO_EIGENBASIS = np.linalg.inv(_VECTORS)

Map = Callable[[Array], Array]


class Field(eqx.Module):
    """The right side f on one cell."""

    @abc.abstractmethod
    def slopes(self, y: Inexact[Array, "stages ..."]) -> Inexact[Array, "stages ..."]:
        """f at the nodes."""

    @abc.abstractmethod
    def newton_solver(self, start: Array, width: Array) -> Map:
        """What applies (I − width × `EIGENVALUES[i]` × Jacobian)⁻¹ to row i of its argument.

        The Jacobian may be rough. It decides how fast the iterations converge, not to what.
        """

    @property
    @abc.abstractmethod
    def iterations(self) -> int:
        """The most iterations to try."""

    @property
    @abc.abstractmethod
    def tolerance(self) -> Array | float:
        """The share of y below which a correction ends the iterations."""


class _Iterate(NamedTuple):
    """An iterate, its last correction if that is too large, and the iterations so far."""

    value: Inexact[Array, "stages ..."]
    error: Float[Array, "..."]
    done: Array | int


def largest_size(rows: Inexact[Array, "stages ..."]) -> Float[Array, "..."]:
    """The largest `rough_size` over the first axis. Written out, it fuses with what reads it."""
    return functools.reduce(jnp.maximum, jnp.unstack(rough_size(rows)))


def _iterated(correction_at: Map, offset: Array, iterations: int, rtol: Any) -> _Iterate:
    """Add corrections to zero until each is a negligible share of `offset` plus their sum."""

    def iterate(state: _Iterate) -> _Iterate:
        correction = correction_at(state.value)
        value, error = state.value + correction, largest_size(correction)
        sizes = jnp.maximum(rough_size(offset + value[STAGES // 2]), rough_size(offset + value[-1]))
        # What has converged has no error, which would keep the steps from growing.
        return _Iterate(value, jnp.where(error <= rtol * sizes, 0, error), state.done + 1)

    def unconverged(state: _Iterate) -> Array:
        return (state.done == 0) | (state.done < iterations) & jnp.any(state.error > 0)

    zeros = varying(jnp.zeros((STAGES, *offset.shape), offset.dtype), varying_axes(offset))
    return while_loop(unconverged, iterate, _Iterate(zeros, jnp.zeros(offset.shape), 0))


def _preconditioner(field: Field, start: Array, width: Array) -> Map:
    """An approximate inverse of the Jacobian of the collocation equations."""
    field, start, width = lax.stop_gradient((field, start, width))
    invert = field.newton_solver(start, width)

    def precondition(residual: Array) -> Array:
        correction = apply(_VECTORS, invert(apply(_TO_EIGENBASIS, residual)))
        return correction if jnp.iscomplexobj(start) else correction.real

    return precondition


@eqx.filter_custom_jvp
def _changes(field: Field, start: Array, width: Array) -> tuple[Array, Array]:
    """Yᵢ − y₀, and the size of the last correction where it did not converge."""
    precondition = _preconditioner(field, start, width)

    def correction_at(changes: Array) -> Array:
        return precondition(width * apply(BUTCHER, field.slopes(start + changes)) - changes)

    last = _iterated(correction_at, start, field.iterations, field.tolerance)
    return last.value, last.error


@_changes.def_jvp
@portable
def _changes_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (field, start, width), (changes, error) = primals, _changes(*primals)

    def increments(field: Field, start: Array, width: Array) -> Array:
        return width * apply(BUTCHER, field.slopes(start + changes))

    forcing = eqx.filter_jvp(increments, primals, tangents)[1]
    if forcing is None:
        return (changes, error), (None, None)
    jacobian = jax.linearize(field.slopes, start + changes)[1]
    precondition = _preconditioner(field, start + changes[STAGES // 2], width)
    transposed = jax.linear_transpose(precondition, changes)

    def solver(precondition: Map) -> Callable[[Map, Array], Array]:
        def solve(matvec: Map, right: Array) -> Array:
            limits = jnp.zeros_like(right[0]), field.iterations + 2, field.tolerance
            return _iterated(lambda x: precondition(right - matvec(x)), *limits).value

        return solve

    tangent = lax.custom_linear_solve(
        lambda x: x - width * apply(BUTCHER, jacobian(x)),
        forcing,
        solver(precondition),
        solver(lambda residual: transposed(residual)[0]),
    )
    return (changes, error), (tangent, None)


def collocate(
    field: Field, start: Inexact[Array, "..."], width: Float[Array, ""]
) -> tuple[Inexact[Array, "points ..."], Float[Array, "..."]]:
    """Solve y' = f(y) across a cell from y at its left end.

    Returns:
        y at the points, and the size of the last correction where it did not converge.
    """
    changes, error = _changes(field, start, width)
    return start + jnp.pad(changes, [(1, 0)] + [(0, 0)] * start.ndim), error
