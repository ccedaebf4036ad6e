"""Evaluation on a rolling origin (Tashman, "Out-of-sample tests of forecasting accuracy", 2000).

Each origin gets a model from the log as it was known then, and a correction and a safety factor
from the origins before it. What followed is read from the log as it was known at the horizon's end,
so not even the length of a stay reaches back from a later time.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.data.events import Events, Floats
from hawkes_jax.planning.levels import by_level
from hawkes_jax.planning.scheduling.capacity import CapacityRule, best_correction, pinball_loss
from hawkes_jax.planning.scheduling.fitted import fit
from hawkes_jax.planning.scheduling.forecast import forecast
from hawkes_jax.planning.scheduling.history import History, history_until, mean_and_peak, occupancy
from hawkes_jax.planning.scheduling.local_time import Integers, moments_at
from hawkes_jax.planning.scheduling.paths import Effort
from hawkes_jax.planning.scheduling.results import Backtest
from hawkes_jax.planning.scheduling.rivals import erlang_c_servers, observed_numbers
from hawkes_jax.planning.scheduling.staffing import (
    Replays,
    Target,
    demand_of,
    safety_factor,
    servers_for,
)
from hawkes_jax.planning.scheduling.steps import (
    DAYS_FOR_DAILY,
    DAYS_FOR_WEEKLY,
    Steps,
    bins_a_day,
    cycle_days,
)

_MOST_ORIGINS, _WANTED_ORIGINS = 12, 3
_EFFORT = Effort(paths=500, arrivals=250_000, least_paths=16)


class Staffed(NamedTuple):
    """The servers from one origin and Erlang C's, and the logged demand that they met."""

    servers: Integers
    erlang_c: Integers
    replays: Replays
    arrivals: int


class Fold(NamedTuple):
    """What was scheduled from one origin, and what happened.

    Attributes:
        steps: The steps.
        capacity: By level and step.
        observed: The observed quantiles, likewise.
        overall: By level.
        is_open: Whether each step was taken to be open.
        actual: The number in the system by step and instant.
        mean_and_peak: Its mean and its largest value in each step.
        losses: The loss of each correction.
        staffed: The servers, if any were asked for.
    """

    steps: Steps
    capacity: Integers
    observed: Integers
    overall: Integers
    is_open: np.ndarray
    actual: Integers
    mean_and_peak: tuple[Floats, Integers]
    losses: Floats
    staffed: Staffed | None


