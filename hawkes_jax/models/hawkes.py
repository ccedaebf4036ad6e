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
from hawkes_jax.models.baselines.base import Baseline, Constant, Rate
from hawkes_jax.models.parameters import parameter, replaced
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.phi_functions import phi1, phi2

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

    def _chart(self, name: str, free: set[str]) -> Bijector | None:
        if name == "initial_intensity" and isinstance(self.baseline, Baseline):
            return Interval(jnp.maximum(_least_start(self.baseline, self.decay) * (1 + 1e-6), 0))
        return super()._chart(name, free)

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


def baseline_of(arrivals: Hawkes) -> Rate:
    """The baseline as a function of time."""
    baseline = arrivals.baseline
    return baseline if isinstance(baseline, Baseline) else Constant(baseline)


def varies(arrivals: Hawkes) -> bool:
    """Whether the baseline is a function of time and not a number."""
    return isinstance(arrivals.baseline, Baseline)


def has_cycle(arrivals: Hawkes) -> bool:
    """Whether the baseline never settles on one level."""
    return varies(arrivals) and arrivals.baseline._is_cyclic


def starting_intensity(arrivals: Hawkes) -> Float[Array, ""]:
    """The intensity at time 0."""
    given = arrivals.initial_intensity
    return baseline_of(arrivals)._rate(jnp.zeros(())) if given is None else given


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


def unexcited_count(arrivals: Hawkes, t: Float[Array, ""]) -> Float[Array, ""]:
    """The integral of `unexcited_intensity` from 0 to `t`."""
    total = baseline_of(arrivals)._integral(t)
    if arrivals.initial_intensity is None:
        return total
    return total - starting_excitation(arrivals) * jnp.expm1(-arrivals.decay * t) / arrivals.decay


def background_intensity(arrivals: Hawkes, t: DoubleWord) -> Float[Array, "..."]:
    """The intensity at times of a log if nothing has arrived since time 0.

    With μ the baseline it is μ(t) + (λ₀ − μ(0)) exp(−βt). Early on it is summed as
    μ(t) − μ(0) + λ₀ exp(−βt) + μ(0) (1 − exp(−βt)), which does not cancel for λ₀ far below μ(0).
    """
    baseline, initial = baseline_of(arrivals), arrivals.initial_intensity
    rate = baseline._precise_rate(t)
    if initial is None:
        return rate
    first, fades = baseline._rate(jnp.zeros(())), arrivals.decay * t.high
    early = (rate - first) + initial * jnp.exp(-fades) - first * jnp.expm1(-fades)
    return jnp.where(fades < 1, early, rate + (initial - first) * jnp.exp(-fades))


def background_compensator(
    arrivals: Hawkes, start: DoubleWord, end: DoubleWord, length: Array
) -> Float[Array, "..."]:
    """The integrals of `background_intensity` over intervals of a log, summed in the same way."""
    baseline, initial = baseline_of(arrivals), arrivals.initial_intensity
    total = baseline._increments(start, end, length)
    if initial is None:
        return total
    first = baseline._rate(jnp.zeros(()))
    before, during = arrivals.decay * start.high, arrivals.decay * length
    remaining = jnp.exp(-before) * phi1(-during)
    faded = jnp.exp(-before) * during * phi2(-during) - jnp.expm1(-before)
    early = (total - first * length) + (initial * remaining + first * faded) * length
    return jnp.where(before + during < 1, early, total + (initial - first) * remaining * length)


def in_the_long_run(arrivals: Hawkes) -> Hawkes:
    """Arrivals with the same limit, whose baseline is constant unless it is a cycle.

    If the last level is zero, the initial intensity is raised to bring as many arrivals in all.
    """
    if not varies(arrivals) or has_cycle(arrivals):
        return arrivals
    baseline = arrivals.baseline
    brought = arrivals.decay * baseline._integral(baseline._constant_from())
    start = baseline._long_run() + starting_excitation(arrivals) + brought
    return Hawkes(baseline._long_run(), arrivals.jump, arrivals.decay, start)
