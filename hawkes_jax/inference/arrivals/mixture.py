"""The best mixture of exponentials of every time scale, and the starts that it gives to a fit.

At fixed decays the intensity is w · x, linear in the weights w of the baseline and of each kernel
β exp(−βt), so ℓ(w) = Σ log w · xᵢ − w · c is concave. On a grid of decays its maximum is found by
Newton's method with non-negative least squares (Wang, "On fast computation of the non-parametric
maximum likelihood estimate of a mixing distribution", 2007). It has few atoms, and it bounds the
likelihood of every sum of exponentials and every power law.

Near it ℓ(w) ≈ constant − |R w − y|² / 2. The columns of R are smooth in log β, so a spline gives
them for any decay, and kernels can then be compared by the thousand with no pass over the log.
"""

import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from hawkes_jax._utils.runtime import in_threads
from hawkes_jax.inference.arrivals.decay_search import log_decay_grid
from hawkes_jax.inference.arrivals.kernel_likelihood import unit_responses
from hawkes_jax.inference.arrivals.packing import EVENT, PackedEvents, ScaledEvents

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

_DECAYS_PER_CALL, _SLOTS_IN_CACHE, _SUBDIVISIONS, _MOST_ATOMS = 12, 1024, 6, 10


class Start(NamedTuple):
    """Levels and a kernel's coordinates, and about how far their ℓ lies below the bound."""

    shortfall: float
    levels: np.ndarray
    point: np.ndarray


class Mixture(NamedTuple):
    """The best mixture, and the quadratic model of ℓ around it. Time is in mean gaps.

    Attributes:
        bound: Its log-likelihood.
        levels: The shape of the baseline, whose weight is about 1.
        log_decays: Those of its atoms, ascending.
        masses: Their branching ratios.
        baseline: The column of R for the baseline.
        columns: The column for a kernel, as a function of log β.
        target: y.
        misfit: The least |R w − y|² / 2.
    """

    bound: float
    levels: np.ndarray
    log_decays: np.ndarray
    masses: np.ndarray
    baseline: np.ndarray
    columns: "BSpline"
    target: np.ndarray
    misfit: float

    def start(self, misfit: Any, weight: Any, point: np.ndarray) -> Start:
        """A `Start` with this weight of the baseline, which must not rule out the first event."""
        return Start(misfit - self.misfit, max(weight, 0.1) * self.levels, point)


def log_decay_range(events: ScaledEvents) -> np.ndarray:
    """The grid of log β, a factor of two apart, as far as float32 holds the responses."""
    grid = log_decay_grid(events, factor=2)
    return grid[grid < 60]


def best_mixture(events: ScaledEvents, packed: PackedEvents) -> Mixture:
    """The `Mixture` of a log, with nothing held."""
    from scipy.interpolate import make_interp_spline

    grid = log_decay_range(events)
    responses, costs = _responses(packed, grid)
    levels, weights, value, factor, target = _maximize(events, packed, responses, costs)
    columns = make_interp_spline(grid, factor[:, 1:].T, k=min(5, len(grid) - 1))
    fine = np.linspace(grid[0], grid[-1], _SUBDIVISIONS * (len(grid) - 1) + 1)
    masses, distance = _nnls(np.column_stack([factor[:, 0], columns(fine).T]), target)
    bound = value + (np.sum((factor @ weights - target) ** 2) - distance**2) / 2
    # Neighbours on the fine grid stand for one atom between them.
    used = np.flatnonzero(masses[1:])
    atoms = np.cumsum(np.diff(used, prepend=-2) > 1) - 1
    masses, moments = (np.bincount(atoms, masses[1:][used] * x) for x in (1, fine[used]))
    return Mixture(
        bound, levels, moments / masses, masses, factor[:, 0], columns, target, distance**2 / 2
    )


def _nnls(matrix: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float]:
    norms = np.linalg.norm(matrix, axis=0)
    weights, distance = nnls(matrix / norms, target, maxiter=100 * len(norms))
    return weights / norms, distance


