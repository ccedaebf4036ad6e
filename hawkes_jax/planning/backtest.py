"""Levels fitted on the earlier part of a log, and scored on the later part."""

import math
from typing import NamedTuple

import numpy as np

from hawkes_jax._utils.time_units import with_clock
from hawkes_jax.data.events import Events
from hawkes_jax.planning.candidates import FORMS, Fitted
from hawkes_jax.planning.exposure import Exposure
from hawkes_jax.planning.levels import Levels

EARLIER = 0.7
_FEWEST_EARLIER, _FEWEST_LATER, _FEWEST_STAYS = 70, 30, 10
_BLOCKS = 10


class Trial(NamedTuple):
    """A fit and its levels. With a backtest, how often each was exceeded, and each block's loss."""

    fitted: Fitted
    levels: Levels
    exceeded: np.ndarray | None = None
    losses: np.ndarray | None = None

    @property
    def name(self) -> str:
        return self.fitted.form.name

    @property
    def capacity(self) -> np.ndarray:
        return self.levels.overall

    @property
    def score(self) -> float | None:
        return None if self.losses is None else float(self.losses.mean())


def earlier_part(log: Exposure) -> Exposure:
    """The log as it was known at the split: a stay that ended later is still in service."""
    events, split = log.events, float(log.time_at(EARLIER))
    times, stays = events.times[events.times < split], events.durations
    if stays is not None:
        stays = np.where(times + stays[: len(times)] > split, np.inf, stays[: len(times)])
    part = Events(times, start=0, end=split, durations=stays)
    outages = tuple(span for span in log.outages if span[1] < split)
    return Exposure(with_clock(part, events.origin, events.unit), outages)


def why_too_short(log: Exposure, earlier: Exposure, mean_stay: float) -> str | None:
    """What keeps the log from a backtest, if anything does."""
    later = log.arrivals - earlier.arrivals
    if earlier.arrivals < _FEWEST_EARLIER or later < _FEWEST_LATER:
        return (
            f"it has {earlier.arrivals:,} events to fit and {later:,} to test, and needs "
            f"{_FEWEST_EARLIER} and {_FEWEST_LATER}"
        )
    if log.length < _FEWEST_STAYS * mean_stay:
        return f"it lasts {log.length / mean_stay:.2g} mean stays, and needs {_FEWEST_STAYS}"
    return None


def later_shares(log: Exposure) -> np.ndarray:
    """For each block of the later part, the share of its time with each number in the system."""
    return log.time_shares(EARLIER, _BLOCKS)


def growth(log: Exposure, earlier: Exposure) -> float:
    """The rate of arrivals in the later part over that in the earlier."""
    return (log.arrivals / earlier.arrivals - 1) * EARLIER / (1 - EARLIER)


def scored(trial: Trial, shares: np.ndarray, levels: np.ndarray) -> Trial:
    """The trial with its pinball loss. A level p has weight 1 / p(1 − p), so all count alike."""
    excess = np.arange(shares.shape[1])[:, None] - trial.capacity
    pinball = np.maximum(levels * excess, (levels - 1) * excess) / (levels * (1 - levels))
    exceeded = np.minimum(shares.mean(axis=0) @ (excess > 0), 1)
    return trial._replace(exceeded=exceeded, losses=shares @ pinball.mean(axis=1))


def too_often(exceeded: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Which shares of the time are at more than twice the odds that their levels allow."""
    return exceeded * levels > 2 * (1 - levels) * (1 - exceeded)


def missed(trial: Trial, levels: np.ndarray) -> np.ndarray:
    """Which levels of a trial were exceeded too often."""
    assert trial.exceeded is not None
    return too_often(trial.exceeded, levels)


def is_level_with(trial: Trial, best: Trial) -> bool:
    """Whether a trial's loss is above the best by no more than two standard errors."""
    assert trial.losses is not None
    assert best.losses is not None
    excess = trial.losses - best.losses
    return excess.mean() <= 2 * excess.std(ddof=1) / math.sqrt(_BLOCKS)


def winner(trials: list[Trial]) -> Trial:
    """The trial of least loss, or without a backtest that of least BIC.

    Levels are whole numbers, so losses often tie, and one model can edge ahead by luck. BIC decides
    among the best, its equals, and the simpler models that are level with it.
    """
    if trials[0].losses is not None:
        best = min(trials, key=lambda trial: trial.score or 0)
        simpler = FORMS[: FORMS.index(best.fitted.form)]
        trials = [
            trial
            for trial in trials
            if trial.score == best.score
            or (trial.fitted.form in simpler and is_level_with(trial, best))
        ]
    return min(trials, key=lambda trial: trial.fitted.bic)
