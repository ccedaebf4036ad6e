"""The number in the system three ways: observed, and under Poisson and Hawkes arrivals."""

from typing import NamedTuple

import numpy as np

from hawkes_jax.data.events import Events
from hawkes_jax.data.occupancy import occupancy_moments
from hawkes_jax.exact.moments import steady_state
from hawkes_jax.inference.fit import Fit
from hawkes_jax.inference.fit_arrivals import fit_arrivals
from hawkes_jax.inference.fit_queue import fit_queue
from hawkes_jax.models.queue import Model

# A model whose variance is off by more than this factor gets a note.
_POOR_MATCH = 1.5


class Spread(NamedTuple):
    """The mean and variance of the number in the system."""

    mean: float
    variance: float


class Comparison(NamedTuple):
    """A fit and what it says. A spread is `None` where it does not exist, and a note says why."""

    fit: Fit[Model]
    observed: Spread | None
    poisson: Spread | None
    hawkes: Spread | None
    notes: tuple[str, ...]


def compare(events: Events) -> Comparison:
    """Fit a log, and set the steady states of a Poisson and a Hawkes queue beside what it shows."""
    durations = events.durations
    if durations is None or not np.any(np.isfinite(durations) & (durations > 0)):
        fit = fit_arrivals(events)
        hint = (
            "No stays were found, so only the arrivals are fitted. If a column holds them, name it "
            "with --duration or --end-time."
        )
        return Comparison(fit, None, None, None, (*events.notes, *fit.notes, hint))

    fit = fit_queue(events)
    # The comparison shows no standard errors.
    notes = [*events.notes, *(note for note in fit.notes if "standard errors" not in note.lower())]
    observed = Spread(*occupancy_moments(events))
    # With Poisson arrivals the number in the system is Poisson, whatever the service law.
    load = len(events) / float(events.horizon) * float(fit.model.service.mean)
    hawkes = None
    if fit.model.arrivals.branching_ratio < 1:
        steady = steady_state(fit.model)
        hawkes = Spread(np.asarray(steady.queue_mean).item(), np.asarray(steady.queue_var).item())
    if np.isnan(durations).any():
        notes.append("The observed figures leave out arrivals of unknown stay, so they are low.")
    elif hawkes and not 1 / _POOR_MATCH < observed.variance / hawkes.variance < _POOR_MATCH:
        notes.append(
            "The Hawkes variance is far from the observed one. A daily cycle, a trend or a short "
            "log can cause that, so do not size capacity with this fit."
        )
    return Comparison(fit, observed, Spread(load, load), hawkes, tuple(notes))
