"""Stays whose law depends on where in a cycle they began."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_jax._utils.time_units import without_unit
from hawkes_jax._utils.validation import (
    ANY,
    FINITE,
    POSITIVE,
    Numbers,
    checked_key,
    constant,
    show,
    with_fields,
)
from hawkes_jax.models.baselines.periodic import cycle_of, later_offset
from hawkes_jax.models.parameters import check, map_by_kind, parameter, stacked
from hawkes_jax.models.service.base import Service, checked_shape
from hawkes_jax.models.service.discrete import Empirical
from hawkes_jax.models.service.survival import SurvivalFunction
from hawkes_jax.models.time_varying import TimeVarying
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.loops import scan


class PeriodicService(Service, TimeVarying):
    """A cycle of equal bins, each with a law for the stays that begin in it.

    A stay keeps its law however many bins it lasts. `mean`, `variance`, `survival`, `log_density`
    and `sample` describe a stay that begins at a uniformly random time; for one bin use `laws[k]`.

    Args:
        laws: One law for each bin. They may be of different kinds, but those of one kind share
            compiled code.
        period: The length of the cycle.
        offset: How far into the cycle time 0 lies.

    Raises:
        ValueError: If `laws` is not a list of laws, or `period` is not positive.

    Examples:
        >>> day, night = hj.Exponential(rate=1.0), hj.Exponential(rate=0.125)
        >>> float(hj.PeriodicService([day, night], period=24).mean)
        4.5
    """

    laws: tuple[Service, ...]
    period: Float[Array, ""] = parameter(POSITIVE, free=False)
    offset: Float[Array, ""] = parameter(FINITE, free=False)

    def __init__(self, laws: Sequence[Service], period: Numbers, offset: Numbers = 0) -> None:
        is_list = isinstance(laws, Sequence) and len(laws) > 0
        if not is_list or not all(isinstance(law, Service) for law in laws):
            raise ValueError(f"laws is {show(laws)}. Pass a list with one law for each bin.")
        if any(isinstance(law, TimeVarying) for law in laws):
            raise ValueError("laws holds a PeriodicService. Pass one plain law for each bin.")
        self.laws = tuple(laws)
        self._assign(period=period, offset=offset)

    @property
    def mean(self) -> Float[Array, ""]:
        return jnp.mean(map_by_kind(lambda law: law.mean, self.laws), axis=0)

    @property
    def variance(self) -> Float[Array, ""]:
        mean = self.mean
        each = map_by_kind(lambda law: law.variance + (law.mean - mean) ** 2, self.laws)
        return jnp.mean(each, axis=0)

    def survival(self, x: Numbers) -> Float[Array, "..."]:
        return jnp.mean(self._of_each_law("survival", x), axis=0)

    def log_survival(self, x: Numbers) -> Float[Array, "..."]:
        return logsumexp(self._of_each_law("log_survival", x), axis=0) - np.log(len(self.laws))

    def log_density(self, x: Numbers) -> Float[Array, "..."]:
        return logsumexp(self._of_each_law("log_density", x), axis=0) - np.log(len(self.laws))

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        check(self)
        for_bins, for_stays = jax.random.split(checked_key(key))
        bins = jax.random.randint(for_bins, checked_shape(shape), 0, len(self.laws))
        return by_bin(self._padded().laws, bins, lambda law, _: law.sample(for_stays, bins.shape))

    def _of_each_law(self, method: str, x: Numbers) -> Float[Array, "bins ..."]:
        check(self)
        x = ANY.check("x", without_unit("x", x))
        return jnp.stack([getattr(law, method)(x) for law in self.laws])

    def _padded(self) -> "PeriodicService":
        """Empirical laws get one length, so that they stack."""
        longest = max((len(x.durations) for x in self.laws if isinstance(x, Empirical)), default=0)
        laws = (x._padded(longest) if isinstance(x, Empirical) else x._padded() for x in self.laws)
        return with_fields(self, laws=tuple(laws))

    def _survival_function(self) -> SurvivalFunction:
        raise TypeError("A PeriodicService has a survival function for each bin.")

    def _shifted(self, elapsed: float) -> "PeriodicService":
        return with_fields(self, offset=later_offset(self.offset, self.period, elapsed))


def bin_at(service: PeriodicService, t: Float[Array, "..."] | DoubleWord) -> Int[Array, "..."]:
    """The bin of each time, which may be negative. The times of a log are double words."""
    numbers = constant(np.arange(1.0, len(service.laws) + 1))
    cycle = lax.stop_gradient(cycle_of(numbers, service.period, service.offset))
    t = lax.stop_gradient(t)
    number = cycle._precise_rate(t) if isinstance(t, DoubleWord) else cycle._rate(t)
    return number.astype(jnp.int32) - 1


def by_bin(
    laws: Sequence[Service],
    bins: Int[Array, "..."],
    function: Callable[[Service, Array], Array],
) -> Float[Array, "..."]:
    """Each entry of `function(law, is_own)`, in the shape of `bins`, for the law of its bin.

    `is_own` says which entries will be kept, so that the others can be given harmless arguments.
    The function is traced once for each kind of law.
    """

    def fill(values: Array, member: tuple[Array, Service]) -> tuple[Array, None]:
        is_own = bins == member[0]
        return jnp.where(is_own, function(member[1], is_own), values), None

    values = jnp.zeros(bins.shape)
    for group in stacked(laws):
        values = scan(fill, values, group)[0]
    return values
