"""Matching a model's steady mean and auto-covariances to those of an evenly spaced series.

The weights are those that are best for a Gaussian series of the same spectrum. Counts are not
Gaussian, so the standard errors come from the scatter of the statistics over blocks of the series.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from scipy.optimize import least_squares

from hawkes_jax.inference.coordinates import Fixed, coordinates, is_held
from hawkes_jax.inference.fit import Fit, StandardErrors, estimates
from hawkes_jax.inference.scanned import POISSON_NOTE
from hawkes_jax.inference.uncertainty import errors_by_path, slopes
from hawkes_jax.numerics.progress import with_progress

LAGS, SHORTEST = 24, 50


class Series:
    """The statistics of a series: its mean, then its auto-covariances at `lags`.

    Attributes:
        lags: `LAGS` lags in readings, spread geometrically. The last may repeat, with no weight.
        memory: The first lag at which the correlation is below a tenth.
        statistics: The mean and the auto-covariances.
        whitener: Turns their errors into independent ones of about unit size.
        scatter: Their covariance, from blocks of the series.
    """

    def __init__(self, values: np.ndarray) -> None:
        count, centred = len(values), values - values.mean()
        power = np.abs(np.fft.rfft(centred, 2 * count)) ** 2 / count
        covariances = np.fft.irfft(power)[:count]
        self.memory = int(np.argmax(covariances < 0.1 * covariances[0]))
        furthest = np.clip(20 * self.memory, 12, max(count // 20, 4))
        lags = np.unique(np.r_[0, np.geomspace(1, furthest, LAGS - 1).round()]).astype(int)
        self.lags = np.pad(lags, (0, LAGS - len(lags)), mode="edge")

        edges = np.linspace(
            0, count - lags[-1], np.clip(count // (10 * self.memory), 10, 200) + 1
        ).astype(int)
        start = centred[: edges[-1]]
        products = (start * centred[lag : lag + len(start)] for lag in lags)
        blocks = np.array(
            [np.add.reduceat(row, edges[:-1]) for row in (start, *products)]
        ) / np.diff(edges)
        self.statistics = np.r_[values.mean(), covariances[lags] * count / (count - lags)]
        self.scatter = np.cov(blocks) / blocks.shape[1]

        # Bartlett's formula, on the periodogram averaged over bands that widen with the frequency.
        bands = np.unique(
            np.r_[1, np.geomspace(40, max(len(power) - 40, 40), 40) // 40 * 40]
        ).astype(int)
        widths = np.diff(np.r_[bands, len(power)])
        spectrum = np.repeat(np.add.reduceat(power, bands) / widths, widths)
        squares = np.fft.irfft(np.r_[spectrum[0], spectrum] ** 2)
        expected = np.zeros((len(lags) + 1,) * 2)
        expected[0, 0] = spectrum[0] / count
        expected[1:, 1:] = (
            squares[abs(lags[:, None] - lags)] + squares[lags[:, None] + lags]
        ) / count
        expected += 1e-10 * np.diag(np.diagonal(expected)) + 1e-14 * covariances[0] ** 2 * np.eye(
            len(expected)
        )
        self.whitener = np.linalg.inv(np.linalg.cholesky(expected))


def match(
    series: Series,
    starts: Sequence[Any],
    statistics: Callable[[Any], Any],
    fixed: Fixed,
    prefix: str,
) -> Fit:
    """The best match near some starts. `prefix` leads the paths of the arrivals' parameters."""
    vectors, rebuilds = zip(*(coordinates(m, fixed, margin=1e-2) for m in starts), strict=True)
    rebuild, used = jax.jit(rebuilds[0]), len(series.statistics)

    def errors(vector: np.ndarray) -> np.ndarray:
        found = np.nan_to_num(np.asarray(statistics(rebuild(vector)))[:used], nan=np.inf)
        return series.whitener @ (np.clip(found, -1e30, 1e30) - series.statistics)

    if len(vectors[0]) == 0:
        raise ValueError("fixed holds every parameter. Leave one free.")
    options = {"diff_step": 1e-6, "max_nfev": 100, "x_scale": 1.0, "ftol": 1e-10}
    trials = [
        least_squares(
            lambda move, start=start: errors(start + move - 1),
            np.ones(len(start)),
            bounds=(-19, 21),
            **options,
        )
        for start in with_progress(map(np.asarray, vectors), len(vectors), "Matching moments")
    ]
    winner = int(np.argmin([trial.cost for trial in trials]))
    best, vector = trials[winner], np.asarray(vectors[winner]) + trials[winner].x - 1
    jacobian = slopes(errors, vector)
    influence = jacobian.T @ series.whitener
    spread = errors_by_path(
        rebuild, vector, jacobian.T @ jacobian, influence @ series.scatter @ influence.T
    )
    # A few blocks can scatter too little by chance, so the Gaussian errors are a floor.
    floor = errors_by_path(rebuild, vector, jacobian.T @ jacobian)
    spread = {path: np.maximum(spread[path], floor[path]) for path in spread}
    model = jax.device_get(rebuild(vector))

    values, notes = estimates(model), []
    converged = bool(best.success and best.cost < 1e20)
    if not converged:
        notes.append("The fit has not converged. Try another guess.")
    ratio = f"{prefix}branching_ratio"
    if not is_held(f"{prefix}jump", fixed) and not values[ratio] > 2 * spread[ratio]:
        notes.append(POISSON_NOTE)
    if vague := [path for path in values if not np.all(spread[path] <= 0.4 * np.abs(values[path]))]:
        notes.append(
            f"The data cannot identify {', '.join(vague)}: the standard error is over 40 % of the "
            "value, or NaN where it does not apply. Take more readings, or hold some fixed."
        )
    whitened = series.whitener @ series.scatter @ series.whitener.T
    if 2 * best.cost > 5 * max(np.trace(whitened), used):
        notes.append(
            "The model's auto-covariances miss those of the data by more than chance. A cycle, a "
            "trend or the wrong law can do that, and the standard errors are then too small."
        )
    return Fit(
        model=model,
        converged=converged,
        standard_errors=StandardErrors._of(spread),
        notes=tuple(notes),
    )
