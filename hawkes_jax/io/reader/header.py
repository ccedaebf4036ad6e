"""The header of a table: which row it is, and the names that it gives the columns."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hawkes_jax.io.reader import cells
from hawkes_jax.io.reader.kinds import cell_kind
from hawkes_jax.io.reader.names import LONGEST_NAME, is_same, is_stay, is_time, is_unit

_HEADER_ROWS, _HEADER_COLUMNS = 300, 500


class Header(NamedTuple):
    """The position of the row of names, if there is one, and that of the first row of data."""

    names: int | None
    data: int


def _is_value(cell: str) -> bool:
    """Whether a cell is data. One that begins with a digit is, unless it is a numbered name."""
    numbered = re.fullmatch(r"\d{1,2}\W+[^\W\d]{2}\D*", cell) is not None
    return (re.match(r"\W?\d", cell) is not None and not numbered) or cell_kind(cell) != "text"


def _name_score(row: list[str], wanted: Sequence[str]) -> int:
    """How much a row's cells look like the names of the columns of a log."""
    usual = sum(is_time(cell) or is_stay(cell) for cell in row if not is_unit(cell))
    return usual + 3 * sum(any(is_same(name, cell) for cell in row) for name in wanted)


def _header_score(row: list[str], wanted: Sequence[str]) -> float:
    """How like a header a row is: titles have few cells, groups repeat, and units count half."""
    filled = set(row) - cells.BLANKS
    return len(filled) - 0.5 * sum(map(is_unit, filled)) + _name_score(row, wanted)


def find_header(rows: list[list[str]], wanted: Sequence[str]) -> Header:
    """The header of a table, among titles, comments and units. `wanted` are names that it has."""
    places = [i for i, row in enumerate(rows) if "".join(row).strip()][:_HEADER_ROWS]
    rows = [[cell[:LONGEST_NAME] for cell in cells.tidy(rows[i][:_HEADER_COLUMNS])] for i in places]
    values, labels = np.zeros((2, len(rows), max(map(len, rows))), bool)
    for i, row in enumerate(rows):
        values[i, : len(row)] = list(map(_is_value, row))
        labels[i, : len(row)] = [cell not in cells.BLANKS for cell in row] & ~values[i, : len(row)]
    # The later rows show which columns hold values. A header has words there instead.
    counts = values[len(rows) // 2 :].sum(axis=0)
    typical = counts > counts.max() / 2
    if not typical.any():
        return Header(places[0], places[0] + 1)
    full = values[:, typical].all(axis=1)
    label_share = labels[:, typical].mean(axis=1)
    name_scores = [_name_score(row, wanted) for row in rows]
    data_above = np.cumsum(full)
    options = [
        i
        for i in np.flatnonzero(values[:, typical].mean(axis=1) < 0.5)
        if (
            label_share[i] > 0.5
            or (name_scores[i] and label_share[i] and len(rows[i]) > np.flatnonzero(typical)[-1])
        )
        and (data_above[i] == 0 or (name_scores[i] and data_above[i] < min(data_above[-1] / 2, 20)))
    ]
    if not options:
        return Header(None, places[int(np.argmax(values[:, typical].any(axis=1)))])
    best = max(options, key=lambda i: (_header_score(rows[i], wanted), -data_above[i], i))
    last = best
    while last + 1 < len(rows) and not values[last + 1].any() and last < best + 2:
        last += 1
    return Header(places[best], places[last] + 1)


def unique_names(given: list[str]) -> list[str]:
    """Names for all the columns. One that is missing or repeated gets its position."""
    given = [name.strip(" \t\0\ufeff").removeprefix("# ") for name in given]
    counts = collections.Counter(given)
    return [
        name if name and counts[name] == 1 else f"{name} column {position}".strip()
        for position, name in enumerate(given)
    ]
