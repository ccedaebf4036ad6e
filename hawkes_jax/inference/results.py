"""The result of a fit."""

import dataclasses
import itertools
import types
from collections.abc import Iterable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from hawkes_jax._utils.reporting import table
from hawkes_jax.inference.stream_tables import link_lines, stream_lines
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.kernels import KernelHawkes
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.parameters import at_path, in_precision, parameters
from hawkes_jax.models.queue import Queue, arrivals_of
from hawkes_jax.models.service.discrete import Empirical
from hawkes_jax.models.streams import names_of

Fitted = TypeVar("Fitted", covariant=True)
_MOST_SHOWN = 6
# A stream's law whose parameters take more characters than this is shown by its mean.
_LONGEST_CELL = 56


class StandardErrors(types.SimpleNamespace):
    """Standard errors under the model's attribute paths, and those of `branching_ratio`.

    One is 0 for a parameter that was held, and NaN where it does not apply. Those of a
    tuple's members go by position, as in `errors.service[0].mean`.
    """

    def __getitem__(self, position: int) -> "StandardErrors":
        members = [value for name, value in vars(self).items() if name.isdigit()]
        return members[position]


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
        penalty: The weight of the L1 penalty on the links between streams, or `None`.
    """

    model: Fitted
    converged: Any
    standard_errors: StandardErrors
    notes: tuple[Any, ...]
    log_likelihood: Any = None
    aic: Any = None
    penalty: Any = None

    def __repr__(self) -> str:
        if np.ndim(self.converged):
            return self._batch_summary()
        rows, (values, by_stream) = [], _streams_apart(self)
        for path, value in values.items():
            error = error_at(self.standard_errors, path)
            rows.append((path, format_value(value), format_error(error)))
        if self.log_likelihood is not None:
            rows += [("log-likelihood", f"{self.log_likelihood:.2f}"), ("AIC", f"{self.aic:.2f}")]
        lines = table([*rows, ("converged", "yes" if self.converged else "NO")])
        notes = (f"Note: {note}" for note in self.notes)
        return "\n".join([_title(self.model), *lines, *by_stream, *notes]).rstrip()

    def _batch_summary(self) -> str:
        converged = self.converged
        rows: list[tuple[str, ...]] = [("", "5 %", "median", "95 %")]
        for path, values in estimates(self.model).items() if converged.any() else ():
            quantiles = np.quantile(np.array(values)[converged], [0.05, 0.5, 0.95])
            rows.append((path, *map(format_value, quantiles)))
        noted = sum(map(bool, self.notes))
        title = f"{len(converged):,} fits: {converged.sum():,} converged, {noted:,} with notes"
        return "\n".join([title, *table(rows)])


def make_fit(
    model: Any,
    errors: dict[Any, Any],
    notes: Iterable[Any],
    *,
    converged: Any,
    log_likelihood: Any = None,
    free: int = 0,
) -> Fit:
    """A `Fit`, from standard errors by attribute path and the number of `free` parameters."""
    return Fit(
        model=model,
        converged=converged,
        standard_errors=_nested(errors),
        notes=tuple(notes),
        log_likelihood=log_likelihood,
        aic=None if log_likelihood is None else 2 * free - 2 * log_likelihood,
    )


def _nested(errors: dict[str, Any]) -> StandardErrors:
    """Standard errors by dotted path, as attributes of attributes."""
    record = StandardErrors()
    for path, error in errors.items():
        *parts, name = path.split(".")
        owner = record
        for part in parts:
            owner = vars(owner).setdefault(part, StandardErrors())
        setattr(owner, name, error)
    return record


def with_notes(fit: Fit, *, before: Iterable[str] = (), after: Iterable[str] = ()) -> Fit:
    """The fit with more notes around its own."""
    return dataclasses.replace(fit, notes=(*before, *fit.notes, *after))


def for_caller(model: Any) -> Any:
    """A model that was fitted in float64, in the caller's precision."""
    return jax.device_put(in_precision(jax.device_get(model)))


def estimates(model: Any) -> dict[str, Any]:
    """What a fit can move and what is derived from it, by attribute path, as floats and lists."""
    values = {}
    for prefix, own in itertools.groupby(parameters(model), lambda x: x[0][: x[0].rfind(".") + 1]):
        values |= {
            path: value for path, value, constraint in own if constraint.bijector is not None
        }
        values |= {prefix + name: x for name, x in _derived(at_path(model, prefix)).items()}
    return {path: np.asarray(value).tolist() for path, value in values.items()}


