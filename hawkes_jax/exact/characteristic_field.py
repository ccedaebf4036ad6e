"""The right side of the ODE of `characteristic_ode.py`, and its Jacobian.

It is split as h' = v + Lh. With m the mean mark, the linear part is (Lh)ₖⱼ = m eⱼ − βₖ hₖⱼ and the
rest is v = u − m e. Both are formed without cancellation near criticality. For one decay and one
stream L is mJ − β.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from hawkes_jax._utils.runtime import tuning
from hawkes_jax._utils.validation import constant
from hawkes_jax.exact.stability import stability_margin
from hawkes_jax.models.marks import Marks
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics import radau
from hawkes_jax.numerics.collocation import EIGENVALUES, Field
from hawkes_jax.numerics.loops import fori_loop
from hawkes_jax.numerics.power_series import Algebra, Series


def by_source(matrices: Array, h: Inexact[Array, "... k i components"]) -> Array:
    """Σₖᵢ matrices[k, i, j] hₖᵢ for each stream j. With the jumps, that is the exponent e."""
    if matrices.shape[-1] > tuning().unrolled_product:
        return jnp.einsum("kij,...kic->...jc", matrices, h, precision=lax.Precision.HIGHEST)
    return jnp.sum(matrices[..., None] * h[..., None, :], axis=(-4, -3))


def linear_part(form: StateSpace, h: Inexact[Array, "... decays streams components"]) -> Array:
    """Lh, from the stability margin and the differences βₖhₖ − β₀h₀, which vanish as h settles."""
    first, decays = h[..., :1, :, :], form.decays[1:, None, None]
    common = -by_source(stability_margin(form)[None], first)[..., None, :, :]
    if not len(decays):
        return common
    differences = decays * h[..., 1:, :, :] - form.decays[0] * first
    common += by_source(form.mean_jumps[1:] / decays, differences)[..., None, :, :]
    return jnp.concatenate([common, common - differences], axis=-3)


def _inverses(matrices: Inexact[Array, "stages j i components"]) -> Array:
    """The inverses of the Woodbury identity's matrices.

    LAPACK takes a call for each, so small ones go through Gauss-Jordan elimination together. Short
    of a blow-up they are H-matrices, which need no pivoting.
    """
    size = matrices.shape[1]
    if size == 1:
        return 1 / matrices
    if size > tuning().unrolled_product:
        return jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(matrices, -1, 1)), 1, -1)

    def eliminate(k: Array, matrices: Array) -> Array:
        in_column = (jnp.arange(size) == k)[:, None]
        column = lax.dynamic_index_in_dim(matrices, k, 2)
        row = jnp.where(in_column, 1, lax.dynamic_index_in_dim(matrices, k, 1))
        row *= 1 / lax.dynamic_index_in_dim(column, k, 1)
        return jnp.where(in_column[:, None], row, jnp.where(in_column, 0, matrices) - column * row)

    return fori_loop(0, size, eliminate, matrices)


def _newton_solver(form: StateSpace, u: Array, width: Array) -> Callable[[Array], Array]:
    """What applies (I − z × Jacobian)⁻¹ to each stage, with z = width × its eigenvalue.

    Here 1 + `u` is the slope of u in m e. The Jacobian is the diagonal −β plus a term of rank D, so
    the Woodbury identity leaves a D × D system for the change in m e.
    """
    z = width * constant(EIGENVALUES)[:, None, None, None]
    margin, jumps = stability_margin(form), form.mean_jumps
    if form.shape == (1, 1):
        factors = 1 / (1 - z * (jumps * u - margin))
        return lambda rows: factors * rows
    decays = form.decays[:, None, None]
    diagonal = 1 / (1 + z * decays)
    # I − Σₖ z Jₖ (1 + u) / (1 + zβₖ), with I − G taken out. Its axes are (stage, j, i, component).
    constant_part = margin / form.decays[0] + jnp.sum(jumps / decays * diagonal, axis=1)
    coupling = jnp.sum(z * jumps * diagonal, axis=1)
    inverse = _inverses(constant_part.mT[..., None] - coupling.mT[..., None] * u)

    def apply_inverse(rows: Array) -> Array:
        exponent = jnp.sum(inverse * by_source(jumps, diagonal * rows)[:, None], axis=2)
        return diagonal * (rows + z * (1 + u) * exponent[:, None])

    return apply_inverse


class Offspring(eqx.Module):
    """E[exp(Ye)], the generating function of what an arrival with the mark Y sets off.

    Attributes:
        algebra: What the components of e are.
        marks: The law of Y, or `None` for Y = 1.
        moments: Its raw moments, for a power series.
    """

    algebra: Algebra = eqx.field(static=True)
    marks: Marks | None
    moments: Float[Array, " orders"] | None

    def __init__(self, algebra: Algebra, marks: Marks | None) -> None:
        self.algebra, self.marks, self.moments = algebra, marks, None
        if marks is not None and isinstance(algebra, Series):
            self.moments = marks.raw_moments(algebra.order)
        elif marks is not None:
            self.marks = marks.tabulated()

    @property
    def abscissa(self) -> Array | None:
        """The e past which it is infinite, or `None` if it has no such limit by its kind."""
        return None if self.marks is None or self.moments is not None else self.marks.abscissa

    def _held_back(self, exponent: Array) -> Array:
        """The exponent, without a positive part if that would make the expectation infinite."""
        excess = jnp.where((self.abscissa == 0) & (exponent.real > 0), exponent.real, 0)
        return exponent - lax.stop_gradient(excess)

    def parts(self, exponent: Array) -> tuple[Array, Array]:
        """m e, and E[exp(Ye) − 1 − Ye]."""
        if self.marks is None:
            return exponent, self.algebra.exp_tail(exponent)
        if isinstance(self.algebra, Series):
            return self.marks.mean * exponent, self.algebra.exp_tail(exponent, self.moments)
        return self.marks.mean * exponent, self.marks.exp_tail(self._held_back(exponent))

    def slope(self, exponent: Array) -> Array:
        """Its slope in m e, for plain numbers."""
        if self.marks is None:
            return jnp.exp(exponent)
        mean = jnp.where(self.marks.mean > 0, self.marks.mean, 1)
        return 1 + self.marks.exp_tail_slope(self._held_back(exponent)) / mean


class CharacteristicField(Field):
    """The right side on one cell, given g − 1 at its points."""

    form: StateSpace
    offspring: Offspring
    g_less_one: Inexact[Array, "points streams components"]
    step_tolerance: Float[Array, ""] | float

    def sources(self, h: Array) -> tuple[Array, Array]:
        """v and u at the last points of the cell, as many as `h` has."""
        linear, tail = self.offspring.parts(by_source(self.form.jumps, h))
        g_less_one = self.g_less_one[-len(h) :]
        v = tail + g_less_one + self.offspring.algebra.product(linear + tail, g_less_one)
        if len(self.form.decays) > 1:
            # XLA would work v out again for each decay. It fuses nothing into a matrix product.
            v = radau.apply(np.eye(len(v)), v)
        return v, v + linear

    def slopes(self, y: Array) -> Array:
        return self.sources(y)[0][:, None] + linear_part(self.form, y)

    def newton_solver(self, start: Array, width: Array) -> Callable[[Array], Array]:
        if isinstance(self.offspring.algebra, Series):  # It is linearised at its constant term.
            return _newton_solver(self.form, jnp.zeros((self.form.streams, 1)), width)
        slope = self.offspring.slope(by_source(self.form.jumps, start))
        return _newton_solver(
            self.form, (1 + self.g_less_one[radau.STAGES // 2]) * slope - 1, width
        )

    @property
    def tolerance(self) -> Array | float:
        return self.step_tolerance / 10

    @property
    def iterations(self) -> int:
        # Each iteration settles one more order of a series. Float32 needs one more for rounding.
        algebra = self.offspring.algebra
        return algebra.order + 3 if isinstance(algebra, Series) else 14
