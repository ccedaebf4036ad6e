"""Fits of many logs at once."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax._utils.jax_settings import in_float64
from hawkes_jax._utils.validation import float_type
from hawkes_jax.data.events import Events, common_unit
from hawkes_jax.inference.arrivals.decay_search import best_fits
from hawkes_jax.inference.arrivals.fit import checked_windows
from hawkes_jax.inference.arrivals.notes import Summary, log_notes
from hawkes_jax.inference.arrivals.scanned import from_optimum, mean_rate, to_sample
from hawkes_jax.inference.results import Fit, StandardErrors
from hawkes_jax.models.hawkes import Hawkes

_NAMES = ("baseline", "jump", "decay", "branching_ratio")


def fit_many(list_of_events: Iterable[Events]) -> Fit[Hawkes]:
    """`fit_arrivals` of each log, as one `Fit` with a leading batch axis.

    The logs may have any lengths. One that cannot be fitted is NaN and not `converged`, and its
    notes say why. The model is a batch for `jax.vmap`; it has the logs' unit and no origin.

    Examples:
        >>> logs = [hj.Events([1.0, 2.0, 4.0], start=0, end=6), hj.Events([], start=0, end=6)]
        >>> fit = hj.fit_many(logs)
        >>> print(fit.model.baseline, fit.converged)
        [0.5 nan] [ True False]
    """
    logs = list(list_of_events) if isinstance(list_of_events, Iterable) else []
    parts = (part for log in logs for part in (log if isinstance(log, list | tuple) else [log]))
    if not logs or not all(isinstance(part, Events) for part in parts):
        raise ValueError("list_of_events must be a list of one or more Events. Pass [log, ...].")
    notes: list[tuple[str, ...]] = [()] * len(logs)
    usable = {}
    for i, events in enumerate(logs):
        try:
            usable[i] = checked_windows(events)
        except ValueError as error:
            notes[i] = (f"The log was not fitted. {error}",)
    unit = common_unit("list_of_events", [log for windows in usable.values() for log in windows])

    samples = [to_sample(windows) for windows in usable.values()]
    with in_float64():
        optima = best_fits(samples) if samples else []
    values, errors = np.full((2, len(logs), 4), np.nan)
    converged = np.zeros(len(logs), bool)
    for (i, windows), sample, optimum in zip(usable.items(), samples, optima, strict=True):
        found = from_optimum(sample, optimum, mean_rate(windows), decay_is_free=True)
        values[i] = found.levels[0], found.jump, found.decay, found.log_likelihood
        errors[i], converged[i] = found.errors, found.converged
        notes[i] = (*found.notes, *log_notes(windows, Summary(found.jump, found.decay, None, None)))
    structure = jax.tree.structure(Hawkes(1.0, 0.0, 1.0, unit=unit))
    return Fit(
        model=structure.unflatten([jnp.asarray(x.astype(float_type())) for x in values.T[:3]]),
        converged=converged,
        standard_errors=StandardErrors._of(dict(zip(_NAMES, errors.T, strict=True))),
        notes=tuple(notes),
        log_likelihood=values[:, 3],
        aic=6 - 2 * values[:, 3],
    )
