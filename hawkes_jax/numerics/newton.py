"""Newton's method within bounds, for a likelihood whose every evaluation is a pass over the data.

Each step maximises the quadratic model in a box (Nocedal and Wright, "Numerical Optimization",
chapter 18). Where the function is not concave, the curvature is drawn towards the outer product of
the scores (Berndt, Hall, Hall and Hausman, "Estimation and inference in nonlinear structural
models", 1974). SciPy's methods with a Hessian have no bounds, or never come to rest on one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, solve_triangular
from scipy.optimize import lsq_linear

_STEPS, _RIDGE = 200, 1e-11


class Expansion(NamedTuple):
    """A log-likelihood at a point. `information` is minus its Hessian, and `outer` is Σ s sᵀ."""

    value: float
    gradient: np.ndarray
    information: np.ndarray
    outer: np.ndarray


class Box(NamedTuple):
    """Bounds on the coordinates, which are equal for a held one, and the longest step in each."""

    low: np.ndarray
    high: np.ndarray
    radius: np.ndarray


class Maximum(NamedTuple):
    """Where a maximisation ended, and whether no step gains more."""

    point: np.ndarray
    value: float
    information: np.ndarray
    converged: bool


def maximize_newton(
    expand: Callable[[np.ndarray], Expansion], start: np.ndarray, box: Box
) -> Maximum:
    """The local maximum above `start`. Its value is `-inf` if the start is impossible."""
    point, reach = np.clip(start, box.low, box.high), 1.0
    here = expand(point)
    if not _is_finite(here):
        return Maximum(point, -np.inf, here.information, False)
    for _ in range(_STEPS):
        low = np.maximum(box.low - point, -reach * box.radius)
        high = np.minimum(box.high - point, reach * box.radius)
        step, gain = _best_step(here, low, high)
        sizes = np.where(np.isinf(box.radius), np.abs(point), reach * box.radius)
        if gain < 1e-5 and np.all(np.abs(step) <= 2e-3 * sizes):
            # So short a step needs no pass: the model gives its value.
            return Maximum(_moved(point, step, box), here.value + gain, here.information, True)
        if gain < 1e-8:
            return Maximum(point, here.value, here.information, True)
        for length in 4.0 ** -np.arange(12):
            there = expand(tried := _moved(point, length * step, box))
            rises = _is_finite(there) and there.value > here.value + 1e-2 * length * gain
            if rises and not _is_near_pole(here, there, box):
                break
        else:
            return Maximum(point, here.value, here.information, gain < 1e-4)
        point, here, reach = tried, there, float(np.clip(2 * length * reach, 1 / 64, 1))
    return Maximum(point, here.value, here.information, False)


def _is_finite(expansion: Expansion) -> bool:
    return all(np.isfinite(each).all() for each in expansion)


def _is_near_pole(here: Expansion, there: Expansion, box: Box) -> bool:
    """Whether a step took a weight so far down a logarithm that Newton's would only double it."""
    is_steeper = np.diag(there.outer) > 1e8 * np.maximum(np.diag(here.outer), 1)
    return bool(
        np.any(is_steeper & (there.gradient > 0) & np.isinf(box.radius) & (box.low < box.high))
    )


def _moved(point: np.ndarray, step: np.ndarray, box: Box) -> np.ndarray:
    """The point after a step. One that ends on a bound does so exactly."""
    inside = np.where(step >= box.high - point, box.high, point + step)
    return np.where(step <= box.low - point, box.low, inside)


def _best_step(here: Expansion, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, float]:
    """The best step between these limits under a concave quadratic model, and its gain."""
    gradient, step = here.gradient, np.zeros(len(low))
    free = np.where(gradient > 0, high > 0, (low < 0) & (gradient < 0))
    if not free.any():
        return step, 0.0
    scales = np.maximum(np.diag(here.outer)[free], 1e-200) ** -0.5
    block = np.ix_(free, free)
    exact, outer = (x[block] * scales * scales[:, None] for x in (here.information, here.outer))
    for share in (1, 0.9, 0.5, 0):
        curvature = share * exact + (1 - share) * outer + _RIDGE * np.eye(len(scales))
        try:
            factor = cho_factor(curvature)[0]
        except LinAlgError:
            continue
        slope, limits = gradient[free] * scales, (low[free] / scales, high[free] / scales)
        own = _box_quadratic(curvature, factor, slope, *limits)
        inside = np.where(own >= limits[1], high[free], own * scales)
        step[free] = np.where(own <= limits[0], low[free], inside)
        return step, float(slope @ own - own @ curvature @ own / 2)
    raise AssertionError("An outer product with a ridge is positive definite.")


def _box_quadratic(
    curvature: np.ndarray, factor: np.ndarray, slope: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The maximum of slope · x − x · curvature · x / 2 in a box. `factor` is Cholesky's.

    The primal-dual active set method moves many bounds at once, but it can cycle.
    """
    x, at_low = cho_solve((factor, False), slope), np.zeros(len(slope), bool)
    at_high = at_low
    for _ in range(12):
        pull = slope - curvature @ x
        sides = (x < low) | (at_low & (pull <= 0)), (x > high) | (at_high & (pull >= 0))
        if np.array_equal(sides, (at_low, at_high)):
            return x
        (at_low, at_high), free = sides, ~(sides[0] | sides[1])
        x = np.where(at_low, low, np.where(at_high, high, 0))
        x[free] = np.linalg.solve(curvature[np.ix_(free, free)], (slope - curvature @ x)[free])
    target = solve_triangular(factor, slope, trans=1)
    return lsq_linear(np.triu(factor), target, (low, high), method="bvls").x
