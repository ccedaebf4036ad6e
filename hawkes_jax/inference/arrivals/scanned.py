"""Fits of a constant or binned baseline, which need no start: from logs to samples and back."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax._utils.reporting import Note, NoteKind
from hawkes_jax.data.events import Events
from hawkes_jax.inference.arrivals.optimum import Optimum
from hawkes_jax.inference.arrivals.packing import EVENT, QUIET, WIPE, Sample, unexcited
from hawkes_jax.inference.likelihood import joining_counts
from hawkes_jax.models.baselines.stepped import ON_EDGE

# Simulated Poisson logs seldom gain this much over the Poisson fit, even with the decay free.
CHANCE_GAIN = 3.0
POISSON_NOTE = (
    "The excitation is no more than chance gives, so the data are consistent with Poisson arrivals "
    "and the decay means little."
)


class Cycle(NamedTuple):
    """Equal bins, and how far into them each window starts."""

    period: float
    bins: int
    offsets: Sequence[float]


class Scanned(NamedTuple):
    """A fit in the time of its log. `errors` has the levels', then jump, decay and ratio."""

    levels: np.ndarray
    jump: float
    decay: float
    errors: np.ndarray
    log_likelihood: float
    size: int
    converged: bool
    notes: list[str]


def _binned(events: Events, cycle: Cycle, window: int) -> tuple[np.ndarray, np.ndarray]:
    """The bin of each event, and the time that the window spends in each bin."""
    period, bins, offset = cycle.period, cycle.bins, cycle.offsets[window]
    places = (events.times + offset) * bins / period
    whole, part = np.divmod(np.array([[offset], [offset + events.horizon]]) * bins / period, bins)
    spent = np.diff(whole + np.clip(part - np.arange(bins), 0, 1), axis=0)[0] * period / bins
    rounding = 4 * np.finfo(float).eps * np.abs(places) + ON_EDGE * bins
    found = (np.floor(places + rounding) % bins).astype(np.int32)
    return found, np.where(spent > 1e-9 * period / bins, spent, 0)


def mean_rate(windows: Sequence[Events]) -> float:
    """Events per unit of time over all the windows."""
    return sum(map(len, windows)) / sum(float(events.horizon) for events in windows)


def to_sample(
    windows: Sequence[Events], cycle: Cycle | None = None, *, levels: Any = None, jump: Any = None
) -> Sample:
    """The windows end to end, with time in mean gaps. `levels` and `jump` are any held values."""
    rate, length = mean_rate(windows), sum(map(len, windows)) + 2 * len(windows)
    waits, joining = np.zeros(length), np.zeros(length, np.float32)
    kinds, bins = np.full(length, EVENT, np.int8), None if cycle is None else np.zeros(length, int)
    first, exposures = 0, np.zeros(1 if cycle is None else cycle.bins)
    for window, events in enumerate(windows):
        last, spent = first + len(events), events.horizon
        np.multiply(events.gaps, rate, out=waits[first : last + 1])
        joining[first + 1 : last + 1] = 1 if events.gaps.all() else joining_counts(events.gaps)[1:]
        kinds[last], kinds[last + 1] = QUIET, WIPE
        if cycle is not None and bins is not None:
            bins[first:last], spent = _binned(events, cycle, window)
        first, exposures = last + 2, exposures + spent * rate
    if bins is not None:
        # An event at the very end may be alone in a bin in which no time was spent.
        bins = np.where(
            (kinds == EVENT) & (exposures[bins] == 0), (bins - 1) % len(exposures), bins
        )
    levels, jump = (None if x is None else np.asarray(x, float) / rate for x in (levels, jump))
    longest = rate * max(float(events.horizon) for events in windows)
    return Sample(waits, joining, kinds, bins, exposures, levels, jump, longest)


def from_optimum(sample: Sample, optimum: Optimum, rate: float, *, decay_is_free: bool) -> Scanned:
    """The optimum of a sample in the time of its log, with notes on how far to trust it."""
    best, exposures = optimum.best, np.asarray(sample.exposures)
    count = np.count_nonzero(sample.kinds == EVENT)
    gain = best.log_likelihood - unexcited(sample)
    drifting = optimum.at_limit and gain > CHANCE_GAIN
    errors, levels, notes = optimum.errors.copy(), np.array(best.levels), []
    if not best.solved:
        notes.append("The fit has not converged: the search for the maximum ran out of steps.")
    if drifting:
        notes.append(
            "The fit has not converged: the likelihood still rises at the slowest decay that the "
            "window can show. The rate drifts over the whole log, so fit a steadier or longer one."
        )
    if sample.jump is None and gain <= (CHANCE_GAIN if decay_is_free else 1.35):
        notes.append(POISSON_NOTE)
    if optimum.at_limit and best.jump > 0:
        errors[errors != 0] = np.nan
    if math.isnan(errors[-3]) or (math.isnan(errors[-2]) and best.jump > 0):
        notes.append(
            Note(
                "The best fit is on a boundary, so the standard errors that are NaN do not apply.",
                NoteKind.STANDARD_ERRORS,
            )
        )
    if sample.levels is None and len(levels) > 1:
        unseen, zero = exposures == 0, (levels == 0) & (exposures > 0)
        levels[unseen] = np.average(levels, weights=exposures)
        if zero.any():
            notes.append(
                f"{zero.sum()} of {len(levels)} bins have a level of zero, so the model rules out "
                "arrivals there but for bursts."
            )
        if unseen.any():
            notes.append(
                f"The log never visits {unseen.sum()} of {len(levels)} bins. They get the average "
                "level, and no standard error."
            )
    size = (sample.levels is None) * np.count_nonzero(exposures) + (sample.jump is None)
    size += decay_is_free and (sample.jump is None or sample.jump > 0)
    return Scanned(
        levels * rate,
        float(best.jump * rate),
        float(optimum.decay * rate if best.jump > 0 or not decay_is_free else rate),
        np.concatenate([errors[:-1] * rate, errors[-1:]]),
        float(best.log_likelihood + count * math.log(rate)),
        int(size),
        bool(best.solved and not drifting),
        notes,
    )
