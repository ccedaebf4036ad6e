"""The law of a stay by the time at which it begins, and what is left of those under way.

Each law is a weighted product-limit estimate (Kaplan and Meier, "Nonparametric estimation from
incomplete observations", 1958), held as equally likely values. The stays of a class, three hours of
a weekday or of a weekend, are pooled with a few from all the classes, and recent ones weigh more.
"""

from typing import NamedTuple

import numpy as np

from hawkes_jax.data.events import Floats
from hawkes_jax.planning.scheduling.history import History
from hawkes_jax.planning.scheduling.local_time import Integers, LocalTime

_VALUES, _BINS_A_DAY = 2048, 8
# What the pooled law is worth in a class, in stays.
_PRIOR = 40.0
# Half of the weight fades over this many days, or this many stays if they take longer.
_MEMORY_DAYS, _MEMORY_STAYS = 21.0, 500


class StayLaws(NamedTuple):
    """Laws of a stay over a cycle of equal bins of local time.

    Attributes:
        values: For each class, sorted stays that are equally likely.
        classes: The class of each bin, from a Monday's midnight.
        width: The length of a bin.
        local: The local clock.
    """

    values: Floats
    classes: Integers
    width: float
    local: LocalTime

    def class_of(self, times: Floats) -> Integers:
        """The class of a stay that begins at each time."""
        return self.classes[self.local.bin_of(times, self.width) % len(self.classes)]

    def sample(self, times: Floats, rng: np.random.Generator) -> Floats:
        """A stay for each arrival."""
        places = rng.integers(_VALUES, size=len(times))
        return self.values.ravel()[self.class_of(times) * _VALUES + places]

    def sample_unfinished(self, times: Floats, now: float, uniforms: Floats) -> Floats:
        """Whole stays of those still there, with a column of `uniforms` for each.

        One who has outstayed every value of the law stays for the age over a uniform number, which
        is as likely as not to be as long again.
        """
        classes, ages = self.class_of(times), now - times
        shorter = np.zeros(len(times), np.int64)
        for own in np.unique(classes):
            shorter[classes == own] = np.searchsorted(
                self.values[own], ages[classes == own], "right"
            )
        places = np.minimum(shorter + (uniforms * (_VALUES - shorter)).astype(int), _VALUES - 1)
        return np.where(shorter < _VALUES, self.values[classes, places], ages / (1 - uniforms))

    def completed(self, history: History, rng: np.random.Generator) -> Floats:
        """The history's stays, with a draw for each that is unknown or unfinished."""
        stays, times = history.stays.copy(), history.times
        unknown, unfinished = np.isnan(stays), np.isinf(stays)
        stays[unknown] = self.sample(times[unknown], rng)
        uniforms = rng.random(unfinished.sum())
        stays[unfinished] = self.sample_unfinished(times[unfinished], history.end, uniforms)
        return stays


def fit_stays(history: History, days: int) -> StayLaws:
    """The laws for a cycle of 1 or 7 `days`, or one law if `days` is 0."""
    known = ~np.isnan(history.stays)
    times, stays = history.times[known], history.stays[known]
    ages, censored, day = history.end - times, np.isinf(stays), history.local.day
    weights = np.ones(len(times))
    classes, width = np.zeros(1, np.int64), history.length
    if days and day is not None:
        recent = np.exp(-ages / max(_MEMORY_DAYS * day, ages[-min(_MEMORY_STAYS, len(ages))]))
        weights = 1 / len(times) + recent / recent.sum()
        weights *= weights.sum() / (weights @ weights)
        bins, width = np.arange(days * _BINS_A_DAY), day / _BINS_A_DAY
        classes = bins % _BINS_A_DAY + _BINS_A_DAY * (bins >= 5 * _BINS_A_DAY)
    laws = StayLaws(np.zeros((0, _VALUES)), classes, width, history.local)
    lengths = np.where(censored, ages, stays)
    order = np.lexsort((censored, lengths))
    lengths, censored, weights = lengths[order], censored[order], weights[order]
    own, pooled = laws.class_of(times[order]), _PRIOR * weights / weights.sum()
    values = [
        _equally_likely(lengths, censored, pooled + weights * (own == each))
        for each in range(classes.max() + 1)
    ]
    return laws._replace(values=np.array(values))


def _equally_likely(lengths: Floats, censored: np.ndarray, weights: Floats) -> Floats:
    """The mean of each equal slice of the product-limit law. What is left goes to the longest."""
    at_risk = np.cumsum(weights[::-1])[::-1]
    reached = np.r_[0, 1 - np.cumprod(1 - ~censored * weights / at_risk)[:-1], 1]
    partial_means = np.r_[0, np.cumsum(np.diff(reached) * lengths)]
    slices = np.diff(np.interp(np.linspace(0, 1, _VALUES + 1), reached, partial_means))
    return np.maximum.accumulate(np.maximum(slices * _VALUES, 0))
