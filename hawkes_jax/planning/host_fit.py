"""The maximum likelihood of a `Hawkes` with a flat or binned baseline, in NumPy.

A plan fits several such models only to compare them, and compiling `fit_arrivals` for each would
take longer than all else. This maximises the same profile likelihood (see
`inference/arrivals/profile_likelihood.py`) on a grid of decays and then by Brent's method. It gives
no standard errors, and the tests hold it to `fit_arrivals`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs  # pyright: ignore[reportAttributeAccessIssue]
from scipy.optimize import brentq, minimize_scalar

from hawkes_jax.data.events import Floats
from hawkes_jax.inference.arrivals.decay_search import log_decay_grid
from hawkes_jax.inference.arrivals.packing import EVENT, UNOBSERVED, ScaledEvents

_NEWTON_STEPS, _FLOOR = 100, 1e-14


class Estimate(NamedTuple):
    """A log-likelihood and the parameters that give it. Time is in mean gaps."""

    log_likelihood: float
    levels: Floats
    jump: float = 0.0
    decay: float = 1.0


def poisson_estimate(events: ScaledEvents) -> Estimate:
    """The maximum with no jump."""
    return Estimate(float(events.poisson_log_likelihood), events.poisson_levels)


def hawkes_estimate(events: ScaledEvents) -> Estimate:
    """The maximum over the levels, the jump and the decay."""
    tried = [poisson_estimate(events)]

    def loss(log_decay: float) -> float:
        tried.append(_at_fixed_decay(events, math.exp(log_decay)))
        return -tried[-1].log_likelihood

    grid = log_decay_grid(events, factor=3)
    losses = np.r_[np.inf, [loss(log_decay) for log_decay in grid], np.inf]
    peaks = np.flatnonzero((losses[1:-1] < losses[:-2]) & (losses[1:-1] <= losses[2:]))
    for peak in sorted(peaks, key=lambda peak: losses[peak + 1])[:2]:
        bounds = grid[max(peak - 1, 0)], grid[min(peak + 1, len(grid) - 1)]
        minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-4})
    return max(tried, key=lambda estimate: estimate.log_likelihood)


def _excitation(events: ScaledEvents, decay: float) -> tuple[Floats, float]:
    """Σ exp(−β age) over the earlier events at each event, and its integral over time."""
    faded, is_event = -np.expm1(-decay * events.gaps), events.kinds == EVENT
    # The recursion after[i] = (1 − faded[i]) after[i − 1] + is_event[i] is a bidiagonal system.
    bands = np.stack([np.ones(len(faded)), np.roll(faded, -1) - 1])
    after = dtbtrs(bands, 1.0 * is_event, uplo="L", diag="U")[0].ravel()
    before = np.r_[0, after[:-1]]
    integral = (before * faded) @ (events.kinds != UNOBSERVED) / decay
    return (before * (1 - faded))[is_event], float(integral)


def _at_fixed_decay(events: ScaledEvents, decay: float) -> Estimate:
    """The profile: the root of the score of the share of the events that excitation explains."""
    sums, integral = _excitation(events, decay)
    count, exposures = events.event_count, np.maximum(events.exposures, 1e-300)
    if integral <= 0:
        return poisson_estimate(events)
    relative, levels = sums * count / integral, np.maximum(events.poisson_levels, _FLOOR)
    bins = None if events.bins is None else events.bins[events.kinds == EVENT]

    def intensities(fraction: float) -> Floats:
        if bins is None:
            levels[0] = 1 - fraction
            return levels[0] + fraction * relative
        levels[:] = _best_levels(levels, bins, exposures, fraction * relative)
        return levels[bins] + fraction * relative

    def score(fraction: float) -> float:
        inverse = 1 / intensities(fraction)
        return float(relative @ inverse - (inverse.sum() if bins is None else count))

    if score(0) <= 0:
        return poisson_estimate(events)
    fraction = 1 - 0.5 / count
    if score(fraction) < 0:
        fraction = float(brentq(score, 0, fraction, xtol=1e-7))  # pyright: ignore[reportArgumentType]
    value = np.log(intensities(fraction)).sum() - levels @ events.exposures - fraction * count
    return Estimate(float(value), levels * (levels > _FLOOR), fraction * count / integral, decay)


def _best_levels(levels: Floats, bins: np.ndarray, exposures: Floats, excitation: Floats) -> Floats:
    """The levels at which Σ 1 / λ is each bin's exposure, by Newton's method on 1 / Σ."""
    for _ in range(_NEWTON_STEPS):
        inverse = 1 / (levels[bins] + excitation)
        total, squares = (np.bincount(bins, x, len(levels)) for x in (inverse, inverse**2))
        move = total * (total / exposures - 1) / np.maximum(squares, 1e-300)
        before, levels = levels, np.maximum(levels + move, _FLOOR)
        if np.all(np.abs(levels - before) <= 1e-4 * levels):
            break
    return levels
