"""Whether a point minimises a loss, judged without reference to the loss's level or scale.

A small gradient shows nothing by itself: a constant added to a log-likelihood changes what looks
small, and in the logarithm of a parameter every loss is flat near zero. The test here is of second
order. The Newton step must be short, but for coordinates whose part of its gain, the
Newton decrement g² / 2λ (Boyd and Vandenberghe, "Convex Optimization", section 9.5), is
negligible. Long steps along the coordinates of little curvature then look for the end of a
plateau.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np


class Point(NamedTuple):
    """Coordinates, with the loss and its gradient there."""

    vector: np.ndarray
    loss: float
    gradient: np.ndarray

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.loss) and bool(np.isfinite(self.gradient).all())

    @property
    def rounding(self) -> float:
        """The rounding error of the loss, generously."""
        return 8 * float(np.finfo(self.vector.dtype).eps) * abs(self.loss)


Evaluate = Callable[[np.ndarray], Point]


class Verdict(NamedTuple):
    """Whether a point is a minimum. If not, `target` is where to look for a lower one."""

    is_minimum: bool
    target: np.ndarray


class _Tolerances(NamedTuple):
    """A Newton step that is short, a gain that is negligible beside the curvature, and the least
    eigenvalue of a Hessian with unit diagonal that differences of gradients can resolve."""

    step: float
    gain: float
    eigenvalue: float


_TOLERANCES = {4: _Tolerances(5e-4, 1e-7, 1e-3), 8: _Tolerances(1e-5, 1e-9, 1e-8)}
_LONG_STEPS = (1, 2, *range(3, 48, 3))


def loss_change(start: Point, end: Point) -> float:
    """The change of the loss. Where rounding hides it, the trapezoid rule on the gradients gives
    it, as in the approximate Wolfe conditions of Hager and Zhang (2005)."""
    if not end.is_finite:
        return math.inf
    if abs(end.loss - start.loss) > start.rounding:
        return end.loss - start.loss
    step = end.vector.astype(float) - start.vector
    estimate = float(step @ (start.gradient.astype(float) + end.gradient)) / 2
    is_resolved = np.any(np.abs(step) > 4 * np.spacing(np.maximum(np.abs(start.vector), 1)))
    # A long step over a flat stretch has large gradients at one end and changes nothing.
    return estimate if is_resolved and abs(estimate) <= 2 * start.rounding else 0.0


def _hessian(evaluate: Evaluate, point: Point, width: float) -> np.ndarray:
    """By central differences of the gradient; one-sided where the loss ends on the other side."""
    columns = []
    for k, step in enumerate(np.diag(np.maximum(width, 64 * np.spacing(np.abs(point.vector))))):
        sides = (evaluate(point.vector + sign * step) for sign in (1, -1))
        up, down = (side if side.is_finite else point for side in sides)
        span = float(up.vector[k]) - float(down.vector[k])
        columns.append((up.gradient.astype(float) - down.gradient) / (span or math.inf))
    return (np.array(columns) + np.transpose(columns)) / 2


def _along_plateau(evaluate: Evaluate, point: Point, k: int, rise: float) -> Iterator[Point]:
    """Points ever further along coordinate `k`, each way until the loss is up by `rise`."""
    for direction in np.outer([1, -1], np.arange(len(point.vector)) == k):
        for length in _LONG_STEPS:
            tried = evaluate(point.vector + length * direction)
            if not tried.is_finite or tried.loss > point.loss + rise:
                break
            yield tried


def check_minimum(evaluate: Evaluate, point: Point) -> Verdict:
    """Whether a point is a local minimum. It takes about two gradients for each coordinate."""
    if len(point.vector) == 0:
        return Verdict(True, point.vector)
    tolerances = _TOLERANCES[point.vector.dtype.itemsize]
    # At a kink the Newton step is as long as the differences are wide, so those must be short.
    hessian = _hessian(evaluate, point, 0.8 * tolerances.step)
    curvatures = np.abs(np.diagonal(hessian))
    negligible = tolerances.gain * min(curvatures.max(), abs(point.loss))

    # A coordinate without curvature gets the one that makes its Newton step 1.
    scales = np.sqrt(np.maximum(np.maximum(curvatures, np.abs(point.gradient)), 1e-300))
    eigenvalues, axes = np.linalg.eigh(np.clip(hessian / scales / scales[:, None], -1, 1))
    inverse = axes / np.maximum(np.abs(eigenvalues), tolerances.eigenvalue) @ axes.T
    newton = -inverse @ (point.gradient / scales)
    # The part of the step that is owed to the coordinates that it moves far.
    far = np.abs(newton / scales) > tolerances.step
    pull = np.linalg.solve(inverse[np.ix_(far, far)], newton[far])
    if newton[far] @ pull / 2 > negligible:
        step = inverse[:, far] @ pull / scales
        return Verdict(False, point.vector + step / max(np.abs(step).max(), 1))

    margin = max(negligible, point.rounding)
    rise = max(1e-2 * curvatures.max(), margin)
    flat = np.flatnonzero(curvatures <= 1e-2 * curvatures.max()).tolist()
    tried = [other for k in flat for other in _along_plateau(evaluate, point, k, rise)]
    # Where one flat coordinate has moved, the slope of another may have turned: a jump of zero is
    # best only at the wrong decay.
    turned = [(p, k) for p in tried for k in flat if p.gradient[k] * point.gradient[k] < 0]
    if turned:
        start, k = max(turned, key=lambda pair: abs(pair[0].gradient[pair[1]]))
        tried += _along_plateau(evaluate, start, k, rise)
    lowest = min([point, *tried], key=lambda each: each.loss)
    return Verdict(lowest.loss >= point.loss - 2 * margin, lowest.vector)
