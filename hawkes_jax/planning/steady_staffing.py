"""The long-run performance of one model at any number of servers, beside Erlang C's.

It is exact where it can be. Otherwise it is simulated, with the same random numbers for each
number of servers, so that the estimates rise together.
"""

import functools
import math
from typing import Any

import jax
import numpy as np

from hawkes_jax._utils.jax_settings import in_float64
from hawkes_jax._utils.time_units import Lengths, in_unit
from hawkes_jax._utils.validation import NON_NEGATIVE, with_fields
from hawkes_jax.exact.servers.conditions import NotConvergedError, obstacle_of
from hawkes_jax.exact.servers.performance import least_servers, performance
from hawkes_jax.models.multi_server import MultiServerQueue, Performance
from hawkes_jax.models.queue import prepared_servers, state_space_of
from hawkes_jax.planning.erlang import ErlangC
from hawkes_jax.simulation.simulate_performance import simulate_performance
from hawkes_jax.simulation.warm_up import mean_stay

_PATHS, _ARRIVALS_A_PATH = 32, 50_000


@jax.jit
def _demand(model: MultiServerQueue) -> tuple[Any, ...]:
    form = state_space_of(model.arrivals)
    period = form.period if form.has_cycle else 0.0
    return form.branching_ratio, form.mean_intensity.sum(), mean_stay(form, model.service), period


class SteadyStaffing:
    """The results of a model whose own number of servers is ignored. Each is computed once.

    Attributes:
        branching_ratio: That of the arrivals.
        rate: Their long-run rate.
        mean_stay: The mean service of an arrival.
        period: The length of the arrivals' cycle, or 0.
        within: The longest wait that is in time.
    """

    def __init__(self, model: MultiServerQueue, within: Lengths) -> None:
        self.model = with_fields(model, servers=1, step=None, repeat=False)
        with in_float64():
            within = in_unit("within", within, model.arrivals.unit)
            self.within = float(NON_NEGATIVE.check("within", within))
            bare = prepared_servers(self.model)
            self._exact = obstacle_of(bare) is None
            self.branching_ratio, self.rate, self.mean_stay, self.period = map(float, _demand(bare))
        if not 0 < self.load < math.inf:
            raise ValueError(
                f"The long-run load is {self.load:g}, at a branching ratio of "
                f"{self.branching_ratio:.4g}. Servers can be sized for ever only if it is positive "
                "and the ratio is below 1. For the coming days, use schedule."
            )
        self.at = functools.cache(self._at)

    @property
    def load(self) -> float:
        """The mean number of servers that the arrivals would keep busy."""
        return self.rate * self.mean_stay

    @property
    def fewest(self) -> int:
        """The fewest servers with a steady state."""
        endless = self.model.patience is None and self.model.waiting_room is None
        return math.floor(self.load * (1 + 1e-6)) + 1 if endless else 1

    def _at(self, servers: int) -> Performance:
        model = with_fields(self.model, servers=servers)
        with in_float64():
            if self._exact:
                try:
                    return jax.device_get(performance(model, within=self.within))
                except NotConvergedError:
                    self._exact = False
            horizon = _ARRIVALS_A_PATH / self.rate
            horizon = self.period * math.ceil(horizon / self.period) if self.period else horizon
            options = {"paths": _PATHS, "within": self.within}
            return jax.device_get(
                simulate_performance(model, jax.random.key(0), horizon, **options)
            )

    def service_level(self, servers: int) -> float:
        """The share served in time, which is 0 if the line grows for ever."""
        return float(self.at(servers).service_level) if servers >= self.fewest else 0.0

    def required(self, target: float) -> int:
        """The least servers whose service level reaches the target."""

        def reaches(servers: int) -> bool:
            return self.service_level(servers) >= target

        return least_servers(reaches, self.model, self.load, target)

    @property
    def erlang_c(self) -> ErlangC:
        """The same load with Poisson arrivals and exponential service, where all wait."""
        return ErlangC(self.load, self.within / self.mean_stay)


def spread_out(low: int, high: int, most: int, *kept: int) -> list[int]:
    """At most `most` evenly spaced whole numbers from `low` to `high`, and those of `kept`."""
    return sorted({*np.linspace(low, high, most).round().astype(int).tolist(), *kept})
