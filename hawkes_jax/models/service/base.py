"""What every service law can do."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_jax._utils.jax_settings import always_compiled, portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.runtime import check_memory, within_memory
from hawkes_jax._utils.time_units import without_unit
from hawkes_jax._utils.validation import ANY, Numbers, checked_key, whole_number
from hawkes_jax.models.parameters import Parametrised, check, is_valid
from hawkes_jax.models.service.survival import SmoothSurvival, SurvivalFunction


class Service(Parametrised):
    """The law of the time that one arrival stays.

    To add a law, subclass this with its parameters as fields, and define `mean`, `variance`,
    `survival` and `sample` in JAX. Define `log_density` too if it is to have a likelihood.

    Attributes:
        mean: The mean stay.
        variance: The variance of a stay.
    """

    mean: eqx.AbstractVar[Float[Array, ""]]
    variance: eqx.AbstractVar[Float[Array, ""]]

    @abc.abstractmethod
    def survival(self, x: Numbers) -> Float[Array, "..."]:
        """P(stay > x).

        Args:
            x: Lengths of time, of any shape.

        Returns:
            The chances, in the shape of `x`.

        Raises:
            ValueError: If `x` is not made of real numbers, or a parameter is invalid.
        """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Independent stays.

        Args:
            key: A JAX random key.
            shape: The shape of the result.

        Returns:
            The stays.

        Raises:
            ValueError: If `key` is not one key, or `shape` is invalid or past the memory limit.
        """

    def log_survival(self, x: Numbers) -> Float[Array, "..."]:
        """log P(stay > x).

        Args:
            x: Lengths of time, of any shape.

        Returns:
            The logarithms in the shape of `x`, with `-inf` where no stay is that long.

        Raises:
            ValueError: If `x` is not made of real numbers, or a parameter is invalid.
        """
        chance = self.survival(x)
        return jnp.where(chance == 0, -jnp.inf, jnp.log(jnp.where(chance == 0, 1, chance)))

    def log_density(self, x: Numbers) -> Float[Array, "..."]:
        """The logarithm of the density.

        Args:
            x: Lengths of time, of any shape.

        Returns:
            The logarithms in the shape of `x`, with `-inf` outside the support.

        Raises:
            ValueError: If the law has no density, or `x` or a parameter is invalid.
        """
        raise ValueError(
            f"{type(self).__name__} service has no density. Use a continuous law, or take the "
            "likelihood of the arrivals alone."
        )

    def _assign(self, **values: Any) -> None:
        super()._assign(**{name: without_unit(name, value) for name, value in values.items()})

    def _padded(self) -> "Service":
        """The same law, with any data padded so that similar lengths share compiled code."""
        return self

    def _padded_as_marks(self) -> "Service":
        """`_padded`, for a law whose survival function will not be read."""
        return self._padded()

    def _survival_function(self) -> SurvivalFunction:
        """The survival function, as the exact results read it."""
        return SmoothSurvival(self.survival)


def survival_function_of(service: Service) -> SurvivalFunction:
    """G(x) = P(stay > x), in the form that the ODE solver of the exact results reads."""
    return service._survival_function()


def checked_shape(shape: Any) -> tuple[int, ...]:
    """The shape of a sample, if there is room to draw it."""
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    sizes = tuple(whole_number("shape", size, least=0) for size in sizes)
    check_memory(32 * math.prod(sizes), "Pass a smaller shape.")
    return sizes


class ContinuousService(Service):
    """A law with a density. A subclass gives its formulas, and the checks and edges are here."""

    @abc.abstractmethod
    def _log_survival(self, x: Float[Array, " m"]) -> Float[Array, " m"]:
        """`log_survival` for finite `x` that is not negative."""

    @abc.abstractmethod
    def _log_density(self, x: Float[Array, " m"]) -> Float[Array, " m"]:
        """`log_density` for finite `x` that is not negative."""

    @abc.abstractmethod
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        """Independent stays."""

    def survival(self, x: Numbers) -> Float[Array, "..."]:
        return jnp.exp(self.log_survival(x))

    def log_survival(self, x: Numbers) -> Float[Array, "..."]:
        check(self)
        return _log_survival_or_density(self, ANY.check("x", without_unit("x", x)), density=False)

    def log_density(self, x: Numbers) -> Float[Array, "..."]:
        check(self)
        return _log_survival_or_density(self, ANY.check("x", without_unit("x", x)), density=True)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        check(self)
        return _sample(self, checked_key(key), checked_shape(shape))

    def _survival_function(self) -> SurvivalFunction:
        return SmoothSurvival(self._survival)

    def _survival(self, x: Float[Array, " m"]) -> Float[Array, " m"]:
        return jnp.exp(self._log_survival(x))


@within_memory("Pass fewer x at once.")
@jax.jit(static_argnames="density")
@portable
def _log_survival_or_density(service: ContinuousService, x: Array, density: bool) -> Array:
    """A law's own formula where 0 ≤ x < ∞, and its limits elsewhere."""
    inside = (x >= 0) & (x < jnp.inf)
    safe = jnp.where(inside, x, lax.stop_gradient(service.mean)).ravel()
    values = (service._log_density if density else service._log_survival)(safe).reshape(x.shape)
    outside = -jnp.inf if density else jnp.where(x < 0, 0, -jnp.inf)
    return nan_unless(is_valid(service) & ~jnp.isnan(x), jnp.where(inside, values, outside))


@always_compiled
@jax.jit(static_argnames="shape")
@portable
def _sample(service: ContinuousService, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    return nan_unless(is_valid(service), service._sample(key, shape))
