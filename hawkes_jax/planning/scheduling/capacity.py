"""Capacities: the model's quantiles, corrected by its errors at earlier origins.

A model leaves out its own errors, weather and holidays. So the quantile at level p is moved out by
g Φ⁻¹(p) standard deviations, where the margin g has the least pinball loss at earlier origins
(Koenker and Bassett, "Regression quantiles", 1978). Where those show the model to be clearly too
wide, g is negative, and distances from the median shrink by the factor 1 + g.

Arrivals that keep a timetable are more regular than any Hawkes process. So the result is averaged
with the observed quantiles, moved to the model's level, if that clearly did better.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hawkes_jax.data.events import Floats
from hawkes_jax.planning.scheduling.forecast import StepForecast, sorted_quantiles
from hawkes_jax.planning.scheduling.local_time import Integers
from hawkes_jax.planning.scheduling.rivals import Observed

# A correction is chosen at these levels, so that no capacity depends on which are asked for.
_LEVELS = np.array([0.9, 0.95, 0.99])
MARGINS = np.r_[np.arange(-9, 0) / 10, np.expm1(np.linspace(0, 2, 61))]
WEIGHTS = np.array([0, 0.25, 0.5, 0.75])
_NO_MARGIN = int(np.searchsorted(MARGINS, 0))
# The margin with no earlier origin, which then counts as one more origin.
_PRIOR_MARGIN = 0.1
# The most that one origin can add to the margin. A level that moved once will not move each week.
_MOST_INFLUENCE = 0.25
_FEWEST_ORIGINS, _SLICES = 3, 2000


class Correction(NamedTuple):
    """The margin g, and the weight of the observed quantiles."""

    margin: float
    weight: float


class CapacityRule(NamedTuple):
    """Capacities from their two sources: the model's quantiles and the observed ones."""

    forecast: StepForecast
    observed: Observed

    def capacity(self, levels: Floats, correction: Correction) -> Integers:
        """The capacities by level and step."""
        return _rounded_up(self._corrected(levels, correction).T)

    def overall(self, levels: Floats, correction: Correction) -> Integers:
        """For each level, the quantile at a random moment of all the steps."""
        quantiles = self._corrected((np.arange(_SLICES) + 0.5) / _SLICES, correction)
        return _rounded_up(sorted_quantiles(np.sort(quantiles, axis=None), levels))

    def losses(self, actual: Integers) -> Floats:
        """The loss that each of `MARGINS` would have had, with each of `WEIGHTS`."""
        observed = self._at_model_level(_LEVELS).T
        widened = (self._with_margin(_LEVELS, margin).T for margin in MARGINS)
        return np.array(
            [
                [
                    pinball_loss(_rounded_up(x + w * (observed - x)), actual, _LEVELS)
                    for w in WEIGHTS
                ]
                for x in widened
            ]
        )

    def _corrected(self, levels: Floats, correction: Correction) -> Floats:
        own = self._with_margin(levels, correction.margin)
        if not correction.weight:
            return own
        return own + correction.weight * (self._at_model_level(levels) - own)

    def _with_margin(self, levels: Floats, margin: float) -> Floats:
        quantiles = sorted_quantiles(self.forecast.values, levels)
        if margin >= 0:
            return quantiles + margin * (self.forecast.deviation[:, None] * ndtri(levels))
        medians = sorted_quantiles(self.forecast.values, np.array([0.5]))
        return quantiles + margin * (quantiles - medians)

    def _at_model_level(self, levels: Floats) -> Floats:
        """The observed quantiles with r times the mean and √r times the spread, less a half."""
        means, quantiles = self.observed.means()[:, None], self.observed.capacity(levels).T
        ratio = float(self.forecast.mean.sum() / max(means.sum(), 1e-9))
        return ratio * means + math.sqrt(ratio) * (quantiles - means) - 0.5


def _rounded_up(values: np.ndarray) -> Integers:
    return np.maximum(np.ceil(values), 0).astype(np.int64)


def pinball_loss(capacity: Integers, actual: Integers, levels: Floats) -> float:
    """The mean loss of capacities by level and step, on numbers by step and instant."""
    errors, shares = actual - capacity[:, :, None], levels[:, None, None]
    return float(np.maximum(errors / (1 - shares), -errors / shares).mean())


def best_correction(origins: Sequence[Floats]) -> Correction:
    """The correction, given the `CapacityRule.losses` of earlier origins."""
    if not (count := len(origins)):
        return Correction(_PRIOR_MARGIN, 0.0)
    losses = np.array(origins)
    margin = (count * _best_margin(losses[:, :, 0]) + _PRIOR_MARGIN) / (count + 1)
    by_weight = losses[:, np.abs(MARGINS - margin).argmin()]
    return Correction(margin, float(WEIGHTS[_clearly_best(by_weight, 0, errors=1)]))


def _best_margin(losses: Floats) -> float:
    narrowed = _clearly_best(losses[:, : _NO_MARGIN + 1], _NO_MARGIN, errors=2)
    if narrowed < _NO_MARGIN:
        return float(MARGINS[narrowed])
    margins, losses = MARGINS[_NO_MARGIN:], losses[:, _NO_MARGIN:]
    total = losses.sum(axis=0)
    leaving_one_out = margins[(total - losses).argmin(axis=1)].min() if len(losses) > 1 else np.inf
    return float(min(margins[total.argmin()], leaving_one_out + _MOST_INFLUENCE))


def _clearly_best(losses: Floats, default: int, *, errors: float) -> int:
    """The column that gains most over the `default` one, less so many standard errors."""
    if len(losses) < _FEWEST_ORIGINS:
        return default
    changes = losses - losses[:, [default]]
    bounds = changes.mean(axis=0) + errors * changes.std(axis=0, ddof=1) / np.sqrt(len(losses))
    return int(bounds.argmin()) if bounds.min() < 0 else default
