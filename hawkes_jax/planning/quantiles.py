"""Quantiles of the number in the system at a uniformly random moment of a cycle, and of each hour.

With P(n, t) the pmf in the periodic steady state, that of a bin of width w from a is
(1 / w) ∫ P(n, t) dt over [a, a + w], by two-point Gauss-Legendre quadrature. That of the cycle is
the mean over its bins.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import pdtr

from hawkes_jax.exact.distribution import pmf
from hawkes_jax.exact.times import Settled
from hawkes_jax.models.baselines.stepped import PeriodicBaseline
from hawkes_jax.models.parameters import at_path, replaced
from hawkes_jax.models.queue import Queue
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.discrete import Empirical
from hawkes_jax.numerics.pgf_inversion import HIGHEST_LEVEL
from hawkes_jax.numerics.quadrature import gauss

# Every model is written as a week of hours with this many stays, so all share compiled code.
_BINS, _STAYS = 168, 2**14
_SIZES = (2**9, 2**12, 2**15, 2**18, HIGHEST_LEVEL)
_NODES, _WEIGHTS = gauss(2)


class Quantiles(NamedTuple):
    """The pmf at a random moment, its quantiles, and those of each hour of a cycle."""

    pmf: np.ndarray = np.zeros(0)
    overall: np.ndarray = np.zeros(0)
    hourly: np.ndarray | None = None


def quantiles_of(chances: np.ndarray, levels: np.ndarray | float) -> np.ndarray:
    """The least numbers at which the sum of a pmf reaches each level."""
    return np.searchsorted(np.cumsum(chances), levels - 1e-11)


def poisson_quantiles(mean: float, levels: np.ndarray) -> np.ndarray:
    """The quantiles of an M/G/∞ queue, whose number is Poisson whatever the law of the stays."""
    return np.searchsorted(pdtr(np.arange(int(mean + 6 * mean**0.5 + 20)), mean), levels)


def _binned(service: Service, widest: float) -> Service:
    """An empirical law with nearby stays merged into their mean, which the ODE crosses quickly."""
    if not isinstance(service, Empirical):
        return service
    stays = np.sort(np.asarray(service.durations))
    shares, totals = np.linspace(0, 1, len(stays) + 1), np.r_[0, np.cumsum(stays)] / len(stays)
    totals = np.interp(np.linspace(0, 1, _STAYS + 1), shares, totals)
    stays = np.maximum(np.diff(totals), 0) * _STAYS
    # A group spans at most a sixteenth of its stays' length, and at most `widest`.
    keys = np.floor(16 * np.log(stays + 1e-3 * stays.mean()) + stays / widest)
    groups = np.unique(keys, return_inverse=True)[1]
    return Empirical((np.bincount(groups, stays) / np.bincount(groups))[groups])


def _as_week(queue: Queue) -> tuple[Queue, int, float]:
    """The queue with `_BINS` bins from the start of its cycle, how many differ, and their width."""
    baseline, mean_stay = at_path(queue, "arrivals.baseline"), float(queue.service.mean)
    if isinstance(baseline, PeriodicBaseline):
        rates, width = np.asarray(baseline.levels), float(baseline.period) / len(baseline.levels)
        service = _binned(queue.service, width / 2)
    else:
        rates, width, service = np.ravel(baseline), mean_stay, _binned(queue.service, np.inf)
    week = PeriodicBaseline(np.resize(rates, _BINS), width * _BINS)
    queue = replaced(replaced(queue, "arrivals.baseline", week), "service", service)
    return queue, len(rates), width


def _by_bin(week: Queue, bins: int, width: float, size: int) -> Iterator[np.ndarray]:
    """The pmf at a random moment of each bin, a few bins at a time."""
    batch = 24 if size <= 2**12 else 1
    for first in range(0, bins, batch):
        times = (first + np.arange(batch)[:, None] + _NODES) * width
        chances = _WEIGHTS @ np.asarray(pmf(week, Settled(times), size))
        if np.isnan(chances).any():
            raise ValueError("Its distribution cannot be computed accurately.")
        yield from chances[: bins - first]


def queue_quantiles(queue: Queue, levels: np.ndarray) -> Quantiles:
    """The quantiles of a stable queue whose baseline is flat, or hourly over a day or a week."""
    week, bins, width = _as_week(queue)
    mean = float(at_path(queue, "arrivals.mean_intensity")) * float(queue.service.mean)
    for size in (size for size in _SIZES if size > mean + 3 * np.sqrt(mean)):
        total, hourly = np.zeros(size), []
        for chances in _by_bin(week, bins, width, size):
            total += chances / bins
            hourly.append(quantiles_of(chances, levels))
            if hourly[-1].max() == size:
                break
        else:
            by_hour = np.array(hourly) if bins > 1 else None
            return Quantiles(total, quantiles_of(total, levels), by_hour)
    raise ValueError(f"Its levels are above {HIGHEST_LEVEL:,}, the most that can be computed.")
