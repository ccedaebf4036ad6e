"""Maximum likelihood for a whole queue."""

import numpy as np

from hawkes_jax.data.events import Events, checked_events
from hawkes_jax.inference.fit import Fit
from hawkes_jax.inference.fit_arrivals import fit_arrivals
from hawkes_jax.inference.fit_service import fit_service
from hawkes_jax.models.queue import Queue
from hawkes_jax.models.service import Service


def fit_queue(
    events: Events, family: type[Service] | None = None, *, phases: int | None = None
) -> Fit[Queue]:
    """Fit the arrivals and the stays of a log. Their likelihoods are separate, so this is exact.

    A stay that is still in service at the end of the window counts as censored there.

    Args:
        events: A log with durations.
        family: As in `fit_service`.
        phases: As in `fit_service`.

    Example:
        >>> events = hj.read_events("examples/simulated_visits.csv", unit="h")
        >>> now = hj.steady_state(hj.fit_queue(events, hj.Exponential).model)
        >>> bool(now.queue_var > now.queue_mean)
        True
    """
    if (durations := checked_events(events).durations) is None:
        raise ValueError(
            "events has no durations. Name a duration or end_time column when reading it, or use "
            "fit_arrivals."
        )
    arrivals = fit_arrivals(events)
    open_ended = np.isinf(durations)
    served = np.where(open_ended, events.horizon - events.times, durations)
    service = fit_service(served, family, phases=phases, censored=open_ended)
    return Fit(
        model=Queue(arrivals.model, service.model),
        converged=arrivals.converged and service.converged,
        log_likelihood=arrivals.log_likelihood + service.log_likelihood,
        aic=arrivals.aic + service.aic,
        notes=arrivals.notes + service.notes,
    )
