"""Which of a file's first rows names the columns, and where the data begin."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hawkes_jax.io.reader import names
from hawkes_jax.io.reader.cells import BLANKS, tidy
from hawkes_jax.io.reader.kinds import cell_kind

_ROWS, _COLUMNS = 300, 500


class Header(NamedTuple):
    """The position of the row of names, if there is one, and that of the first row of data."""

    names: int | None
    data: int


def _is_value(cell: str) -> bool:
    """A cell that begins with a digit may be a date in an unusual format, or a numbered name."""
    numbered = re.fullmatch(r"\d{1,2}\W+[^\W\d]{2}\D*", cell) is not None
    return (re.match(r"\W?\d", cell) is not None and not numbered) or cell_kind(cell) != "text"


def _known(row: list[str], wanted: Sequence[str]) -> int:
    """How much a row's cells look like the names of the columns of a log."""
    usual = sum(
        names.is_time(cell) or names.is_stay(cell) for cell in row if not names.is_unit(cell)
    )
    return usual + 3 * sum(any(names.is_same(name, cell) for cell in row) for name in wanted)


def _merit(row: list[str], wanted: Sequence[str]) -> float:
    """Titles have few cells, names of groups repeat, and units are few words."""
    cells = set(row) - BLANKS
    return len(cells) - 0.5 * sum(map(names.is_unit, cells)) + _known(row, wanted)


def find_header(rows: list[list[str]], wanted: Sequence[str]) -> Header:
    """The header of a table, among titles, comments and units. `wanted` are names that it has."""
    places = [i for i, row in enumerate(rows) if "".join(row).strip()][:_ROWS]
    rows = [[cell[:200] for cell in tidy(rows[i][:_COLUMNS])] for i in places]
    values, words = np.zeros((2, len(rows), max(map(len, rows))), bool)
    for i, row in enumerate(rows):
        values[i, : len(row)] = list(map(_is_value, row))
        words[i, : len(row)] = [cell not in BLANKS for cell in row] & ~values[i, : len(row)]
    # The later rows show which columns hold values. A header has words there instead.
    counts = values[len(rows) // 2 :].sum(axis=0)
    typical = counts > counts.max() / 2
    if not typical.any():
        return Header(places[0], places[0] + 1)
    full = values[:, typical].all(axis=1)
    share, known = words[:, typical].mean(axis=1), [_known(row, wanted) for row in rows]
    above = np.cumsum(full)
    options = [
        i
        for i in np.flatnonzero(values[:, typical].mean(axis=1) < 0.5)
        if (
            share[i] > 0.5 or (known[i] and share[i] and len(rows[i]) > np.flatnonzero(typical)[-1])
        )
        and (above[i] == 0 or (known[i] and above[i] < min(above[-1] / 2, 20)))
    ]
    if not options:
        return Header(None, places[int(np.argmax(values[:, typical].any(axis=1)))])
    best = max(options, key=lambda i: (_merit(rows[i], wanted), -above[i], i))
    last = best
    while last + 1 < len(rows) and not values[last + 1].any() and last < best + 2:
        last += 1
    return Header(places[best], places[last] + 1)
