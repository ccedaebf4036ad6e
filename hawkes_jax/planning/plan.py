"""From a log to a backtested capacity."""

import dataclasses
import datetime
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax._utils.validation import (
    POSITIVE,
    checked_function,
    one_of,
    show,
    with_fields,
)
from hawkes_jax.data.coverage import PARTS
from hawkes_jax.data.events import Events, checked_events
from hawkes_jax.inference.arrivals.fit import checked_windows
from hawkes_jax.inference.results import for_caller
from hawkes_jax.models.service.base import Service
from hawkes_jax.planning.candidates import SPECIFICATIONS
from hawkes_jax.planning.exposure import exposure_of, pooled
from hawkes_jax.planning.levels import USUAL_LEVELS, checked_levels
from hawkes_jax.planning.planner import Planner
from hawkes_jax.planning.results import Plan
from hawkes_jax.planning.stays import checked_service

_GROWTH = POSITIVE.but(remedy="Pass a factor on the arrivals, such as 1.2 for a fifth more.")


def plan(
    events: Events,
    *,
    levels: float | Sequence[float] = USUAL_LEVELS,
    service: Service | type[Service] | None = None,
    mean_stay: float | datetime.timedelta | None = None,
    choose: str | None = None,
    growth: float = 1.0,
    whole_window: bool = False,
    progress: Callable[[str], Any] | None = None,
) -> Plan:
    """How many places a log calls for, and whether to believe it. It runs on the host in float64.

    Poisson and Hawkes arrivals, with one decay or several, flat and with daily and weekly cycles,
    are fitted to the first 70 % of the window, and one is chosen on that part alone. Each one's
    quantiles of the number in the system at a random moment are then scored on the rest by their
    pinball loss, beside the quantiles that were observed. The chosen one is fitted again to the
    whole log, or to its recent part if the level has moved.

    A few stray events far from the rest, and any long outage, are left out with a note. A `start`
    or an `end` that lies beyond the events is obeyed.

    Args:
        events: The log. Cycles are tried only if it is dated. Its streams are pooled.
        levels: The shares of the time for which the capacity should be enough.
        service: A class of law to fit to the stays, or a law to use as it is. By default the
            empirical law of the log.
        mean_stay: The mean of exponential stays, or of fixed ones with `service=Deterministic`, in
            the unit of the events or as a timedelta. Stays drawn from that law stand in for any in
            the log.
        choose: The name of a candidate to use, whichever wins.
        growth: Size for this many times the arrivals. It multiplies the baseline, and leaves the
            branching and the stays as they are. The backtest and the verdict do not change.
        whole_window: Use the window as it is, with any strays and outages.
        progress: Called with a few words as each step begins.

    Returns:
        The chosen model, its capacity for each level, the backtest and a verdict.

    Raises:
        ValueError: If an argument is invalid, the log has no event or no length, or the candidate
            to `choose` cannot be fitted or has no steady state.

    Examples:
        >>> result = hj.plan(hj.read_events("examples/simulated_visits.csv", unit="h"))
        >>> result.chosen, result.holds, result.capacity[0.99] > result.poisson[0.99]
        ('hawkes', True, True)
    """
    if not isinstance(whole_window, bool | np.bool_):
        raise ValueError(f"whole_window is {show(whole_window)}. Pass True or False.")
    parts = () if whole_window else PARTS
    return plan_without(parts, events, levels, service, mean_stay, choose, growth, progress)


def plan_without(
    parts: Collection[str],
    events: Events,
    levels: Any,
    service: Any,
    mean_stay: Any,
    choose: str | None,
    growth: Any,
    progress: Callable[[str], Any] | None,
) -> Plan:
    """`plan`, leaving out only these of the `PARTS` that a log can have."""
    checked_windows(checked_events(events))
    events = pooled(events)
    notify = checked_function("progress", (lambda _: None) if progress is None else progress)
    if choose is not None:
        one_of("choose", choose, [spec.name for spec in SPECIFICATIONS])
    with jax.enable_x64(True):
        shares, factor = checked_levels(levels), float(_GROWTH.check("growth", growth))
        exposure, notes = exposure_of(events, parts)
        planner = Planner(shares, choose, factor, notify, notes)
        if (source := checked_service(exposure.events, service, mean_stay)) is None:
            result = planner.arrivals_alone(exposure)
        else:
            bare = exposure._replace(events=with_fields(exposure.events, durations=None))
            result = planner.capacity(exposure if mean_stay is None else bare, source)
    fit = dataclasses.replace(result.fit, model=for_caller(result.fit.model))
    return dataclasses.replace(result, model=for_caller(result.model), fit=fit)
