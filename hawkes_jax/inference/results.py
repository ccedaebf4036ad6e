"""The result of a fit."""

import dataclasses
import types
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax._utils.reporting import table
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.parameters import in_precision, parameters
from hawkes_jax.models.queue import Queue, arrivals_of

Fitted = TypeVar("Fitted", covariant=True)
_MOST_SHOWN = 6


class StandardErrors(types.SimpleNamespace):
    """Standard errors under the model's attribute paths, and `branching_ratio` beside `decay`.

    One is 0 for a parameter that was held, and NaN where it does not apply.
    """

    @classmethod
    def _of(cls, errors: dict[str, Any]) -> "StandardErrors":
        record = cls(**{path: error for path, error in errors.items() if "." not in path})
        for part in dict.fromkeys(path.partition(".")[0] for path in errors if "." in path):
            within = (path for path in errors if path.startswith(f"{part}."))
            setattr(
                record, part, cls._of({path.partition(".")[2]: errors[path] for path in within})
            )
        return record


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Fit(Generic[Fitted]):
    """A fitted model and how far to trust it. It prints as a small table.

    From `fit_many` every number has a leading batch axis, and `notes` has a tuple for each member.

    Attributes:
        model: The best model found, in the caller's precision.
        converged: Whether that is an optimum. If not, `notes` says why.
        standard_errors: Those of the parameters, as in `fit.standard_errors.jump`.
        notes: What a user should know about this fit, in plain words.
        log_likelihood: In the data's unit of time, or `None` if the fit has no likelihood.
        aic: Akaike's criterion, twice the free parameters less twice the log-likelihood.
    """

    model: Fitted
    converged: Any
    standard_errors: StandardErrors
    notes: tuple[Any, ...]
    log_likelihood: Any = None
    aic: Any = None

    def __repr__(self) -> str:
        if np.ndim(self.converged):
            return self._batch_summary()
        rows = []
        for path, value in estimates(self.model).items():
            error = self.standard_errors
            for name in path.split("."):
                error = getattr(error, name, None)
            rows.append((path, format_value(value), _format_error(error)))
        if self.log_likelihood is not None:
            rows += [("log-likelihood", f"{self.log_likelihood:.2f}"), ("AIC", f"{self.aic:.2f}")]
        lines = table([*rows, ("converged", "yes" if self.converged else "NO")])
        return "\n".join([_title(self.model), *lines, *(f"Note: {note}" for note in self.notes)])

    def _batch_summary(self) -> str:
        good = self.converged
        rows: list[tuple[str, ...]] = [("", "5 %", "median", "95 %")]
        for path, values in estimates(self.model).items() if good.any() else ():
            levels = np.quantile(np.array(values)[good], [0.05, 0.5, 0.95])
            rows.append((path, *map(format_value, levels)))
        noted = sum(map(bool, self.notes))
        title = f"{len(good):,} fits: {good.sum():,} converged, {noted:,} with notes"
        return "\n".join([title, *table(rows)])


def for_caller(model: Any) -> Any:
    """A model that was fitted in float64, in the caller's precision."""
    return jax.tree.map(jnp.asarray, in_precision(jax.device_get(model)))


def estimates(model: Any) -> dict[str, Any]:
    """What a fit can move by attribute path, as floats and lists, with the branching ratio."""
    values = {}
    for path, value, constraint in parameters(model):
        if constraint.chart is not None:
            values[path] = np.asarray(value).tolist()
        if path.endswith("decay") and (jump := path.removesuffix("decay") + "jump") in values:
            ratio = np.divide(values[jump], values[path])
            values[path.replace("decay", "branching_ratio")] = ratio.tolist()
    return values


def format_value(value: Any, digits: int = 4) -> str:
    """A number or a few, or the range of many."""
    numbers = np.ravel(value)
    if len(numbers) > _MOST_SHOWN:
        return (
            f"{len(numbers)} values from {numbers.min():.{digits}g} to {numbers.max():.{digits}g}"
        )
    return ", ".join(f"{number:.{digits}g}" for number in numbers)


def _format_error(error: Any) -> str:
    if error is None or np.isnan(error).all():
        return ""
    if np.all(error == 0):
        return "held"
    if np.size(error) > _MOST_SHOWN:
        return f"± {np.nanmedian(error):.2g} typically"
    return f"± {format_value(error, 2)}"


def _title(model: Any) -> str:
    if not isinstance(model, Hawkes | Queue):
        phases = getattr(model, "phases", 1)
        return f"{type(model).__name__} service" + (f" of {phases} phases" if phases > 1 else "")
    unit = arrivals_of(model).unit
    service = f", {_title(model.service)}" if isinstance(model, Queue) else ""
    return f"Hawkes arrivals{service}" + (f" (time in {unit})" if unit else "")
