"""A survival function as the ODE of the exact results reads it: a polynomial on each cell."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax.numerics.arguments import constant
from hawkes_jax.numerics.collocation import POINTS


class Curve(eqx.Module):
    """A survival function G."""

    @property
    @abc.abstractmethod
    def breaks(self) -> Float[Array, " breaks"]:
        """Sorted ages at which cells must end."""

    @abc.abstractmethod
    def on_cell(self, young: Array, old: Array) -> Float[Array, " points"]:
        """Values at the collocation points that stand for G between two ages."""

    @abc.abstractmethod
    def reach(self, mean: Float[Array, ""]) -> Float[Array, ""]:
        """An age past which G is below rounding."""


def cell_ages(young: Array, old: Array) -> Float[Array, " points"]:
    """The collocation points of a cell. Age 0, where a slope may be infinite, is stepped over."""
    ages = young + (old - young) * constant(POINTS)
    return jnp.where(ages > 0, ages, jnp.finfo(ages.dtype).tiny ** 0.5)


class SmoothCurve(Curve):
    """G read point by point. The solver finds a kink or a jump by shortening its steps."""

    survival: Callable[[Array], Array]

    @property
    def breaks(self) -> Array:
        return jnp.zeros(0)

    def on_cell(self, young: Array, old: Array) -> Array:
        return self.survival(cell_ages(young, old))

    def reach(self, mean: Array) -> Array:
        multiples = 2.0 ** np.arange(61)
        matters = multiples * self.survival(mean * multiples) > 1e-16
        return 2 * mean * jnp.max(jnp.where(matters, multiples, 1))


class StepCurve(Curve):
    """The G of equally likely stays, each of which ends a cell.

    Attributes:
        stays: The stays, sorted.
    """

    stays: Float[Array, " n"]

    @property
    def breaks(self) -> Array:
        return self.stays

    def on_cell(self, young: Array, old: Array) -> Array:
        middle = lax.stop_gradient(young + old) / 2
        left = len(self.stays) - jnp.searchsorted(self.stays, middle, side="right")
        return jnp.full(len(POINTS), left / len(self.stays), young.dtype)

    def reach(self, mean: Array) -> Array:
        return self.stays[-1]
