"""The Hawkes process with one exponential kernel: λ(t) = λ*(t) + Σ α exp(−β(t − tᵢ)).

It is the arrival process of Daw and Pender, *Queues Driven by Hawkes Processes*, section 2.
"""

import datetime
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.bijectors import Bijector, Interval
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.validation import NON_NEGATIVE, POSITIVE, Numbers
from hawkes_jax.models.arrivals import BASELINE, Arrivals, long_run_baseline, one_stream
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.parameters import parameter, replaced
from hawkes_jax.models.seasonality import Seasonality
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.state_space import StateSpace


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
        marks: A law, such as `Gamma` or `Empirical`. Each arrival's jump is multiplied by an
            independent draw from it, its mark.
        seasonality: A `Seasonality`, a cycle that multiplies the intensity. The baseline must then
            be a number, and all else describes the process at an average level.
        origin: The moment of time 0, as a datetime or a number. A fit sets it.
        unit: The unit of time, such as `"h"`. A fit sets it, and events in another are refused.

    Raises:
        ValueError: If a parameter is out of its range, or the intensity would turn negative.

    Examples:
        >>> arrivals = hj.Hawkes(baseline=1.0, jump=0.5, decay=2.0)
        >>> float(arrivals.branching_ratio)
        0.25
    """

    baseline: Any = parameter(BASELINE)
    jump: Float[Array, ""] = parameter(NON_NEGATIVE)
    decay: Float[Array, ""] = parameter(POSITIVE)
    initial_intensity: Float[Array, ""] | None = parameter(NON_NEGATIVE)

    def __init__(
        self,
        baseline: Numbers | Baseline,
        jump: Numbers,
        decay: Numbers,
        initial_intensity: Numbers | None = None,
        *,
        marks: Service | None = None,
        seasonality: Seasonality | None = None,
        origin: datetime.datetime | float | None = None,
        unit: str | None = None,
    ) -> None:
        self._assign_options(baseline, marks, seasonality, origin, unit)
        self._assign(jump=jump, decay=decay)
        self.initial_intensity = None
        if initial_intensity is not None:
            self._assign(initial_intensity=initial_intensity)
        self._check_relation()

    def _state_space(self) -> StateSpace:
        initial = self.initial_intensity
        return StateSpace(
            baselines=one_stream(self.baseline),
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
        return self._nan_if_invalid(self._mean_mark * self.jump / self.decay)

    @property
    def mean_intensity(self) -> Float[Array, ""]:
        """The long-run arrival rate λ∞, averaged over any cycle. `inf` if it is not stable."""
        margin = self.decay - self._mean_mark * self.jump
        rate = self._mean_baseline * (self.decay / jnp.where(margin > 0, margin, 1))
        return self._nan_if_invalid(jnp.where(margin > 0, rate, jnp.inf))

    @property
    def _mean_baseline(self) -> Array:
        return long_run_baseline(self.baseline)

    def _nan_if_invalid(self, value: Array) -> Array:
        # Member by member, and not through the form, so that a batch's properties can be read.
        valid = NON_NEGATIVE.holds(self._mean_baseline) & NON_NEGATIVE.holds(self.jump)
        return nan_unless(valid & POSITIVE.holds(self.decay), value)


@jax.jit
def _least_start(baseline: Baseline, decay: Array) -> Array:
    """The least initial intensity that never lets the intensity turn negative, less rounding."""
    return baseline._rate(jnp.zeros(())) * (1 - 1e-6) - baseline._room(decay)
