"""The Hawkes process with one exponential kernel: λ(t) = λ*(t) + Σ α exp(−β(t − tᵢ)).

It is the arrival process of Daw and Pender, *Queues Driven by Hawkes Processes*, section 2.
"""

import datetime
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.bijectors import Bijector, Interval
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.time_units import checked_origin, checked_unit, zone_key
from hawkes_jax._utils.validation import NON_NEGATIVE, POSITIVE, Numbers
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.parameters import parameter, replaced
from hawkes_jax.models.state_space import StateSpace

_BASELINE = NON_NEGATIVE.but(
    remedy="Pass zero, a positive number or a baseline such as PeriodicBaseline."
)


class Hawkes(Arrivals):
    """Self-exciting arrivals with intensity `baseline + excitation(t)`.

    Each arrival adds `jump` to the excitation, which fades at rate `decay`. Most other libraries
    call `jump / decay` alpha; here it is the `branching_ratio`.

    Args:
        baseline: The intensity without excitation, λ*: a number, which may be zero, or a
            `PiecewiseBaseline`, `PeriodicBaseline` or `SinusoidalBaseline`.
        jump: What one arrival adds to the intensity, α. Zero gives Poisson arrivals. From `decay`
            upwards the process is valid but has no steady state.
        decay: The rate at which excitation fades, β.
        initial_intensity: The intensity at time 0, λ₀, above or below the baseline. `None` follows
            the baseline, in gradients too.
        origin: The moment of time 0, as a datetime or a number. A fit sets it.
        unit: The unit of time, such as `"h"`. A fit sets it, and events in another are refused.

    Raises:
        ValueError: If a parameter is out of its range, or the intensity would turn negative.

    Examples:
        >>> arrivals = hj.Hawkes(baseline=1.0, jump=0.5, decay=2.0)
        >>> float(arrivals.branching_ratio)
        0.25
    """

    baseline: Any = parameter(_BASELINE)
    jump: Float[Array, ""] = parameter(NON_NEGATIVE)
    decay: Float[Array, ""] = parameter(POSITIVE)
    initial_intensity: Float[Array, ""] | None = parameter(NON_NEGATIVE)
    origin: datetime.datetime | float | None = eqx.field(static=True, default=None)
    unit: str | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        baseline: Numbers | Baseline,
        jump: Numbers,
        decay: Numbers,
        initial_intensity: Numbers | None = None,
        *,
        origin: datetime.datetime | float | None = None,
        unit: str | None = None,
    ) -> None:
        if isinstance(baseline, Baseline):
            self.baseline = baseline
        else:
            self._assign(baseline=baseline)
        self._assign(jump=jump, decay=decay)
        self.initial_intensity = None
        if initial_intensity is not None:
            self._assign(initial_intensity=initial_intensity)
        self.origin = checked_origin(origin)
        self._zone = zone_key(self.origin)
        self.unit = None if unit is None else checked_unit("unit", unit)
        self._check_relation()

    def _state_space(self) -> StateSpace:
        baseline, initial = self.baseline, self.initial_intensity
        return StateSpace(
            baselines=(baseline,) if isinstance(baseline, Baseline) else jnp.reshape(baseline, 1),
            jumps=jnp.reshape(self.jump, (1, 1, 1)),
            decays=jnp.reshape(self.decay, 1),
            initial_state=None if initial is None else jnp.reshape(initial, (1, 1)),
        )

    def _with_excitation(self, excitation: Any) -> "Hawkes":
        level = self._state_space().baseline(jnp.zeros(()))[0]
        return replaced(self, "initial_intensity", jnp.maximum(level + excitation[0, 0], 0))

    def _bijector(self, name: str, free: set[str]) -> Bijector | None:
        if name == "initial_intensity" and isinstance(self.baseline, Baseline):
            return Interval(jnp.maximum(_least_start(self.baseline, self.decay) * (1 + 1e-6), 0))
        return super()._bijector(name, free)

    def _is_consistent(self) -> Any:
        if self.initial_intensity is None or not isinstance(self.baseline, Baseline):
            return True
        return self.initial_intensity >= _least_start(self.baseline, self.decay)

    def _inconsistency(self) -> str:
        return (
            f"initial_intensity is {self.initial_intensity:g}, so far below the baseline that the "
            "intensity turns negative where the baseline falls. Pass "
            f"{_least_start(self.baseline, self.decay):g} or more."
        )

    @property
    def branching_ratio(self) -> Float[Array, ""]:
        """The mean number of arrivals that one arrival sets off directly."""
        return self._nan_if_invalid(self.jump / self.decay)

    @property
    def mean_intensity(self) -> Float[Array, ""]:
        """The long-run arrival rate λ∞, averaged over any cycle. `inf` unless `jump < decay`."""
        stable = self.jump < self.decay
        rate = self._mean_baseline * (self.decay / jnp.where(stable, self.decay - self.jump, 1))
        return self._nan_if_invalid(jnp.where(stable, rate, jnp.inf))

    @property
    def _mean_baseline(self) -> Array:
        return self.baseline._long_run() if isinstance(self.baseline, Baseline) else self.baseline

    def _nan_if_invalid(self, value: Array) -> Array:
        # Member by member, and not through the form, so that a batch's properties can be read.
        valid = NON_NEGATIVE.holds(self._mean_baseline) & NON_NEGATIVE.holds(self.jump)
        return nan_unless(valid & POSITIVE.holds(self.decay), value)


@jax.jit
def _least_start(baseline: Baseline, decay: Array) -> Array:
    """The least initial intensity that never lets the intensity turn negative, less rounding."""
    return baseline._rate(jnp.zeros(())) * (1 - 1e-6) - baseline._room(decay)
