"""The profile log-likelihood of the decays: the sum of each receiving stream's maximum.

By the envelope theorem its gradient in θ = log β is that of ℓ at the best weights w. With A, B and
C the blocks ww, wθ and θθ of a stream's observed information, over the free weights that are above
zero, the best weights move by dw/dθ = −A⁻¹B, and the profile's information is Σ (C − Bᵀ A⁻¹ B)
(Murphy and van der Vaart, "On profile likelihood", 2000).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from hawkes_jax.inference.streams.merged import MergedLog
from hawkes_jax.inference.streams.receiver import Design, Solution, design_of, maximize_weights
from hawkes_jax.inference.streams.sums import Sums
from hawkes_jax.numerics.newton import Expansion

_RIDGE = 1e-12


class Estimate(NamedTuple):
    """Decays, and weights for them. Each receiving stream has a row.

    Attributes:
        decays: β.
        weights: The baseline's levels, and then decay by decay the jump from each stream.
        is_free: Which of those a fit may move.
        costs: The integral of what each weight multiplies.
        values: Each stream's log-likelihood.
        converged: Whether the weights are the best for these decays.
    """

    decays: np.ndarray
    weights: np.ndarray
    is_free: np.ndarray
    costs: np.ndarray
    values: np.ndarray
    converged: bool = False

    @property
    def level_count(self) -> int:
        return self.weights.shape[1] - len(self.decays) * len(self.weights)

    def by_decay(self, table: np.ndarray) -> np.ndarray:
        """The jumps' part of a table shaped like `weights`, as `[decays, receiving, sending]`."""
        count = len(table)
        return table[:, self.level_count :].reshape(count, -1, count).swapaxes(0, 1)

    @property
    def jumps(self) -> np.ndarray:
        return self.by_decay(self.weights)

    @property
    def branching_matrix(self) -> np.ndarray:
        return np.sum(self.jumps / self.decays[:, None, None], axis=0)


class Derivatives(NamedTuple):
    """One stream's part in the profile's `Expansion`, and dw/dθ as `[weights, decays]`."""

    gradient: np.ndarray
    information: np.ndarray
    outer: np.ndarray
    sensitivities: np.ndarray


class Profile:
    """A log at some decays. With `order=2` it has derivatives. `known` are sums to use again."""

    def __init__(
        self, log: MergedLog, decays: np.ndarray, order: int = 0, known: Sequence[Sums] = ()
    ) -> None:
        self.log, self.decays = log, decays
        at_hand = {each.decay: each for each in known}
        self.sums = [at_hand.get(decay) or Sums(log, decay, order) for decay in decays]
        self.integrals = np.stack([each.integrals(order) for each in self.sums], axis=1)
        self.costs = np.append(log.exposures, self.integrals[0])

    def design(self, stream: int) -> Design:
        return design_of(self.log, self.sums, self.costs, stream)

    def solutions(self, start: Estimate, rough: bool = False) -> Iterator[tuple[Design, Solution]]:
        """Each stream's maximum. A free weight starts by explaining as many events as it did."""
        ratios = np.divide(start.costs, self.costs, out=0 * self.costs, where=self.costs > 0)
        for stream, (weights, is_free) in enumerate(zip(start.weights, start.is_free, strict=True)):
            design, own = self.design(stream), np.where(is_free, weights * ratios, weights)
            yield design, maximize_weights(design, own, is_free, rough=rough)

    def estimate(self, start: Estimate, solutions: Sequence[Solution]) -> Estimate:
        weights, values, _, converged = zip(*solutions, strict=True)
        return Estimate(
            self.decays,
            np.array(weights),
            start.is_free,
            self.costs,
            np.array(values),
            all(converged),
        )

    def maximum(self, start: Estimate, *, rough: bool = False) -> Estimate:
        """The best weights at these decays."""
        return self.estimate(start, [solution for _, solution in self.solutions(start, rough)])

    def expansion(self, start: Estimate) -> tuple[Estimate, Expansion, np.ndarray]:
        """The best weights, the profile's expansion in θ, and each stream's dw/dθ."""
        solutions, parts = [], []
        for stream, (design, solution) in enumerate(self.solutions(start)):
            solutions.append(solution)
            parts.append(self._derivatives(stream, design, solution, start.is_free[stream]))
        best = self.estimate(start, solutions)
        *terms, sensitivities = map(np.array, zip(*parts, strict=True))
        totals = (np.sum(each, axis=0) for each in terms)
        return best, Expansion(float(best.values.sum()), *totals), sensitivities

    def _derivatives(
        self, stream: int, design: Design, solution: Solution, is_free: np.ndarray
    ) -> Derivatives:
        events, levels, count = self.log.members[stream], design.level_count, len(self.decays)
        sensitivities = np.zeros((len(design.costs), count))
        if not np.isfinite(solution.value):
            zeros = np.zeros((count, count))
            return Derivatives(zeros[0], zeros, zeros, sensitivities)
        jumps, inverses = solution.weights[levels:].reshape(count, -1), 1 / solution.intensities
        # ∂ log λ / ∂θ at each event, Σ S₁ / λ − ∫ S₁, and the same of jumps · S₂.
        scores, residuals = np.empty((count, len(events))), -self.integrals[1]
        second = -np.sum(self.integrals[2] * jumps, axis=-1)
        for k, zeroth in enumerate(design.sums.reshape(*jumps.shape, len(events))):
            for chunk in self.log.checkpoints.chunks[stream]:
                own = inverses[chunk.part]
                terms = self.sums[k].contracted(chunk, zeroth[:, chunk.part], jumps[k], own)
                scores[k, chunk.part] = -terms[0] * own
                residuals[k] += terms[1]
                second[k] += terms[2]
        first = np.sum(residuals * jumps, axis=-1)
        outer, outer_mixed = scores @ scores.T, np.array([*map(design.totals, scores * inverses)]).T
        information, mixed = outer - np.diag(second - first), outer_mixed.copy()
        mixed[levels:] += (residuals[:, :, None] * np.eye(count)[:, None]).reshape(-1, count)
        if (moving := is_free & (solution.weights > 0)).any():
            both = np.hstack([mixed[moving], outer_mixed[moving]])
            solved = solve_information(design.information(inverses, moving), both)
            sensitivities[moving] = -solved[:, :count]
            information = information - mixed[moving].T @ solved[:, :count]
            outer = outer - outer_mixed[moving].T @ solved[:, count:]
        # The difference is positive semi-definite but for rounding.
        values, vectors = np.linalg.eigh(outer)
        outer = vectors * np.maximum(values, 0) @ vectors.T
        return Derivatives(-first, information, outer, sensitivities)


def solve_information(information: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A⁻¹ times a matrix. A direction with no information gets a tiny amount."""
    scales = np.maximum(information.diagonal(), 1e-300)[:, None] ** -0.5
    matrix = information * scales * scales.T
    np.fill_diagonal(matrix, 1 + _RIDGE)
    factor = cho_factor(matrix, check_finite=False)
    return scales * cho_solve(factor, scales * right, check_finite=False)
