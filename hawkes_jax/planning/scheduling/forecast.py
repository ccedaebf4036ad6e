"""The distribution of the number in the system in each step, and the margin that widens it.

A model leaves out its own errors, weather and holidays. So the quantile at level p is moved out by
g Φ⁻¹(p) standard deviations, where the margin g has the least pinball loss on forecasts from
earlier origins (Koenker and Bassett, "Regression quantiles", 1978). Where those show the
model to be clearly too wide, g is negative, and distances from the median shrink by 1 + g.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hawkes_jax.data.events import Floats
from hawkes_jax.planning.scheduling.fitted import Fitted
from hawkes_jax.planning.scheduling.local_time import Integers
from hawkes_jax.planning.scheduling.paths import Effort, expected_arrivals, sample_paths
from hawkes_jax.planning.scheduling.steps import Steps

# The margin is chosen at these levels, so that no level's capacity depends on which are asked for.
_MARGIN_LEVELS = np.array([0.9, 0.95, 0.99])
_MARGINS = np.r_[np.arange(-9, 0) / 10, np.expm1(np.linspace(0, 2, 61))]
_NO_MARGIN = int(np.searchsorted(_MARGINS, 0))
# The most that one origin can add to the margin. A level that moved once will not move each week.
_MOST_INFLUENCE = 0.25
# The margin with no earlier origin, which then counts as one more origin.
_PRIOR_MARGIN = 0.1
_GROUPS, _SLICES = 8, 2000


class Forecast(NamedTuple):
    """What a model expects of some steps.

    Attributes:
        fitted: The model.
        steps: The steps.
        values: For each step, the sorted simulated numbers, each less a uniform fraction. That
            makes the quantiles continuous, and rounding them up gives those of the numbers.
        mean: The mean number in the system in each step.
        deviation: Its standard deviation.
        at_end: Its 90 % quantile at the last instant of each step.
        arrivals: The mean number of arrivals in each step.
    """

    fitted: Fitted
    steps: Steps
    values: np.ndarray
    mean: Floats
    deviation: Floats
    at_end: Floats
    arrivals: Floats

    def capacity(self, levels: Floats, margin: float) -> Integers:
        """The quantiles by level and step."""
        return _rounded_up(self._with_margin(levels, margin).T)

    def overall(self, levels: Floats, margin: float) -> Integers:
        """For each level, the quantile at a random moment of all the steps."""
        quantiles = self._with_margin((np.arange(_SLICES) + 0.5) / _SLICES, margin)
        return _rounded_up(_sorted_quantiles(np.sort(quantiles, axis=None), levels))

    def _with_margin(self, levels: Floats, margin: float) -> Floats:
        quantiles = _sorted_quantiles(self.values, levels)
        if margin >= 0:
            return quantiles + margin * np.outer(self.deviation, ndtri(levels))
        return quantiles + margin * (quantiles - _sorted_quantiles(self.values, np.array([0.5])))


def _sorted_quantiles(values: np.ndarray, levels: Floats) -> np.ndarray:
    return values[..., np.ceil(levels * values.shape[-1]).astype(int) - 1]


def _rounded_up(values: np.ndarray) -> Integers:
    return np.maximum(np.ceil(values), 0).astype(np.int64)


def forecast(
    fitted: Fitted, steps: Steps, effort: Effort, levels: Floats
) -> tuple[Forecast, Floats]:
    """A forecast from a fixed seed, and the Monte Carlo error of its quantile at each level.

    The error comes from the scatter between groups of paths. Paths that are sums of thinner ones
    share the error of their mean, which is added.
    """
    rng = np.random.default_rng(2)
    numbers, drawn = sample_paths(fitted, steps, effort, rng)
    mean, deviation = numbers.mean(axis=(0, 2)), numbers.std(axis=(0, 2))
    at_end = np.quantile(numbers[:, :, -1], 0.9, axis=0, method="inverted_cdf")
    values = (numbers - rng.random(numbers.shape)).transpose(1, 0, 2).reshape(steps.size, -1)
    groups = np.array_split(values, _GROUPS, axis=1)
    scatter = np.var([_sorted_quantiles(np.sort(x), levels) for x in groups], axis=0, ddof=1)
    shared = numbers.mean(axis=2).var(axis=0).mean() * (1 / drawn - 1 / len(numbers))
    errors = np.sqrt(scatter.mean(axis=0) / _GROUPS + shared)
    arrivals = expected_arrivals(fitted, steps)
    return Forecast(fitted, steps, np.sort(values), mean, deviation, at_end, arrivals), errors


def pinball_loss(capacity: Integers, actual: Integers, levels: Floats) -> float:
    """The mean loss of capacities by level and step, on numbers by step and instant."""
    errors, shares = actual - capacity[:, :, None], levels[:, None, None]
    return float(np.maximum(errors / (1 - shares), -errors / shares).mean())


def margin_losses(forecast: Forecast, actual: Integers) -> Floats:
    """The loss that each of the margins on offer would have had."""
    capacities = (forecast.capacity(_MARGIN_LEVELS, margin) for margin in _MARGINS)
    return np.array([pinball_loss(each, actual, _MARGIN_LEVELS) for each in capacities])


def best_margin(origins: Sequence[Floats]) -> float:
    """The margin, given the `margin_losses` of earlier origins.

    It is negative only if that gains two standard errors over three or more origins.
    """
    if not (count := len(origins)):
        return _PRIOR_MARGIN
    losses, widenings = np.array(origins), _MARGINS[_NO_MARGIN:]
    total = losses.sum(axis=0)
    best = widenings[total[_NO_MARGIN:].argmin()]
    if count > 1:
        leaving_one_out = widenings[(total - losses)[:, _NO_MARGIN:].argmin(axis=1)]
        best = min(best, leaving_one_out.min() + _MOST_INFLUENCE)
    if count > 2:
        changes = losses[:, :_NO_MARGIN] - losses[:, [_NO_MARGIN]]
        bounds = changes.mean(axis=0) + 2 * changes.std(axis=0, ddof=1) / np.sqrt(count)
        best = _MARGINS[bounds.argmin()] if bounds.min() < 0 else best
    return float((count * best + _PRIOR_MARGIN) / (count + 1))
