"""The model of a history, on the host and as a model of the library."""

from typing import NamedTuple

import numpy as np

from hawkes_jax.data.events import Events, Floats
from hawkes_jax.data.stamps import moment_at
from hawkes_jax.models.kernels import SumExpHawkes
from hawkes_jax.models.queue import Queue
from hawkes_jax.models.seasonality import Seasonality
from hawkes_jax.models.service.discrete import Empirical
from hawkes_jax.models.service.periodic import PeriodicService
from hawkes_jax.planning.scheduling.closures import find_closures, without
from hawkes_jax.planning.scheduling.cycle import MOST_DAYS, Cycle, fit_cycle, operational_time
from hawkes_jax.planning.scheduling.history import History
from hawkes_jax.planning.scheduling.kernel import Kernel, fit_kernel
from hawkes_jax.planning.scheduling.stays import StayLaws, fit_stays

# The kernel is fitted to the last year, or to as long as it takes to have so many arrivals.
_FEWEST_RECENT = 1000


class Fitted(NamedTuple):
    """A model, restarted at the end of its history.

    Attributes:
        history: What it was fitted to.
        cycle: The levels that multiply the intensity, if any.
        kernel: The arrivals in operational time.
        laws: The laws of a stay.
        stays: Those of the history, with draws for the unknown and the unfinished.
        closures: The days that were left out of the fit of the arrivals, as rows.
    """

    history: History
    cycle: Cycle | None
    kernel: Kernel
    laws: StayLaws
    stays: Floats
    closures: Floats

    @property
    def present(self) -> Floats:
        """The arrival times of those who are in the system at the end."""
        times, logged = self.history.times, self.history.stays
        imputed = np.isnan(logged) & (times + self.stays > self.history.end)
        return times[np.isinf(logged) | imputed]

    def grown(self, growth: float) -> "Fitted":
        """With `growth` times as many arrivals to come."""
        return self._replace(kernel=self.kernel.scaled(growth))


def fit(history: History, days: int, bins: int) -> Fitted:
    """The model with a cycle of 0, 1 or 7 `days`, of so many `bins` a day."""
    cycle = fit_cycle(history, days, bins) if days else None
    start, ordinary, closures = history.start, history, np.zeros((0, 2))
    if cycle is not None:
        if len(closures := find_closures(history, cycle)):
            ordinary = without(history, closures)
            cycle = fit_cycle(ordinary, days, bins)
        recent = history.end - MOST_DAYS * bins * cycle.width
        start = max(start, min(recent, history.times[-_FEWEST_RECENT:][0]))
    clock = operational_time(cycle, ordinary, start, history.end)
    times = history.times[history.times >= start]
    kernel = fit_kernel(clock(times[clock.speed(times) > 0]), clock.values[-1])
    laws = fit_stays(history, days)
    stays = laws.completed(history, np.random.default_rng(1))
    return Fitted(history, cycle, kernel, laws, stays, closures)


def as_queue(fitted: Fitted, events: Events) -> Queue:
    """The same model in JAX's precision, with its time 0 at the end of the history."""
    history, cycle, kernel, laws, *_ = fitted
    now, seasonality = float(history.local(history.end)), None
    service = [Empirical(values) for values in laws.values]
    if cycle is not None:
        period = len(cycle.levels) * cycle.width
        seasonality = Seasonality(cycle.levels, period, now % period)
        service = [PeriodicService([service[k] for k in laws.classes], period, now % period)]
    used = (kernel.masses > 1e-9) | (kernel.masses == kernel.masses.max())
    arrivals = SumExpHawkes(
        kernel.baseline,
        jumps=(kernel.masses * kernel.decays)[used],
        decays=kernel.decays[used],
        initial_excitation=kernel.excitation[used],
        seasonality=seasonality,
        origin=moment_at(events, history.end),
        unit=events.unit,
    )
    return Queue(arrivals, service[0], initial_ages=history.end - fitted.present)
