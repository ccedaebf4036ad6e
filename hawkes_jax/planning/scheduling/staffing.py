"""Servers for each step: square-root staffing, with its safety factor set on replays.

A step gets c = m + z s servers, rounded up. Here m is the mean number in the system if none waits,
and s² is its variance plus 1/4, which lets z add servers to a system that is mostly empty (after
Jennings, Mandelbaum, Massey and Whitt, "Server staffing to meet time-varying demand", 1996).

Rounding matters where servers are few. So what carries over from one schedule to another is its
safety factor after rounding: the mean of (c − m) / s over the arrivals. The one that is asked for
would have reached the target, by one standard error, on the logged arrivals and stays that followed
earlier origins. Those replays hold what the model lacks: its errors, stays that are alike within a
burst, and the backlog of a busy day. Simulated paths stand in where there are under three origins.
"""

import bisect
import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hawkes_jax.data.events import Floats
from hawkes_jax.planning.scheduling.forecast import StepForecast
from hawkes_jax.planning.scheduling.local_time import Integers
from hawkes_jax.planning.scheduling.paths import future_clock, sample_arrivals
from hawkes_jax.planning.scheduling.steps import Steps

_Z = 2 * np.sinh(np.arange(-200, 201) / 40)
_FEWEST_ORIGINS = 3
# The most that one origin can add. A level that moved once will not move each week.
_MOST_INFLUENCE = 0.5
# Simulated replays take about so many arrivals, in a number of paths within these bounds.
_SIMULATED_ARRIVALS, _SIMULATED_PATHS = 30_000, (4, 200)


class Target(NamedTuple):
    """The share to serve `within` a wait, and equally likely patiences if anybody gives up."""

    share: float
    within: float
    patiences: Floats | None


class Demand(NamedTuple):
    """Sorted arrivals with their stays and patiences, and when each earlier one leaves.

    Time is counted in steps from the start of the first.
    """

    times: Floats
    stays: Floats
    patiences: Floats
    busy_until: Floats


def demand_of(
    times: Floats, stays: Floats, steps: Steps, target: Target, rng: np.random.Generator
) -> Demand:
    """The demand on some steps. Whoever came before them has a server already."""
    times, stays = (times - steps.start) / steps.width + 1e-9, stays / steps.width
    first, last = np.searchsorted(times, [0, steps.size])
    patiences = np.full(last - first, math.inf)
    if target.patiences is not None:
        patiences = rng.choice(target.patiences, last - first) / steps.width
    ends = times[:first] + stays[:first]
    return Demand(times[first:last], stays[first:last], patiences, np.sort(ends[ends > 0]))


def served_in_time(demand: Demand, servers: Integers, within: float) -> int:
    """How many start within `within` steps, first come, first served. The last step holds on.

    This is the recursion of `replay`, but it starts from a busy system and compiles nothing.
    """
    counts, last, ends = servers.tolist(), len(servers) - 1, demand.busy_until.tolist()
    now, count, step_end, served = 0.0, counts[0], 0.0, 0
    for time, stay, patience in zip(*map(memoryview, demand[:3]), strict=True):  # pyright: ignore
        if time > now:
            now = time
        while True:
            if now >= step_end:
                if now == math.inf:
                    return served
                step = min(int(now), last)
                count, step_end = counts[step], step + 1 if step < last else math.inf
            while ends and ends[0] <= now:
                heapq.heappop(ends)
            if len(ends) < count:
                break
            now = ends[0] if ends and ends[0] < step_end else step_end
        if now - time <= patience:
            heapq.heappush(ends, now + stay)
            served += now - time <= within
    return served


def _spread(forecast: StepForecast) -> Floats:
    return np.sqrt(forecast.deviation**2 + 0.25)


def _servers_at(forecast: StepForecast, z: float) -> Integers:
    """The servers at z: none in a closed step, and at least one in any other.

    The last step before closing has enough to leave nobody in line, nine times in ten.
    """
    is_open = forecast.arrivals > 0
    least = np.maximum(np.append(~is_open[1:], False) * forecast.at_end, 1)
    wanted = np.ceil(forecast.mean + z * _spread(forecast))
    return is_open * np.maximum(wanted, least).astype(np.int64)


def _safety_of(forecast: StepForecast, servers: Integers) -> float:
    """The safety factor after rounding."""
    excess = (servers - forecast.mean) / _spread(forecast)
    return float(excess @ forecast.arrivals / max(forecast.arrivals.sum(), 1e-300))


