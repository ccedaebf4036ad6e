"""From a log to the capacity and the servers for each step ahead."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax._utils.jax_settings import in_float64
from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import Lengths, convert, describe_length
from hawkes_jax._utils.validation import NON_NEGATIVE, POSITIVE, Constraint, bad_argument, is_traced
from hawkes_jax.data.coverage import find_coverage
from hawkes_jax.data.events import Events, Floats, checked_events
from hawkes_jax.models.parameters import check, in_precision
from hawkes_jax.models.service.base import Service
from hawkes_jax.planning.assumed import exponential_quantiles
from hawkes_jax.planning.exposure import pooled
from hawkes_jax.planning.levels import USUAL_LEVELS, by_level, checked_levels
from hawkes_jax.planning.scheduling import backtest, notes
from hawkes_jax.planning.scheduling.capacity import CapacityRule, best_correction
from hawkes_jax.planning.scheduling.fitted import Fitted, as_queue, fit
from hawkes_jax.planning.scheduling.forecast import StepForecast, forecast
from hawkes_jax.planning.scheduling.history import (
    FEWEST_ARRIVALS,
    FEWEST_STAYS,
    History,
    history_until,
    mean_and_peak,
)
from hawkes_jax.planning.scheduling.local_time import local_time_of, moments_at
from hawkes_jax.planning.scheduling.paths import Effort, expected_arrivals
from hawkes_jax.planning.scheduling.results import Schedule
from hawkes_jax.planning.scheduling.rivals import erlang_c_servers, observed_numbers
from hawkes_jax.planning.scheduling.staffing import (
    Replays,
    Target,
    safety_factor,
    servers_for,
    simulated_safety,
)
from hawkes_jax.planning.scheduling.steps import (
    Steps,
    bad_length,
    bins_a_day,
    checked_length,
    cycle_days,
    steps_ahead,
)

_EFFORT = Effort(paths=2000, arrivals=3_000_000, least_paths=32)
_MOST_YEARS, _PATIENCES, _LOWER = 100, 4096, np.array([0.05])
# Replays take far longer than paths. They may pass their limit only in proportion to the log.
_MOST_ARRIVALS, _MOST_REPLAYED, _REPLAYED_LOGS = 2e7, 1e6, 10
_SHARE = Constraint(
    lambda p: (p >= 0.001) & (p <= 0.999), "lie from 0.001 to 0.999", "Pass a share, such as 0.8."
)
_LEVELS = _SHARE.but(remedy="Pass shares of the time, such as 0.99.", ndim=None)


def schedule(
    events: Events,
    horizon: Lengths | None = None,
    *,
    step: Lengths | None = None,
    levels: float | Sequence[float] = USUAL_LEVELS,
    service_level: float | None = None,
    within: Lengths | None = None,
    patience: Service | Lengths | None = None,
    growth: float = 1.0,
) -> Schedule:
    """The capacity, and the servers, for each step after the end of a log.

    It fits a Hawkes process with several decays under a weekly or daily cycle that multiplies, and
    stays by the time of arrival. It restarts that from the log's end, with those who are still
    there, and simulates. The same is done from earlier origins, whose errors set the margin of the
    capacities and the safety factor of the servers. It runs on the host in float64 from a fixed
    seed, so a log always gives the same answer.

    Args:
        events: A log with durations. A cycle needs its unit of time, and follows its local clock.
            Its streams are pooled.
        horizon: How far to look ahead, as a timedelta or in the log's unit; it is rounded up to
            whole steps. By default one cycle, which is a week or for a short log a day, or a fifth
            of a log that has none.
        step: The length of a step. By default an hour, or a round length for a short log. In a
            dated log the first step begins at the next round time, such as the next full hour.
        levels: The shares of the time for which a capacity should be enough.
        service_level: The share of the arrivals to serve in time. It asks for servers.
        within: The longest wait that is in time. By default no wait at all.
        patience: How long one waits before leaving: a law in the log's unit, or the mean of an
            exponential one. By default nobody leaves. Those who leave are not served in time.
        growth: A what-if factor on the arrivals. It multiplies the immigrants and the excitation
            that the log leaves behind, and changes neither the branching nor the stays.

    Returns:
        The capacities and servers, the model, a backtest and notes.

    Raises:
        ValueError: If an argument is invalid, or too large to simulate, or the log has no
            durations, fewer than 30 arrivals or fewer than 10 finished stays.

    Examples:
        >>> log = hj.read_events("examples/simulated_visits.csv", unit="h")
        >>> result = hj.schedule(log, 24, service_level=0.8, within=0.1)
        >>> len(result.servers), bool(all(result.capacity[0.99] > result.capacity[0.5]))
        (24, True)
    """
    if is_traced((events, horizon, step, levels, service_level, within, patience, growth)):
        raise ValueError("schedule runs on the host, so it cannot be traced. Call it outside jit.")
    events = pooled(checked_events(events))
    with in_float64():
        shares = checked_levels(levels, _LEVELS)
        growth = float(POSITIVE.check("growth", growth))
        target = _checked_target(service_level, within, patience, events.unit)
    history = _checked_history(events)
    steps = steps_ahead(events, history, horizon, step)
    history = history._replace(local=local_time_of(events, steps.end))
    fitted = fit(history, cycle_days(history), bins_a_day(history, steps))
    _check_size(fitted, steps, events.unit, growth, target)

    folds = backtest.roll(events, history, steps, shares, target)
    tested = backtest.summary(events, folds, shares) if folds else None
    ahead, errors = forecast(fitted.grown(growth), steps, _EFFORT, shares)
    quantiles = CapacityRule(ahead, observed_numbers(fitted, steps))
    correction = best_correction([fold.losses for fold in folds])
    staffing, safety = {}, 0.0
    if target is not None:
        safety = _safety(fitted, ahead, backtest.replays_of(folds), target, growth)
        staffing = {
            "servers": servers_for(ahead, safety),
            "erlang_c": erlang_c_servers(fitted, steps, target, growth) * (ahead.arrivals > 0),
            "service_level": target.share,
            "within": target.within,
        }

    past = _past_edges(history, steps)
    past_mean, past_peak = mean_and_peak(history.times, fitted.stays, past)
    return Schedule(
        times=moments_at(events, steps.edges[:-1]),
        step=steps.width,
        unit=events.unit,
        capacity=by_level(shares, quantiles.capacity(shares, correction)),
        overall=by_level(shares, quantiles.overall(shares, correction).tolist()),
        growth=growth,
        mean=ahead.mean,
        lower=quantiles.capacity(_LOWER, correction)[0],
        arrivals=ahead.arrivals,
        period=None if fitted.cycle is None else cycle_days(history) * (history.local.day or 0),
        margin=correction.margin,
        observed_weight=correction.weight,
        standard_error=by_level(shares, errors.tolist()),
        past_times=moments_at(events, past[:-1]),
        past_mean=past_mean,
        past_peak=past_peak,
        model=as_queue(ahead.fitted, events),
        backtest=tested,
        notes=(
            *notes.on_backtest(tested, steps, target, events.unit),
            *notes.on_corrections(correction.margin, safety),
            *notes.on_forecast(ahead, events, growth, target is not None),
            *notes.on_clock(history, steps),
            *notes.on_log(events, history, steps),
        ),
        **staffing,
    )


def _checked_target(share: Any, within: Any, patience: Any, unit: str | None) -> Target | None:
    """What the servers are to reach, if any are asked for. Call it in float64."""
    if share is None:
        for name, value in (("within", within), ("patience", patience)):
            if value is not None:
                remedy = marked(", but there is no `service_level`. Pass one, such as 0.8.")
                raise bad_argument(name, value, remedy)
        return None
    patiences = None
    if isinstance(patience, Service):
        check(patience)
        patiences = np.asarray(in_precision(patience).sample(jax.random.key(0), _PATIENCES), float)
    elif patience is not None:
        patiences = checked_length("patience", patience, unit) * exponential_quantiles(_PATIENCES)
    wait = 0.0 if within is None else checked_length("within", within, unit, NON_NEGATIVE)
    return Target(float(_SHARE.check("service_level", share)), wait, patiences)


def _checked_history(events: Events) -> History:
    """The whole log, less any strays at its end, if it is enough for a schedule."""
    if events.durations is None:
        raise ValueError(
            "events has no durations, and how many are in the system depends on how long each "
            "stays. Name the column of durations or ends, or pass durations to Events."
        )
    start, end, *_ = find_coverage(events)
    day = convert(1.0, "d", events.unit) if events.unit else 0.0
    if day and end - start > _MOST_YEARS * 365.25 * day:
        raise ValueError(
            marked("`events` covers ") + f"{describe_length(end - start, events.unit)}, and a "
            f"schedule takes {_MOST_YEARS} years at most. Check the unit of its times, or use only "
            "its later part."
        )
    # The first step may begin up to a day later.
    history = history_until(events, end, local_time_of(events, end + day), closed=True)
    last = events.times[events.times <= end][-1:]
    if history.resolution and np.any(end - last < 1e-6 * history.resolution):
        # The last coarse stamp stands for a whole period, as the others do.
        end += history.resolution
        history = history_until(events, end, history.local)
    if not history.can_be_fitted:
        finished = np.count_nonzero(np.isfinite(history.stays) & (history.stays > 0))
        raise ValueError(
            marked("`events` is too short for a schedule: ")
            + f"it has {len(history.times):,} arrivals and "
            f"{finished:,} finished stays above zero. Pass a log with at "
            f"least {FEWEST_ARRIVALS} and {FEWEST_STAYS}, at different times."
        )
    return history


def _check_size(
    fitted: Fitted, steps: Steps, unit: str | None, growth: float, target: Target | None
) -> None:
    """Refuse more arrivals than can be simulated, or replayed if servers are asked for."""
    most, purpose = _MOST_ARRIVALS, "simulated"
    if target is not None:
        replayed = max(_MOST_REPLAYED, _REPLAYED_LOGS * len(fitted.history.times))
        most, purpose = min(most, replayed), "simulated with servers"
    expected = float(expected_arrivals(fitted, steps).sum())
    text = f", which means about {growth * expected:.2g} arrivals, and at most {most:,.0f} can be "
    if growth * expected > most >= expected:
        raise bad_argument("growth", growth, f"{text}{purpose}. Pass less, or a shorter horizon.")
    if growth * expected > most:
        raise bad_length("horizon", steps.length, unit, f"{text}{purpose}. Pass a shorter one.")


def _safety(
    fitted: Fitted, ahead: StepForecast, earlier: list[Replays], target: Target, growth: float
) -> float:
    """The safety factor. Growth, which no replay has, moves it as much as in simulation."""
    if growth == 1:
        return safety_factor(ahead, earlier, target)
    plain, _ = forecast(fitted, ahead.steps, _EFFORT, _LOWER)
    change = simulated_safety(ahead, target) - simulated_safety(plain, target)
    return safety_factor(plain, earlier, target) + change


def _past_edges(history: History, steps: Steps) -> Floats:
    """The edges of the whole steps in the last two horizons of the log."""
    last = int(steps.start > history.end)
    first = min(math.floor((steps.start - history.start) / steps.width), 2 * steps.size + last)
    return steps.start - steps.width * np.arange(max(first, last), last - 1, -1, dtype=np.float64)
