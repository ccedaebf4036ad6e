"""Minimising any loss over valid models.

The default is L-BFGS (Liu and Nocedal, "On the limited memory BFGS method for large scale
optimization", 1989) with optax's directions and `wolfe_line_search`. When it stalls, the test of
`numerics/stationarity.py` either confirms a minimum or gives a lower point to go on from.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import optax
from jaxtyping import Array

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.reporting import table, with_progress
from hawkes_jax._utils.validation import checked_function, is_traced, show, whole_number
from hawkes_jax.inference.coordinates import Fixed, coordinates, with_fixed
from hawkes_jax.inference.results import Fitted, estimates, format_value
from hawkes_jax.models.parameters import Checked
from hawkes_jax.numerics.minimize import wolfe_line_search
from hawkes_jax.numerics.stationarity import Evaluate, Point, check_minimum, loss_change
from hawkes_jax.parallel.program import shared_jit


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Calibration(Generic[Fitted]):
    """The result of `calibrate`.

    Attributes:
        model: The best model seen.
        loss: Its loss.
        history: The loss at the start and after each step. A step that failed is NaN.
        converged: Whether that model is a local minimum: a Newton step from it is short or gains
            nothing, and so does a long step along any flat parameter.
    """

    model: Fitted
    loss: float
    history: npt.NDArray[np.float64]
    converged: bool

    def __repr__(self) -> str:
        rows = [(name, format_value(value)) for name, value in estimates(self.model).items()]
        rows += [("loss", f"{self.loss:.6g}"), ("steps", str(len(self.history) - 1))]
        return "\n".join(
            ["Calibration", *table([*rows, ("converged", "yes" if self.converged else "NO")])]
        )


def _lower_point(evaluate: Evaluate, start: Point, target: np.ndarray) -> Point:
    """The target if the loss is lower there, which it can be even across a rise, or a search."""
    tried = evaluate(target)
    return tried if loss_change(start, tried) < 0 else wolfe_line_search(evaluate, start, target)


def calibrate(
    model: Checked,
    loss: Callable[[Checked], Any],
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 500,
    fixed: Fixed = None,
) -> Calibration[Checked]:
    """Minimise `loss(model)` over valid models, in the coordinates of `unconstrain`.

    After a step to a loss or gradient that is not finite, it goes back to the best model and takes
    shorter steps. It runs on the host, in your precision.

    Each call traces the loss, so it uses the present values of whatever the loss closes over. It
    compiles only if that trace is new: not for another start, or other values in `fixed`.

    Args:
        model: Where to start.
        loss: A differentiable function from a model to a scalar. It is compiled.
        optimizer: Any optax optimiser. By default L-BFGS, which stops once it gains no more.
        steps: The most steps to take.
        fixed: Attribute paths to hold, or a dict of paths to set and hold.

    Returns:
        The best model seen, its loss, the history of losses and whether it is a local minimum.

    Raises:
        ValueError: If the model is traced, `fixed` names no parameter, or the loss is not a scalar
            with a finite value and gradient at the start.

    Examples:
        >>> def loss(arrivals):
        ...     return (arrivals.mean_intensity - 4) ** 2
        >>> best = hj.calibrate(hj.Hawkes(1.0, 0.5, 2.0), loss, fixed=["baseline", "decay"])
        >>> round(float(best.model.jump), 4)
        1.5
    """
    if is_traced(model):
        raise ValueError("calibrate runs on the host. Under a transformation use unconstrain.")
    steps, given = whole_number("steps", steps, least=0), with_fixed(model, fixed)
    checked_function("loss", loss)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError(f"optimizer is {show(optimizer)}. Pass one such as optax.adam(0.05).")
    start, rebuild = coordinates(given, fixed, margin=1e-3)
    method: Any = optax.with_extra_args_support(optimizer or optax.lbfgs(linesearch=None))

    def objective(vector: Array) -> Array:
        value = jnp.asarray(loss(rebuild(vector)))
        if value.shape:
            raise ValueError(f"loss returns shape {value.shape}. Make it return a scalar.")
        return value.astype(vector.dtype)

    differentiated = shared_jit(jax.value_and_grad(objective))

    def evaluate(vector: Any) -> Point:
        vector = np.asarray(vector, start.dtype)
        value, gradient = jax.device_get(differentiated(vector))
        return Point(vector, float(value), gradient)

    @shared_jit
    @portable
    def advance(vector: Array, value: Array, gradient: Array, state: Any, damping: Array) -> tuple:
        extra = {"value": value, "grad": gradient, "value_fn": objective}
        update, state = method.update(gradient, state, vector, **extra)
        return vector + damping * update, state

    def initial_state(vector: np.ndarray) -> Any:
        # Weakly typed scalars in a new state would make `advance` compile twice.
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), method.init(vector))

    best = point = evaluate(start)
    if not best.is_finite:
        raise ValueError(
            f"At the starting model the loss is {best.loss:g} and its largest slope is "
            f"{np.max(np.abs(best.gradient), initial=0):g}. Start from a model at which both are "
            "finite."
        )
    # L-BFGS's first step is as long as a small gradient, so it gets one of size 1.
    gradient_scale = 1.0 if optimizer else float(np.max(np.abs(best.gradient), initial=0)) or 1.0
    history, state, damping, stalled, verdict = (
        [best.loss],
        initial_state(best.vector),
        1.0,
        0,
        None,
    )
    for _ in with_progress(range(steps), steps, "Calibrating"):
        if not point.gradient.any() or (optimizer is None and stalled >= 2):
            verdict = check_minimum(evaluate, best)
            if verdict.is_minimum or optimizer is not None:
                break
            point = _lower_point(evaluate, best, verdict.target)
            if not loss_change(best, point) < 0:
                break
            state, verdict = initial_state(point.vector), None
        else:
            loss_now = np.asarray(point.loss, start.dtype)
            target, state = advance(
                point.vector, loss_now, point.gradient / gradient_scale, state, damping
            )
            target = np.asarray(target)
            point = evaluate(target) if optimizer else wolfe_line_search(evaluate, point, target)
        history.append(point.loss if point.is_finite else math.nan)
        improved = loss_change(best, point) < 0
        best, stalled = (point, 0) if improved else (best, stalled + 1)
        damping = (
            min(1.05 * damping, 1.0) if improved else damping if point.is_finite else damping / 2
        )
        if not point.is_finite or (optimizer is None and not improved):
            point, state = best, initial_state(best.vector)

    converged = bool((verdict or check_minimum(evaluate, best)).is_minimum)
    result, value = rebuild(jnp.asarray(best.vector)), best.loss
    # A start on a bound was moved inside, so the model as given may be better still.
    moved = jax.tree.map(lambda a, b: not np.allclose(a, b, 1e-5, 0), given, rebuild(start))
    if any(jax.tree.leaves(moved)) and (as_given := float(loss(given))) <= value:
        result, value = given, as_given
    return Calibration(model=result, loss=value, history=np.array(history), converged=converged)
