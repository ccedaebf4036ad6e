"""The time that a log really covers: its dense window, less any outages.

Both are found by a gap test for outliers (Dixon 1950) on the waits between events. A wait is judged
against the longest of the log's other waits, not their mean, so nights, weekends and the quiet
spells between bursts set the scale themselves.
"""

import datetime
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from hawkes_jax._utils.reporting import Note, NoteKind
from hawkes_jax._utils.time_units import convert, describe_length, describe_moment, moment_after
from hawkes_jax.data.events import Events, Floats

PARTS = ("early", "late", "outages")
_FEWEST_EVENTS = 8
# An outage takes this share of the covered time, which is this many of its longest ordinary waits.
_LEAST_SHARE, _FEWEST_WAITS = 0.01, 10


class Coverage(NamedTuple):
    """A dense window, how many stray events lie before and after it, and the outages in it."""

    start: float
    end: float
    early: int = 0
    late: int = 0
    outages: tuple[tuple[float, float], ...] = ()


def find_coverage(events: Events, parts: Collection[str] = PARTS) -> Coverage:
    """What is left of the window without those `parts` that the log has.

    Of n events at most √n are strays at each end. An edge that is not on an event was set by the
    user, and stays.
    """
    times, horizon, n = events.times, float(events.horizon), len(events)
    if n < _FEWEST_EVENTS:
        return Coverage(0.0, horizon)
    few, waits = min(math.isqrt(n), n // 4), np.diff(times)
    silent = few + _outages(events, times[few : n - few], few)
    waits[silent] = 0
    early = late = 0
    if "early" in parts and times[0] == 0:
        early = _count_strays(events, waits[:-few], times, few)
    if "late" in parts and times[-1] == horizon:
        late = _count_strays(events, waits[few:][::-1], times[::-1], few)
    outages: list[tuple[float, float]] = []
    if "outages" in parts and silent.size:
        # A few events between two silences are no return to service.
        runs = np.split(silent, np.flatnonzero(np.diff(silent) > _FEWEST_EVENTS) + 1)
        outages = [(float(times[run[0]]), float(times[run[-1] + 1])) for run in runs]
    start, end = times[early] if early else 0.0, times[-1 - late] if late else horizon
    least = _LEAST_SHARE * (times[-1 - few] - times[few] - sum(b - a for a, b in outages))
    long = tuple((a, b) for a, b in outages if b - a >= least)
    return Coverage(float(start), float(end), early, late, long)


def _is_far(length: float, ordinary: float, covered: float) -> bool:
    """Whether `length` > ordinary × (4 + 40 ordinary / covered): a short log needs a wider gap."""
    return ordinary > 0 and length > ordinary * (4 + 40 * ordinary / covered)


def _outages(events: Events, times: Floats, most: int) -> np.ndarray:
    """The indices of the few longest waits, if all the other waits are far shorter."""
    waits = np.diff(times)
    longest = np.argpartition(-waits, most)[: most + 1]
    longest = longest[np.argsort(-waits[longest])]
    lengths = waits[longest]
    for count in range(most, 0, -1):
        covered, ordinary = times[-1] - times[0] - lengths[:count].sum(), lengths[count]
        if (
            covered >= max(_FEWEST_WAITS * ordinary, lengths[1:count].sum())
            and _is_far(lengths[count - 1], ordinary, covered)
            and not any(
                _is_closed(events, times.item(i), times.item(i + 1), times) for i in longest[:count]
            )
        ):
            return np.sort(longest[:count])
    return longest[:0]


def _count_strays(events: Events, waits: Floats, times: Floats, most: int) -> int:
    """How many events lie apart at one end. `waits` and `times` run inwards from that end.

    A wait twice as long as any further in sets them apart, and they take far longer than as many
    events ever do further in. In a log that grows, the next events are nearly as slow.
    """
    further = np.maximum.accumulate(waits[::-1])[::-1]
    for count in np.flatnonzero(waits[:most] > 2 * further[1 : most + 1])[::-1] + 1:
        passed = np.cumsum(np.r_[0, waits[count:]])
        slowest = np.max(passed[count:] - passed[:-count])
        if _is_far(waits[:count].sum(), slowest, passed[-1]):
            first, last = sorted(times[count - 1 : count + 1])
            if not _is_closed(events, first, last, np.sort(times[count:-most])):
                return int(count)
    return 0


def _is_closed(events: Events, first: float, last: float, times: Floats) -> bool:
    """Whether a silence is a night or a weekend, going by `times`.

    It is if its middle half is also silent a day or a week away. If the log does not reach that
    far, it is enough that it could be one.
    """
    if events.unit is None:
        return False
    hour = convert(1.0, "h", events.unit)
    hours, lasts = (last - first) / hour, (times[-1] - times[0]) / hour
    middle = first + (last - first) * np.array([0.25, 0.75])
    could_be = {
        24: hours >= 4 and lasts >= 4,
        168: 20 <= hours <= 90 and lasts >= 72 and _meets_weekend(events, middle),
    }
    for period in (period for period in could_be if hours < period):
        others = [middle + shift * hour for shift in (-period, period)]
        seen = [np.searchsorted(times, x) for x in others if times[0] <= x[0] <= x[1] <= times[-1]]
        if any(a == b for a, b in seen) if seen else could_be[period]:
            return True
    return False


def _meets_weekend(events: Events, span: Floats) -> bool:
    if not isinstance(events.origin, datetime.datetime):
        return True
    moments = (moment_after(events.origin, t, events.unit) for t in np.r_[span, span.mean()])
    return any(moment.weekday() >= 5 for moment in moments)


def _span(events: Events, start: float, end: float) -> str:
    """A stretch of a log for a note, with its dates and its length."""
    first, last = (describe_moment(events.origin, time, events.unit) for time in (start, end))
    return f"{first} to {last} ({describe_length(end - start, events.unit)})"


def describe(events: Events, coverage: Coverage) -> Iterator[Note]:
    """A note on the strays and the dense window, and one on the outages, for those that exist."""
    sides = [
        f"{count:,} up to {describe_length(distance, events.unit)} {side} it"
        for count, distance, side in (
            (coverage.early, coverage.start, "before"),
            (coverage.late, float(events.horizon) - coverage.end, "after"),
        )
        if count
    ]
    if sides:
        yield Note(
            f"The log is dense only from {_span(events, coverage.start, coverage.end)}. Of its "
            f"{len(events):,} events, a few stray from that window: {' and '.join(sides)}.",
            NoteKind.STRAYS,
        )
    if coverage.outages:
        spans = " and from ".join(_span(events, *span) for span in coverage.outages)
        what = "an outage" if len(coverage.outages) == 1 else "outages"
        text = f"The log falls silent for far longer than usual, as in {what}, from {spans}."
        yield Note(text, NoteKind.OUTAGES)


def coverage_notes(events: Events) -> list[str]:
    """Notes that name the dense window of a log with strays, and any long outages."""
    return [*describe(events, find_coverage(events))]
