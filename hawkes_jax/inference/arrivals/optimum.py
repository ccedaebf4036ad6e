"""The best fit of a sample, with its standard errors."""

from typing import NamedTuple

import numpy as np

from hawkes_jax.inference.arrivals.packing import Sample
from hawkes_jax.inference.arrivals.profile_likelihood import Profile


class Optimum(NamedTuple):
    """The best fit of a sample, in its own time. `errors` has the levels', then jump, decay, ratio.

    `at_limit` says that the best decay is the slowest one tried.
    """

    best: Profile
    decay: float
    at_limit: bool
    errors: np.ndarray


def standard_errors(
    form: Sample, best: Profile, decays: np.ndarray, matrices: np.ndarray, *, decay_is_free: bool
) -> np.ndarray:
    """A row for each fit: 0 for what `form` holds, and NaN on a boundary or without a maximum."""
    held = [form.levels is not None] * len(form.exposures) + [
        form.jump is not None,
        not decay_is_free,
    ]
    inside = np.column_stack([best.levels, best.jump, best.jump]) > 0
    free = inside & ~np.array(held)
    pairs, identity = free[:, :, None] & free[:, None], np.eye(len(held))
    with np.errstate(all="ignore"):
        scales = np.where(free, np.diagonal(matrices, axis1=1, axis2=2), 1) ** -0.5
        scaled = np.where(pairs, matrices * scales[:, None] * scales[:, :, None], identity)
    peaked = np.asarray(np.isfinite(scaled).all(axis=(1, 2)))
    peaked[peaked] = np.linalg.eigvalsh(scaled[peaked])[:, 0] > 1e-14
    scaled[~peaked], scales[~peaked] = identity, 1
    covariance = pairs * np.linalg.inv(scaled) * scales[:, None] * scales[:, :, None]
    errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    errors = np.where((inside & peaked[:, None]) | held, errors, np.nan)
    slope = np.column_stack([1 / decays, -best.jump / decays**2])
    ratio = np.sqrt(np.abs(np.einsum("ni,nij,nj->n", slope, covariance[:, -2:, -2:], slope)))
    return np.column_stack([errors, ratio + 0 * errors[:, -2]])
