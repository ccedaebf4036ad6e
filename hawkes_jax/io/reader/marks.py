"""Marks, from the column that the caller names. Unlike a stay, a mark cannot be unknown."""

from typing import Any

import numpy as np
import pandas as pd

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.validation import show
from hawkes_jax.io.reader.cells import is_filled
from hawkes_jax.io.reader.numbers import Notation, read_numbers


def read_marks(text: pd.Series, keep: pd.Series, notation: Notation) -> np.ndarray:
    """The marks of the rows to `keep`. All the rows show what the decimal mark is."""
    values = read_numbers(text, notation).to_numpy(float, na_value=np.nan)
    filled = is_filled(text)
    for rows, what, remedy in (
        (filled & np.isnan(values), "an unreadable mark", "Write marks as plain numbers,"),
        (~filled, "no mark", "Every arrival needs one: fill it in, remove the row,"),
        (
            values < 0,
            "a negative mark",
            "A mark multiplies an event's jumps: use a size or the exponential of a magnitude,",
        ),
    ):
        if count := int((bad := keep & rows).sum()):
            first: Any = bad.idxmax()
            where = f"row {first}" if count == 1 else f"{count:,} rows, such as row {first}"
            cell = f": {show(text[first])}" if text[first] else ""
            raise ValueError(
                f"Column {text.name!r} has {what} in {where}{cell}. "
                + marked(f"{remedy} or leave out `mark`.")
            )
    return values[keep.to_numpy()]
