"""The law of the stays in a plan, and stays for the arrivals that have none."""

from typing import Any, NamedTuple

import jax
import numpy as np

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import in_unit
from hawkes_jax._utils.validation import POSITIVE, show
from hawkes_jax.data.events import Events, with_durations
from hawkes_jax.inference.fit_queue import time_served
from hawkes_jax.inference.service.fit import fit_service
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.discrete import Deterministic, Empirical
from hawkes_jax.models.service.phase_type import Exponential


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
