"""Stays, from a column of ends or of durations. NaN is unknown and `inf` is still in service."""

import re
from typing import Any

import numpy as np
import pandas as pd

from hawkes_jax.data.files.cells import is_filled, note_rows, require_readable
from hawkes_jax.data.files.lengths import read_lengths
from hawkes_jax.data.files.numbers import Notation, read_numbers
from hawkes_jax.numerics.clock import convert

_UNKNOWN = "kept with an unknown stay"


def from_ends(
    arrivals: pd.Series, ends: pd.Series, text: pd.Series, unit: str, notes: list[str]
) -> pd.Series:
    """The stays in `unit`."""
    is_open, seconds = ~is_filled(text), pd.Series(np.nan, text.index)
    if ends.dtype.kind == "M":  # Databases write the year 9999 for a stay that has not ended.
        is_open |= ends.dt.year >= 9000
    try:
        if ends[~is_open].notna().any():
            lengths: Any = ends.mask(is_open) - arrivals
            seconds = lengths / pd.Timedelta(seconds=1)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"The ends in column {text.name!r} are not written like the arrival times. Pass "
            "timezone if only one of them has offsets, or end_time to name another column."
        ) from None
    note_rows(notes, text, is_open, "with no end, taken as still in service")
    note_rows(notes, text, seconds.isna() & ~is_open, f"with an unreadable end, {_UNKNOWN}")
    note_rows(notes, text, seconds < 0, f"with an end before its start, {_UNKNOWN}")
    return convert(seconds.mask(seconds < 0).mask(is_open, np.inf), "s", unit)


def leading_unit(description: str) -> str | None:
    """The unit of the first field, if a name or a row of units spells out h:mm or m:ss."""
    match = re.search(r"(?i)\b(?:(h)h?:mm|mm?:ss)\b", description)
    return match and ("h" if match[1] else "min")


def from_durations(
    text: pd.Series, notation: Notation, own_unit: str | None, unit: str, notes: list[str]
) -> tuple[pd.Series, str | None]:
    """The stays in `unit`, and the unit of those that were bare numbers."""
    numbers = read_numbers(text, notation)
    numbers = pd.Series(numbers.to_numpy(float, na_value=np.nan), text.index)
    lengths = read_lengths(text[numbers.isna()], notation, own_unit)
    # Among lengths that name their units, a bare number has none unless it is zero.
    if own_unit is None and lengths.count() > numbers.count():
        numbers = numbers.where(numbers == 0)
    stays = convert(numbers, own_unit or "s", unit).fillna(convert(lengths, "s", unit))
    stays = stays.where(np.isfinite(stays))
    require_readable(text, stays, "Write durations as numbers or as h:mm:ss.")
    note_rows(notes, text, ~is_filled(text), f"with no duration, {_UNKNOWN}")
    note_rows(
        notes, text, stays.isna() & is_filled(text), f"with an unreadable duration, {_UNKNOWN}"
    )
    note_rows(notes, text, stays < 0, f"with a negative duration, {_UNKNOWN}")
    return stays.mask(stays < 0), (own_unit or "s") if numbers.any() else None
