"""A backtest: a model is fitted and chosen on the earlier part of a log, and scored on the rest.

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
from hawkes_jax.planning.candidates import CandidateFit, Decays, Specification
from hawkes_jax.planning.exposure import Exposure
from hawkes_jax.planning.quantiles import Quantiles, quantiles_of

TRAINING_SHARE = 0.7
_FEWEST_TRAINING, _FEWEST_HELD_OUT, _FEWEST_STAYS = 70, 30, 10
BLOCKS = 10
# BICs this close are as good as equal (Kass and Raftery, "Bayes factors", 1995).
_SAME_BIC = 2.0


class Trial(NamedTuple):
    """A fit and its quantiles, and with a backtest how they did.

    Attributes:
        fitted: The candidate.
        quantiles: Its capacities.
        exceeded: The share of the later part that was above each.
        losses: The loss in each block of the later part.
        earlier_losses: That in each block of the part that was fitted.
        held_earlier: Whether every level held there.
    """

    fitted: CandidateFit
    quantiles: Quantiles
    exceeded: np.ndarray = np.zeros(0)
    losses: np.ndarray = np.zeros(0)
    earlier_losses: np.ndarray = np.zeros(0)
    held_earlier: bool = True

    @property
    def name(self) -> str:
        return self.fitted.spec.name

    @property
    def capacity(self) -> np.ndarray:
        return self.quantiles.overall

    @property
    def score(self) -> float | None:
        return float(self.losses.mean()) if self.losses.size else None

    @property
    def earlier_score(self) -> float | None:
        return float(self.earlier_losses.mean()) if self.earlier_losses.size else None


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
    return exposure.time_shares(TRAINING_SHARE, BLOCKS)


def drift(exposure: Exposure, training: Exposure) -> float:
    """The rate of arrivals in the held-out part over that in the training part."""
    return (exposure.arrivals / training.arrivals - 1) * TRAINING_SHARE / (1 - TRAINING_SHARE)


def scored(trial: Trial, shares: np.ndarray, levels: np.ndarray) -> Trial:
    """The trial with its exceedances and its pinball loss, from the `shares` of each block."""
    excess = np.arange(shares.shape[1])[:, None] - trial.capacity
    pinball = np.maximum(levels * excess, (levels - 1) * excess) / (levels * (1 - levels))
    exceeded = np.minimum(shares.mean(axis=0) @ (excess > 0), 1)
    return trial._replace(exceeded=exceeded, losses=shares @ pinball.mean(axis=1))


def judged(trial: Trial, earlier: np.ndarray, later: np.ndarray, levels: np.ndarray) -> Trial:
    """The trial scored on the `later` blocks, and with its record on the `earlier` ones."""
    before = scored(trial, earlier, levels)
    return scored(trial, later, levels)._replace(
        earlier_losses=before.losses, held_earlier=not missed(before, levels).any()
    )


def rival(shares: np.ndarray, levels: np.ndarray) -> Trial:
    """The quantiles that were observed, which need no model, from the `shares` of some blocks."""
    pmf, spec = shares.mean(axis=0), Specification("observed", Decays.NONE)
    return Trial(CandidateFit(spec, None, math.inf), Quantiles(pmf, quantiles_of(pmf, levels)))


def exceeded_too_often(exceeded: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Which shares of the time are at more than twice the odds that their levels allow."""
    return exceeded * levels > 2 * (1 - levels) * (1 - exceeded)


def missed(trial: Trial, levels: np.ndarray) -> np.ndarray:
    """Which levels of a trial were exceeded too often."""
    return exceeded_too_often(trial.exceeded, levels)


def is_no_worse(losses: np.ndarray, others: np.ndarray) -> bool:
    """Whether the mean of some blocks' losses is at most two standard errors above the others'."""
    excess = losses - others
    return bool(excess.mean() <= 2 * excess.std(ddof=1) / math.sqrt(len(excess)))


def winner(trials: list[Trial]) -> Trial:
    """The choice of a trial, for which nothing of the later part is read.

    Those that held on the part that was fitted come first. Of them, BIC decides among all whose
    loss there is the least but for chance. Without a backtest BIC alone decides.
    """
    if trials[0].earlier_score is not None:
        trials = [trial for trial in trials if trial.held_earlier] or trials
        best = min((trial.earlier_losses for trial in trials), key=np.sum)
        trials = [trial for trial in trials if is_no_worse(trial.earlier_losses, best)]
    least = min(trial.fitted.bic for trial in trials)
    return next(trial for trial in trials if trial.fitted.bic <= least + _SAME_BIC)
