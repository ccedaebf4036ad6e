"""Fits of a constant or binned baseline, which need no start: from logs to samples and back."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.data.events import Events
from hawkes_jax.inference.fit import Aside
from hawkes_jax.inference.likelihood import joining_counts
from hawkes_jax.inference.profile import Sample
from hawkes_jax.inference.scan import Optimum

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


def _binned(events: Events, cycle: Cycle | None, window: int) -> tuple[np.ndarray, np.ndarray]:
    """The bin of each event, and the time that the window spends in each bin."""
    if cycle is None:
        return np.zeros(len(events), np.int32), np.array([events.horizon])
    period, bins, offset = cycle.period, cycle.bins, cycle.offsets[window]
    places = (events.times + offset) * bins / period
    whole, part = np.divmod(np.array([[offset], [offset + events.horizon]]) * bins / period, bins)
    spent = np.diff(whole + np.clip(part - np.arange(bins), 0, 1), axis=0)[0] * period / bins
    found = (np.floor(places + 4 * np.finfo(float).eps * np.abs(places)) % bins).astype(np.int32)
    return found, np.where(spent > 1e-9 * period / bins, spent, 0)


def mean_rate(windows: Sequence[Events]) -> float:
    """Events per unit of time over all the windows."""
    return sum(map(len, windows)) / sum(float(events.horizon) for events in windows)


def to_sample(
    windows: Sequence[Events], cycle: Cycle | None = None, *, levels: Any = None, jump: Any = None
) -> Sample:
    """The windows end to end, with time in mean gaps. `levels` and `jump` are any held values."""
    rate, columns, exposures = mean_rate(windows), [], 0
    for window, events in enumerate(windows):
        bins, spent = _binned(events, cycle, window)
        count, exposures = len(events), exposures + spent * rate
        own = (
            events.gaps * rate,
            joining_counts(events.gaps),
            np.ones(count, bool),
            np.zeros(count + 1),
            bins,
        )
        columns.append([np.pad(column, (0, count + 2 - len(column))) for column in own])
        columns[-1][3][-1] = 1000
    waits, joining, is_event, restarts, bins = map(np.concatenate, zip(*columns, strict=True))
    # An event at the very end may be alone in a bin in which no time was spent.
    lonely = is_event & (np.asarray(exposures)[bins] == 0)
    bins = np.where(lonely, (bins - 1) % np.size(exposures), bins)
    held = (None if value is None else np.asarray(value, float) / rate for value in (levels, jump))
    return Sample(waits, joining, is_event, restarts, bins, exposures, *held)  # pyright: ignore


def from_optimum(sample: Sample, optimum: Optimum, rate: float, *, decay_is_free: bool) -> Scanned:
    """The optimum of a sample in the time of its log, with notes on how far to trust it."""
    best, exposures = optimum.best, np.asarray(sample.exposures)
    counts = np.bincount(sample.bins, sample.is_event, len(exposures))
    plain = counts / np.maximum(exposures, 1e-300) if sample.levels is None else sample.levels
    with np.errstate(divide="ignore"):
        gain = best.log_likelihood - (
            counts @ np.log(np.where(counts > 0, plain, 1)) - plain @ exposures
        )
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
    if np.isnan(errors[-3]) or (np.isnan(errors[-2]) and best.jump > 0):
        notes.append(
            Aside(
                "The best fit is on a boundary, so the standard errors that are NaN do not apply."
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
    size = (sample.levels is None) * int(np.sum(exposures > 0)) + (sample.jump is None)
    size += decay_is_free and (sample.jump is None or sample.jump > 0)
    return Scanned(
        levels * rate,
        float(best.jump * rate),
        float(optimum.decay * rate if best.jump > 0 or not decay_is_free else rate),
        np.append(errors[:-1] * rate, errors[-1]),
        float(best.log_likelihood + counts.sum() * math.log(rate)),
        int(size),
        bool(best.solved and not drifting),
        notes,
    )
