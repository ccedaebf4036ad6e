"""The number in the system at a uniformly random moment of a model's cycle, and of each hour."""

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

# Every model is written as a week of hours with this many stays, so all share one compiled kernel.
_BINS, _STAYS = 168, 2**14
_SIZES = (2**9, 2**12, 2**15, 2**18, HIGHEST_LEVEL)
_NODES, _WEIGHTS = gauss(2)


class Levels(NamedTuple):
    """The pmf at a random moment, its quantiles, and those of each hour of a cycle."""

    pmf: np.ndarray
    overall: np.ndarray
    hourly: np.ndarray | None


def least_levels(chances: np.ndarray, levels: np.ndarray | float) -> np.ndarray:
    """The least numbers whose chances add up to each level."""
    return np.searchsorted(np.cumsum(chances), levels - 1e-11)


def poisson_levels(mean: float, levels: np.ndarray) -> np.ndarray:
    """The levels under flat Poisson arrivals, which give a Poisson number whatever the stays."""
    return np.searchsorted(pdtr(np.arange(int(mean + 6 * mean**0.5 + 20)), mean), levels)


def _coarse(service: Service, widest: float) -> Service:
    """An empirical law with nearby stays merged into their mean, which the ODE crosses quickly."""
    if not isinstance(service, Empirical):
        return service
    stays = np.sort(np.asarray(service.durations))
    shares, totals = np.linspace(0, 1, len(stays) + 1), np.r_[0, np.cumsum(stays)] / len(stays)
    stays = (
        np.maximum(np.diff(np.interp(np.linspace(0, 1, _STAYS + 1), shares, totals)), 0) * _STAYS
    )
    # A group spans at most a sixteenth of its stays' length, and at most `widest`.
    places = np.floor(16 * np.log(stays + 1e-3 * stays.mean()) + stays / widest)
    groups = np.unique(places, return_inverse=True)[1]
    return Empirical((np.bincount(groups, stays) / np.bincount(groups))[groups])


def _as_week(queue: Queue) -> tuple[Queue, int, float]:
    """The queue with `_BINS` bins from the start of its cycle, how many differ, and their width."""
    baseline, mean_stay = at_path(queue, "arrivals.baseline"), float(queue.service.mean)
    if isinstance(baseline, PeriodicBaseline):
        rates, width = np.asarray(baseline.levels), float(baseline.period) / len(baseline.levels)
        service = _coarse(queue.service, width / 2)
    else:
        rates, width, service = np.ravel(baseline), mean_stay, _coarse(queue.service, np.inf)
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


def settled_levels(queue: Queue, levels: np.ndarray) -> Levels:
    """The levels of a stable queue whose baseline is flat, or has the hours of a day or a week."""
    week, bins, width = _as_week(queue)
    mean = float(at_path(queue, "arrivals.mean_intensity")) * float(queue.service.mean)
    for size in (size for size in _SIZES if size > mean + 3 * np.sqrt(mean)):
        total, hourly = np.zeros(size), []
        for chances in _by_bin(week, bins, width, size):
            total += chances / bins
            hourly.append(least_levels(chances, levels))
            if hourly[-1].max() == size:
                break
        else:
            return Levels(
                total, least_levels(total, levels), np.array(hourly) if bins > 1 else None
            )
    raise ValueError(f"Its levels are above {HIGHEST_LEVEL:,}, the most that can be computed.")
