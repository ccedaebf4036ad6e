"""Paths of the number in the system, by the branching form of the Hawkes process.

Immigrants are Poisson in operational time, and each arrival has Poisson offspring for each decay
(Hawkes and Oakes, "A cluster process representation of a self-exciting process", 1974). A whole
generation of many paths is drawn at once.

Clusters are independent, so a path is the sum of m paths with 1 / m of the immigrants. Where whole
paths would cost too much, such thinner ones are drawn, and each whole path adds up m of them,
chosen at random. The spread is then nearly as well known as from whole paths.
"""

import math
from typing import NamedTuple

import numpy as np

from hawkes_jax.data.events import Floats
from hawkes_jax.planning.scheduling.cycle import OperationalTime, operational_time
from hawkes_jax.planning.scheduling.fitted import Fitted
from hawkes_jax.planning.scheduling.kernel import Kernel
from hawkes_jax.planning.scheduling.local_time import Integers
from hawkes_jax.planning.scheduling.steps import Steps

# The most arrivals that are held at once, and the most numbers in all the paths.
_BATCH, _MOST_CELLS = 250_000, 8_000_000


class Effort(NamedTuple):
    """How many paths to give, and how many arrivals to draw for them if that is enough.

    It is enough if they fill `least_paths` whole paths.
    """

    paths: int
    arrivals: int
    least_paths: int


class SampledNumbers(NamedTuple):
    """The number in the system by path, step and instant, and how many whole paths were drawn."""

    numbers: np.ndarray
    drawn: int


def future_clock(fitted: Fitted, steps: Steps) -> OperationalTime:
    """The operational time from the end of the history to the end of the steps."""
    return operational_time(fitted.cycle, fitted.history, fitted.history.end, steps.end)


def expected_arrivals(fitted: Fitted, steps: Steps) -> Floats:
    """The mean count of each step.

    The mean excitation solves x′ = J (μ + Σx) − β x. Scaled by √J its matrix is symmetric, and its
    eigenvalues are negative as the branching ratio is below 1.
    """
    baseline, decays, masses, excitation = fitted.kernel
    used, times = masses > 0, future_clock(fitted, steps)(steps.edges)
    roots, settled = np.sqrt(masses * decays)[used], baseline / (1 - masses.sum())
    rates, vectors = np.linalg.eigh(np.outer(roots, roots) - np.diag(decays[used]))
    amplitudes = (roots @ vectors) * ((excitation - masses * settled)[used] / roots @ vectors)
    counts = settled * times + np.expm1(np.outer(times, rates)) @ (amplitudes / rates)
    # Rounding may leave a closed step a sliver of the open one beside it.
    return np.where(np.diff(times) > 1e-6 * steps.width, np.maximum(np.diff(counts), 0), 0.0)


def sample_arrivals(
    kernel: Kernel, clock: OperationalTime, paths: int, rng: np.random.Generator
) -> tuple[Floats, Integers]:
    """The times of all the arrivals on so many paths, in no order, and the path of each."""
    length, decays = clock.values[-1], kernel.decays
    inherited = np.repeat(
        decays, rng.poisson(paths * kernel.excitation / decays * -np.expm1(-decays * length))
    )
    times = np.r_[
        length * rng.random(rng.poisson(paths * kernel.baseline * length)),
        -np.log1p(rng.random(len(inherited)) * np.expm1(-inherited * length)) / inherited,
    ]
    generations = [(times, rng.integers(paths, size=len(times)))]
    while len(generations[-1][0]):
        times, owners = generations[-1]
        scales = np.repeat(1 / decays, rng.poisson(len(times) * kernel.masses))
        parents = rng.integers(len(times), size=len(scales))
        born = times[parents] + scales * rng.standard_exponential(len(scales))
        inside = born < length
        generations.append((born[inside], owners[parents[inside]]))
    times, owners = map(np.concatenate, zip(*generations, strict=True))
    return clock.inverse(times), owners


def sample_paths(
    fitted: Fitted, steps: Steps, effort: Effort, rng: np.random.Generator
) -> SampledNumbers:
    """Paths at the instants of the steps, from those who are present and those to come."""
    paths = min(effort.paths, _MOST_CELLS // steps.instants.size)
    expected, clock = max(expected_arrivals(fitted, steps).sum(), 1), future_clock(fitted, steps)
    parts = math.ceil(paths / max(effort.arrivals / expected, effort.least_paths))
    kernel, numbers = fitted.kernel.scaled(1 / parts), []
    for size in _batches(paths, expected / parts):
        times, owners = sample_arrivals(kernel, clock, size, rng)
        ends = times + fitted.laws.sample(times, rng)
        numbers.append(_passed(times, owners, size, steps) - _passed(ends, owners, size, steps))
    thin = np.concatenate(numbers)
    numbers = thin.copy()
    for _ in range(parts - 1):
        numbers += thin[rng.permutation(paths)]
    present, first = fitted.present, 0
    for size in _batches(paths, len(present)):
        uniforms = rng.random((size, len(present)))
        ends = present + fitted.laws.sample_unfinished(present, fitted.history.end, uniforms)
        owners = np.repeat(np.arange(size), len(present))
        numbers[first : first + size] += len(present) - _passed(ends.ravel(), owners, size, steps)
        first += size
    return SampledNumbers(numbers.reshape(paths, *steps.instants.shape), paths // parts)


def _batches(paths: int, arrivals: float) -> list[int]:
    size = max(1, math.floor(_BATCH / max(arrivals, 1)))
    return [min(size, paths - first) for first in range(0, paths, size)]


def _passed(times: Floats, owners: Integers, paths: int, steps: Steps) -> np.ndarray:
    """For each path and instant, how many of its times have passed."""
    size = steps.instants.size
    places = np.clip((times - steps.start) * (size / steps.length) + 0.5, 0, size).astype(np.int64)
    counts = np.bincount(owners * (size + 1) + places, minlength=paths * (size + 1))
    return np.cumsum(counts.reshape(paths, -1)[:, :-1], axis=1, dtype=np.int32)
