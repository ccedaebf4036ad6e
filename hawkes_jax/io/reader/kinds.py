"""What a cell or a column holds."""

import collections
import functools

import numpy as np
import pandas as pd

from hawkes_jax.io.reader.cells import first_match, shape_of
from hawkes_jax.io.reader.dates import SPELLINGS, read_fields
from hawkes_jax.io.reader.lengths import is_length
from hawkes_jax.io.reader.numbers import is_number

# Up to this share of a column may be damaged, and must not change what the rest is taken for.
_STRAY = 0.1


@functools.lru_cache(maxsize=4096)
def _shape_kind(shape: str) -> str:
    if is_number(shape):
        return "number"
    if match := first_match(SPELLINGS, shape):
        groups = match.groupdict()
        return "clock" if "year" not in groups else "moment" if groups.get("hour") else "day"
    return "length" if is_length(shape) else "text"


def cell_kind(cell: str) -> str:
    """One of "number", "moment", "day", "clock", "length" and "text"."""
    return _shape_kind(shape_of(cell[:100]))


def sample(cells: pd.Series) -> pd.Series:
    """Up to a few hundred filled cells, spread over the column."""
    filled = np.flatnonzero(cells.to_numpy().astype(bool))
    return cells.iloc[filled[:: max(len(filled) // 200, 1)]]


def column_kind(cells: pd.Series) -> str:
    """What most cells hold, or "blank". Moments that are nearly all at midnight are days."""
    some = sample(cells)
    counts = collections.Counter(map(cell_kind, some))
    if counts["moment"]:
        timed = (read_fields(some)["clock"] > 0).sum() > _STRAY * (counts["moment"] + counts["day"])
        counts["moment" if timed else "day"] += counts.pop("day" if timed else "moment", 0)
    if counts["length"] > _STRAY * (counts["length"] + counts["clock"]):
        counts["length"] += counts.pop("clock", 0)
    text = counts.pop("text", 0)
    if counts.total() < max(text, 1):
        return "text" if text else "blank"
    return counts.most_common(1)[0][0]
