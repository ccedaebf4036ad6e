"""The models of the arrivals that a plan chooses from, and the law of its stays."""

import datetime
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import convert, in_unit
from hawkes_jax._utils.validation import POSITIVE, show
from hawkes_jax.data.events import Events, with_durations
from hawkes_jax.inference.arrivals.fit import fit_arrivals
from hawkes_jax.inference.fit_queue import time_served
from hawkes_jax.inference.results import Fit
from hawkes_jax.inference.service.fit import fit_service
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.discrete import Deterministic, Empirical
from hawkes_jax.models.service.phase_type import Exponential
from hawkes_jax.planning.exposure import Exposure


class Form(NamedTuple):
    """A kind of model. A cycle has a level for each of its `hours`, and needs `cycles` of them."""

    name: str
    excited: bool
    hours: int = 1
    cycles: int = 0


# From the simplest up.
FORMS = (
    Form("poisson", False),
    Form("hawkes", True),
    Form("poisson-daily", False, 24, 3),
    Form("hawkes-daily", True, 24, 3),
    Form("poisson-weekly", False, 168, 2),
    Form("hawkes-weekly", True, 168, 2),
)


class Fitted(NamedTuple):
    """A form, its fit, and Schwarz's criterion."""

    form: Form
    fit: Fit[Hawkes]
    bic: float


def is_dated(events: Events) -> bool:
    """Whether the log knows its time of day."""
    return isinstance(events.origin, datetime.datetime) and events.unit is not None


def forms_for(log: Exposure) -> list[Form]:
    """The forms whose cycles the log is long enough to show."""
    hours = convert(log.length, str(log.events.unit), "h") if is_dated(log.events) else 0
    return [form for form in FORMS if hours >= form.hours * form.cycles]


def fit_form(form: Form, log: Exposure) -> Fitted:
    """The fit of one form. Ties are spread, or the bursts within a tick of the clock go unseen."""
    fit = fit_arrivals(
        log.windows(),
        fixed=None if form.excited else {"jump": 0.0},
        period=convert(form.hours, "h", str(log.events.unit)) if form.cycles else None,
        bins=form.hours,
        ties="jitter",
    )
    size = fit.aic / 2 + fit.log_likelihood
    return Fitted(form, fit, size * math.log(log.arrivals) - 2 * fit.log_likelihood)


def require_stable(fitted: Fitted) -> None:
    """Refuse a fit that has no steady state."""
    if (ratio := float(fitted.fit.model.branching_ratio)) >= 1:
        raise ValueError(
            f"Its fit is unstable: the branching ratio is {ratio:.3g}, so it has no steady state."
        )


class Stays(NamedTuple):
    """Where the law comes from: a family to fit to a log, or a law that the caller gave."""

    source: Any

    def law(self, events: Events) -> tuple[Service, tuple[str, ...]]:
        """The law according to this log, and notes on it."""
        if isinstance(self.source, Service):
            return self.source, ()
        served, open_ended = time_served(events)
        fit = fit_service(served, self.source, censored=open_ended)
        return fit.model, fit.notes


def has_stays(events: Events) -> bool:
    """Whether some stay of the log is known to have taken time and ended."""
    durations = events.durations
    return durations is not None and bool(np.any(np.isfinite(durations) & (durations > 0)))


def checked_stays(events: Events, service: Any, mean_stay: Any) -> Stays | None:
    """The source of the law, or `None` if the log has no stays and the caller gave none."""
    is_family = isinstance(service, type) and issubclass(service, Service)
    if not (service is None or is_family or isinstance(service, Service)):
        raise ValueError(
            f"service is {show(service)}. Pass a law, or a class such as hj.LogNormal."
        )
    if mean_stay is not None:
        mean = float(POSITIVE.check("mean_stay", in_unit("mean_stay", mean_stay, events.unit)))
        if service is not None and service is not Exponential and service is not Deterministic:
            raise ValueError(
                marked("A `mean_stay` alone fixes only an exponential or a deterministic law. ")
                + marked("Pass `service` as one of these, or leave it out.")
            )
        return Stays(
            Deterministic(mean) if service is Deterministic else Exponential(rate=1 / mean)
        )
    if isinstance(service, Service):
        if not float(service.mean) > 0:
            raise ValueError(f"service has a mean of {service.mean}. Pass stays that take time.")
        return Stays(service)
    return Stays(service or Empirical) if has_stays(events) else None


def completed(events: Events, law: Service) -> Events:
    """The log with each unknown stay drawn from the law. The draws are the same every time."""
    durations = np.full(len(events), np.nan) if events.durations is None else events.durations
    if not np.isnan(durations).any():
        return events
    draws = np.asarray(law.sample(jax.random.key(0), (len(events),)))
    return with_durations(events, np.where(np.isnan(durations), draws, durations))
