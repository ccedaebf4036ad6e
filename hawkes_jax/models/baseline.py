"""What every baseline can do, and the constant one."""

import abc

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax.models.base import Parametrised
from hawkes_jax.numerics.collocation import integrals


class Baseline(Parametrised):
    """The intensity without excitation, as a function of time."""

    @abc.abstractmethod
    def _rate(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        """The baseline at `t`."""

    @abc.abstractmethod
    def _integral(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        """Its integral from 0 to `t`."""

    @abc.abstractmethod
    def _weights(self, t: Array, width: Array, share: Array) -> Float[Array, " degrees"]:
        """∫ baseline(t − width·x) Pₖ(x) dx from 0 to `share`, for each Legendre polynomial Pₖ."""


class ConstantBaseline(Baseline):
    """A plain number, as the engines see it."""

    level: Float[Array, ""]

    def _rate(self, t: Array) -> Array:
        return jnp.broadcast_to(self.level, jnp.shape(t))

    def _integral(self, t: Array) -> Array:
        return self.level * t

    def _weights(self, t: Array, width: Array, share: Array) -> Array:
        return self.level * integrals(share)
