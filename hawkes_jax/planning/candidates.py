"""The models of the arrivals that a plan chooses from, and the law of its stays."""

import datetime
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import convert, in_unit
from hawkes_jax._utils.validation import POSITIVE, bad_argument, with_fields
from hawkes_jax.data.events import Events
from hawkes_jax.inference.arrivals.fit import fit_arrivals
from hawkes_jax.inference.fit_queue import time_served
from hawkes_jax.inference.results import Fit
from hawkes_jax.inference.service.fit import fit_service
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.discrete import Deterministic, Empirical
from hawkes_jax.models.service.phase_type import Exponential
from hawkes_jax.planning.exposure import Exposure


class Specification(NamedTuple):
    """A candidate model. A cycle has a rate for each of its `hours`, and needs `cycles` of data."""

    name: str
    excited: bool
    hours: int = 1
    cycles: int = 0


POISSON = Specification("poisson", False)
# From the simplest up.
SPECIFICATIONS = (
    POISSON,
    Specification("hawkes", True),
    Specification("poisson-daily", False, 24, 3),
    Specification("hawkes-daily", True, 24, 3),
    Specification("poisson-weekly", False, 168, 2),
    Specification("hawkes-weekly", True, 168, 2),
)


class Fitted(NamedTuple):
    """A candidate, its fit, and its BIC: k log n − 2 log L (Schwarz, 1978)."""

    spec: Specification
    fit: Fit[Hawkes]
    bic: float


def specifications_for(exposure: Exposure) -> list[Specification]:
    """The candidates whose cycles the log is long enough to show."""
    events = exposure.events
    dated = isinstance(events.origin, datetime.datetime) and events.unit is not None
    hours = convert(exposure.length, str(events.unit), "h") if dated else 0
    return [spec for spec in SPECIFICATIONS if hours >= spec.hours * spec.cycles]


def fit_candidate(spec: Specification, exposure: Exposure) -> Fitted:
    """The fit of a candidate. Ties are jittered, or bursts within a clock tick would go unseen."""
    fit = fit_arrivals(
        exposure.windows(),
        fixed=None if spec.excited else {"jump": 0.0},
        period=convert(spec.hours, "h", str(exposure.events.unit)) if spec.cycles else None,
        bins=spec.hours,
        ties="jitter",
    )
    size = fit.aic / 2 + fit.log_likelihood
    return Fitted(spec, fit, size * math.log(exposure.arrivals) - 2 * fit.log_likelihood)


def require_stable(fitted: Fitted) -> None:
    """Refuse a fit that has no steady state."""
    if (ratio := float(fitted.fit.model.branching_ratio)) >= 1:
        raise ValueError(
            f"Its fit is unstable: the branching ratio is {ratio:.3g}, so it has no steady state."
        )


def service_law(source: Any, events: Events) -> tuple[Service, tuple[str, ...]]:
    """The law that the caller gave, or the fit of a family to the log with its notes."""
    if isinstance(source, Service):
        return source, ()
    served, open_ended = time_served(events)
    fit = fit_service(served, source, censored=open_ended)
    return fit.model, fit.notes


def has_stays(events: Events) -> bool:
    """Whether some stay of the log is known to have taken time and ended."""
    durations = events.durations
    return durations is not None and bool(np.any(np.isfinite(durations) & (durations > 0)))


def checked_service(events: Events, service: Any, mean_stay: Any) -> Any:
    """A law, a family to fit, or `None` if the log has no stays and the caller gave no law."""
    is_family = isinstance(service, type) and issubclass(service, Service)
    if not (service is None or is_family or isinstance(service, Service)):
        raise bad_argument("service", service, ". Pass a law, or a class such as hj.LogNormal.")
    if mean_stay is not None:
        mean = float(POSITIVE.check("mean_stay", in_unit("mean_stay", mean_stay, events.unit)))
        if service is not None and service is not Exponential and service is not Deterministic:
            raise ValueError(
                marked("A `mean_stay` alone fixes only an exponential or a deterministic law. ")
                + marked("Pass `service` as one of these, or leave it out.")
            )
        return Deterministic(mean) if service is Deterministic else Exponential(rate=1 / mean)
    if isinstance(service, Service):
        if not float(service.mean) > 0:
            raise ValueError(f"service has a mean of {service.mean}. Pass stays that take time.")
        return service
    return (service or Empirical) if has_stays(events) else None


def with_imputed_stays(exposure: Exposure, law: Service) -> Exposure:
    """The log with each unknown stay drawn from the law. The draws are the same every time."""
    events = exposure.events
    stays = np.full(len(events), np.nan) if events.durations is None else events.durations
    if (unknown := np.isnan(stays)).any():
        stays = np.where(unknown, np.asarray(law.sample(jax.random.key(0), len(events))), stays)
        events = with_fields(events, durations=stays)
    return exposure._replace(events=events)
