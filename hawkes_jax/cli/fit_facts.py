"""A fit and its residual tests as plain values. The keys are documented in docs/command.md."""

import re
from typing import Any

import numpy as np

from hawkes_jax.cli.report import plain_name
from hawkes_jax.cli.terminal import with_flags
from hawkes_jax.data.events import Events
from hawkes_jax.inference.diagnostics import GoodnessOfFit, goodness_of_fit
from hawkes_jax.inference.results import Fit, error_at, estimates, mean_mark
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.queue import Queue, arrivals_of
from hawkes_jax.models.streams import names_of

_TESTS = ("statistic", "p_value", "serial_correlation", "serial_p_value")


def fit_facts(fit: Fit[Any], windows: list[Events]) -> dict[str, Any]:
    """The parameters with their errors, and the tests on the windows that were fitted."""
    model, arrivals = fit.model, arrivals_of(fit.model)
    is_queue, test = isinstance(model, Queue), goodness_of_fit(model, windows)
    is_shared = is_queue and not isinstance(model.service, tuple)
    facts = _part_facts(fit, arrivals, "arrivals." * is_queue)
    facts["mean_mark"] = None if arrivals.marks is None else _plain(mean_mark(arrivals))
    cycle = _cycle_of(arrivals)
    facts["period"] = None if cycle is None else _plain(cycle.period)
    has_streams = isinstance(arrivals, MultivariateHawkes)
    return {
        "arrivals": facts,
        "service": _law_facts(fit, model.service, "service.") if is_shared else None,
        "streams": _stream_facts(fit, windows, test) if has_streams else None,
        "log_likelihood": _plain(fit.log_likelihood),
        "aic": _plain(fit.aic),
        "penalty": _plain(fit.penalty),
        "converged": bool(fit.converged),
        "residual_test": _test_facts(test),
        "notes": [*dict.fromkeys(map(_as_flags, (*fit.notes, *test.notes)))],
    }


def _as_flags(note: str) -> str:
    """A note with its advice, such as ties='jitter', spelled as flags."""
    return re.sub(r"(?<= )(ties|period|penalty)='?([\w.+]*\w)'?", r"--\1 \2", with_flags(note))


def _plain(value: Any) -> Any:
    """Numbers for JSON, with `None` for each that is unknown or not finite."""
    numbers = np.asarray(np.nan if value is None else value, float)
    return np.where(np.isfinite(numbers), numbers, np.array(None)).tolist()


def _cycle_of(arrivals: Any) -> Any:
    """The seasonality or a periodic baseline, if there is one."""
    baseline = arrivals.baselines[0] if hasattr(arrivals, "baselines") else arrivals.baseline
    return next((x for x in (arrivals.seasonality, baseline) if hasattr(x, "period")), None)


def _part_facts(fit: Fit[Any], part: Any, prefix: str) -> dict[str, Any]:
    """The estimates of the arrivals or of a law, whose paths in the model begin with `prefix`."""
    values = {path: x for path, x in estimates(part).items() if not path.startswith("marks.")}
    return {
        "family": type(part).__name__,
        "parameters": {path: _plain(value) for path, value in values.items()},
        "standard_errors": {
            path: _plain(error_at(fit.standard_errors, prefix + path)) for path in values
        },
    }


def _law_facts(fit: Fit[Any], law: Any, prefix: str) -> dict[str, Any]:
    return _part_facts(fit, law, prefix) | {"mean": _plain(law.mean)}


def _test_facts(test: GoodnessOfFit) -> dict[str, Any]:
    return {name: _plain(getattr(test, name)) for name in _TESTS}


def _stream_facts(fit: Fit[Any], windows: list[Events], test: GoodnessOfFit) -> list[Any]:
    """Each stream's events, test and own law. A fit has the streams in the order of its log."""
    names, laws = names_of(arrivals_of(fit.model)), getattr(fit.model, "service", None)
    labels = np.concatenate([np.asarray(window.streams) for window in windows])
    counts = np.bincount(labels, minlength=len(names))
    return [
        {
            "name": plain_name(name),
            "events": int(counts[k]),
            "service": _law_facts(fit, laws[k], f"service.{k}.") if type(laws) is tuple else None,
            "residual_test": _test_facts(test.by_stream[name] if len(names) > 1 else test),
        }
        for k, name in enumerate(names)
    ]
