"""A sum of exponentials on a fixed grid of decays, fitted in NumPy so that nothing is compiled.

The intensity is w · x(t), with x₀ = 1 and xₖ(t) = Σ βₖ exp(−βₖ (t − tᵢ)) over the earlier arrivals.
So ℓ(w) = Σ log w · x(tᵢ) − w · ∫x is concave, and Newton's method with non-negative least squares
finds its maximum (Wang, "On fast computation of the non-parametric maximum likelihood estimate of
a mixing distribution", 2007). The fast decays are bursts, and the slow ones a level that moves.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from hawkes_jax.data.events import Floats

MOST_BRANCHING = 0.995
# The grid runs from so many times the arrival rate down to so many for the whole window.
_FASTEST, _SLOWEST, _FACTOR = 30.0, 4.0, 4.0
# The likelihood of a longer log is summed over evenly spaced arrivals.
_MOST_TERMS = 100_000


class Kernel(NamedTuple):
    """A Hawkes process in operational time, and its state at the end of the window.

    Attributes:
        baseline: The rate of immigrants.
        decays: βₖ.
        masses: The branching ratio of each decay.
        excitation: What each decay adds to the intensity at the end.
    """

    baseline: float
    decays: Floats
    masses: Floats
    excitation: Floats

    def scaled(self, factor: float) -> "Kernel":
        """With `factor` times the immigrants and the inherited excitation, and so the arrivals."""
        return self._replace(baseline=factor * self.baseline, excitation=factor * self.excitation)


def fit_kernel(times: Floats, length: float) -> Kernel:
    """The maximum-likelihood kernel of arrivals in a window from 0 to `length`."""
    count = len(times)
    rate = count / length
    size = math.ceil(math.log(_FASTEST * count / _SLOWEST, _FACTOR)) + 1
    decays = np.geomspace(_SLOWEST / count, _FASTEST, size)
    stride = math.ceil(count / _MOST_TERMS)
    columns = [_response(times * rate, decay, stride) for decay in decays]
    responses, costs, last = map(np.array, zip(*columns, strict=True))
    responses = np.vstack([np.ones(responses.shape[1]), responses])
    weights = _maximize(responses, np.r_[count, costs] * responses.shape[1] / count)
    masses = weights[1:]
    return Kernel(rate * weights[0], rate * decays, masses, rate * masses * last)


def _response(times: Floats, decay: float, stride: int) -> tuple[Floats, float, float]:
    """x before every `stride`-th arrival, its integral, and x at the end. Time is in mean gaps.

    The process did not begin with the log, so x starts at the rate of the first 1 / β of it.
    """
    count, span = len(times), max(1 / decay, 10.0)
    initial = max(np.searchsorted(times, span), 1) / span
    sums = np.logaddexp.accumulate(np.r_[math.log(initial / decay), decay * times])
    before = decay * np.exp(sums[:-1:stride] - decay * times[::stride])
    last = decay * math.exp(sums[-1] - decay * count)
    return before, count + (initial - last) / decay, last


def _maximize(responses: Floats, costs: Floats) -> Floats:
    """The weights, none negative, whose masses add up to `MOST_BRANCHING` at most."""
    size = len(costs)
    weights = np.r_[0.5, np.full(size - 1, 0.5 / (size - 1))]

    def log_likelihood(weights: Floats) -> float:
        return np.log(weights @ responses).sum() - weights @ costs

    value = log_likelihood(weights)
    for _ in range(50):
        scores = responses / (weights @ responses)
        curvature = scores @ scores.T
        factor = cholesky(curvature + np.diag(1e-9 * np.diag(curvature) + 1e-9))
        target = factor @ weights + solve_triangular(factor, scores.sum(axis=1) - costs, trans=1)
        # A heavy last row holds the masses and a slack variable to their sum.
        heavy = 1e3 * np.abs(factor).max()
        matrix = np.vstack([np.pad(factor, ((0, 0), (0, 1))), heavy * np.r_[0, np.ones(size)]])
        best = nnls(matrix, np.r_[target, heavy * MOST_BRANCHING], maxiter=100 * size)[0][:-1]
        best[0] = max(best[0], 1e-6)
        gain = 0.0
        for share in 0.5 ** np.arange(12):
            if (gain := log_likelihood(trial := weights + share * (best - weights)) - value) > 0:
                weights, value = trial, value + gain
                break
        if gain < 1e-4:
            break
    return weights
