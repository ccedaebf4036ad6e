"""The distribution of the number in the system in each step, according to a model."""

from typing import NamedTuple

import numpy as np

from hawkes_jax.data.events import Floats
from hawkes_jax.planning.scheduling.fitted import Fitted
from hawkes_jax.planning.scheduling.paths import Effort, expected_arrivals, sample_paths
from hawkes_jax.planning.scheduling.steps import Steps

_GROUPS = 8


class StepForecast(NamedTuple):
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


def sorted_quantiles(values: np.ndarray, levels: Floats) -> np.ndarray:
    """The quantiles of values that are sorted along the last axis."""
    return values[..., np.ceil(levels * values.shape[-1]).astype(int) - 1]


def forecast(
    fitted: Fitted, steps: Steps, effort: Effort, levels: Floats
) -> tuple[StepForecast, Floats]:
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
    scatter = np.var([sorted_quantiles(np.sort(x), levels) for x in groups], axis=0, ddof=1)
    shared = numbers.mean(axis=2).var(axis=0).mean() * (1 / drawn - 1 / len(numbers))
    errors = np.sqrt(scatter.mean(axis=0) / _GROUPS + shared)
    arrivals = expected_arrivals(fitted, steps)
    return StepForecast(fitted, steps, np.sort(values), mean, deviation, at_end, arrivals), errors
