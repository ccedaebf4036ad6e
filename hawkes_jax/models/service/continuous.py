"""The service laws that have a density but no phases."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.validation import POSITIVE, Numbers, constant
from hawkes_jax.models.parameters import parameter
from hawkes_jax.models.service.base import ContinuousService
from hawkes_jax.numerics.special import log_gamma_prefactor, log_upper_gamma

_VARIANCE = POSITIVE.but(remedy="Pass a number above zero; for none, use Deterministic.")


def _weibull_series() -> np.ndarray:
    """(log Γ(1 + 2x) − 2 log Γ(1 + x)) / x², from its highest power of x down."""
    from scipy.special import zeta

    k = np.arange(36.0, 1, -1)
    return (-1) ** k * zeta(k) * (2**k - 2) / k


def _positive(x: Array) -> Array:
    """`x`, with a harmless value in place of zero."""
    return jnp.where(x > 0, x, 1)


def _at_zero(shape: Array, scale: Array) -> Array:
    """The log density at zero of a law that starts like (x / scale)^(shape − 1)."""
    return jnp.where(shape == 1, -jnp.log(scale), jnp.where(shape < 1, jnp.inf, -jnp.inf))


class LogNormal(ContinuousService):
    """Stays whose logarithm is normal.

    Args:
        mean: The mean of the stay itself, not of its logarithm.
        variance: The variance of the stay itself.

    Raises:
        ValueError: If a parameter is not a positive, finite number.

    Examples:
        >>> print(hj.LogNormal(mean=2.0, variance=12.0).survival(1.0).round(6))
        0.5
    """

    mean: Float[Array, ""] = parameter(POSITIVE)
    variance: Float[Array, ""] = parameter(_VARIANCE)

    def __init__(self, *, mean: Numbers, variance: Numbers) -> None:
        self._assign(mean=mean, variance=variance)

    def _sigma(self) -> Array:
        """The standard deviation of log(stay): σ² = log(1 + variance / mean²)."""
        return jnp.sqrt(jnp.log1p(self.variance / self.mean**2))

    def _z_score(self, x: Array) -> Array:
        return jnp.log(_positive(x) / self.mean) / self._sigma() + self._sigma() / 2

    def _survival(self, x: Array) -> Array:
        return jnp.where(x > 0, jax.lax.erfc(self._z_score(x) / math.sqrt(2)) / 2, 1)

    def _log_survival(self, x: Array) -> Array:
        return jnp.where(x > 0, log_ndtr(-self._z_score(x)), 0)

    def _log_density(self, x: Array) -> Array:
        normal = -(math.log(2 * math.pi) + self._z_score(x) ** 2) / 2
        density = normal - jnp.log(_positive(x) * self._sigma())
        return jnp.where(x > 0, density, -jnp.inf)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        sigma = self._sigma()
        return self.mean * jnp.exp(sigma * (jax.random.normal(key, shape) - sigma / 2))


class Gamma(ContinuousService):
    """Gamma stays. Below a shape of one, very short stays are common.

    Args:
        shape: The squared mean over the variance.
        mean: The mean stay.

    Raises:
        ValueError: If a parameter is not a positive, finite number.

    Examples:
        >>> float(hj.Gamma(shape=0.5, mean=2.0).variance)
        8.0
    """

    shape: Float[Array, ""] = parameter(POSITIVE)
    mean: Float[Array, ""] = parameter(POSITIVE)

    def __init__(self, *, shape: Numbers, mean: Numbers) -> None:
        self._assign(shape=shape, mean=mean)

    @property
    def variance(self) -> Float[Array, ""]:
        valid = POSITIVE.holds(self.shape) & POSITIVE.holds(self.mean)
        return nan_unless(valid, self.mean**2 / self.shape)

    def _log_survival(self, x: Array) -> Array:
        scaled = x * (self.shape / self.mean)
        return jnp.where(scaled > 0, log_upper_gamma(self.shape, _positive(scaled)), 0)

    def _log_density(self, x: Array) -> Array:
        log_x_pdf = log_gamma_prefactor(self.shape, _positive(x) * (self.shape / self.mean))
        return jnp.where(x > 0, log_x_pdf - jnp.log(_positive(x)), _at_zero(self.shape, self.mean))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.mean / self.shape * jax.random.gamma(key, self.shape, shape)


class Weibull(ContinuousService):
    """Stays with the survival function exp(−(x / scale)^shape).

    Args:
        shape: Below one the tail is heavier than exponential, and above one it is lighter.
        scale: The time by which all but 1/e of the stays have ended.

    Raises:
        ValueError: If a parameter is not a positive, finite number.

    Examples:
        >>> print(hj.Weibull(shape=0.5, scale=3.0).mean.round(6))
        6.0
    """

    shape: Float[Array, ""] = parameter(POSITIVE)
    scale: Float[Array, ""] = parameter(POSITIVE)

    def __init__(self, *, shape: Numbers, scale: Numbers) -> None:
        self._assign(shape=shape, scale=scale)

    @property
    def mean(self) -> Float[Array, ""]:
        valid = POSITIVE.holds(self.shape) & POSITIVE.holds(self.scale)
        return nan_unless(valid, self.scale * jnp.exp(gammaln(1 + 1 / self.shape)))

    @property
    def variance(self) -> Float[Array, ""]:
        # At a large shape the two logarithms cancel, and their series takes over.
        excess = gammaln(1 + 2 / self.shape) - 2 * gammaln(1 + 1 / self.shape)
        x = 1 / jnp.where(self.shape > 6, self.shape, 6)
        excess = jnp.where(
            self.shape > 6, x * x * jnp.polyval(constant(_weibull_series()), x), excess
        )
        return self.mean**2 * jnp.expm1(excess)

    def _log_cumulative_hazard(self, x: Array) -> Array:
        """The log of the cumulative hazard, held below where its derivatives would overflow."""
        most = math.log(jnp.finfo(x.dtype).max) / 4
        return jnp.minimum(self.shape * jnp.log(_positive(x) / self.scale), most)

    def _log_survival(self, x: Array) -> Array:
        return jnp.where(x > 0, -jnp.exp(self._log_cumulative_hazard(x)), 0)

    def _log_density(self, x: Array) -> Array:
        log_hazard = self._log_cumulative_hazard(x)
        density = jnp.log(self.shape / _positive(x)) + log_hazard - jnp.exp(log_hazard)
        return jnp.where(x > 0, density, _at_zero(self.shape, self.scale))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.scale * jax.random.exponential(key, shape) ** (1 / self.shape)
