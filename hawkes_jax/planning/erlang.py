"""Erlang's C formula, the usual answer to how many servers a service level takes."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, pdtr, xlogy


class ErlangC(NamedTuple):
    """The queue M/M/c, in which all wait.

    Attributes:
        load: a, the arrival rate times the mean stay. It may be an array.
        within: τ, the longest wait that is in time, in mean stays.
    """

    load: Any
    within: float

    def service_level(self, servers: Any) -> np.ndarray:
        """1 − C(c, a) exp(−(c − a) τ), or 0 if the line grows for ever."""
        load = self.load
        is_stable = servers > load
        servers = np.where(is_stable, servers, np.floor(load) + 1)
        blocked = np.exp(xlogy(servers, load) - load - gammaln(servers + 1)) / pdtr(servers, load)
        delayed = blocked / (1 - load / servers * (1 - blocked))
        late = delayed * np.exp((load - servers) * self.within)
        return np.where(is_stable, np.maximum(1 - late, 0), 0)

    def required(self, target: float) -> np.ndarray:
        """The least servers whose service level reaches the target, by bisection."""
        low, high = np.floor(self.load), np.ceil(self.load + 10 * np.sqrt(self.load) + 20)
        while np.any(high - low > 1):
            servers = np.ceil((low + high) / 2)
            enough = self.service_level(servers) >= target
            low, high = np.where(enough, low, servers), np.where(enough, servers, high)
        return np.asarray(high, np.int64)