def _derived(part: Any) -> dict[str, Any]:
    """What a fit reports of this type of model beside its parameters. It may be a batch."""
    if isinstance(part, Hawkes):
        jump, decay = np.asarray(part.jump, float), np.asarray(part.decay, float)
        return {"branching_ratio": mean_mark(part) * jump / decay}
    if isinstance(part, KernelHawkes):
        return {"branching_ratio": part.branching_ratio}
    if isinstance(part, MultivariateHawkes):
        parts = np.asarray(part.jumps, float) / np.asarray(part.decays, float)[..., None, None]
        matrix = mean_mark(part) * parts.reshape(-1, *parts.shape[-2:]).sum(axis=0)
        ratio = np.abs(np.linalg.eigvals(matrix)).max() if np.isfinite(matrix).all() else np.nan
        return {"branching_matrix": matrix, "branching_ratio": ratio}
    return {}


def mean_mark(arrivals: Arrivals) -> Any:
    """The mean of the marks, or 1 with none. Nothing is compiled for the length of a sample."""
    if isinstance(arrivals.marks, Empirical):
        return np.mean(np.asarray(arrivals.marks.durations, float), axis=-1)
    return 1.0 if arrivals.marks is None else np.asarray(arrivals.marks.mean, float)[()]


def format_value(value: Any, digits: int = 4) -> str:
    """A number or a few, or the range of many."""
    numbers = np.ravel(value)
    if len(numbers) > _MOST_SHOWN:
        return (
            f"{len(numbers)} values from {numbers.min():.{digits}g} to {numbers.max():.{digits}g}"
        )
    return ", ".join(f"{number:.{digits}g}" for number in numbers)


def error_at(errors: Any, path: str) -> Any:
    """The standard error at an attribute path, or `None` if there is none."""
    for name in path.split("."):
        errors = getattr(errors, name, None)
    return errors


def format_error(error: Any) -> str:
    """A standard error or a few, the typical one of many, or nothing if none applies."""
    if error is None or np.isnan(error).all():
        return ""
    if np.all(error == 0):
        return "held"
    if np.size(error) > _MOST_SHOWN:
        return f"± {np.nanmedian(error):.2g} typically"
    return "± " + ", ".join("none" if np.isnan(x) else f"{x:.2g}" for x in np.ravel(error))


def _streams_apart(fit: Fit) -> tuple[dict[str, Any], list[str]]:
    """The `estimates` that belong to no stream, and tables of any streams and their links."""
    values, prefix = estimates(fit.model), "arrivals." * isinstance(fit.model, Queue)
    if not isinstance(arrivals := at_path(fit.model, prefix), MultivariateHawkes):
        return values, []
    laws, names = getattr(fit.model, "service", None), names_of(arrivals)
    baselines, jumps, links = (prefix + x for x in ("baselines", "jumps", "branching_matrix"))
    of_baselines, of_links = (error_at(fit.standard_errors, x) for x in (baselines, links))

    def within(part: str) -> str:
        return ", ".join(
            f"{path.removeprefix(part)} {format_value(value)} "
            f"{format_error(error_at(fit.standard_errors, path))}".strip()
            for path, value in values.items()
            if path.startswith(part)
        )

    def baseline(k: int) -> str:
        if baselines not in values:
            return within(f"{baselines}.{k}.")
        error = "" if of_baselines is None else format_error(of_baselines[k])
        return f"{values[baselines][k]:.4g} {error}"

    def law(k: int) -> str:
        own: Any = at_path(fit.model, f"service.{k}")
        text = within(f"service.{k}.")
        is_short = 0 < len(text) <= _LONGEST_CELL
        return f"{type(own).__name__} " + (text if is_short else f"mean {float(own.mean):.4g}")

    columns, shown = {"baseline": baseline}, (baselines, jumps, links)
    if isinstance(laws, tuple):
        columns["service"] = law
        shown += ("service.",)
    lines = [*stream_lines(names, columns), *link_lines(names, np.array(values[links]), of_links)]
    return {path: x for path, x in values.items() if not path.startswith(shown)}, [*lines, ""]


def _title(model: Any) -> str:
    if isinstance(model, tuple):
        return "a service law for each"
    if not isinstance(model, Arrivals | Queue):
        phases = getattr(model, "phases", 1)
        return f"{type(model).__name__} service" + (f" of {phases} phases" if phases > 1 else "")
    arrivals = arrivals_of(model)
    parts = [name for name in ("marks", "seasonality") if getattr(arrivals, name) is not None]
    title = f"{type(arrivals).__name__} arrivals"
    if isinstance(arrivals, MultivariateHawkes):
        title += f" in {(count := len(arrivals.baselines))} stream{'s' * (count > 1)}"
    title += " with " * bool(parts) + " and ".join(parts)
    service = f", {_title(model.service)}" if isinstance(model, Queue) else ""
    return title + service + (f" (time in {arrivals.unit})" if arrivals.unit else "")
