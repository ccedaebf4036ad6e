"""The law of the stays in a plan: given, fitted, or fitted by the time of arrival."""

import math
from typing import Any

import jax
import numpy as np

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import in_unit
from hawkes_jax._utils.validation import POSITIVE, bad_argument, with_fields
from hawkes_jax.data.events import Events
from hawkes_jax.data.stamps import place_in_cycle
from hawkes_jax.inference.fit_queue import time_served
from hawkes_jax.inference.service.fit import fit_service
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.discrete import Deterministic, Empirical
from hawkes_jax.models.service.periodic import PeriodicService
from hawkes_jax.models.service.phase_type import Exponential
from hawkes_jax.planning.exposure import Exposure
from hawkes_jax.planning.scheduling.history import History
from hawkes_jax.planning.scheduling.local_time import local_time_of
from hawkes_jax.planning.scheduling.stays import fit_stays


def service_law(source: Any, events: Events) -> tuple[Service, tuple[str, ...]]:
    """The law that the caller gave, or the fit of a family to the log with its notes."""
    if isinstance(source, Service):
        return source, ()
    served, open_ended = time_served(events)
    fit = fit_service(served, source, censored=open_ended)
    return fit.model, fit.notes


def has_stays(events: Events, fewest: int = 1) -> bool:
    """Whether so many stays of the log are known to have taken time and ended."""
    durations = np.zeros(0) if events.durations is None else events.durations
    return bool(np.sum(np.isfinite(durations) & (durations > 0)) >= fewest)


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
        if isinstance(law, Empirical):  # NumPy compiles nothing for a new length.
            draws = np.random.default_rng(0).choice(np.asarray(law.durations), len(events))
        else:
            draws = np.asarray(law.sample(jax.random.key(0), len(events)))
        events = with_fields(events, durations=np.where(unknown, draws, stays))
    return exposure._replace(events=events)


def stays_by_arrival(exposure: Exposure, days: int) -> tuple[PeriodicService | None, float]:
    """Laws by the time of arrival in a cycle of 1 or 7 `days`, and what they take off the BIC.

    The statistic of Kruskal and Wallis ("Use of ranks in one-criterion variance analysis", 1952)
    stands in for twice the gain in log-likelihood. Unless it pays for the laws, there are none.
    """
    events, end = exposure.events, float(exposure.events.horizon)
    if not has_stays(events):
        return None, 0.0
    assert events.durations is not None
    history = History(
        times=events.times,
        stays=events.durations,
        start=0.0,
        end=end,
        outages=np.reshape(exposure.outages, (-1, 2)),
        resolution=0.0,
        local=local_time_of(events, end),
    )
    laws, ended = fit_stays(history, days), np.isfinite(events.durations)
    stays, classes = events.durations[ended], laws.class_of(events.times[ended])
    ranks = sum(np.searchsorted(np.sort(stays), stays, side) for side in ("left", "right"))
    ranks, counts = ranks - np.mean(ranks), np.bincount(classes)
    between = np.sum(np.bincount(classes, ranks) ** 2 / np.maximum(counts, 1))
    statistic = between / np.var(ranks) if ranks.any() else 0.0
    if (gain := statistic - (np.count_nonzero(counts) - 1) * math.log(len(stays))) <= 1:
        return None, 0.0
    distinct, period = list(map(_merged, laws.values)), len(laws.classes) * laws.width
    offset = place_in_cycle(exposure.windows()[0], period)
    return PeriodicService([distinct[k] for k in laws.classes], period, offset), float(gain)


def _merged(stays: np.ndarray) -> Empirical:
    """The law with stays within a sixteenth of each other at their mean.

    A forecast under a seasonality crosses each distinct stay once for each of its times.
    """
    keys = np.floor(16 * np.log(stays + 1e-3 * (stays.mean() or 1)))
    groups = np.unique(keys, return_inverse=True)[1]
    return Empirical((np.bincount(groups, stays) / np.bincount(groups))[groups])
