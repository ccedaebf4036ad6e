"""The likelihood of one receiving stream at fixed decays, and its maximum.

The stream's intensity at its event n is w · xₙ, where the weights w are its baseline's levels and
then its jumps. So ℓ(w) = Σ log w · xₙ − w · c is concave, with c the integral of x. Each step of
Newton's method maximises the quadratic model over w ≥ 0 by non-negative least squares, which gives
exact zeros (Wang, "On fast computation of the non-parametric maximum likelihood estimate of a
mixing distribution", 2007). Steps of the EM algorithm restore a weight that is far too small, which
Newton's method would only double. Near the maximum a Hessian serves for several steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hawkes_jax._utils.runtime import check_memory
from hawkes_jax.inference.streams.checkpoints import in_chunks
from hawkes_jax.inference.streams.merged import MergedLog
from hawkes_jax.inference.streams.sums import Sums
from hawkes_jax.numerics.nonnegative import nonnegative_newton_point

_STEPS = 200
# A step that promises less than this leaves about its square.
TOLERANCE = 1e-6
# A Hessian is used again until some intensity has changed by this share.
_MOST_DRIFT = 0.1


class Design(NamedTuple):
    """x and c for one receiving stream.

    Attributes:
        bins: The bin of each event, ascending. That entry of x is 1, and the other levels' are 0.
        sums: The rest of x, `[jumps, events]`.
        costs: c.
    """

    bins: np.ndarray
    sums: np.ndarray
    costs: np.ndarray

    @property
    def level_count(self) -> int:
        return len(self.costs) - len(self.sums)

    def intensities(self, weights: np.ndarray) -> np.ndarray:
        """w · xₙ for each event."""
        count = self.level_count
        return weights[count:] @ self.sums + weights[self.bins if count > 1 else 0]

    def totals(self, factors: np.ndarray) -> np.ndarray:
        """Σ xₙ times a factor for each event."""
        count = self.level_count
        by_bin = np.bincount(self.bins, factors, count) if count > 1 else [factors.sum()]
        return np.concatenate([by_bin, self.sums @ factors])

    def information(self, inverses: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Σ xₙ xₙᵀ / λₙ², which is minus the Hessian, for the weights that the mask chooses."""
        count = self.level_count
        rows = np.flatnonzero(chosen[count:])
        whole = np.zeros((count + len(rows),) * 2)
        for part in in_chunks(len(inverses), len(rows)):
            own, scores = inverses[part], self.sums[rows, part]
            scores *= own
            whole[count:, count:] += scores @ scores.T
            if count == 1:
                whole[0, 0] += own @ own
                whole[1:, 0] += scores @ own
                continue
            firsts = np.flatnonzero(np.diff(self.bins[part], prepend=-1))
            bins = self.bins[part][firsts]
            whole[bins, bins] += np.add.reduceat(own**2, firsts)
            whole[count:, bins] += np.add.reduceat(scores * own, firsts, axis=1)
        whole[:count, count:] = whole[count:, :count].T
        kept = np.concatenate([chosen[:count], np.ones(len(rows), bool)])
        return whole if kept.all() else whole[kept][:, kept]


def design_of(log: MergedLog, sums: Sequence[Sums], costs: np.ndarray, stream: int) -> Design:
    """The `Design` of a stream. Its jumps go decay by decay, and within that by sending stream."""
    events, count = log.members[stream], len(log.members)
    check_memory(
        log.checkpoints.cached + 8.0 * len(events) * count * len(sums),
        "A fit holds a number for each event of the largest stream, each stream and each decay. "
        "Merge the rare streams, or pass a shorter log or fewer components.",
        on_host=True,
    )
    columns = np.empty((len(sums), count, len(events)))
    for chunk in log.checkpoints.chunks[stream]:
        for own, each in zip(columns, sums, strict=True):
            own[:, chunk.part] = each.at(chunk)
    return Design(
        log.bins[events], columns.reshape(len(sums) * count, len(events)), log.share * costs
    )


class Solution(NamedTuple):
    """The best weights, ℓ there, and the intensity at each event."""

    weights: np.ndarray
    value: float
    intensities: np.ndarray
    converged: bool


