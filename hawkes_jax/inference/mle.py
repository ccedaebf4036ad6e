"""Maximum likelihood for any model, by L-BFGS-B in its unconstrained coordinates."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax.inference.coordinates import Fixed, coordinates
from hawkes_jax.inference.results import Fit, make_fit
from hawkes_jax.inference.standard_errors import delta_method_errors, missing_errors_note
from hawkes_jax.numerics.minimize import (
    INFEASIBLE,
    Loss,
    finite_difference_jacobian,
    minimize_lbfgsb,
)
from hawkes_jax.parallel.program import shared_jit


def local_mle(
    starts: Sequence[Any], log_likelihood: Callable[[Any], Any], fixed: Fixed, count: int
) -> Fit:
    """The best of the maxima near some results of `with_fixed`, for `count` observations."""
    vectors, rebuilds = zip(*(coordinates(m, fixed, margin=1e-2) for m in starts), strict=True)
    compiled = shared_jit(jax.value_and_grad(lambda x: -log_likelihood(rebuilds[0](x)) / count))
    rebuild = shared_jit(rebuilds[0])

    def loss(vector: np.ndarray) -> tuple:
        return jax.device_get(compiled(vector))

    best = min((minimize_lbfgsb(loss, np.asarray(x)) for x in vectors), key=lambda each: each.loss)
    if not best.loss < INFEASIBLE:
        raise ValueError(
            "The data are impossible under the starting model: its likelihood is zero. Pass a "
            "guess, and fixed values, that could have produced them."
        )
    errors = likelihood_errors(loss, rebuild, best.vector, count)
    return make_fit(
        jax.device_get(rebuild(best.vector)),
        errors,
        missing_errors_note(errors),
        converged=best.converged,
        log_likelihood=-count * best.loss,
        free=len(best.vector),
    )


def likelihood_errors(
    loss: Loss, rebuild: Callable[[np.ndarray], Any], vector: np.ndarray, count: int
) -> dict[str, Any]:
    """The standard errors at a minimum of minus the mean log-likelihood of `count` observations."""
    information = count * finite_difference_jacobian(lambda x: loss(x)[1], vector)
    return delta_method_errors(rebuild, vector, information)
