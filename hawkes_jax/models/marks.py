"""Marks: independent factors Y by which each arrival's jumps are multiplied."""

import equinox as eqx
from jaxtyping import Array, Float

from hawkes_jax.models.service.base import Service


class Marks(eqx.Module):
    """The law of the marks as the engines read it.

    Attributes:
        law: The law of Y.
        mean: E[Y], worked out once.
        variance: The variance of Y, likewise.
    """

    law: Service
    mean: Float[Array, ""]
    variance: Float[Array, ""]


def marks_of(law: Service) -> Marks:
    """Marks with this law."""
    return Marks(law, law.mean, law.variance)
