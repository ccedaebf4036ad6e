"""The shares of the time that a capacity may cover."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from hawkes_jax._utils.validation import Constraint

USUAL_LEVELS = (0.5, 0.9, 0.95, 0.99)
LEVELS = Constraint(
    lambda p: (p >= 1e-6) & (p <= 1 - 1e-6),
    "lie from 0.000001 to 0.999999",
    "Pass shares of the time, such as 0.99.",
    ndim=None,
)


def checked_levels(levels: Any, allowed: Constraint = LEVELS) -> np.ndarray:
    """The distinct levels, rising. Call it in float64."""
    if (shares := np.unique(allowed.check("levels", levels))).size == 0:
        raise ValueError("levels is empty. Pass shares of the time, such as [0.9, 0.99].")
    return shares


def by_level(levels: np.ndarray, values: Iterable[Any]) -> dict[float, Any]:
    """A value for each level, as the results hold them."""
    return dict(zip(levels.tolist(), values, strict=True))
