"""From rows of text to whole columns, without the rows that are no data."""

import itertools
import re
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

from hawkes_jax._utils.validation import show
from hawkes_jax.io.reader import cells
from hawkes_jax.io.reader.cells import Texts
from hawkes_jax.io.reader.kinds import cell_kind, column_kind

Rows: TypeAlias = list[list[str]]

_TEXT = re.compile(r"[^\s\0\x1a]")
_TOTALS = re.compile(r"(grand )?totals?:?|sum(me)?:?|average:?|mean:?", re.I)


def has_text(row: list[str]) -> bool:
    """Whether any cell of a row is filled."""
    return _TEXT.search("".join(row)) is not None


def cells_at(rows: Iterable[list[str]], position: int) -> list[str]:
    """A column of the rows. A row that is too short has an empty cell there."""
    return [row[position] if position < len(row) else "" for row in rows]


def read_columns(
    chunks: Callable[[], Iterable[Rows]],
    skip: int,
    head: Texts,
    delimiter: str,
    notes: list[str],
    names: list[str],
) -> Texts:
    """Whole columns, without the blank rows, the rows whose cells are displaced and the totals.

    `skip` rows come before the data, and `head` has the first cells of every column.
    """
    width, places = len(head), [list(head).index(name) for name in names]
    # If the last column is the only one of text, extra cells are delimiters within it.
    spills = [column_kind(own) == "text" for own in head.values()] == [False] * (width - 1) + [True]
    texts: list[list[str]] = [[] for _ in names]
    dropped: dict[int, list[str] | None] = {}
    count, last, displaced = 0, (0, [""]), 0
    for chunk in chunks():
        even = set(map(len, chunk)) == {width}
        own = [[row[at] for row in chunk] if even else cells_at(chunk, at) for at in places]
        for i in () if even and all(map(str.strip, own[0])) else range(len(chunk)):
            if not has_text(row := chunk[i]):
                dropped[count + i] = None
            elif len(row) <= width or not has_text(row[width:]):
                continue
            elif spills and cell_kind(row[width - 1]) == "text":
                if width - 1 in places:
                    own[places.index(width - 1)][i] = delimiter.join(filter(None, row[width - 1 :]))
            else:
                displaced += count + i >= skip
                dropped[count + i] = row if displaced == 1 and count + i >= skip else None
        filled = (i for i in reversed(range(len(chunk))) if count + i not in dropped)
        last = next(((count + i, chunk[i]) for i in filled), last)
        for text, more in zip(texts, own, strict=True):
            text += more
        count += len(chunk)

    keep = np.arange(count) >= skip
    keep[list(dropped)] = False
    if displaced:
        at, row = next((at, row) for at, row in dropped.items() if row)
        if cells.too_many(displaced, displaced + keep.sum()):
            raise ValueError(
                f"The file is not a table: {displaced:,} rows have more than its {width} columns, "
                f"such as row {at + 1}: {show(row)}. Quote the cells that hold the delimiter."
            )
        notes.append(cells.counted(displaced, "with too many cells, left out", at + 1, ""))
    label = next((cell for cell in cells.tidy(last[1]) if cell), "")
    if keep[last[0]] and _TOTALS.fullmatch(label):
        keep[last[0]] = False
        notes.append(cells.counted(1, "of totals, left out", last[0] + 1, label))
    rows = np.flatnonzero(keep) + 1
    return {
        name: cells.as_written(list(itertools.compress(text, keep.tolist())), rows, name)
        for name, text in zip(names, texts, strict=True)
    }
