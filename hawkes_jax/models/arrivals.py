"""What every arrival process can do. A new kernel is one subclass, and no engine changes."""

import abc
import dataclasses
import datetime
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.time_units import Lengths, checked_origin, checked_unit, in_unit, zone_key
from hawkes_jax._utils.validation import ANY, NON_NEGATIVE, show
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.marks import marks_of
from hawkes_jax.models.parameters import Parametrised, check, is_valid
from hawkes_jax.models.seasonality import Seasonality, clock_of
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.time_varying import TimeVarying

AnyArrivals = TypeVar("AnyArrivals", bound="Arrivals")

BASELINE = NON_NEGATIVE.but(
    remedy="Pass zero, a positive number or a baseline such as PeriodicBaseline."
)


class Arrivals(Parametrised):
    """An arrival process: parameters that users name, and the state-space form that they give.

    Attributes:
        marks: The law of the factor by which each arrival's jumps are multiplied, or `None`.
        seasonality: A cycle that multiplies the intensity, or `None`.
        origin: The moment of time 0, or `None`. It is static.
        unit: The unit of time, or `None`. It is static.
    """

    marks: Service | None = eqx.field(default=None, kw_only=True)
    seasonality: Seasonality | None = eqx.field(default=None, kw_only=True)
    origin: datetime.datetime | float | None = eqx.field(static=True, default=None, kw_only=True)
    unit: str | None = eqx.field(static=True, default=None, kw_only=True)
    # The `zone_key` of the origin, which `jit` would otherwise compare by its instant alone.
    _zone: tuple | None = eqx.field(static=True, default=None, init=False, repr=False)

    @abc.abstractmethod
    def _state_space(self) -> StateSpace:
        """The form without marks or seasonality. The parameters may be traced, or NumPy arrays."""

    @abc.abstractmethod
    def _with_excitation(self, excitation: Float[Array, "decays streams"]) -> Self:
        """A copy that starts at this excitation x(0). Make it with `replaced`."""

    def kernel(self, t: Lengths) -> Float[Array, "..."]:
        """What one arrival with a mark of 1 adds to the intensity, a time `t` later.

        With a seasonality, `t` is operational time and the result is for an average level.

        Args:
            t: Lengths of time, of any shape. Before 0 the kernel is 0.

        Returns:
            The kernel, in the shape of `t`. Streams add two axes: the receiving, then the sending.

        Raises:
            ValueError: If `t` is not made of real numbers, or a parameter is invalid.
        """
        check(self)
        t = ANY.accept("t", in_unit("t", t, self.unit))
        with jax.numpy_rank_promotion("allow"):
            values = self._kernel_at(jnp.where(t < 0, 0, t))
        is_before = jnp.expand_dims(t < 0, range(t.ndim, values.ndim))
        return nan_unless(is_valid(self), jnp.where(is_before, 0, values))

    def _kernel_at(self, ages: Float[Array, "..."]) -> Float[Array, "..."]:
        form = self._state_space()
        return jnp.sum(form.jumps[:, 0, 0] * jnp.exp(-form.decays * ages[..., None]), axis=-1)

    def _assign_options(
        self, baseline: Any, marks: Any, seasonality: Any, origin: Any, unit: Any
    ) -> None:
        """Check and store the baseline and the keywords that all arrivals take."""
        if isinstance(baseline, Seasonality):
            raise ValueError("baseline is a Seasonality. Pass a number, and that as seasonality=.")
        if isinstance(baseline, Baseline):
            self.baseline = baseline
        else:
            self._assign(baseline=baseline)
        self._assign_keywords(baseline, marks, seasonality, origin, unit)

    def _assign_keywords(
        self, baseline: Any, marks: Any, seasonality: Any, origin: Any, unit: Any
    ) -> None:
        """Check and store the keywords, for a model with this baseline."""
        if not isinstance(marks, Service | None) or isinstance(marks, TimeVarying):
            raise ValueError(
                f"marks is {show(marks)}. Pass one law, such as Gamma(shape=2, mean=1) or "
                "Empirical(values). The marks of a log go to Events."
            )
        if not isinstance(seasonality, Seasonality | None):
            raise ValueError(
                f"seasonality is {show(seasonality)}. Pass Seasonality(levels, period)."
            )
        if seasonality is not None and isinstance(baseline, Baseline):
            raise ValueError(
                f"seasonality needs a constant baseline, and this one is a "
                f"{type(baseline).__name__}. Pass a number as baseline, or leave seasonality out."
            )
        self.marks, self.seasonality = marks, seasonality
        self.origin = checked_origin(origin)
        self._zone = zone_key(self.origin)
        self.unit = None if unit is None else checked_unit("unit", unit)

    @property
    def _mean_mark(self) -> Any:
        return 1.0 if self.marks is None else self.marks.mean


def long_run_baseline(baseline: Baseline | Array) -> Array:
    """The average of a baseline over all time. It may be a batch."""
    return baseline._long_run() if isinstance(baseline, Baseline) else baseline


def one_stream(baseline: Baseline | Array) -> tuple[Baseline] | Float[Array, " 1"]:
    """A baseline as the `baselines` of a form with one stream."""
    return (baseline,) if isinstance(baseline, Baseline) else jnp.reshape(baseline, 1)


def form_of(arrivals: Arrivals) -> StateSpace:
    """The state-space form, with the marks and the seasonality."""
    marks, seasonality = arrivals.marks, arrivals.seasonality
    return dataclasses.replace(
        arrivals._state_space(),
        marks=None if marks is None else marks_of(marks),
        clock=None if seasonality is None else clock_of(seasonality),
    )


def with_excitation(arrivals: AnyArrivals, excitation: Any) -> AnyArrivals:
    """A copy that starts at this excitation x(0)."""
    return arrivals._with_excitation(excitation)
