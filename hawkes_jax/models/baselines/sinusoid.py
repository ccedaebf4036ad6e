"""The smooth cycle."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.bijectors import Bijector, Interval
from hawkes_jax._utils.time_units import remainder
from hawkes_jax._utils.validation import FINITE, NON_NEGATIVE, POSITIVE, Numbers
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.parameters import parameter
from hawkes_jax.numerics.double_word import DoubleWord, reduced
from hawkes_jax.numerics.quadrature import wave_moments
from hawkes_jax.numerics.radau import integrals


class SinusoidalBaseline(Baseline):
    """The baseline `mean + amplitude·sin(2πt / period + phase)`.

    Args:
        mean: The average level.
        amplitude: The swing either way, at most `mean` in size.
        period: The length of the cycle.
        phase: The angle at time 0, in radians.

    Raises:
        ValueError: If `amplitude` is larger than `mean`, `period` is not positive, or a parameter
            is not finite.

    Examples:
        >>> float(hj.SinusoidalBaseline(2.0, 1.5, period=24)(6.0))
        3.5
    """

    mean: Float[Array, ""] = parameter(NON_NEGATIVE)
    amplitude: Float[Array, ""] = parameter(FINITE)
    period: Float[Array, ""] = parameter(POSITIVE, free=False)
    phase: Float[Array, ""] = parameter(FINITE)

    def __init__(
        self, mean: Numbers, amplitude: Numbers, period: Numbers, phase: Numbers = 0
    ) -> None:
        self._assign(mean=mean, amplitude=amplitude, period=period, phase=phase)
        self._check_relation()

    def _bijector(self, name: str, free: set[str]) -> Bijector | None:
        if name == "amplitude":
            return Interval(-self.mean, self.mean)
        if name == "mean" and "amplitude" not in free:
            return Interval(abs(self.amplitude))
        return super()._bijector(name, free)

    def _is_consistent(self) -> Any:
        return abs(self.amplitude) <= self.mean

    def _inconsistency(self) -> str:
        return (
            f"amplitude is {self.amplitude:g}, which takes a mean of {self.mean:g} below zero. "
            "Pass one no larger than the mean."
        )

    def _angle(self, t: Array) -> Array:
        return 2 * math.pi * (t % self.period) / self.period + self.phase

    def _rate(self, t: Array) -> Array:
        return self.mean + self.amplitude * jnp.sin(self._angle(t))

    def _integral(self, t: Array) -> Array:
        return self._integral_from(self.phase, t)

    def _integral_from(self, angle: Array, length: Array) -> Array:
        half = math.pi * (length % self.period) / self.period
        swing = self.amplitude * self.period / math.pi * jnp.sin(half) * jnp.sin(half + angle)
        return self.mean * length + swing

    def _precise_rate(self, t: DoubleWord) -> Array:
        return self._rate(reduced(t, self.period).high)

    def _increments(self, start: DoubleWord, end: DoubleWord, length: Array) -> Array:
        return self._integral_from(self._angle(reduced(start, self.period).high), length)

    def _weights(self, t: Array, age: Array, width: Array, share: Array) -> Array:
        angle = self._angle(t % self.period - age)
        wave = wave_moments(angle, 2 * math.pi * width / self.period, share)
        return self.mean * integrals(share) + self.amplitude * wave

    def _edges(self) -> Array:
        return self.period / 16 * jnp.arange(16, dtype=self.period.dtype)

    def _long_run(self) -> Array:
        return self.mean

    def _shifted(self, elapsed: float) -> Baseline:
        phase = self._angle(remainder(elapsed, self.period)) % (2 * math.pi)
        return eqx.tree_at(lambda self: self.phase, self, phase)

    def _room(self, decay: Array) -> Array:
        # The slope of baseline × exp(decay·t) has the sign of decay·mean + size·sin(angle + lead).
        speed = 2 * math.pi / self.period
        size = jnp.abs(self.amplitude) * jnp.hypot(decay, speed)
        lead = jnp.arctan2(self.amplitude * speed, self.amplitude * decay)
        dip = -jnp.arcsin(jnp.minimum(decay * self.mean / (size + 1e-30), 1)) - lead
        times = jnp.array([0, (dip - self.phase) % (2 * math.pi) / speed])
        return jnp.min(self._rate(times) * jnp.exp(jnp.minimum(decay * times, 80)))

    def _propose(self, t: Array, t_low: Array, amount: Array) -> tuple[Array, Array]:
        peak = self.mean + jnp.abs(self.amplitude)
        wait = jnp.where(peak > 0, amount / peak, jnp.inf)
        return wait, self._rate(t % self.period + (t_low + wait)) / peak
