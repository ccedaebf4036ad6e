"""Fits of many separate logs at once."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax._utils.jax_settings import in_float64
from hawkes_jax._utils.validation import float_type
from hawkes_jax.data.events import Events, common_unit
from hawkes_jax.inference.arrivals.fit import checked_windows
from hawkes_jax.inference.arrivals.hawkes_fit import batch_of, fit_hawkes_batch
from hawkes_jax.inference.arrivals.notes import ModelSummary, data_notes
from hawkes_jax.inference.arrivals.packing import scaled_events
from hawkes_jax.inference.results import Fit, make_fit
from hawkes_jax.models.hawkes import Hawkes


def fit_many(list_of_events: Iterable[Events]) -> Fit[Hawkes]:
    """The `Hawkes` that `fit_arrivals` gives each log, as one `Fit` with a leading batch axis.

    Args:
        list_of_events: Logs of any lengths, in one unit. Each may be a list of windows.

    Returns:
        A `Fit` whose model is a batch for `jax.vmap`, with the logs' unit and no origin. A log that
        cannot be fitted is NaN and not `converged`, and its notes say why.

    Raises:
        ValueError: If this is not a list of one or more logs, their units differ, or one has marks
            or several streams.

    Examples:
        >>> logs = [hj.Events([1.0, 2.0, 4.0], start=0, end=6), hj.Events([], start=0, end=6)]
        >>> fit = hj.fit_many(logs)
        >>> print(fit.model.baseline, fit.converged)
        [0.5 nan] [ True False]
    """
    logs = list(list_of_events) if isinstance(list_of_events, Iterable) else []
    parts = [part for log in logs for part in (log if isinstance(log, list | tuple) else [log])]
    if not logs or not all(isinstance(part, Events) for part in parts):
        raise ValueError("list_of_events must be a list of one or more Events. Pass [log, ...].")
    if any(part.marks is not None for part in parts):
        raise ValueError(
            "list_of_events has a log with marks, and fit_many fits none. Call fit_arrivals on "
            "each log, or leave the marks out."
        )
    if any(len(part.stream_names or ()) > 1 for part in parts):
        raise ValueError(
            "list_of_events has a log with streams, and fit_many fits one stream to each log. Call "
            "fit_arrivals on each log, or leave the streams out."
        )
    notes: list[tuple[str, ...]] = [()] * len(logs)
    usable = {}
    for i, events in enumerate(logs):
        try:
            usable[i] = checked_windows(events)
        except ValueError as error:
            notes[i] = (f"The log was not fitted. {error}",)
    unit = common_unit("list_of_events", [log for windows in usable.values() for log in windows])

    values, errors = np.full((2, 4, len(logs)), np.nan)
    errors = dict(zip(("baseline", "jump", "decay", "branching_ratio"), errors, strict=True))
    (baseline, jump, decay, maxima), converged = values, np.zeros(len(logs), bool)
    if rows := list(usable):
        with in_float64():
            fits = fit_hawkes_batch([scaled_events(windows) for windows in usable.values()])
        values[:, rows] = [*map(np.ravel, jax.tree.leaves(fits.model)), fits.log_likelihood]
        converged[rows] = fits.converged
        for name, error in errors.items():
            error[rows] = np.ravel(getattr(fits.standard_errors, name))
        for i, own in zip(rows, fits.notes, strict=True):
            notes[i] = (
                *own,
                *data_notes(usable[i], ModelSummary([float(jump[i])], [float(decay[i])])),
            )
    model = batch_of(
        *(jnp.asarray(x.astype(float_type())) for x in (baseline, jump, decay)), unit=unit
    )
    return make_fit(model, errors, notes, converged=converged, log_likelihood=maxima, free=3)
