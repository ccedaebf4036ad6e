"""Stays, from a column of ends or of durations. NaN is unknown and `inf` is still in service."""

import re
from typing import Any

import numpy as np
import pandas as pd

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import convert, describe_length, in_unit
from hawkes_jax.io.reader.cells import is_filled, note_rows, require_readable
from hawkes_jax.io.reader.kinds import is_integer_limit
from hawkes_jax.io.reader.numbers import Notation, read_lengths, read_numbers
from hawkes_jax.io.reader.times import Times

_UNKNOWN = "kept with an unknown stay"
# From this many lost ends on, their share is known well enough to judge younger rows by.
_FEWEST_LOST = 5


def _lost_ends(ages: np.ndarray, stays: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """Which of the rows with no end have lost it, and are not still in service.

    A row has if its age is more than 2 + 20 / n times the longest of the n finished stays. If a
    share p of such old rows have no end, so has a row of an age that less than p of the finished
    stays reach: a lost end is then the likelier cause. Where half the rows or more have no end,
    the finished stays are just the short ones and prove nothing.
    """
    finished = np.sort(stays[stays >= 0])
    if len(finished) <= is_open.sum():
        return np.zeros_like(is_open)
    old = ages > finished[-1] * (2 + 20 / len(finished))
    if (is_open & old).sum() < _FEWEST_LOST:
        return is_open & old
    reached = 1 - np.searchsorted(finished, ages) / len(finished)
    return is_open & (reached < is_open[old].mean())


def _ages(arrivals: pd.Series, end: Any, unit: str) -> np.ndarray:
    """How long before the log's end each arrival is. A few stray late rows do not set that end."""
    times = in_unit("time", arrivals - arrivals.min(), unit)
    low, high = np.nanquantile(times, [0.05, 0.95], method="nearest")
    last = times[times <= 2 * high - low].max()
    return (last if end is None else max(last, in_unit("end", end - arrivals.min(), unit))) - times


def from_ends(
    arrivals: Times, ends: Times, keep: pd.Series, end: Any, unit: str, notes: list[str]
) -> pd.Series:
    """The stays of the rows to `keep`, in `unit`. All the rows show which ends are lost."""
    text, timed = ends.text, arrivals.values.notna()
    is_open, stays = ends.absent & timed, pd.Series(np.nan, text.index)
    try:
        if ends.values.notna().any():
            stays[:] = in_unit("end_time", ends.values - arrivals.values, unit)
    except (TypeError, ValueError, OverflowError):
        problem = f"The ends in column {text.name!r} are not written like the arrival times. Pass "
        remedy = "`timezone` if only one of them has offsets, or `end_time` to name another column."
        raise ValueError(problem + marked(remedy)) from None
    lost = is_open.copy()
    if is_open.any():
        ages = _ages(arrivals.values, end, unit)
        lost[:] = _lost_ends(ages, stays.to_numpy(), is_open.to_numpy())
    too_old = f"too old to be in service (stays last up to {describe_length(stays.max(), unit)})"
    for rows, what in (
        (is_open & ~lost, "with no end, taken as still in service"),
        (lost, f"with no end but {too_old}, {_UNKNOWN}"),
        (ends.unread, f"with an unreadable end, {_UNKNOWN}"),
        (ends.skipped, f"with an end that the clocks skip, {_UNKNOWN}"),
        (stays < 0, f"with an end before its start, {_UNKNOWN}"),
    ):
        note_rows(notes, text, rows & keep, what)
    return stays.mask(stays < 0).mask(is_open & ~lost, np.inf)[keep]


def leading_unit(description: str) -> str | None:
    """The unit of the first field, if a name or a row of units spells out h:mm or m:ss."""
    match = re.search(r"(?i)\b(?:(h)h?:mm|mm?:ss)\b", description)
    return match and ("h" if match[1] else "min")


def from_durations(
    text: pd.Series, notation: Notation, own_unit: str | None, unit: str, notes: list[str]
) -> tuple[pd.Series, str | None]:
    """The stays in `unit`, and the unit of those that were bare numbers."""
    numbers = read_numbers(text, notation)
    numbers = numbers.mask(is_integer_limit(numbers))
    numbers = pd.Series(numbers.to_numpy(float, na_value=np.nan), text.index)
    lengths = read_lengths(text[numbers.isna()], notation, own_unit)
    # Among lengths that name their units, a bare number has none unless it is zero.
    if own_unit is None and lengths.count() > numbers.count():
        numbers = numbers.where(numbers == 0)
    stays = convert(numbers, own_unit or "s", unit).fillna(convert(lengths, "s", unit))
    stays = stays.where(np.isfinite(stays))
    require_readable(text, stays, "Write durations as numbers or as h:mm:ss.")
    filled = is_filled(text)
    note_rows(notes, text, ~filled, f"with no duration, {_UNKNOWN}")
    note_rows(notes, text, stays.isna() & filled, f"with an unreadable duration, {_UNKNOWN}")
    note_rows(notes, text, stays < 0, f"with a negative duration, {_UNKNOWN}")
    return stays.mask(stays < 0), (own_unit or "s") if numbers.any() else None
