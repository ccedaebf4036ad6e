"""The shares of the time that a capacity may cover."""

from hawkes_jax._utils.validation import Constraint

USUAL_LEVELS = (0.5, 0.9, 0.95, 0.99)
LEVELS = Constraint(
    lambda p: (p >= 1e-6) & (p <= 1 - 1e-6),
    "lie from 0.000001 to 0.999999",
    "Pass shares of the time, such as 0.99.",
    ndim=None,
)
