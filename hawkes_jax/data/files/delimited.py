"""The rows of delimited text."""

import collections
import csv
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hawkes_jax.data.files import names
from hawkes_jax.data.files.cells import tidy
from hawkes_jax.data.files.kinds import cell_kind
from hawkes_jax.data.files.source import open_text

# Of two that split a file equally well, the earlier wins: commas and spaces also occur in values.
# The unit separator stands for a file of one column.
_ONE_COLUMN = "\x1f"
_DELIMITERS = "\t;|," + _ONE_COLUMN + " "
# So few rows die before Python's garbage collector looks at them, which halves the time.
_CHUNK = 256


def _reader(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _merit(lines: list[str], delimiter: str) -> tuple[bool, float]:
    """Whether a delimiter splits most rows, and the share of the text that then reads as values."""
    try:
        rows = [tidy(row[:200]) for row in _reader(lines, delimiter) if any(row)]
    except csv.Error:
        return False, -1
    split = sum(len(row) > 1 for row in rows[len(rows) // 2 :]) > len(rows) / 4
    read = sum(len(cell) + 1 for row in rows for cell in row if cell_kind(cell) != "text")
    if delimiter == _ONE_COLUMN:
        # Lines such as 1,5 are two numbers, unless one name heads them.
        return bool(rows) and "," not in rows[0][0] and names.is_time(rows[0][0]), read
    return split and delimiter != " ", read if split else -1


def find_delimiter(path: Path, encoding: str) -> str:
    """The character between the cells."""
    with open_text(path, encoding) as file:
        lines = list(itertools.islice(filter(str.strip, file), 200))
    if lines and lines[0].lstrip().startswith(("{", "[{", "<?xml", "<!DOCTYPE", "<html")):
        raise ValueError(f"{path} holds JSON or markup, not a table. Export the log as CSV.")
    return max(_DELIMITERS, key=lambda delimiter: _merit(lines, delimiter))


def _require_closed(path: Path, rows: list[list[str]], before: int, delimiter: str) -> None:
    """Refuse a cell that holds whole rows, which a quote that is never closed would hide."""
    width = collections.Counter(map(len, filter(None, rows))).most_common(1)[0][0]
    for number, row in enumerate(rows, before + 1):
        for line in (line for cell in row for line in cell.splitlines()[1:]):
            cells = line.split(delimiter)
            if len(cells) >= width and any(cell_kind(cell) != "text" for cell in tidy(cells)):
                raise ValueError(
                    f"Row {number} of {path} opens a quote that runs over the rows below it. Close "
                    "the quote or remove it."
                )


def delimited_rows(path: Path, encoding: str, delimiter: str) -> Iterator[list[list[str]]]:
    """All the rows, blank ones too, a few hundred at a time."""
    with open_text(path, encoding) as file:
        reader, rows, lines = _reader(file, delimiter), 0, 0
        try:
            while chunk := list(itertools.islice(reader, _CHUNK)):
                if reader.line_num - lines > len(chunk):
                    _require_closed(path, chunk, rows, delimiter)
                rows, lines = rows + len(chunk), reader.line_num
                yield chunk
        except csv.Error as error:
            raise ValueError(
                f"{path} is not a table: {error} at line {reader.line_num}. Look above it for a "
                "quote that is never closed."
            ) from None
