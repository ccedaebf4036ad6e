"""The service laws that have no phases."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_jax.models.base import check, is_valid, parameter
from hawkes_jax.models.curves import Curve, StepCurve
from hawkes_jax.models.service import Service
from hawkes_jax.numerics.arguments import ANY, NON_NEGATIVE, Numbers, nan_unless


class Deterministic(Service):
    """Every stay has the same length.

    Args:
        duration: That length, D.

    Example:
        >>> hj.Deterministic(1.5).survival([1.0, 1.5]).tolist()
        [1.0, 0.0]
    """

    duration: Float[Array, ""] = parameter(NON_NEGATIVE)

    def __init__(self, duration: Numbers) -> None:
        self._assign(duration=duration)

    @property
    def mean(self) -> Float[Array, ""]:
        return nan_unless(NON_NEGATIVE.holds(self.duration), self.duration)

    @property
    def variance(self) -> Float[Array, ""]:
        return 0 * self.mean

    def survival(self, x: Numbers) -> Float[Array, "..."]:
        check(self)
        x = ANY.accept("x", x)
        return nan_unless(is_valid(self) & ~jnp.isnan(x), (x < self.duration).astype(x.dtype))

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        check(self)
        return jnp.full(shape, self.mean)

    def _curve(self) -> Curve:
        return StepCurve(self.duration[None])
