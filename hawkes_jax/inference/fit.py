"""The result of a fit."""

import dataclasses
from typing import Any, Generic, TypeVar

import numpy as np

from hawkes_jax.models.base import parameters
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.queue import Queue, arrivals_of

Fitted = TypeVar("Fitted", covariant=True)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Fit(Generic[Fitted]):
    """A fitted model and how far to trust it. It prints as a small table.

    Attributes:
        model: The best model found, in the caller's precision.
        converged: Whether that is a maximum of the likelihood. If not, `notes` says why.
        log_likelihood: Its log-likelihood, in the data's unit of time.
        aic: Akaike's criterion, twice the free parameters less twice the log-likelihood.
        notes: What a user should know about this fit, in plain words.
    """

    model: Fitted
    converged: bool
    log_likelihood: float
    aic: float
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        rows = [
            *((name, format_value(value)) for name, value in estimates(self.model).items()),
            ("log-likelihood", f"{self.log_likelihood:.2f}"),
            ("AIC", f"{self.aic:.2f}"),
            ("converged", "yes" if self.converged else "NO"),
        ]
        width = max(len(name) for name, _ in rows)
        lines = [_title(self.model), *(f"  {name:<{width}}  {value}" for name, value in rows)]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])


def estimates(model: Any) -> dict[str, Any]:
    """The parameters by attribute path, as floats and lists, with the branching ratio."""
    values = {}
    for path, value, _ in parameters(model):
        values[path] = np.asarray(value).tolist()
        if path.endswith("decay"):
            ratio = float(arrivals_of(model).branching_ratio)
            values[path.replace("decay", "branching_ratio")] = ratio
    return values


def format_value(value: float | list[float]) -> str:
    """A number or a list of them, to four digits."""
    return ", ".join(f"{number:.4g}" for number in np.ravel(value))


def _title(model: Any) -> str:
    if not isinstance(model, Hawkes | Queue):
        return f"{type(model).__name__} service"
    unit = arrivals_of(model).unit
    service = f", {_title(model.service)}" if isinstance(model, Queue) else ""
    return f"Hawkes arrivals{service}" + (f" (time in {unit})" if unit else "")
