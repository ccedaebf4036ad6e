"""Standard errors of every fit: the inverse of the observed information, then the delta method.

With I the information about some coordinates and J the Jacobian of the reported quantities in them,
those have the covariance J I⁻¹ Jᵀ. If the score's covariance V is not I, it is the sandwich
J I⁻¹ V I⁻¹ Jᵀ (White, "Maximum likelihood estimation of misspecified models", 1982). I is inverted
along its eigenvectors, and what moves along one with too little information gets NaN.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hawkes_jax._utils.reporting import Note, NoteKind
from hawkes_jax.inference.results import estimates
from hawkes_jax.numerics.minimize import finite_difference_jacobian

# Along a direction with less information than this, a log or logit is uncertain by more than 3.
_LEAST_INFORMATION = 0.1


def delta_method(
    jacobian: np.ndarray,
    information: np.ndarray,
    score_covariance: np.ndarray | None = None,
    *,
    least: float,
    negligible: np.ndarray | float = 0.0,
) -> np.ndarray:
    """The standard errors of the quantities. All arrays may have leading batch axes.

    Args:
        jacobian: J, with a row for each quantity.
        information: I.
        score_covariance: V, if that is not I.
        least: The eigenvalue of I below which a direction is not identified.
        negligible: How far each quantity may move along such directions and keep its error.
    """
    eigenvalues, directions = np.linalg.eigh(np.nan_to_num(information + information.mT) / 2)
    loadings, identified = jacobian @ directions, eigenvalues[..., None, :] >= least
    left = loadings / np.where(identified, eigenvalues[..., None, :], np.inf)
    right = loadings
    if score_covariance is not None:
        right = left @ directions.mT @ score_covariance @ directions
    errors = np.sqrt(np.abs(np.sum(left * right, axis=-1)))
    # Next to a bound a parameter hardly moves at all, so it is also compared with itself.
    unknown, known = (np.linalg.norm(loadings * x, axis=-1) for x in (~identified, identified))
    return np.where(unknown > np.minimum(negligible, known), np.nan, errors)


def delta_method_errors(
    rebuild: Callable[[np.ndarray], Any],
    vector: np.ndarray,
    information: np.ndarray,
    score_covariance: np.ndarray | None = None,
) -> dict[str, Any]:
    """`delta_method` for the `estimates` of the model `rebuild(vector)`, by attribute path."""

    def flattened(vector: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ravel(value) for value in estimates(rebuild(vector)).values()])

    errors = delta_method(
        finite_difference_jacobian(flattened, vector),
        information,
        score_covariance,
        least=_LEAST_INFORMATION,
        negligible=0.03 * np.abs(flattened(vector)),
    )
    values = estimates(rebuild(vector))
    pieces = np.split(errors, np.cumsum([np.size(value) for value in values.values()])[:-1])
    return {
        path: piece.reshape(np.shape(values[path]))[()]
        for path, piece in zip(values, pieces, strict=True)
    }


def missing_errors_note(errors: dict[str, Any]) -> list[str]:
    """A note on the parameters that have no standard error, if there are any."""
    names = [path for path, error in errors.items() if np.isnan(error).any()]
    note = Note(
        f"Standard errors do not apply to {', '.join(names)}: the best value is on a boundary, or "
        "the data cannot identify it.",
        NoteKind.STANDARD_ERRORS,
    )
    return [note] if names else []


def could_be_poisson(ratio: float, error: float) -> bool:
    """Whether a branching ratio is within two errors of zero or, if it has none, next to zero."""
    return bool(ratio <= (0.05 if np.isnan(error) else 2 * error))
