"""Standard errors of a model's parameters, from the information about any coordinates."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hawkes_jax._utils.reporting import Note, NoteKind
from hawkes_jax.inference.results import estimates

# Along a direction with less information than this, a log or logit is uncertain by more than 3.
_FLAT = 0.1


def finite_difference_jacobian(
    function: Callable[[np.ndarray], Any], vector: np.ndarray
) -> np.ndarray:
    """The Jacobian by central differences, which compiles nothing new."""
    steps = 1e-5 * np.eye(len(vector))
    columns = [np.asarray(function(vector + h)) - np.asarray(function(vector - h)) for h in steps]
    return np.stack(columns, axis=-1) / 2e-5 if columns else np.zeros((len(function(vector)), 0))


def delta_method_errors(
    build: Callable[[np.ndarray], Any],
    vector: np.ndarray,
    information: np.ndarray,
    scores: np.ndarray | None = None,
) -> dict[str, Any]:
    """Standard errors by the delta method. They are NaN for whatever the data do not pin down.

    Args:
        build: From coordinates to a model.
        vector: The coordinates of the estimate.
        information: The curvature of minus the log-likelihood there.
        scores: The covariance of its gradient, if that is not the information too.
    """

    def flattened(vector: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ravel(value) for value in estimates(build(vector)).values()])

    found, values = estimates(build(vector)), flattened(vector)
    sizes, directions = np.linalg.eigh(np.nan_to_num(information + information.T) / 2)
    loadings, flat = finite_difference_jacobian(flattened, vector) @ directions, sizes < _FLAT
    spread = loadings[:, ~flat] / sizes[~flat]
    middle = np.diag(sizes) if scores is None else directions.T @ scores @ directions
    errors = np.sqrt(np.abs(np.sum(spread @ middle[np.ix_(~flat, ~flat)] * spread, axis=1)))
    # Next to a bound a parameter hardly moves at all, so it is also compared with itself.
    loose, firm = (np.linalg.norm(loadings[:, which], axis=1) for which in (flat, ~flat))
    errors[loose > np.minimum(0.03 * np.abs(values), firm)] = np.nan
    pieces = np.split(errors, np.cumsum([np.size(value) for value in found.values()])[:-1])
    return {
        path: piece.reshape(np.shape(found[path]))[()]
        for path, piece in zip(found, pieces, strict=True)
    }


def unpinned_note(errors: dict[str, Any]) -> list[str]:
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
