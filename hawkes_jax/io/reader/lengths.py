"""Lengths of time that carry their own unit, such as 1:30:00, "1h 30m" and "PT90M"."""

import re

import numpy as np
import pandas as pd

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import UNIT_SPELLINGS, convert
from hawkes_jax._utils.validation import show
from hawkes_jax.io.reader.cells import Digits, by_shape, first_match
from hawkes_jax.io.reader.numbers import Notation, is_number, read_numbers

_CLOCKS = [
    re.compile(
        r"(?P<sign>-)?(?:(?P<days>0{1,6})(?: ?d(?:ays?)?,? \+?|[-.:]))?"
        r"(?P<first>0{1,9}):(?P<second>00):(?P<third>00)(?:[.,](?P<fraction>0+))?"
    ),
    re.compile(r"(?P<sign>-)?(?P<first>0{1,9}):(?P<second>00)(?:[.,](?P<fraction>0+))?"),
]
_UNITS = UNIT_SPELLINGS | {"m": "min", "μs": "us"}
_PART = re.compile(r"(?:, | |t)?(-?0(?:[0.,]*0)?) ?([a-zμ]+?)(?=t?0|[ ,]|$)", re.I)


def _parts(shape: str) -> list[tuple[slice, str]]:
    """Where each number of a shape such as "0h 00m" lies, and its unit."""
    start, parts = int(shape[:1] in ("P", "p")), []
    # Before the T of an ISO 8601 length, M is months.
    if start and "m" in shape.lower().partition("t")[0]:
        return []
    while start < len(shape):
        match = _PART.match(shape, start)
        if not match or match[2].lower() not in _UNITS or not is_number(match[1]):
            return []
        parts.append((slice(*match.span(1)), _UNITS[match[2].lower()]))
        start = match.end()
    return parts


def is_length(shape: str) -> bool:
    """Whether a shape is that of a length with its own unit."""
    return first_match(_CLOCKS, shape) is not None or bool(_parts(shape))


def _from_clock(digits: Digits, leading: str | None, cells: pd.Series) -> np.ndarray:
    first, second, third = map(digits.whole, ("first", "second", "third"))
    fraction = digits.billionths("fraction") / 1e9
    if "third" in digits.groups:
        seconds = 86400.0 * digits.whole("days") + 3600 * first + 60 * second + third + fraction
    elif leading in ("h", "min"):
        seconds = convert(60.0 * first + second + fraction, leading, "s") / 60
    else:
        raise ValueError(
            f"Column {cells.name!r} has {show(cells.iloc[0])} in row {cells.index[0]}, which could "
            + marked("be h:mm or m:ss. Write it as h:mm:ss, or pass `duration_unit`: 'h' or 'min'.")
        )
    sign = -1 if digits.groups["sign"] else 1
    return np.where((second < 60) & (third < 60), sign * seconds, np.nan)


def read_lengths(cells: pd.Series, notation: Notation, leading: str | None) -> pd.Series:
    """Seconds, or NaN. `leading` is the unit of the first field of a clock that has only two."""
    texts, seconds = cells.to_numpy(), np.full(len(cells), np.nan)
    amounts, owners, scales = [], [], []
    for shape, rows in by_shape(cells):
        if match := first_match(_CLOCKS, shape):
            seconds[rows] = _from_clock(Digits(match, texts[rows]), leading, cells.iloc[rows[:1]])
            continue
        for place, unit in _parts(shape):
            amounts += [text[place] for text in texts[rows]]
            owners.append(rows)
            scales.append(np.full(len(rows), convert(1.0, unit, "s")))
    if amounts:
        rows = np.concatenate(owners)
        numbers = pd.Series(amounts, cells.index[rows], dtype=object, name=cells.name)
        values = read_numbers(numbers, notation).to_numpy(float, na_value=np.nan)
        values = values * np.concatenate(scales)
        seconds[rows] = np.bincount(rows, values)[rows]
    return pd.Series(seconds, cells.index)
