"""Marks: independent factors Y by which each arrival's jumps are multiplied."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from hawkes_jax.models.mark_transforms import MarkTransform, raw_moments_of, transform_of
from hawkes_jax.models.service.base import Service


class Marks(eqx.Module):
    """The law of the marks as the engines read it.

    Attributes:
        law: The law of Y.
        mean: E[Y], worked out once.
        variance: The variance of Y, likewise.
        transform: What `tabulated` works out, or `None`.
    """

    law: Service
    mean: Float[Array, ""]
    variance: Float[Array, ""]
    transform: MarkTransform | None = None

    def tabulated(self) -> "Marks":
        """The same marks, with any quadrature set up. Call it before a loop over `exp_tail`."""
        return dataclasses.replace(self, transform=self._transform())

    def _transform(self) -> MarkTransform:
        return transform_of(self.law) if self.transform is None else self.transform

    @property
    def abscissa(self) -> Float[Array, ""]:
        """The supremum of the real z with a finite E[exp(Yz)]. It has no derivative."""
        return self._transform().abscissa

    def exp_tail(self, z: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        """E[exp(Yz) − 1 − Yz], accurate near zero, and NaN where a quadrature cannot tell.

        It is `inf` for a positive Re z at or past the abscissa, however small. So where that is 0,
        the caller must hold back a real part that only rounding has made positive.
        """
        transform = self._transform()
        diverges = (z.real > 0) & (z.real >= transform.abscissa)
        return jnp.where(diverges, jnp.inf, transform(jnp.where(diverges, 0, z)))

    def exp_tail_slope(self, z: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        """E[Y (exp(Yz) − 1)], the derivative of `exp_tail`."""
        value, slope = jax.jvp(self.exp_tail, (z,), (jnp.ones_like(z),))
        return jnp.where(jnp.isfinite(value), slope, value)

    def raw_moments(self, order: int) -> Float[Array, " orders"]:
        """E[Y⁰], …, E[Y^order], for a static order."""
        first = jnp.stack([jnp.ones_like(self.mean), self.mean, self.variance + self.mean**2])
        if order <= 2:
            return first[: order + 1]
        return jnp.concatenate([first, raw_moments_of(self.law, order)])


def marks_of(law: Service) -> Marks:
    """Marks with this law."""
    return Marks(law, law.mean, law.variance)
