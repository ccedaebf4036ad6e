"""The clock behind a log: how finely it stamps, and where it stands in a cycle."""

import datetime
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from hawkes_jax._utils.time_units import NANOSECONDS, moment_after, since_epoch, with_clock
from hawkes_jax._utils.validation import with_fields
from hawkes_jax.data.events import Events

_A_MONDAY = datetime.datetime(2001, 1, 1)


def tied(events: Events) -> int:
    """How many events have the time of the one before."""
    return int(np.count_nonzero(events.gaps[1:-1] == 0))


def resolution(events: Events, above: float = 0) -> float | None:
    """The step of a grid that the shortest gaps lie on, if there is one larger than `above`."""
    gaps = events.gaps[1:-1]
    if len(events) <= 5 or not above < gaps[gaps > 0].min(initial=np.inf) < np.inf:
        return None
    gaps = np.unique(gaps[gaps > 0])[:32]
    multiples = gaps / (gaps[0] / np.arange(1, 61)[:, None])
    fits = np.all(np.abs(multiples - np.round(multiples)) < 1e-3, axis=1)
    step = float(gaps[0] / (np.argmax(fits) + 1))
    return step if fits.any() and step > above else None


def jittered(events: Events, key: jax.Array) -> tuple[Events, float]:
    """A log with ties, each stamp moved later by a random part of a step, and that step.

    Stamps that show no grid move only if they are tied, and by less than the shortest gap.
    """
    step, moving = resolution(events), np.ones(len(events), bool)
    if step is None:
        step = float(np.min(events.gaps[events.gaps > 0]))
        moving = np.r_[False, events.gaps[1:-1] == 0]
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    times = events.times + moving * rng.uniform(0, step, len(events))
    end = max(events.horizon, events.times[-1] + step)
    spread = Events(times, start=0, end=end, marks=events.marks)
    if events.streams is not None:
        streams = events.streams[np.argsort(times, kind="stable")]
        spread = with_fields(spread, streams=streams, stream_names=events.stream_names)
    return with_clock(spread, events.origin, events.unit), step


def place_in_cycle(events: Events, period: float) -> float:
    """How far into a cycle the log starts. Cycles begin at 0, or at local midnight on a Monday."""
    if not isinstance(events.origin, datetime.datetime):
        return float(Fraction(events.origin) % Fraction(period))
    # In whole nanoseconds where the period is such, so that stamps on an edge stay on it.
    length = Fraction(period) * NANOSECONDS[events.unit or "s"]
    length = round(length) if abs(length - round(length)) < 1e-15 * length else length
    since = since_epoch(events.origin.replace(tzinfo=None), "ns") - since_epoch(_A_MONDAY, "ns")
    return float(since % length / NANOSECONDS[events.unit or "s"])


def moment_at(events: Events, time: float) -> Any:
    """A time of the log on the clock of its origin: a datetime or a number."""
    return moment_after(events.origin, time, events.unit)


def clocks_change(events: Events, origin: datetime.datetime | float | None) -> bool:
    """Whether the local clock during the log ever differs from that at `origin`."""
    start = events.origin
    if not isinstance(start, datetime.datetime) or not isinstance(origin, datetime.datetime):
        return False
    if start.tzinfo is None:
        return False
    moments = (moment_at(events, time) for time in np.linspace(0, events.horizon, 50))
    return any(moment.utcoffset() != origin.utcoffset() for moment in moments)
