"""The service laws that take only some values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.padding import pad, padded_length
from hawkes_jax._utils.time_units import without_unit
from hawkes_jax._utils.validation import (
    ANY,
    NON_NEGATIVE,
    Numbers,
    checked_key,
    is_traced,
    with_fields,
)
from hawkes_jax.models.parameters import check, is_valid, parameter
from hawkes_jax.models.service.base import Service, checked_shape
from hawkes_jax.models.service.survival import StepSurvival, SurvivalFunction

_DURATIONS = NON_NEGATIVE.but(ndim=1, remedy="Leave out stays that are unknown or have not ended.")


class Deterministic(Service):
    """Every stay has the same length.

    Args:
        duration: That length, D.

    Raises:
        ValueError: If `duration` is negative or not finite.

    Examples:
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
        x = ANY.accept("x", without_unit("x", x))
        return nan_unless(is_valid(self) & ~jnp.isnan(x), (x < self.duration).astype(x.dtype))

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        check(self)
        checked_key(key)
        return jnp.full(checked_shape(shape), self.mean)

    def _survival_function(self) -> SurvivalFunction:
        return StepSurvival(self.duration[None], jnp.ones(()))


class Empirical(Service):
    """Each stay is one of the given durations, all equally likely.

    Args:
        durations: Observed stays, in any order. Zeros and ties are fine, and so are millions.

    Raises:
        ValueError: If `durations` is empty, or one is negative or not finite.

    Examples:
        >>> hj.Empirical([2.0, 0.0, 0.5, 0.5]).survival([0.0, 0.5]).tolist()
        [0.75, 0.25]
    """

    durations: Float[Array, " n"] = parameter(_DURATIONS, free=False)

    def __init__(self, durations: Numbers) -> None:
        self._assign(durations=durations)
        if len(self.durations) == 0:
            raise ValueError("durations is empty. Pass at least one stay.")

    @property
    def mean(self) -> Float[Array, ""]:
        # NumPy compiles nothing for a new length.
        values: Any = self.durations if is_traced(self) else np.asarray(self.durations)
        valid = _DURATIONS.holds(values).all(axis=-1)
        return nan_unless(jnp.asarray(valid), jnp.asarray(values.mean(axis=-1)))

    @property
    def variance(self) -> Float[Array, ""]:
        return jnp.mean((self.durations - self.mean[..., None]) ** 2, axis=-1)

    def survival(self, x: Numbers) -> Float[Array, "..."]:
        check(self)
        return self._padded().survival(x)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        check(self)
        return self._padded().sample(checked_key(key), checked_shape(shape))

    def _padded_as_marks(self) -> Service:
        count, values = len(self.durations), self.durations
        values = pad(values if is_traced(values) else np.asarray(values), padded_length(count))
        return PaddedSample(values, np.asarray(count, values.dtype))

    def _padded(self, least: int = 0) -> Service:
        count, library = len(self.durations), jnp if is_traced(self) else np
        stays = library.sort(self.durations if library is jnp else np.asarray(self.durations))
        stays = library.pad(stays, (0, padded_length(max(count, least)) - count), mode="edge")
        return _SortedStays(stays, np.asarray(count, stays.dtype))  # pyright: ignore


class PaddedSample(Service):
    """An `Empirical` for jitted code. Only the first `count` of its values are its own."""

    durations: Float[Array, " padded"] = parameter(_DURATIONS, free=False)
    count: Float[Array, ""] = parameter(NON_NEGATIVE)

    def __init__(self, durations: Any, count: Any) -> None:
        self.durations, self.count = durations, count

    def _average(self, values: Array) -> Array:
        count = lax.stop_gradient(self.count)
        return jnp.sum(jnp.where(np.arange(len(values)) < count, values, 0)) / count

    @property
    def mean(self) -> Float[Array, ""]:
        return self._average(self.durations)

    @property
    def variance(self) -> Float[Array, ""]:
        return self._average((self.durations - self.mean) ** 2)

    def survival(self, x: Numbers) -> Float[Array, "..."]:
        is_own = np.arange(len(self.durations)) < self.count
        stays = jnp.sort(jnp.where(is_own, self.durations, jnp.max(self.durations)))
        return _empirical_survival(with_fields(self, durations=stays), ANY.check("x", x))

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        return _resample(self, key, checked_shape(shape))


class _SortedStays(PaddedSample):
    """One that is sorted, and padded with its longest stay."""

    def survival(self, x: Numbers) -> Float[Array, "..."]:
        return _empirical_survival(self, ANY.check("x", without_unit("x", x)))

    def _survival_function(self) -> SurvivalFunction:
        return StepSurvival(self.durations, self.count)


@jax.jit
@portable
def _empirical_survival(law: PaddedSample, x: Array) -> Array:
    left = jnp.maximum(law.count - jnp.searchsorted(law.durations, x, side="right"), 0)
    return nan_unless(is_valid(law) & ~jnp.isnan(x), left / law.count)


@jax.jit(static_argnames="shape")
@portable
def _resample(law: PaddedSample, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    chosen = jax.random.randint(key, shape, 0, law.count.astype(jnp.int32))
    return nan_unless(is_valid(law), jnp.asarray(law.durations)[chosen])