def servers_for(forecast: StepForecast, safety: float) -> Integers:
    """The fewest servers that have this safety factor after rounding."""
    index = bisect.bisect_left(
        _Z[:-1], safety, key=lambda z: _safety_of(forecast, _servers_at(forecast, z))
    )
    return _servers_at(forecast, _Z[index])


class Replays:
    """The demands that may follow a forecast, and how many of them are served in time.

    Attributes:
        arrivals: How many come in open steps. No number of servers helps the others.
    """

    def __init__(self, forecast: StepForecast, demands: Sequence[Demand], target: Target) -> None:
        # The simulated values are large, and not needed here.
        self._forecast, self._demands = forecast._replace(values=np.zeros(0)), demands
        self._within, self._served = target.within / forecast.steps.width, {}
        self.arrivals = sum(
            int(np.sum(forecast.arrivals[x.times.astype(int)] > 0)) for x in demands
        )

    def served(self, servers: Integers) -> int:
        """How many these servers serve in time."""
        if (key := servers.tobytes()) not in self._served:
            self._served[key] = sum(served_in_time(x, servers, self._within) for x in self._demands)
        return self._served[key]

    def outcome(self, z: float) -> tuple[float, float]:
        """The share served in time at z, and the safety factor. At −inf there are no servers."""
        if z == -math.inf:
            return 0.0, _safety_of(self._forecast, np.zeros(self._forecast.steps.size, np.int64))
        servers = _servers_at(self._forecast, z)
        share = self.served(servers) / self.arrivals if self.arrivals else 1.0
        return share, _safety_of(self._forecast, servers)


def simulated_safety(forecast: StepForecast, target: Target) -> float:
    """The least safety factor that reaches the target on paths of the model."""
    fitted, steps, rng = forecast.fitted, forecast.steps, np.random.default_rng(3)
    paths = np.clip(_SIMULATED_ARRIVALS / max(forecast.arrivals.sum(), 1), *_SIMULATED_PATHS)
    count, present, demands = int(paths), fitted.present, []
    arrivals, owners = sample_arrivals(fitted.kernel, future_clock(fitted, steps), count, rng)
    for path in range(count):
        times, uniforms = np.sort(arrivals[owners == path]), rng.random(len(present))
        earlier = fitted.laws.sample_unfinished(present, fitted.history.end, uniforms)
        stays = np.r_[earlier, fitted.laws.sample(times, rng)]
        demands.append(demand_of(np.r_[present, times], stays, steps, target, rng))
    return _least_safety([Replays(forecast, demands, target)], target)[1]


def safety_factor(forecast: StepForecast, earlier: Sequence[Replays], target: Target) -> float:
    """The safety factor for a forecast, given the replays from earlier origins."""
    earlier = [replays for replays in earlier if replays.arrivals]
    weight = min(len(earlier) / _FEWEST_ORIGINS, 1)
    replayed = _replayed_safety(earlier, target) if weight > 0 else 0.0
    simulated = simulated_safety(forecast, target) if weight < 1 else 0.0
    return weight * replayed + (1 - weight) * simulated


def _replayed_safety(origins: Sequence[Replays], target: Target) -> float:
    """The least safety factor, but not far above that without the origin of greatest shortfall."""
    z, safety = _least_safety(origins, target)
    if len(origins) < 2:
        return safety
    worst = max(origins, key=lambda x: x.arrivals * (target.share - x.outcome(z)[0]))
    others = [replays for replays in origins if replays is not worst]
    return min(safety, _least_safety(others, target)[1] + _MOST_INFLUENCE)


def _least_safety(origins: Sequence[Replays], target: Target) -> tuple[float, float]:
    """The least z that reaches the target, by bisection, and the safety factor that just would.

    The standard error is that of a ratio estimator, with the origins as clusters.
    """
    weights = np.array([max(replays.arrivals, 1) for replays in origins], float)
    weights, count = weights / weights.sum(), len(origins)

    def outcome(z: float) -> tuple[float, float]:
        shares, safeties = np.transpose([replays.outcome(z) for replays in origins])
        pooled = weights @ shares
        variance = np.sum((weights * (shares - pooled)) ** 2) * count / max(count - 1, 1)
        return pooled - math.sqrt(variance), weights @ safeties

    index = bisect.bisect_left(_Z[:-1], True, key=lambda z: outcome(z)[0] >= target.share)
    shares, safeties = zip(
        outcome(_Z[index - 1] if index else -math.inf), outcome(_Z[index]), strict=True
    )
    return float(_Z[index]), float(np.interp(target.share, shares, safeties))
