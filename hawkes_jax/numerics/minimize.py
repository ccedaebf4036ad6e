"""Smooth minimisation on the host.

Every local likelihood fit uses SciPy's L-BFGS-B (Byrd, Lu, Nocedal and Zhu, "A limited memory
algorithm for bound constrained optimization", 1995). `calibrate` also runs in float32, where
rounding hides the last changes of a loss from SciPy's line search, so it has one of its own.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from hawkes_jax.numerics.stationarity import Evaluate, Point, loss_change

# From a vector to a loss and its gradient.
Loss = Callable[[np.ndarray], tuple]
# What stands for a loss that is not finite.
INFEASIBLE = 1e10
# The log-likelihood of one observation has no slope above this at a maximum.
_GRADIENT_TOLERANCE = 1e-6


class Minimum(NamedTuple):
    """Where a minimisation ended, and whether the gradient vanishes there."""

    vector: np.ndarray
    loss: float
    converged: bool


def minimize_lbfgsb(
    loss: Loss, start: np.ndarray, *, radius: float = 40, rough: bool = False
) -> Minimum:
    """Minimise a loss of about unit size within `radius` of the start. `rough` stops early."""

    def finite(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(vector)
        is_finite = np.isfinite(value + np.sum(gradient))
        return (value, gradient) if is_finite else (INFEASIBLE, 0 * vector)

    if len(start) == 0:
        return Minimum(start, float(loss(start)[0]), True)
    options = {"maxiter": 1000, "maxcor": 30, "ftol": 1e-15, "gtol": _GRADIENT_TOLERANCE / 1000}
    options |= {"maxiter": 100, "ftol": 1e-9, "gtol": 1e-5} if rough else {}
    bounds = np.c_[start - radius, start + radius]
    result = minimize(finite, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    converged = np.max(np.abs(result.jac)) <= _GRADIENT_TOLERANCE and result.fun < INFEASIBLE
    return Minimum(result.x, float(result.fun), bool(converged))


def finite_difference_jacobian(
    function: Callable[[np.ndarray], Any], vector: np.ndarray
) -> np.ndarray:
    """The Jacobian by central differences, which compiles nothing new."""
    steps = 1e-5 * np.eye(len(vector))
    columns = [np.asarray(function(vector + h)) - np.asarray(function(vector - h)) for h in steps]
    return np.stack(columns, axis=-1) / 2e-5 if columns else np.zeros((len(function(vector)), 0))


def wolfe_line_search(evaluate: Evaluate, start: Point, target: np.ndarray) -> Point:
    """A point towards `target` that meets Wolfe's conditions, by bisection.

    The conditions are those of Nocedal and Wright, "Numerical Optimization", section 3.1. optax's
    own line search would compile the loss a second time.
    """
    direction, reached = target - start.vector, start
    slope, low, high = float(start.gradient @ direction), 0.0, math.inf
    # A long step in a logarithm overshoots onto the plateau near zero. No logarithm is above 50.
    radius = 2 + 4 * np.maximum(np.abs(start.vector) - 50, 0)
    furthest = 1 / max(float(np.max(np.abs(direction) / radius)), 1e-30)
    length = min(1.0, furthest)
    for _ in range(30 if slope < 0 else 0):
        tried = evaluate(start.vector + length * direction)
        if np.array_equal(tried.vector, reached.vector):
            break
        if loss_change(start, tried) <= 1e-4 * length * slope:
            reached, low = tried, length
            if tried.gradient @ direction >= 0.9 * slope or length == furthest:
                break
        else:
            high = length
        length = min(4 * length, furthest) if high == math.inf else (low + high) / 2
    return reached
