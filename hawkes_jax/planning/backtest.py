"""Levels fitted on the earlier part of a log, and scored on the later part."""

import math
from typing import NamedTuple

import numpy as np

from hawkes_jax.data.events import Events
from hawkes_jax.data.occupancy import time_shares
from hawkes_jax.numerics.clock import with_clock
from hawkes_jax.planning.candidates import FORMS, Fitted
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


def earlier_part(events: Events) -> Events:
    """The log as it was known at the split: a stay that ended later is still in service."""
    split = EARLIER * float(events.horizon)
    times, stays = events.times[events.times < split], events.durations
    if stays is not None:
        stays = np.where(times + stays[: len(times)] > split, np.inf, stays[: len(times)])
    part = Events(times, start=0, end=split, durations=stays)
    return with_clock(part, events.origin, events.unit)


def why_too_short(events: Events, earlier: Events, mean_stay: float) -> str | None:
    """What keeps the log from a backtest, if anything does."""
    later = len(events) - len(earlier)
    if len(earlier) < _FEWEST_EARLIER or later < _FEWEST_LATER:
        return (
            f"it has {len(earlier):,} events to fit and {later:,} to test, and needs "
            f"{_FEWEST_EARLIER} and {_FEWEST_LATER}"
        )
    if events.horizon < _FEWEST_STAYS * mean_stay:
        return f"it lasts {events.horizon / mean_stay:.2g} mean stays, and needs {_FEWEST_STAYS}"
    return None


def later_shares(events: Events) -> np.ndarray:
    """For each block of the later part, the share of its time with each number in the system."""
    return time_shares(events, np.linspace(EARLIER, 1, _BLOCKS + 1) * events.horizon)


def scored(trial: Trial, shares: np.ndarray, levels: np.ndarray) -> Trial:
    """The trial with its pinball loss. A level p has weight 1 / p(1 − p), so all count alike."""
    excess = np.arange(shares.shape[1])[:, None] - trial.capacity
    pinball = np.maximum(levels * excess, (levels - 1) * excess) / (levels * (1 - levels))
    exceeded = np.minimum(shares.mean(axis=0) @ (excess > 0), 1)
    return trial._replace(exceeded=exceeded, losses=shares @ pinball.mean(axis=1))


def missed(trial: Trial, levels: np.ndarray) -> np.ndarray:
    """Which levels were exceeded at more than twice the odds that they allow."""
    assert trial.exceeded is not None
    return trial.exceeded * levels > 2 * (1 - levels) * (1 - trial.exceeded)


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
