"""Maximum likelihood for any model, from given starts."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import minimize

from hawkes_jax.inference.coordinates import Fixed, coordinates
from hawkes_jax.inference.standard_errors import delta_method_errors, finite_difference_jacobian

# The log-likelihood of one observation has no slope above this at a maximum.
_FLAT = 1e-6


class Peak(NamedTuple):
    """Where a climb ended, and the mean log-likelihood of an observation there."""

    vector: np.ndarray
    height: float
    converged: bool


class Polished(NamedTuple):
    """A fitted model on the host, and its number of free parameters."""

    model: Any
    log_likelihood: float
    converged: bool
    errors: dict[str, Any]
    size: int


def minimize_lbfgs(
    loss: Callable[[np.ndarray], tuple],
    start: np.ndarray,
    *,
    reach: float = 40,
    rough: bool = False,
) -> Peak:
    """Minimise a loss and gradient within `reach` of the start. `rough` stops early."""

    def finite(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(vector)
        return (value, gradient) if np.isfinite(value + np.sum(gradient)) else (1e10, 0 * vector)

    if len(start) == 0:
        return Peak(start, -float(loss(start)[0]), True)
    options = {"maxiter": 1000, "maxcor": 30, "ftol": 1e-15, "gtol": _FLAT / 1000}
    options |= {"maxiter": 100, "ftol": 1e-9, "gtol": 1e-5} if rough else {}
    bounds = np.c_[start - reach, start + reach]
    found = minimize(finite, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    flat = np.max(np.abs(found.jac)) <= _FLAT and found.fun < 1e10
    return Peak(found.x, -float(found.fun), bool(flat))


def local_mle(
    starts: Sequence[Any], log_likelihood: Callable[[Any], Any], fixed: Fixed, count: int
) -> Polished:
    """The best of the maxima near some results of `with_fixed`. `count` is the size of the data."""
    vectors, rebuilds = zip(*(coordinates(m, fixed, margin=1e-2) for m in starts), strict=True)
    compiled = jax.jit(jax.value_and_grad(lambda x: -log_likelihood(rebuilds[0](x)) / count))
    rebuild = jax.jit(rebuilds[0])

    def loss(vector: np.ndarray) -> tuple:
        return jax.device_get(compiled(vector))

    best = max(
        (minimize_lbfgs(loss, np.asarray(vector)) for vector in vectors), key=lambda p: p.height
    )
    if not best.height > -1e10:
        raise ValueError(
            "The data are impossible under the starting model: its likelihood is zero. Pass a "
            "guess, and fixed values, that could have produced them."
        )
    information = count * finite_difference_jacobian(lambda vector: loss(vector)[1], best.vector)
    errors = delta_method_errors(rebuild, best.vector, information)
    model = jax.device_get(rebuild(best.vector))
    return Polished(model, count * best.height, best.converged, errors, len(best.vector))
