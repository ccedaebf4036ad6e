"""The steps of a schedule: their default lengths, and where they begin."""

import datetime
import math
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax._utils.jax_settings import in_float64
from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import convert, describe_length, in_unit
from hawkes_jax._utils.validation import POSITIVE, Constraint
from hawkes_jax.data.events import Events, Floats
from hawkes_jax.planning.scheduling.history import History

# The days of log that a weekly and a daily cycle need. Two weeks of events span under 14.
DAYS_FOR_WEEKLY, DAYS_FOR_DAILY = 13.0, 2.5
_MOST_STEPS, _MOST_LOGS_AHEAD, _READINGS = 5000, 10, 6
# As a share of the log's length. Float64 then places a time to a thousandth of a step.
_SHORTEST_STEP = 1e-12
_ROUND_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)


class Steps(NamedTuple):
    """`size` steps of one width in the time of the log, each read at so many `readings`."""

    start: float
    width: float
    size: int
    readings: int

    @property
    def length(self) -> float:
        """The horizon."""
        return self.size * self.width

    @property
    def end(self) -> float:
        """The end of the last step."""
        return self.start + self.length

    @property
    def edges(self) -> Floats:
        """The start of each step, and the end of the last."""
        return self.start + self.width * np.arange(self.size + 1, dtype=np.float64)

    @property
    def instants(self) -> Floats:
        """For each step, the evenly spaced moments at which the number in the system is read."""
        return self.edges[:-1, None] + self.width * (np.arange(self.readings) + 0.5) / self.readings


def cycle_days(history: History) -> int:
    """The days in the longest cycle that the history can show: 7, 1 or 0.

    One week is enough if a whole day of it has less than half of the arrivals of the median day.
    """
    day = history.local.day or math.inf
    days = history.length / day
    if 7 <= days < DAYS_FOR_WEEKLY:
        edges = history.local.edges(history.start, history.end, day)[1:-1]
        counts = np.diff(np.searchsorted(history.times, edges))
        counts = counts[history.covers(edges[:-1] + day / 2)]
        usual = np.median(counts)
        return 7 if counts.min() < min(usual / 2, usual - 4 * math.sqrt(usual)) else 1
    return 7 if days >= DAYS_FOR_WEEKLY else 1 if days >= DAYS_FOR_DAILY else 0


def bins_a_day(history: History, steps: Steps) -> int:
    """A cycle has hourly levels, or a level for each half or quarter of an hour if steps are so."""
    hours = 24 * steps.width / (history.local.day or 1)
    return 96 if hours < 0.26 else 48 if hours < 0.51 else 24


def checked_length(
    name: str, value: Any, unit: str | None, constraint: Constraint = POSITIVE
) -> float:
    """One length in float64, given as a timedelta or as a number in the unit."""
    with in_float64():
        return float(constraint.check(name, in_unit(name, value, unit)))


def steps_ahead(events: Events, history: History, horizon: Any, step: Any) -> Steps:
    """The steps that cover `horizon`. In a dated log they begin on the next round local time."""
    day, days, unit = history.local.day, cycle_days(history), events.unit
    is_dated = isinstance(events.origin, datetime.datetime)
    if horizon is not None:
        length = checked_length("horizon", horizon, unit)
    else:
        length = days * day if day and days else history.length / 5
    if length > _MOST_LOGS_AHEAD * history.length:
        covered = describe_length(history.length, unit)
        text = f", but the log covers only {covered}. Pass a shorter one, or a longer log."
        raise bad_length("horizon", length, unit, text)
    shortest = max(
        _SHORTEST_STEP * history.end, convert(1.0, "ns", unit) if is_dated and unit else 0
    )
    if step is not None:
        width = checked_length("step", step, unit)
        if width > length * (1 + 1e-9) and (horizon is not None or width > history.length):
            text = f", longer than the horizon of {describe_length(length, unit)}. Pass less."
            raise bad_length("step", width, unit, text)
    elif day and (days or length >= day / 2) and length >= day / 24 * (1 - 1e-9):
        width = day / 24
    else:
        width = _round_step(max(length, shortest) / 12, unit if is_dated else None)
    if width < shortest * (1 - 1e-9):
        text = f", and this log has no digits for steps below {describe_length(shortest, unit)}"
        name, value = ("horizon", length) if step is None else ("step", width)
        raise bad_length(name, value, unit, f"{text}. Pass a longer one.")
    if (size := math.ceil(length / width * (1 - 1e-7))) > _MOST_STEPS:
        text = (
            f", which cuts the horizon of {describe_length(length, unit)} into {size:,} steps. "
            f"Pass a longer step or a shorter horizon, for {_MOST_STEPS:,} at most."
        )
        raise bad_length("step", width, unit, text)
    start = _round_start(history, min(width, day)) if day and is_dated else history.end
    # A step of many hours is read twice an hour, so that it sees the whole of a cycle.
    readings = min(48 * width / day, _MOST_STEPS * _READINGS / size) if day and days else 0
    return Steps(start, width, size, math.ceil(max(_READINGS, 24 * _READINGS / size, readings)))


def bad_length(name: str, length: float, unit: str | None, rest: str) -> ValueError:
    """The error "<name> is <length><rest>", which suits a number, a timedelta and a flag alike."""
    return ValueError(marked(f"`{name}` is ") + describe_length(length, unit) + rest)


def _round_start(history: History, grid: float) -> float:
    """The first multiple of `grid` on the local clock from the log's end, if those fill a day."""
    local, end = history.local, history.end
    assert local.day is not None
    wait = float(-local(end) % grid)
    if not (
        math.isclose(local.day / grid, round(local.day / grid)) and 1e-6 < wait / grid < 1 - 1e-6
    ):
        return end
    for change in local.changes[(end < local.changes) & (local.changes < end + wait)].tolist():
        # The clocks change first, so the wait is counted anew.
        slack = 1e-3 * grid
        wait = change - end + float((slack - local(change)) % grid) - slack
    return end + wait


def _round_step(most: float, unit: str | None) -> float:
    """The longest round length up to `most`: on a clock if a unit is given, and else decimal."""
    if unit is not None:
        seconds = convert(most, unit, "s") * (1 + 1e-9)
        fitting = [x for x in _ROUND_SECONDS if x <= seconds]
        return convert(fitting[-1] if fitting else _round_step(seconds, None), "s", unit)
    power = 10.0 ** math.floor(math.log10(most) + 1e-9)
    return power * max(x for x in (1, 2, 5) if x * power <= most * (1 + 1e-8))
