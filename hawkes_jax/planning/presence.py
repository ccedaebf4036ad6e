"""The chance that an arrival of each age is still present, averaged over steps of age, in NumPy.

Under a seasonality of speed s, ages are in operational time. For a moment t, the arrivals of the
last x units of real time span the operational age A(x) = ∫₀ˣ s(t − y) dy, and their presence adds
up to P(x) = ∫₀ˣ s(t − y) P(stay > y | begun at t − y) dy. The chance for a step is ΔP / ΔA.
"""

from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.data.events import Floats
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.discrete import Deterministic, Empirical
from hawkes_jax.models.service.periodic import PeriodicService

# In mean stays: where the survival function of a law with a density is tabulated.
_AGES = np.r_[0, np.geomspace(1e-7, 1e9, 8191)]
# Arrivals older than this many cycles are taken to have come at the cycle's average.
_CYCLES_FOLLOWED = 3


class StepFunction(NamedTuple):
    """A periodic step function, whose time 0 lies `offset` into its cycle."""

    levels: Floats
    period: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, part: Any, levels: Any) -> "StepFunction":
        """These levels on the cycle of a baseline, a seasonality or a service."""
        return cls(np.asarray(levels, float), float(part.period), float(part.offset))

    @property
    def width(self) -> float:
        return self.period / len(self.levels)

    def bin_at(self, times: Floats) -> np.ndarray:
        return ((times + self.offset) // self.width).astype(int) % len(self.levels)

    def integral(self, times: Floats) -> Floats:
        """From the start of the cycle that holds time 0."""
        cycles, rest = np.divmod((times + self.offset) / self.width, len(self.levels))
        totals = np.r_[0, np.cumsum(self.levels)] * self.width
        return cycles * totals[-1] + np.interp(rest, np.arange(len(totals)), totals)

    def ages_of_edges(self, time: float, oldest: float) -> Floats:
        """How long before `time` each edge lies, as far back as `oldest`."""
        if len(self.levels) == 1:
            return np.zeros(0)
        return np.arange((time + self.offset) % self.width, oldest, self.width)


class LimitedMean(NamedTuple):
    """E[min(stay, x)], the integral of a survival function, as a piecewise linear function."""

    ages: Floats
    values: Floats

    @classmethod
    def of(cls, law: Service) -> "LimitedMean":
        if isinstance(law, Empirical | Deterministic):
            stays = law.durations if isinstance(law, Empirical) else law.duration
            ages = np.r_[0, np.sort(np.asarray(stays, float), axis=None)]
            areas = np.diff(ages) * np.linspace(1, 0, len(ages))[:-1]
        else:
            ages = _AGES * float(law.mean)
            survival = np.asarray(law.survival(ages))
            areas = np.diff(ages) * (survival[1:] + survival[:-1]) / 2
            areas *= float(law.mean) / areas.sum()
        return cls(ages, np.r_[0, np.cumsum(areas)])

    def __call__(self, ages: Floats) -> Floats:
        return np.interp(ages, self.ages, self.values)


class Stays(NamedTuple):
    """The distinct laws, which of them each bin has, and a cycle of the bins' mean stays."""

    laws: list[LimitedMean]
    classes: np.ndarray
    means: StepFunction

    @classmethod
    def of(cls, service: Service) -> "Stays":
        if not isinstance(service, PeriodicService):
            law = LimitedMean.of(service)
            return cls([law], np.zeros(1, int), StepFunction(law.values[-1:]))
        identities = list(map(id, service.laws))
        _, firsts, classes = np.unique(identities, return_index=True, return_inverse=True)
        laws = [LimitedMean.of(service.laws[k]) for k in np.sort(firsts)]
        classes = np.argsort(np.argsort(firsts))[classes]
        return cls(laws, classes, StepFunction.of(service, [laws[k].values[-1] for k in classes]))

    def limited_means(self, ages: Floats) -> Floats:
        """A row for each law, and a last one for a stay that begins at a random time."""
        rows = np.array([law(ages) for law in self.laws])
        return np.vstack([rows, np.bincount(self.classes) @ rows / len(self.classes)])

    @property
    def oldest(self) -> float:
        """The age beyond which lies a ten-thousandth of all the time that is spent."""
        return max(np.interp(0.9999 * x.values[-1], x.values, x.ages) for x in self.laws)


def cumulative_presence(stays: Stays, speed: StepFunction, time: float, mesh: Floats) -> Floats:
    """P at each operational age of `mesh`, and then at infinity, for one moment."""
    periods = [each.period for each in (speed, stays.means) if len(each.levels) > 1]
    if not periods:
        return stays.laws[0](np.r_[mesh, np.inf])
    followed = min(_CYCLES_FOLLOWED * max(periods), max(law.ages[-1] for law in stays.laws))
    edges = (each.ages_of_edges(time, followed) for each in (speed, stays.means))
    ages = np.unique(np.r_[0, *edges, followed])
    begun = time - (ages[1:] + ages[:-1]) / 2
    speeds = np.r_[speed.levels[speed.bin_at(begun)], 1]
    classes = stays.classes[stays.means.bin_at(begun)]
    operational = np.r_[0, np.cumsum(speeds[:-1] * np.diff(ages))]
    # The piece between two edges in which each age of the mesh lies, and its real age.
    pieces = np.r_[np.searchsorted(operational, mesh, side="right") - 1, len(classes)]
    real = ages[pieces] + (np.r_[mesh, np.inf] - operational[pieces]) / speeds[pieces]

    at_edges, at_mesh = stays.limited_means(ages), stays.limited_means(real)
    whole = np.diff(at_edges)[classes, np.arange(len(classes))] * speeds[:-1]
    own = np.r_[classes, -1][pieces]
    part = at_mesh[own, np.arange(len(real))] - at_edges[own, pieces]
    return np.r_[0, np.cumsum(whole)][pieces] + speeds[pieces] * part
