"""The pmf of the number in the system in the periodic steady state, in NumPy.

It solves the characteristic ODE of `exact/characteristic_ode.py` to a few digits, with nothing to
compile. With p(a) the chance that an arrival of age a is present, jumps αₖ and decays βₖ,

    hₖ′ = αₖ u − βₖ hₖ,    u = (1 + (z − 1) p) exp(Σ hₖ) − 1,    log E[zᴺ] = ∫ μ(t − a) u(a) da.

The implicit midpoint rule takes steps that grow geometrically, each with the average of p. It keeps
linear invariants, and what is left after the last step is added to first order, so the mean number
has no error of discretisation in h. The logarithm is found at a few dozen points of a circle, and
interpolated by Chebyshev polynomials. An FFT inverts it (Abate and Whitt, "Numerical inversion of
probability generating functions", 1992).
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from hawkes_jax.data.events import Floats
from hawkes_jax.models.baselines.periodic import PeriodicBaseline
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.queue import Queue
from hawkes_jax.planning.presence import Stays, StepFunction, cumulative_presence

# Each step is this much longer than the last. A seasonality takes a solve for each moment.
_GROWTH, _SEASONAL_GROWTH = 1.02, 1.15
# The radius of the circle to the power of the size, which scales the error of aliasing.
_ALIASING = 1e-3
_NEWTON_STEPS, _NEWTON_TOLERANCE = 50, 1e-5
_VALUES_AT_ONCE = 2**18
_LOG_OF_NOTHING = -50.0


class Form(NamedTuple):
    """A queue as plain arrays. `speed` is its seasonality, with a mean of 1."""

    baseline: StepFunction
    speed: StepFunction
    jumps: Floats
    decays: Floats
    stays: Stays

    @classmethod
    def of(cls, queue: Queue) -> "Form":
        """That of a `Hawkes` or a `SumExpHawkes` whose baseline is flat or periodic."""
        arrivals: Any = queue.arrivals
        baseline, season, speed = arrivals.baseline, arrivals.seasonality, StepFunction(np.ones(1))
        if isinstance(baseline, PeriodicBaseline):
            baseline = StepFunction.of(baseline, baseline.levels)
        else:
            baseline = StepFunction(np.asarray(baseline, float).reshape(1))
        if season is not None:
            speed = StepFunction.of(
                season, np.asarray(season.levels) / np.asarray(season.levels).mean()
            )
        names = ("jump", "decay") if isinstance(arrivals, Hawkes) else ("jumps", "decays")
        jumps, decays = (np.asarray(getattr(arrivals, x), float).reshape(-1) for x in names)
        return cls(baseline, speed, jumps[jumps > 0], decays[jumps > 0], Stays.of(queue.service))

    @property
    def branching_ratio(self) -> float:
        return float(np.sum(self.jumps / self.decays))

    @property
    def mean_rate(self) -> float:
        return float(self.baseline.levels.mean()) / (1 - self.branching_ratio)


class Discretised(NamedTuple):
    """The steps of age, and for each moment and step the immigrants and the chance of presence.

    `presence` has one row if it is the same for all moments. `later_presence` is its integral
    beyond the last step.
    """

    form: Form
    steps: Floats
    immigrants: Floats
    presence: Floats
    later_presence: Floats

    @classmethod
    def of(cls, form: Form, times: Floats) -> "Discretised":
        is_seasonal = len(form.speed.levels) > 1
        mesh = _mesh(form, _SEASONAL_GROWTH if is_seasonal else _GROWTH)
        moments = times if is_seasonal or len(form.stays.laws) > 1 else times[:1]
        totals = np.diff([cumulative_presence(form.stays, form.speed, t, mesh) for t in moments])
        steps = np.diff(mesh)
        if len(form.baseline.levels) > 1:
            immigrants = np.maximum(-np.diff(form.baseline.integral(times[:, None] - mesh)), 0)
        else:
            immigrants = np.tile(form.baseline.levels * steps, (len(times), 1))
        return cls(form, steps, immigrants, np.clip(totals[:, :-1] / steps, 0, 1), totals[:, -1])

    def log_pgf(self, shifts: np.ndarray) -> np.ndarray:
        """log E[zᴺ] by moment and by z, for these values of z − 1."""
        jumps, decays = self.form.jumps, self.form.decays
        u = np.zeros((len(self.presence), len(shifts)), complex)
        h = np.zeros((len(jumps), *u.shape), complex)
        total = np.zeros((len(self.immigrants), len(shifts)), complex)
        columns = zip(self.steps, self.immigrants.T, self.presence.T, strict=True)
        for step, immigrants, presence in columns:
            # At the midpoint hₖ is keptₖ hₖ + gainsₖ u.
            kept = 1 / (1 + decays * step / 2)
            gains, carried = kept * jumps * step / 2, kept[:, None, None] * h
            u = _fixed_point(presence[:, None] * shifts, carried.sum(axis=0), gains.sum(), u)
            h = 2 * (carried + gains[:, None, None] * u) - h
            total += immigrants[:, None] * u
        rest = self.later_presence[:, None] * shifts + np.tensordot(1 / decays, h, 1)
        return total + self.form.mean_rate * rest

    def pmfs(self, size: int) -> Iterator[Floats]:
        """For each moment, the chances of 0 to `size` − 1. The size is even."""
        gap = -math.log(_ALIASING) / size
        # In this coordinate the singularities near z = 1 are as far away as the others.
        reach = math.asinh(math.pi / gap)
        nodes = chebyshev.chebpts1(int(6 * reach) + 8)
        at_nodes = np.r_[gap * np.sinh(reach * (nodes + 1) / 2), math.pi]
        shifts = np.expm1(1j * at_nodes[:-1] - gap)
        logs = self.log_pgf(shifts)
        series = chebyshev.chebfit(nodes, (logs / shifts).T, len(nodes) - 1).T
        # Under a large load the function vanishes beyond a small angle.
        last = max(np.flatnonzero(np.real(logs).max(axis=0) > _LOG_OF_NOTHING), default=0)
        angles = np.linspace(0, math.pi, size // 2 + 1)
        angles = angles[angles <= at_nodes[last + 1]]
        basis = chebyshev.chebvander(2 * np.arcsinh(angles / gap) / reach - 1, len(nodes) - 1).T
        shifts, scales = np.expm1(1j * angles - gap), np.exp(gap * np.arange(size))
        for rows in np.array_split(series, min(len(series) * size // _VALUES_AT_ONCE + 1, 999)):
            values = np.exp(shifts * (np.real(rows) @ basis + 1j * (np.imag(rows) @ basis)))
            yield from np.fft.irfft(values.conj(), size) * scales


def _mesh(form: Form, growth: float) -> Floats:
    """Ages from 0 until the stays have ended and the excitation has faded."""
    mean_stay, slack = form.stays.means.levels.mean(), 1 - form.branching_ratio
    first = max(0.05 / form.decays.max(initial=1 / mean_stay), 1e-4 * mean_stay)
    fading = 8 / (slack * form.decays.min(initial=np.inf))
    last = form.stays.oldest * form.speed.levels.max() + fading
    first *= (growth - 1) / (_SEASONAL_GROWTH - 1)
    count = math.ceil(math.log1p(last * (growth - 1) / first) / math.log(growth))
    return np.r_[0, np.cumsum(first * growth ** np.arange(count))]


def _fixed_point(shift: np.ndarray, carried: np.ndarray, gain: float, u: np.ndarray) -> np.ndarray:
    """The root of u = (1 + shift) exp(carried + gain u) − 1, by Newton's method from `u`."""
    if gain == 0:
        return shift
    factor = 1 + shift
    for _ in range(_NEWTON_STEPS):
        value = factor * np.exp(carried + gain * u)
        move = (value - 1 - u) / (1 - gain * value)
        u = u + move
        if np.abs(move).max() * gain < _NEWTON_TOLERANCE:
            return u
    raise ValueError("Its distribution cannot be computed accurately.")
