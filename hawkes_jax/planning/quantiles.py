"""Quantiles of the number in the system at a uniformly random moment of a cycle, and of each hour.

With P(n, t) the pmf in the periodic steady state, that of a bin of width w from a is
(1 / w) ∫ P(n, t) dt over [a, a + w], by two-point Gauss-Legendre quadrature. That of the cycle is
the mean over its bins.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import pdtr

from hawkes_jax.models.queue import Queue
from hawkes_jax.numerics.pgf_inversion import HIGHEST_LEVEL
from hawkes_jax.numerics.quadrature import gauss
from hawkes_jax.planning.settled_pmf import Discretised, Form

_SIZES = (2**9, 2**12, 2**15, 2**18, HIGHEST_LEVEL)
_LEAST_COVERED = 0.999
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


def queue_quantiles(queue: Queue, levels: np.ndarray) -> Quantiles:
    """The quantiles of a stable queue whose arrivals are flat, or hourly over a day or a week."""
    form = Form.of(queue)
    cycles = [each for each in (form.baseline, form.speed) if len(each.levels) > 1]
    cycle = cycles[0] if cycles else form.stays.means
    bins = len(cycle.levels)
    times = (np.arange(bins)[:, None] + _NODES) * cycle.width - cycle.offset
    discretised = Discretised.of(form, times.ravel().astype(float))
    mean = form.mean_rate * form.stays.means.levels.mean()
    # The pmf is to be all but whole, whatever the levels.
    highest = max(levels.max(), _LEAST_COVERED)
    for size in (size for size in _SIZES if size > min(4 * mean, _SIZES[-2] + mean)):
        total, hourly, pmfs = np.zeros(size), [], discretised.pmfs(size)
        for _ in range(bins):
            chances = sum(weight * next(pmfs) for weight in _WEIGHTS)
            # Rounding errs to both sides, so it is cut off only after the sums are taken.
            chances = np.diff(np.clip(np.maximum.accumulate(np.cumsum(chances)), 0, 1), prepend=0)
            if chances.sum() < highest:
                break
            total += chances / bins
            hourly.append(quantiles_of(chances, levels))
        else:
            by_hour = np.array(hourly) if cycles else None
            return Quantiles(total, quantiles_of(total, levels), by_hour)
    raise ValueError(f"Its levels are above {HIGHEST_LEVEL:,}, the most that can be computed.")
