"""The phase-type service laws."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.validation import (
    CHANCES,
    POSITIVE,
    Numbers,
    check_length,
    whole_number,
)
from hawkes_jax.models.parameters import is_valid, parameter
from hawkes_jax.models.service.continuous import Gamma
from hawkes_jax.models.service.phases import GENERATOR, PROBABILITIES, PhaseService
from hawkes_jax.numerics.fast_math import exponential, uniform
from hawkes_jax.numerics.linalg import cancelling_sum
from hawkes_jax.numerics.threefry import split

MOST_PHASES = 2000
# With more, the terms of Erlang's formulas cancel, and those of `Gamma` do not.
_FEW_PHASES = 20

_RATES = POSITIVE.but(ndim=1, remedy="Pass one rate above zero for each phase.")


class PhaseType(PhaseService):
    """The time until a Markov chain leaves its phases.

    Args:
        initial: The chance of starting in each phase, θ.
        generator: The sub-generator S. Entry (i, j) is the rate from phase i to phase j, and minus
            the sum of row i is the rate of leaving the system from phase i.

    Raises:
        ValueError: If `initial` is not a probability vector of the right length, or `generator` is
            not a sub-generator with which every stay ends.

    Examples:
        >>> float(hj.PhaseType([1, 0], [[-2, 1], [0, -1]]).mean)
        1.0
    """

    initial: Float[Array, " n"] = parameter(PROBABILITIES)
    generator: Float[Array, "n n"] = parameter(GENERATOR)

    def __init__(self, initial: Numbers, generator: Numbers) -> None:
        self._assign(initial=initial, generator=generator)
        check_length("initial", self.initial, self.phases, "one for each row of generator")

    @property
    def phases(self) -> int:
        return self.generator.shape[-1]

    @property
    def exit_rates(self) -> Float[Array, " n"]:
        return -cancelling_sum(self.generator)

    @property
    def mean(self) -> Float[Array, ""]:
        return nan_unless(is_valid(self), jnp.sum(self.initial * self._remaining_means()))


class Exponential(PhaseService):
    """Memoryless stays.

    Args:
        rate: One over the mean stay, μ.

    Raises:
        ValueError: If `rate` is not a positive, finite number.

    Examples:
        >>> float(hj.Exponential(rate=4).mean)
        0.25
    """

    rate: Float[Array, ""] = parameter(POSITIVE)
    _is_bidiagonal = True

    def __init__(self, *, rate: Numbers) -> None:
        self._assign(rate=rate)

    @property
    def phases(self) -> int:
        return 1

    @property
    def initial(self) -> Float[Array, " 1"]:
        return jnp.ones(1)

    @property
    def generator(self) -> Float[Array, "1 1"]:
        return -self.rate[None, None]

    @property
    def exit_rates(self) -> Float[Array, " 1"]:
        return self.rate[None]

    @property
    def mean(self) -> Float[Array, ""]:
        return nan_unless(POSITIVE.holds(self.rate), 1 / self.rate)

    @property
    def variance(self) -> Float[Array, ""]:
        return self.mean**2

    def _log_survival(self, x: Array) -> Array:
        return -self.rate * x

    def _log_density(self, x: Array) -> Array:
        return jnp.log(self.rate) - self.rate * x

    def _remaining_means(self) -> Array:
        return self.mean[None]

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        # The chain's one holding time, from the key that its first hop would use.
        hop_key = split(split(key)[0])[1]
        return exponential(uniform(hop_key, shape)) * (1 / self.rate)


class Erlang(PhaseService):
    """A row of equal exponential phases: stays that vary less than exponential ones.

    Args:
        phases: The number of phases, which is static under `jit`.
        mean: The mean of the whole stay.

    Raises:
        ValueError: If `phases` is not a whole number from 1 to 2,000, or `mean` is not positive.

    Examples:
        >>> float(hj.Erlang(4, mean=2).variance)
        1.0
    """

    phases: int = eqx.field(static=True)
    mean: Float[Array, ""] = parameter(POSITIVE)
    _is_bidiagonal = True

    def __init__(self, phases: int, *, mean: Numbers) -> None:
        self.phases = whole_number("phases", phases, least=1, most=MOST_PHASES)
        self._assign(mean=mean)

    @property
    def initial(self) -> Float[Array, " n"]:
        return jnp.eye(1, self.phases)[0]

    @property
    def generator(self) -> Float[Array, "n n"]:
        return self.phases / self.mean * (jnp.eye(self.phases, k=1) - jnp.eye(self.phases))

    @property
    def exit_rates(self) -> Float[Array, " n"]:
        return self.phases / self.mean * self.initial[::-1]

    @property
    def variance(self) -> Float[Array, ""]:
        return nan_unless(POSITIVE.holds(self.mean), self.mean**2 / self.phases)

    def _log_survival(self, x: Array) -> Array:
        if self.phases > _FEW_PHASES:
            return Gamma(shape=self.phases, mean=self.mean)._log_survival(x)
        scaled = self.phases / self.mean * x
        done = jnp.arange(1.0, self.phases)[:, None]
        logs = done * jnp.log(jnp.where(scaled > 0, scaled, 1)) - gammaln(done + 1)
        terms = jnp.concatenate([jnp.zeros_like(x)[None], logs])
        return jnp.where(
            scaled > 0, jax.nn.logsumexp(terms, axis=0) - scaled, -scaled * (self.phases == 1)
        )

    def _log_density(self, x: Array) -> Array:
        if self.phases > _FEW_PHASES:
            return Gamma(shape=self.phases, mean=self.mean)._log_density(x)
        rate = self.phases / self.mean
        power = xlogy(self.phases - 1.0, rate * x) if self.phases > 1 else 0
        return jnp.log(rate) + power - rate * x - math.lgamma(self.phases)

    def _remaining_means(self) -> Array:
        return self.mean * jnp.arange(self.phases, 0.0, -1) / self.phases

    def _next_phase(self, phase: Array, uniform: Array) -> Array:
        return phase + 1


class HyperExponential(PhaseService):
    """A mixture of exponential laws: stays that vary more than exponential ones.

    Args:
        probabilities: The chance of each kind of stay.
        rates: The rate of each kind.

    Raises:
        ValueError: If `probabilities` does not sum to one, a rate is not positive, or their lengths
            differ.

    Examples:
        >>> float(hj.HyperExponential([0.5, 0.5], [1, 0.25]).mean)
        2.5
    """

    probabilities: Float[Array, " n"] = parameter(PROBABILITIES)
    rates: Float[Array, " n"] = parameter(_RATES)
    _is_bidiagonal = True

    def __init__(self, probabilities: Numbers, rates: Numbers) -> None:
        self._assign(probabilities=probabilities, rates=rates)
        check_length("rates", self.rates, len(self.probabilities), "one for each of probabilities")

    @property
    def phases(self) -> int:
        return self.rates.shape[-1]

    @property
    def initial(self) -> Float[Array, " n"]:
        return self.probabilities

    @property
    def generator(self) -> Float[Array, "n n"]:
        return jnp.diag(-self.rates)

    @property
    def exit_rates(self) -> Float[Array, " n"]:
        return self.rates

    @property
    def mean(self) -> Float[Array, ""]:
        return nan_unless(is_valid(self), jnp.sum(self.probabilities / self.rates, axis=-1))

    @property
    def variance(self) -> Float[Array, ""]:
        return 2 * jnp.sum(self.probabilities / self.rates**2, axis=-1) - self.mean**2

    def _log_survival(self, x: Array) -> Array:
        return self._log_mixture(self.probabilities, x)

    def _log_density(self, x: Array) -> Array:
        return self._log_mixture(self.probabilities * self.rates, x)

    def _log_mixture(self, weights: Array, x: Array) -> Array:
        """log Σ wᵢ exp(−rᵢ x), with the slowest exponential factored out against underflow."""
        slowest = lax.stop_gradient(jnp.min(jnp.where(weights > 0, self.rates, jnp.inf)))
        exponents = (slowest - self.rates)[:, None] * x
        # Only a kind of weight zero can have a large exponent, and 0 × inf would be NaN.
        terms = weights[:, None] * jnp.exp(jnp.minimum(exponents, 80))
        return jnp.log(jnp.sum(terms, axis=0)) - slowest * x

    def _remaining_means(self) -> Array:
        return 1 / self.rates

    def _next_phase(self, phase: Array, uniform: Array) -> Array:
        return jnp.full_like(phase, self.phases)


class Coxian(PhaseService):
    """A row of exponential phases, with a chance of leaving after each.

    Args:
        rates: The rate at which each phase ends.
        advance: The chance of going on from each phase but the last.

    Raises:
        ValueError: If a rate is not positive, or `advance` is not one chance fewer than `rates`.

    Examples:
        >>> float(hj.Coxian(rates=[2, 1], advance=[0.5]).mean)
        1.0
    """

    rates: Float[Array, " n"] = parameter(_RATES)
    advance: Float[Array, " n-1"] = parameter(CHANCES)
    _is_bidiagonal = True

    def __init__(self, rates: Numbers, advance: Numbers) -> None:
        self._assign(rates=rates, advance=advance)
        if self.phases == 0:
            raise ValueError("rates is empty. Pass one rate for each phase.")
        check_length("advance", self.advance, self.phases - 1, "one fewer than rates")

    @property
    def phases(self) -> int:
        return self.rates.shape[-1]

    @property
    def initial(self) -> Float[Array, " n"]:
        return jnp.eye(1, self.phases)[0]

    @property
    def generator(self) -> Float[Array, "n n"]:
        return jnp.diag(self.rates[:-1] * self.advance, k=1) - jnp.diag(self.rates)

    @property
    def exit_rates(self) -> Float[Array, " n"]:
        return self.rates * (1 - jnp.append(self.advance, 0))

    @property
    def mean(self) -> Float[Array, ""]:
        return nan_unless(is_valid(self), self._remaining_means()[0])

    def _next_phase(self, phase: Array, uniform: Array) -> Array:
        return jnp.where(uniform < jnp.append(self.advance, 0)[phase], phase + 1, self.phases)
