"""The search over the decay, for one sample or thousands at once.

The likelihood can have several peaks in the decay, so it is scanned over every time scale of a log
and each promising peak is polished.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize.elementwise import find_root

from hawkes_jax.inference.profile import Profile, Sample, information, profile
from hawkes_jax.numerics.padding import pad, padded_length
from hawkes_jax.numerics.progress import with_progress

_STEP = math.log(1.5)


class Optimum(NamedTuple):
    """The best fit of a sample, in its own time. `errors` has the levels', then jump, decay, ratio.

    `at_limit` says that the best decay is the slowest one tried.
    """

    best: Profile
    decay: float
    at_limit: bool
    errors: np.ndarray


class _Batches:
    """Runs a kernel on any list of members, in batches of a few shapes."""

    def __init__(self, samples: Sequence[Sample]) -> None:
        self.alone = len(samples) == 1
        sizes = [len(sample.waits) for sample in samples]
        self.lengths = np.array(
            [padded_length(n) if self.alone else max(1 << (n - 1).bit_length(), 256) for n in sizes]
        )
        self.rows, self.stacks = np.zeros(len(samples), int), {}
        for length in np.unique(self.lengths):
            members = np.flatnonzero(self.lengths == length)
            self.rows[members] = np.arange(len(members))
            chosen: list[Any] = [samples[i] for i in members.tolist()]
            padded = [Sample._make([*(pad(x, length) for x in s[:5]), *s[5:]]) for s in chosen]
            self.stacks[length] = jax.tree.map(lambda *rows: np.stack(rows), *padded)
        if self.alone:
            self.stacks = jax.device_put(self.stacks)

    def run(self, kernel: Callable, members: np.ndarray, points: Any) -> Any:
        """`kernel(point, sample)` for each member, with the points' first axis matching."""
        batches = []
        for length in self.stacks:
            tasks = np.flatnonzero(self.lengths[members] == length)
            width = 1 if self.alone else max(2**15 // length, 1)
            batches += [(length, width, tasks[i : i + width]) for i in range(0, len(tasks), width)]
        results = []
        for length, width, tasks in with_progress(batches, len(batches), "Fitting arrivals"):
            filled, stack = np.resize(tasks, width), self.stacks[length]
            stack = stack if self.alone else _take(stack, self.rows[members[filled]])
            results.append(
                _take(jax.device_get(kernel(_take(points, filled), stack)), slice(len(tasks)))
            )
        order = np.argsort(np.concatenate([tasks for *_, tasks in batches]))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *results)


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _grid(sample: Sample, longest: float, decay: float | None) -> np.ndarray:
    if decay is not None:
        return np.log([decay])
    # Past the shortest wait, a faster decay only lowers the intensity at every event.
    waits = np.asarray(sample.waits)
    slowest, fastest = -math.log(longest), math.log(2 / max(np.min(waits[waits > 0]), 1e-100))
    return np.linspace(slowest, fastest, math.ceil((fastest - slowest) / _STEP) + 1)


def best_fits(
    samples: Sequence[Sample], longest: Sequence[float], decay: float | None = None
) -> list[Optimum]:
    """Each sample's optimum, over decays from one per `longest` window or at a held `decay`."""
    batches = _Batches(samples)
    grids = [_grid(*pair, decay) for pair in zip(samples, longest, strict=True)]
    members, places = np.repeat(range(len(grids)), list(map(len, grids))), np.concatenate(grids)
    scan = batches.run(profile, members, places)

    heights = np.nan_to_num(scan.log_likelihood, nan=-np.inf, neginf=-np.inf)
    highest = np.maximum.reduceat(heights, np.flatnonzero(np.diff(members, prepend=-1)))
    # How far the profile can rise between two points, generously.
    slopes = scan.trend * scan.share
    reach = np.maximum(heights[:-1], heights[1:]) + _STEP * np.maximum(slopes[:-1], -slopes[1:]) + 1
    turning = (scan.trend[:-1] > 0) & (scan.trend[1:] <= 0) & (members[:-1] == members[1:])
    if len(left := np.flatnonzero(turning & (reach >= highest[members[:-1]]))):
        peaks = find_root(
            lambda x, who: batches.run(profile, who.astype(int).ravel(), x.ravel()).trend.reshape(
                x.shape
            ),
            (places[left], places[left + 1]),
            args=(members[left],),
            tolerances={"xatol": 1e-9, "xrtol": 0},
        )
        tops = np.where(np.isfinite(peaks.x), peaks.x, places[left])
        polished = batches.run(profile, members[left], tops)
        polished = polished._replace(solved=polished.solved & peaks.success)
        scan = jax.tree.map(lambda *parts: np.concatenate(parts), scan, polished)
        members, places = np.r_[members, members[left]], np.r_[places, tops]

    order = np.lexsort((-np.nan_to_num(scan.log_likelihood, nan=-np.inf), members))
    winners = order[np.flatnonzero(np.diff(members[order], prepend=-1))]
    best, decays = _take(scan, winners), np.exp(places[winners])
    blocks = batches.run(information, np.arange(len(samples)), (best.levels, best.jump, decays))
    return [
        Optimum(
            _take(best, i),
            decays[i],
            decay is None and places[winners[i]] == grids[i][0],
            _errors(samples[i], _take(best, i), decays[i], decay is None, *_take(blocks, i)),
        )
        for i in range(len(samples))
    ]


def _errors(
    sample: Sample, best: Profile, decay: float, decay_is_free: bool, *blocks: np.ndarray
) -> np.ndarray:
    """Standard errors: 0 for what is held, and NaN on a boundary or without a maximum."""
    diagonal, mixed, block = blocks
    levels = len(diagonal)
    held = np.r_[
        np.full(levels, sample.levels is not None), sample.jump is not None, not decay_is_free
    ]
    inside = np.r_[best.levels > 0, best.jump > 0, best.jump > 0]
    free, covariance = ~held & inside, np.zeros((levels + 2, levels + 2))
    matrix = np.block([[np.diag(diagonal), mixed.T], [mixed, block]])[np.ix_(free, free)]
    try:
        root = np.linalg.inv(np.linalg.cholesky(matrix))
        covariance[np.ix_(free, free)] = root.T @ root
    except np.linalg.LinAlgError:
        inside[:] = False
    errors = np.where(np.logical_or(held, inside), np.sqrt(np.diagonal(covariance)), np.nan)
    slope = np.array([1, -best.jump / decay]) / decay
    return np.append(errors, np.sqrt(abs(slope @ covariance[-2:, -2:] @ slope)) + 0 * errors[-2])
