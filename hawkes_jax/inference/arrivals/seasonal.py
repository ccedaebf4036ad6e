"""The levels of a cycle that multiplies, and a log in the operational time that they give.

The mean count in a bin is its level times its exposure, whatever the kernel. So the levels are
estimated first, from the counts, and the rest is the fit of a plain process in the time τ(t).

A level is the posterior mean under a gamma prior (Clayton and Kaldor, "Empirical Bayes estimates of
age-standardized relative risks for use in disease mapping", 1987): with N arrivals where a simpler
model expects E, that model's level is multiplied by (N + a) / (E + a). The prior is worth a
arrivals, and no level is zero.
"""

import math
from typing import Any

import numpy as np

from hawkes_jax._utils.time_units import convert
from hawkes_jax._utils.validation import with_fields
from hawkes_jax.data.events import Events, adopted
from hawkes_jax.inference.arrivals.packing import Cycle, ScaledEvents

_PRIOR_ARRIVALS = 8.0
# What a week may be in a log with no unit: its days, hours, minutes or seconds.
_WEEKS = 7, 168, 10_080, 604_800


def _shrunk(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Factors on the expected counts. If they vary much, the prior falls to one arrival."""
    variance = np.sum((counts - expected) ** 2 - counts) / np.sum(expected**2)
    prior = 1 / np.clip(variance, 1 / _PRIOR_ARRIVALS, 1)
    return (counts + prior) / (expected + prior)


def shrunk_levels(binned: ScaledEvents, period: float, unit: str | None) -> np.ndarray:
    """Levels with a mean of 1, drawn towards 1 or, for a week, towards day effect × hour effect."""
    counts, exposures = binned.counts, binned.exposures
    weeks = _WEEKS if unit is None else (convert(1.0, "w", unit),)
    if len(counts) % 7 or len(counts) == 7 or not any(math.isclose(period, x) for x in weeks):
        levels = _shrunk(counts, exposures)
        return levels / levels.mean()
    counts, exposures = counts.reshape(7, -1), exposures.reshape(7, -1)
    days, hours = map(np.ones, counts.shape)
    for _ in range(5):
        hours = _shrunk(counts.sum(axis=0), days @ exposures)
        days = _shrunk(counts.sum(axis=1), exposures @ hours)
    product = np.outer(days, hours)
    levels = product * (counts + _PRIOR_ARRIVALS) / (product * exposures + _PRIOR_ARRIVALS)
    return levels.ravel() / levels.mean()


def in_operational_time(events: Events, cycle: Cycle, window: int, levels: np.ndarray) -> Events:
    """A window on the clock τ(t), for levels with a mean of 1. Short gaps keep their digits."""
    width, totals = cycle.period / cycle.bins, np.append(0, np.cumsum(levels))
    ends = np.concatenate([[0], events.times, [events.horizon]])
    passed, part = np.divmod((ends + cycle.offsets[window]) / width, 1)
    turns, bins = np.divmod(passed.astype(np.int64), cycle.bins)
    across = np.diff(turns) * totals[-1] + np.diff(totals[bins]) + np.diff(part * levels[bins])
    across = np.maximum(width * across, events.gaps * levels.min())
    gaps = np.where(np.diff(passed) == 0, events.gaps * levels[bins[1:]], across)
    times = np.cumsum(gaps)
    warped = adopted(times[:-1], times[-1], None, events.marks)
    return with_fields(warped, gaps=gaps, streams=events.streams, stream_names=events.stream_names)


def level_errors(binned: ScaledEvents, levels: np.ndarray, period: float, spectrum: Any) -> Any:
    """The standard errors of the levels, given the arrivals' Bartlett spectrum over Poisson's.

    A bin that takes the share q of the operational cycle has, of n arrivals, a share with the
    variance (q (1 − q) + Σⱼ 2 (f(2πj / period) − 1) sin²(πjq) / (πj)²) / n.
    """
    shares, harmonics = levels / levels.sum(), np.arange(1, 4097)
    excess = 2 * (spectrum(2 * math.pi * harmonics / period) - 1) / (math.pi * harmonics) ** 2
    bursts = np.array([excess @ np.sin(math.pi * harmonics * share) ** 2 for share in shares])
    dispersion = np.maximum(1 - shares + bursts / shares, 0)
    visited, expected = binned.exposures > 0, levels * binned.exposures
    return levels * np.sqrt(dispersion / np.where(visited, expected, np.nan))
