"""Standard errors for streams, from the observed information.

Only the log decays θ tie the receiving streams together. So in the terms of `profile.py` a stream's
weights have the covariance A⁻¹ + (dw/dθ) V (dw/dθ)ᵀ, where V is the inverse of the profile's
information, and no matrix is larger than one stream's. The branching ratio is the Perron root of
the branching matrix G, whose derivative in Gᵢⱼ is uᵢvⱼ / u · v for its left and right eigenvectors.

A weight at zero could have come out above it, so it counts as free in A. The likelihood falls from
zero with some slope g, which alone bounds the weight to about 1/|g|, so g² is added to its
information. That keeps A regular for a stream with fewer events than weights.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eig

from hawkes_jax.inference.standard_errors import delta_method
from hawkes_jax.inference.streams.merged import MergedLog
from hawkes_jax.inference.streams.profile import Profile, solve_information
from hawkes_jax.inference.streams.receiver import Design
from hawkes_jax.inference.streams.search import Peak

# A weight whose variance its neighbours inflate by more than this is not identified.
_MOST_INFLATION = 1e9


class Errors(NamedTuple):
    """Standard errors, which are 0 for what is held. `weights` is shaped like an `Estimate`'s."""

    weights: np.ndarray
    decays: np.ndarray
    branching_matrix: np.ndarray
    branching_ratio: float


def perron_root(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """The spectral radius of a non-negative matrix, and its gradient, NaN at a repeated root."""
    values, left, right = map(np.asarray, eig(matrix, left=True))
    top = np.argmax(np.real(values))
    root, left, right = float(values[top].real), np.abs(left[:, top]), np.abs(right[:, top])
    is_simple = np.sum(np.abs(values - root) <= 1e-9 * root) == 1 and left @ right > 0
    return root, np.outer(left, right) / (left @ right if is_simple else np.nan)


def standard_errors(log: MergedLog, peak: Peak, is_fitted: np.ndarray, moves: np.ndarray) -> Errors:
    """The errors at a peak.

    Args:
        log: The log.
        peak: The maximum.
        is_fitted: The weights that the user did not hold. A penalty may have removed some of them.
        moves: The decays that are free, and within their bounds.
    """
    best = peak.estimate
    profile, levels, count = Profile(log, best.decays), best.level_count, len(best.weights)
    by_link, inverse_decays = perron_root(best.branching_matrix)[1], 1 / best.decays
    of_weights, of_links, of_ratio = np.zeros(best.weights.shape), np.zeros((count, count)), 0.0
    is_known = (profile.costs > 0) & (log.counts > 0)[:, None]
    for i in np.flatnonzero(log.counts).tolist():
        covariance, of_weights[i] = _covariance(
            profile.design(i), best.weights[i], is_fitted[i] & is_known[i], best.is_free[i]
        )
        blocks = covariance[levels:, levels:].reshape(len(best.decays), count, -1, count)
        links = np.einsum("k,kalb,l->ab", inverse_decays, blocks, inverse_decays)
        # A link that a penalty removed has no covariance, but its jumps have their variances.
        removed = (of_weights[i] - covariance.diagonal())[levels:].reshape(-1, count)
        is_gone = links.diagonal() == 0
        of_links[i] = links.diagonal() + is_gone * (inverse_decays**2 @ removed)
        of_ratio += by_link[i] @ links @ by_link[i]

    def through_decays(jacobian: np.ndarray) -> np.ndarray:
        rows = jacobian.reshape(-1, len(moves))[:, moves]
        if not moves.any():
            return np.zeros(jacobian.shape[:-1])
        errors = delta_method(
            rows, peak.information[moves][:, moves], least=1e-6, negligible=np.inf
        )
        return errors.reshape(jacobian.shape[:-1]) ** 2

    of_jumps = peak.sensitivities[:, levels:].reshape(count, -1, count, len(moves))
    links_by_decay = np.einsum("k,ikjl->ijl", inverse_decays, of_jumps)
    links_by_decay -= np.moveaxis(best.jumps, 0, -1) * inverse_decays
    of_weights = np.where(is_fitted & ~is_known, np.nan, of_weights)
    of_links[best.by_decay(is_fitted & ~is_known).any(axis=0)] = np.nan
    return Errors(
        np.sqrt(of_weights + through_decays(peak.sensitivities)),
        np.sqrt(through_decays(np.diag(best.decays))),
        np.sqrt(of_links + through_decays(links_by_decay)),
        float(np.sqrt(of_ratio + through_decays(np.tensordot(by_link, links_by_decay)))),
    )


def _covariance(
    design: Design, weights: np.ndarray, is_fitted: np.ndarray, is_kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A⁻¹ over the weights that are kept, and each weight's variance at fixed decays.

    That of a weight which a penalty removed is the one it would have if none were removed.
    """
    inverses = 1 / design.intensities(weights)
    slopes = np.where(weights == 0, design.totals(inverses) - design.costs, 0)
    information = design.information(inverses, np.ones(len(weights), bool)) + np.diag(slopes**2)

    def inverse(chosen: np.ndarray) -> np.ndarray:
        whole, block = np.zeros_like(information), np.ix_(chosen, chosen)
        if chosen.any():
            whole[block] = solve_information(information[block], np.eye(chosen.sum()))
        return whole

    covariance = inverse(is_fitted & is_kept)
    variances = covariance.diagonal()
    if (is_fitted & ~is_kept).any():
        variances = np.where(is_kept, variances, inverse(is_fitted).diagonal())
    is_identified = variances * information.diagonal() < _MOST_INFLATION
    return covariance, np.where(is_identified, variances, np.nan)