def maximize_weights(
    design: Design, start: np.ndarray, is_free: np.ndarray, *, rough: bool = False
) -> Solution:
    """The maximum over the free weights. Its value is `-inf` if the held ones rule an event out.

    A `rough` search expects a poor start, and stops once the quadratic model is good.
    """
    costs, count = design.costs, len(design.bins)
    weights = np.where(is_free & ((costs <= 0) | (count == 0)), 0, start)
    if count == 0:
        return Solution(weights, -float(weights @ costs), np.zeros(0), True)
    is_free = is_free & (costs > 0)
    intensities = None if rough else design.intensities(weights)
    if intensities is None or intensities.min() <= 1e-6 * intensities.mean():
        weights, intensities = _restarted(design, weights, is_free)
        if not _is_possible(intensities):
            return Solution(weights, -np.inf, intensities, False)
    tolerance, converged, model = 0.01 * count if rough else TOLERANCE, False, None
    for _ in range(_STEPS):
        step = _newton_step(design, weights, intensities, is_free, model)
        weights, intensities, gain, is_trusted, model = step
        if converged := gain < tolerance and (is_trusted or gain < TOLERANCE**2):
            break
        if not is_trusted:
            weights, intensities = _em_step(design, weights, intensities, is_free)
    weights[is_free & (weights * costs < 1e-9)] = 0  # What rounding leaves of a zero.
    value = float(np.sum(np.log(intensities)) - weights @ costs)
    return Solution(weights, value, intensities, converged)


def _is_possible(intensities: np.ndarray) -> bool:
    return intensities.min() > 1e-150 * intensities.max()


def _restarted(
    design: Design, start: np.ndarray, is_free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weights and intensities after two EM steps, before which each free weight explains a little.

    Those that then explain less go to zero, which keeps them out of the Hessian.
    """
    least, costs = np.zeros(len(start)), design.costs
    least[is_free] = min(0.3, 0.1 * len(design.bins) / len(costs)) / costs[is_free]
    weights = np.maximum(start, least)
    if not _is_possible(intensities := design.intensities(weights)):
        return weights, intensities
    for _ in range(2):
        weights, intensities = _em_step(design, weights, intensities, is_free)
    if (is_small := weights < least).any():
        fewer = np.where(is_small, 0, weights)
        if ((lower := design.intensities(fewer)) > 0.2 * intensities).all():
            return fewer, lower
    return weights, intensities


def _em_step(
    design: Design, weights: np.ndarray, intensities: np.ndarray, is_free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    explained = weights * design.totals(1 / intensities)
    weights = np.divide(explained, design.costs, out=weights.copy(), where=is_free)
    return weights, design.intensities(weights)


class _Curvature(NamedTuple):
    """The information of the weights that are `moving`, and the 1 / λ at which it was found."""

    moving: np.ndarray
    information: np.ndarray
    inverses: np.ndarray

    def serves(self, moving: np.ndarray, intensities: np.ndarray) -> bool:
        """Whether it covers these weights, and is near enough to that at these intensities."""
        if (moving & ~self.moving).any():
            return False
        return np.abs(intensities * self.inverses - 1).max() < _MOST_DRIFT


def _newton_step(
    design: Design,
    weights: np.ndarray,
    intensities: np.ndarray,
    is_free: np.ndarray,
    model: _Curvature | None,
) -> tuple[np.ndarray, np.ndarray, float, bool, _Curvature | None]:
    """The next weights and intensities, the gain promised, if the step was whole, and its model."""
    inverses = 1 / intensities
    gradient = design.totals(inverses) - design.costs
    if not (moving := is_free & ((weights > 0) | (gradient > 0))).any():
        return weights, intensities, 0.0, True, model
    if model is None or not model.serves(moving, intensities):
        model = _Curvature(moving, design.information(inverses, moving), inverses)
    moving, information, step = model.moving, model.information, np.zeros(len(weights))
    own = nonnegative_newton_point(weights[moving], gradient[moving], information)
    step[moving] = own = own - weights[moving]
    slope = float(gradient @ step)
    gain = slope - float(own @ information @ own) / 2
    changes = design.intensities(step) * inverses
    least, length = changes.min(), 1.0
    # While no intensity falls by a quarter, the cubic term cannot undo the gain.
    if least < -0.25:
        length = min(1.0, -0.9 / least)
        cost = design.costs @ step
        while length > 1e-6 and np.log1p(length * changes).sum() < length * (cost + 0.1 * slope):
            length /= 2
    return weights + length * step, intensities * (1 + length * changes), gain, length == 1, model