def _responses(packed: PackedEvents, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x at each slot, and c. Their first entries are left for the baseline."""
    responses = np.empty((1 + len(grid), packed.gaps.size), np.float32)
    costs = np.ones(len(responses))

    def fill(first: int) -> None:
        own = grid[first : first + _DECAYS_PER_CALL]
        rows, decays = slice(1 + first, 1 + first + len(own)), np.resize(own, _DECAYS_PER_CALL)
        results = unit_responses(packed, np.exp(decays))
        responses[rows], costs[rows] = (np.asarray(x)[: len(own)] for x in results)

    list(in_threads(fill, range(0, len(grid), _DECAYS_PER_CALL)))
    return responses, np.maximum(costs, 1e-30)


def _maximize(
    events: ScaledEvents, packed: PackedEvents, responses: np.ndarray, costs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray, np.ndarray]:
    """The levels and weights near the maximum, ℓ there, and R and y.

    Steps of the EM algorithm come before each of Newton's. They restore at once a weight that is
    far too small, which Newton's method would only double, and they move the baseline's shape.
    """
    is_event = np.asarray(packed.kinds).ravel() == EVENT
    bins = None if packed.bins is None else np.asarray(packed.bins).ravel()
    levels, exposures = events.poisson_levels / 2, np.maximum(events.exposures, 1e-300)
    weights = np.append(1.0, np.full(len(costs) - 1, 0.5 / (len(costs) - 1)))

    def set_baseline() -> None:
        np.multiply(is_event, levels[0 if bins is None else bins], out=responses[0])
        costs[0] = levels @ events.exposures

    def intensities(weights: np.ndarray) -> np.ndarray:
        return np.maximum(weights.astype(np.float32) @ responses + ~is_event, 1e-30)

    def log_likelihood(weights: np.ndarray, intensity: np.ndarray) -> float:
        return float(np.sum(np.log(intensity), dtype=float) - weights @ costs)

    set_baseline()
    turn = 0
    while True:
        for _ in range(6 if turn == 0 else 1 if bins is None else 3):
            inverse = is_event / intensities(weights)
            weights, level = weights * (responses @ inverse) / costs, weights[0]
            sums = np.sum(inverse) if bins is None else np.bincount(bins, inverse, len(levels))
            levels, weights[0] = np.maximum(levels * level * sums / exposures, 1e-9 * levels), 1
            weights = np.maximum(weights, 1e-12 / events.event_count)
            set_baseline()
        now = intensities(weights)
        value = log_likelihood(weights, now)
        factor, target = _quadratic_model(responses, costs, weights, now)
        best, distance = _nnls(factor, target)
        if np.sum((factor @ weights - target) ** 2) - distance**2 < 0.5 or turn == 30:
            return levels, weights, value, factor, target
        move, change = best - weights, intensities(best) - now
        values = {
            x: log_likelihood(weights + x * move, now + x * change) for x in (0.98, 0.8, 0.4, 0.1)
        }
        weights, turn = weights + max(values, key=values.__getitem__) * move, turn + 1


def _quadratic_model(
    responses: np.ndarray, costs: np.ndarray, weights: np.ndarray, intensities: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """R and y at these weights. As w · xᵢ = λᵢ, the gradient is H w − c, with H = Σ x xᵀ / λ²."""
    curvature, inverse = np.zeros((len(costs),) * 2), 1 / intensities.astype(float)
    for first in range(0, len(inverse), _SLOTS_IN_CACHE):
        slots = slice(first, first + _SLOTS_IN_CACHE)
        scores = responses[:, slots] * inverse[slots]
        curvature += scores @ scores.T
    gradient = curvature @ weights - costs
    ridge = 1e-10 * np.maximum(np.diag(curvature), np.maximum(costs, 1))
    factor = cholesky(curvature + np.diag(ridge))
    return factor, factor @ weights + solve_triangular(factor, gradient, trans=1)


def exponential_starts(mixture: Mixture, components: int) -> tuple[list[Start], list[Start]]:
    """Starts of masses and log decays, best first: the model's peaks, and what they grew from.

    That is each choice of so many atoms, which take over the masses of the others.
    """
    x, masses = mixture.log_decays, mixture.masses
    unit = mixture.baseline / np.linalg.norm(mixture.baseline)
    effects = masses[:, None] * mixture.columns(x)
    strengths = np.linalg.norm(effects - np.outer(effects @ unit, unit), axis=1)
    strongest = np.sort(np.argsort(-strengths)[: max(_MOST_ATOMS, components)])
    chosen = x[np.array(list(itertools.combinations(strongest, components)))]
    nearest = np.argmin(np.abs(chosen[:, :, None] - x), axis=1)
    shares = (nearest[:, None] == np.arange(components)[:, None]) @ masses
    seeds = np.column_stack([np.ones(len(chosen)), shares, chosen])
    peaks, misfits = _levenberg_marquardt(mixture, seeds)
    order, distinct = np.argsort(misfits), []
    for i in order:
        own = np.sort(peaks[i, -components:])
        if all(np.abs(own - np.sort(peaks[j, -components:])).max() > 0.3 for j in distinct):
            distinct.append(i)
    return (
        [mixture.start(misfits[i], peaks[i, 0], peaks[i, 1:]) for i in distinct],
        [mixture.start(misfits[i], 1.0, seeds[i, 1:]) for i in order],
    )


def _levenberg_marquardt(mixture: Mixture, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Levenberg and Marquardt's method on the model, from all the points at once."""
    size, knots = points.shape[1] // 2, mixture.columns.t
    low = np.repeat([0, knots[0]], [size + 1, size])
    high = np.repeat([np.inf, knots[-1]], [size + 1, size])

    def linearised(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, masses = points[:, -size:], points[:, 1:-size, None]
        first = np.broadcast_to(mixture.baseline, (len(x), 1, len(mixture.baseline)))
        jacobian = np.hstack([first, mixture.columns(x), masses * mixture.columns(x, 1)])
        return mixture.target - np.sum(points[:, :-size, None] * jacobian[:, :-size], 1), jacobian

    (residuals, jacobian), damping = linearised(points), np.full(len(points), 1e-3)
    for _ in range(40):
        slope = np.einsum("spg,sg->sp", jacobian, residuals)
        free = np.where(slope > 0, points < high, points > low)
        scales = free / np.maximum(np.linalg.norm(jacobian, axis=2), 1e-100)
        scaled = jacobian * scales[..., None]
        matrix = scaled @ scaled.mT + damping[:, None, None] * np.eye(2 * size + 1)
        step = scales * np.linalg.solve(matrix, (scales * slope)[..., None])[..., 0]
        step[:, -size:] = np.clip(step[:, -size:], -1, 1)
        if np.all(np.sum(step * slope, axis=1) < 1e-3):
            break
        tried = np.clip(points + step, low, high)
        own, own_jacobian = linearised(tried)
        better = np.sum(own**2 - residuals**2, axis=1) < 0
        points = np.where(better[:, None], tried, points)
        residuals[better], jacobian[better] = own[better], own_jacobian[better]
        damping = np.maximum(damping * np.where(better, 0.2, 8), 1e-9)
    return points, np.sum(residuals**2, axis=1) / 2


def scaled_kernel_misfits(
    mixture: Mixture, masses: np.ndarray, log_rates: np.ndarray, log_speeds: np.ndarray
) -> np.ndarray:
    """For a kernel of these exponentials at each speed: the misfit, and the two best weights."""
    slowest, fastest = mixture.columns.t[[0, -1]]
    x = log_speeds[:, None] + log_rates
    # A decay slower than the window acts as the slowest does, in proportion to its jump.
    weights = masses * np.exp(np.minimum(x - slowest + math.log(1.5), 0))
    kernels = np.einsum("sk,skg->sg", weights, mixture.columns(np.clip(x, slowest, fastest)))
    fits = (_nnls(np.column_stack([mixture.baseline, each]), mixture.target) for each in kernels)
    return np.array([[distance**2 / 2, *weights] for weights, distance in fits])