def earlier_steps(history: History, steps: Steps) -> list[Steps]:
    """The steps of each origin, oldest first. None overlap, and the last end with the log."""
    day, days = history.local.day or math.inf, cycle_days(history)
    end = steps.start - steps.width * (steps.start > history.end)
    first = history.start + (max(days, 2) * day if days else history.length / 3)
    room = math.floor((end - first) / steps.width + 1e-9)
    if room < 1:
        return []
    size = min(steps.size, max(room // _WANTED_ORIGINS, 1))
    spacing = max(size, round(min(day / steps.width if days else math.inf, room // _MOST_ORIGINS)))
    backs = range(size, room + 1, spacing)[:_MOST_ORIGINS]
    return [steps._replace(start=end - back * steps.width, size=size) for back in reversed(backs)]


def _cycle_days(history: History, whole: History) -> int:
    """The cycle at an origin. The length of the whole log bears on it, but not its arrivals."""
    days = whole.length / (whole.local.day or math.inf)
    return max(cycle_days(history), 7 if days >= DAYS_FOR_WEEKLY else int(days >= DAYS_FOR_DAILY))


def usable(folds: Sequence[Fold], history: History) -> list[Fold]:
    """The folds that, as far as the history knows, met no outage."""
    return [fold for fold in folds if history.is_whole(fold.steps.start, fold.steps.end)]


def replays_of(folds: Sequence[Fold]) -> list[Replays]:
    """Their replays."""
    return [fold.staffed.replays for fold in folds if fold.staffed]


def roll(
    events: Events, whole: History, ahead: Steps, levels: Floats, target: Target | None
) -> list[Fold]:
    """The folds of a log. Until the end, `whole` only sets the origins and the kind of cycle."""
    folds: list[Fold] = []
    for steps in earlier_steps(whole, ahead):
        history = history_until(events, steps.start, whole.local)
        if not history.can_be_fitted:
            continue
        fitted = fit(history, _cycle_days(history, whole), bins_a_day(whole, ahead))
        earlier = usable(folds, history)
        expected, _ = forecast(fitted, steps, _EFFORT, levels)
        quantiles = CapacityRule(expected, observed_numbers(fitted, steps))
        correction = best_correction([fold.losses for fold in earlier])
        later, rng = history_until(events, steps.end, whole.local), np.random.default_rng(4)
        stays, staffed = fitted.laws.completed(later, rng), None
        actual = occupancy(later.times, stays, steps.instants)
        if target is not None:
            demand = demand_of(later.times, stays, steps, target, rng)
            staffed = Staffed(
                servers_for(expected, safety_factor(expected, replays_of(earlier), target)),
                erlang_c_servers(fitted, steps, target) * (expected.arrivals > 0),
                Replays(expected, [demand], target),
                len(demand.times),
            )
        fold = Fold(
            steps,
            quantiles.capacity(levels, correction),
            quantiles.observed.capacity(levels),
            quantiles.overall(levels, correction),
            expected.arrivals > 0,
            actual,
            mean_and_peak(later.times, stays, steps.edges),
            quantiles.losses(actual),
            staffed,
        )
        folds.append(fold)
    return usable(folds, whole)


def summary(events: Events, folds: Sequence[Fold], levels: Floats) -> Backtest:
    """The folds, pooled."""

    def exceeded(capacity: Integers) -> Floats:
        return np.sum(actual > capacity[:, :, None], axis=(1, 2)) / max(actual[in_use].size, 1)

    actual, size = np.concatenate([fold.actual for fold in folds]), folds[0].steps.size
    # Hours that were closed and stayed empty would flatter any capacity.
    in_use = np.concatenate([fold.is_open for fold in folds]) | actual.any(axis=1)
    capacity = np.hstack([fold.capacity for fold in folds])
    observed = np.hstack([fold.observed for fold in folds])
    overall = np.repeat(np.transpose([fold.overall for fold in folds]), size, axis=1)
    times = moments_at(events, np.concatenate([fold.steps.edges[:-1] for fold in folds]))
    mean, peak = map(np.concatenate, zip(*(fold.mean_and_peak for fold in folds), strict=True))
    allowed = 1 - levels + np.minimum(1 - levels, 0.1)
    return Backtest(
        origins=times[::size],
        horizon=folds[0].steps.length,
        exceeded=by_level(levels, exceeded(capacity).tolist()),
        observed_exceeded=by_level(levels, exceeded(observed).tolist()),
        overall_exceeded=by_level(
            levels, np.mean(actual > overall[:, :, None], axis=(1, 2)).tolist()
        ),
        holds=by_level(levels, (exceeded(capacity) <= allowed).tolist()),
        loss=pinball_loss(capacity, actual, levels),
        observed_loss=pinball_loss(observed, actual, levels),
        times=times,
        capacity=by_level(levels, capacity),
        actual_mean=mean,
        actual_peak=peak,
        **_staffing([fold.staffed for fold in folds if fold.staffed]),
    )


def _staffing(staffed: Sequence[Staffed]) -> dict[str, Any]:
    """The fields of a `Backtest` that are about servers."""
    if not (arrivals := sum(each.arrivals for each in staffed)):
        return {}
    return {
        "service_level": sum(x.replays.served(x.servers) for x in staffed) / arrivals,
        "erlang_c_service_level": sum(x.replays.served(x.erlang_c) for x in staffed) / arrivals,
        "servers": np.concatenate([each.servers for each in staffed]),
        "erlang_c": np.concatenate([each.erlang_c for each in staffed]),
    }
