"""What every service law can do."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_jax.models.base import Parametrised
from hawkes_jax.models.curves import Curve, SmoothCurve
from hawkes_jax.numerics.arguments import Numbers


class Service(Parametrised):
    """The law of the time that one arrival stays.

    Attributes:
        mean: The mean stay.
        variance: The variance of a stay.
    """

    mean: eqx.AbstractVar[Float[Array, ""]]
    variance: eqx.AbstractVar[Float[Array, ""]]

    @abc.abstractmethod
    def survival(self, x: Numbers) -> Float[Array, "..."]:
        """P(stay > x), in the shape of `x`."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Independent stays, in an array of this shape."""

    def log_survival(self, x: Numbers) -> Float[Array, "..."]:
        """log P(stay > x), in the shape of `x`."""
        return jnp.log(self.survival(x))

    def log_density(self, x: Numbers) -> Float[Array, "..."]:
        """The logarithm of the density at `x`, for a law that has one."""
        raise ValueError(
            f"{type(self).__name__} service has no density. Use a continuous law, or take the "
            "likelihood of the arrivals alone."
        )

    def _curve(self) -> Curve:
        """The survival function, as the exact results read it."""
        return SmoothCurve(self.survival)
