"""A backtest: quantiles are fitted on the earlier part of a log, and scored on the held-out rest.

The score of a capacity c for level p, when n are present, is the pinball loss
max(p (n − c), (p − 1)(n − c)), whose mean is least at the true p-quantile (Koenker and Bassett,
"Regression quantiles", 1978). It is averaged over time, and over the levels with weights
1 / p(1 − p). Its standard error comes from the means of ten equal blocks (batch means).
"""

import math
from typing import NamedTuple

import numpy as np

from hawkes_jax._utils.time_units import with_clock
from hawkes_jax.data.events import Events
from hawkes_jax.planning.candidates import SPECIFICATIONS, Fitted
from hawkes_jax.planning.exposure import Exposure
from hawkes_jax.planning.quantiles import Quantiles

TRAINING_SHARE = 0.7
_FEWEST_TRAINING, _FEWEST_HELD_OUT, _FEWEST_STAYS = 70, 30, 10
_BLOCKS = 10


class Trial(NamedTuple):
    """A fit and its quantiles. With a backtest, how often each was exceeded, and block losses."""

    fitted: Fitted
    quantiles: Quantiles
    exceeded: np.ndarray = np.zeros(0)
    losses: np.ndarray = np.zeros(0)

    @property
    def name(self) -> str:
        return self.fitted.spec.name

    @property
    def capacity(self) -> np.ndarray:
        return self.quantiles.overall

    @property
    def score(self) -> float | None:
        return float(self.losses.mean()) if self.losses.size else None


def training_part(exposure: Exposure) -> Exposure:
    """The log as it was known at the split: a stay that ended later is still in service."""
    events, split = exposure.events, float(exposure.time_at(TRAINING_SHARE))
    times, stays = events.times[events.times < split], events.durations
    if stays is not None:
        stays = np.where(times + stays[: len(times)] > split, np.inf, stays[: len(times)])
    part = Events(times, start=0, end=split, durations=stays)
    outages = tuple(span for span in exposure.outages if span[1] < split)
    return Exposure(with_clock(part, events.origin, events.unit), outages)


def why_too_short(exposure: Exposure, training: Exposure, mean_stay: float) -> str | None:
    """What keeps the log from a backtest, if anything does."""
    held_out = exposure.arrivals - training.arrivals
    if training.arrivals < _FEWEST_TRAINING or held_out < _FEWEST_HELD_OUT:
        return (
            f"it has {training.arrivals:,} events to fit and {held_out:,} to test, and needs "
            f"{_FEWEST_TRAINING} and {_FEWEST_HELD_OUT}"
        )
    if exposure.length < _FEWEST_STAYS * mean_stay:
        return f"it lasts {exposure.length / mean_stay:.2g} mean stays, and needs {_FEWEST_STAYS}"
    return None


def held_out_shares(exposure: Exposure) -> np.ndarray:
    """For each held-out block, the share of its time with each number in the system."""
    return exposure.time_shares(TRAINING_SHARE, _BLOCKS)


def growth(exposure: Exposure, training: Exposure) -> float:
    """The rate of arrivals in the held-out part over that in the training part."""
    return (exposure.arrivals / training.arrivals - 1) * TRAINING_SHARE / (1 - TRAINING_SHARE)


def scored(trial: Trial, shares: np.ndarray, levels: np.ndarray) -> Trial:
    """The trial with its exceedances and its pinball loss, from the `shares` of each block."""
    excess = np.arange(shares.shape[1])[:, None] - trial.capacity
    pinball = np.maximum(levels * excess, (levels - 1) * excess) / (levels * (1 - levels))
    exceeded = np.minimum(shares.mean(axis=0) @ (excess > 0), 1)
    return trial._replace(exceeded=exceeded, losses=shares @ pinball.mean(axis=1))


def exceeded_too_often(exceeded: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Which shares of the time are at more than twice the odds that their levels allow."""
    return exceeded * levels > 2 * (1 - levels) * (1 - exceeded)


def missed(trial: Trial, levels: np.ndarray) -> np.ndarray:
    """Which levels of a trial were exceeded too often."""
    return exceeded_too_often(trial.exceeded, levels)


def is_tied_with(trial: Trial, best: Trial) -> bool:
    """Whether a trial's loss is above the best by no more than two standard errors."""
    excess = trial.losses - best.losses
    return excess.mean() <= 2 * excess.std(ddof=1) / math.sqrt(_BLOCKS)


def winner(trials: list[Trial]) -> Trial:
    """The trial of least loss, or without a backtest that of least BIC.

    Capacities are whole numbers, so losses often tie, and one model can edge ahead by luck. BIC
    decides among the best, its equals, and the simpler models within two standard errors of it.
    """
    if trials[0].score is not None:
        best = min(trials, key=lambda trial: trial.score or 0)
        simpler = SPECIFICATIONS[: SPECIFICATIONS.index(best.fitted.spec)]
        trials = [
            trial
            for trial in trials
            if trial.score == best.score
            or (trial.fitted.spec in simpler and is_tied_with(trial, best))
        ]
    return min(trials, key=lambda trial: trial.fitted.bic)
