"""The maximum of a concave quadratic over non-negative points.

The primal-dual active set method (Hintermüller, Ito and Kunisch, "The primal-dual active set
strategy as a semismooth Newton method", 2002) needs few factorisations from a good guess of the
zeros, but can cycle. Lawson and Hanson's non-negative least squares then takes over.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.lapack import dposv  # pyright: ignore[reportAttributeAccessIssue]
from scipy.optimize import nnls

_RIDGE, _EXCHANGES = 1e-10, 8


def nonnegative_newton_point(
    point: np.ndarray, gradient: np.ndarray, information: np.ndarray
) -> np.ndarray:
    """The x ≥ 0 that maximises g · d − d · H d / 2, where d = x − point. Its zeros are exact.

    H may be singular. A coordinate at zero must have some curvature.
    """
    # A coordinate with next to no curvature gets enough to overshoot zero only a thousandfold.
    least = np.divide(-1e-3 * gradient, point, out=np.zeros(len(point)), where=point > 1e-250)
    scales = np.maximum(np.maximum(information.diagonal(), least), 1e-300) ** -0.5
    matrix = information * scales * scales[:, None]
    np.fill_diagonal(matrix, 1 + _RIDGE)
    target = gradient * scales + matrix @ (point / scales)
    positive = point / scales + gradient * scales > 0
    for _ in range(_EXCHANGES):
        best, rows = np.zeros(len(point)), matrix[positive]
        if len(rows):
            _, best[positive], failed = dposv(rows[:, positive], target[positive])
            if failed:
                break
        wanted = np.where(positive, best > 0, target > best[positive] @ rows)
        if (wanted == positive).all():
            return best * scales
        positive = wanted
    factor = cholesky(matrix)
    best, _ = nnls(factor, solve_triangular(factor, target, trans=1), maxiter=100 * len(point))
    return best * scales
