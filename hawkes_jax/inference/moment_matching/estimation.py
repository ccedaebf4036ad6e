"""Matching a model's steady mean and auto-covariances to those of an evenly spaced series.

This is the generalised method of moments (Hansen, "Large sample properties of generalized method of
moments estimators", 1982): it minimises |W (m(θ) − m̂)|² by SciPy's trust-region least squares. The
weights W are those that are best for a Gaussian series of the same spectrum. Counts are not
Gaussian, so the standard errors are a sandwich, with the covariance of m̂ from blocks of the series.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from scipy.optimize import least_squares

from hawkes_jax._utils.reporting import with_progress
from hawkes_jax.inference.arrivals.notes import POISSON_NOTE
from hawkes_jax.inference.coordinates import Fixed, coordinates, is_held
from hawkes_jax.inference.moment_matching.statistics import Series
from hawkes_jax.inference.results import Fit, estimates, make_fit
from hawkes_jax.inference.standard_errors import (
    could_be_poisson,
    delta_method_errors,
)
from hawkes_jax.numerics.minimize import finite_difference_jacobian


def match_moments(
    series: Series,
    starts: Sequence[Any],
    statistics: Callable[[Any], Any],
    fixed: Fixed,
    prefix: str,
) -> Fit:
    """The model near some `starts` whose `statistics` best match those of the series.

    `prefix` leads the paths of the arrivals' parameters, which come first in the coordinates.
    """
    vectors, rebuilds = zip(*(coordinates(m, fixed, margin=1e-2) for m in starts), strict=True)
    rebuild, used = jax.jit(rebuilds[0]), len(series.statistics)

    def residuals(vector: np.ndarray) -> np.ndarray:
        predicted = np.nan_to_num(np.asarray(statistics(rebuild(vector))), nan=np.inf)
        return series.whitener @ (
            series.reduction @ np.clip(predicted, -1e30, 1e30) - series.statistics
        )

    if len(vectors[0]) == 0:
        raise ValueError("fixed holds every parameter. Leave one free.")
    # The stays' time scale has optima of its own, so it is tried longer and shorter too.
    arrivals = sum(not is_held(prefix + name, fixed) for name in ("baseline", "jump", "decay"))
    if (in_service := np.arange(len(vectors[0])) >= arrivals).any():
        vectors += tuple(
            vectors[len(vectors) // 2] + move * in_service for move in (-1.5, -0.6, 0.6, 1.5)
        )
    options = {"diff_step": 1e-6, "max_nfev": 100, "x_scale": 1.0, "ftol": 1e-10}
    trials = [
        least_squares(
            lambda move, start=start: residuals(start + move - 1),
            np.ones(len(start)),
            bounds=(-19, 21),
            **options,
        )
        for start in with_progress(map(np.asarray, vectors), len(vectors), "Matching moments")
    ]
    winner = int(np.argmin([trial.cost for trial in trials]))
    best, vector = trials[winner], np.asarray(vectors[winner]) + trials[winner].x - 1
    jacobian = finite_difference_jacobian(residuals, vector)
    influence = jacobian.T @ series.whitener
    errors = delta_method_errors(
        rebuild, vector, jacobian.T @ jacobian, influence @ series.covariance @ influence.T
    )
    # A few blocks can scatter too little by chance, so the Gaussian errors are a floor.
    floor = delta_method_errors(rebuild, vector, jacobian.T @ jacobian)
    errors = {path: np.maximum(errors[path], floor[path]) for path in errors}
    model = jax.device_get(rebuild(vector))

    values, notes = estimates(model), []
    converged = bool(best.success and best.cost < 1e20)
    if not converged:
        notes.append("The fit has not converged. A cycle, a trend or a weak signal can cause that.")
    ratio = f"{prefix}branching_ratio"
    chance = could_be_poisson(values[ratio], errors[ratio]) and (converged or values[ratio] < 0.5)
    chance |= series.memory == 1 and np.isnan(errors[ratio])
    if series.period is not None:
        notes.append(
            f"The series has a cycle of about {series.period:.3g} readings, which the model cannot "
            "describe, so do not trust the fit. With event times, fit_arrivals takes a period."
        )
    elif chance and not is_held(f"{prefix}jump", fixed):
        notes.append(POISSON_NOTE)
    unidentified = [
        path for path in values if not np.all(errors[path] <= 0.4 * np.abs(values[path]))
    ]
    if unidentified:
        notes.append(
            f"The data cannot identify {', '.join(unidentified)}: the standard error is over "
            "40 % of the value, or NaN where it does not apply. Take more readings, or hold some "
            "fixed."
        )
    whitened = series.whitener @ series.covariance @ series.whitener.T
    if 2 * best.cost > 5 * max(np.trace(whitened), used):
        notes.append(
            "The model's auto-covariances miss those of the data by more than chance. A cycle, a "
            "trend or the wrong law can do that, and the standard errors are then too small."
        )
    return make_fit(model, errors, notes, converged=converged)
