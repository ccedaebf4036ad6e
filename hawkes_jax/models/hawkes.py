"""The arrival process."""

import datetime

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax.models.base import Parametrised, parameter
from hawkes_jax.models.baseline import Baseline, ConstantBaseline
from hawkes_jax.numerics.arguments import NON_NEGATIVE, POSITIVE, Numbers, nan_unless
from hawkes_jax.numerics.clock import checked_origin, checked_unit


class Hawkes(Parametrised):
    """Self-exciting arrivals with intensity `baseline + excitation(t)`.

    Each arrival adds `jump` to the excitation, which fades at rate `decay`. Most other libraries
    call `jump / decay` alpha; here it is the `branching_ratio`.

    Args:
        baseline: The intensity without excitation, λ*. May be zero.
        jump: What one arrival adds to the intensity, α. Zero gives Poisson arrivals. From `decay`
            upwards the process is valid but has no steady state.
        decay: The rate at which excitation fades, β.
        initial_intensity: The intensity at time 0, λ₀, above or below the baseline. `None` follows
            the baseline, in gradients too.
        origin: The moment of time 0, as a datetime or a number. A fit sets it.
        unit: The unit of time, such as `"h"`. A fit sets it, and events in another are refused.

    Example:
        >>> arrivals = hj.Hawkes(baseline=1.0, jump=0.5, decay=2.0)
        >>> float(arrivals.branching_ratio)
        0.25
    """

    baseline: Float[Array, ""] = parameter(NON_NEGATIVE)
    jump: Float[Array, ""] = parameter(NON_NEGATIVE)
    decay: Float[Array, ""] = parameter(POSITIVE)
    initial_intensity: Float[Array, ""] | None = parameter(NON_NEGATIVE)
    origin: datetime.datetime | float | None = eqx.field(static=True, default=None)
    unit: str | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        baseline: Numbers,
        jump: Numbers,
        decay: Numbers,
        initial_intensity: Numbers | None = None,
        *,
        origin: datetime.datetime | float | None = None,
        unit: str | None = None,
    ) -> None:
        self._assign(baseline=baseline, jump=jump, decay=decay)
        self.initial_intensity = None
        if initial_intensity is not None:
            self._assign(initial_intensity=initial_intensity)
        self.origin = checked_origin(origin)
        self.unit = None if unit is None else checked_unit("unit", unit)

    @property
    def branching_ratio(self) -> Float[Array, ""]:
        """The mean number of arrivals that one arrival sets off directly."""
        return self._nan_if_invalid(self.jump / self.decay)

    @property
    def mean_intensity(self) -> Float[Array, ""]:
        """The long-run arrival rate, λ∞. Infinite unless `jump < decay`."""
        stable = self.jump < self.decay
        rate = self.baseline * (self.decay / jnp.where(stable, self.decay - self.jump, 1))
        return self._nan_if_invalid(jnp.where(stable, rate, jnp.inf))

    def _nan_if_invalid(self, value: Array) -> Array:
        # Member by member, so that the properties of a batch that `vmap` returned can be read.
        valid = NON_NEGATIVE.holds(self.baseline) & NON_NEGATIVE.holds(self.jump)
        return nan_unless(valid & POSITIVE.holds(self.decay), value)


def starting_intensity(arrivals: Hawkes) -> Float[Array, ""]:
    """The intensity at time 0."""
    given = arrivals.initial_intensity
    return arrivals.baseline if given is None else given


def baseline_of(arrivals: Hawkes) -> Baseline:
    """The baseline as a function of time."""
    return ConstantBaseline(arrivals.baseline)


def starting_excitation(arrivals: Hawkes) -> Float[Array, ""]:
    """The intensity at time 0 less the baseline there. It may be negative."""
    return starting_intensity(arrivals) - baseline_of(arrivals)._rate(jnp.zeros(()))


def unexcited_intensity(arrivals: Hawkes, t: Float[Array, "..."]) -> Float[Array, "..."]:
    """The intensity at `t` if nothing has arrived since time 0."""
    baseline, start = baseline_of(arrivals), arrivals.initial_intensity
    if start is None:
        return baseline._rate(t)
    first, fades = baseline._rate(jnp.zeros(())), arrivals.decay * t
    return (baseline._rate(t) - first) + start * jnp.exp(-fades) - first * jnp.expm1(-fades)
