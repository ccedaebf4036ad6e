"""The rows of delimited text: RFC 4180 with any usual delimiter, or the Standard Workload Format.

The latter is that of the Parallel Workloads Archive (Chapin et al., 1999). Comments behind ";" come
first, and each job is a line of 18 numbers, with -1 for one that is unknown.
"""

import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hawkes_jax.io.reader import names
from hawkes_jax.io.reader.cells import counted, tidy
from hawkes_jax.io.reader.kinds import cell_kind
from hawkes_jax.io.reader.source import open_text

# Of two that split a file equally well, the earlier wins: commas and spaces also occur in values.
# The unit separator stands for a file of one column.
_ONE_COLUMN = "\x1f"
_DELIMITERS = "\t;|," + _ONE_COLUMN + " "
# So few rows die before Python's garbage collector looks at them, which halves the time.
_CHUNK = 256
_SAMPLE = 200
_QUOTED = re.compile(r'(?<![^\t;|, \r\n])"(?:[^"]++|"")*+(?:"(?![^\t;|, \r\n])|\Z)')
_RECORD = re.compile(rf'(?:[^"\r\n]++|{_QUOTED.pattern}|")++')
_COMMENT_OR_RECORD = re.compile(rf"[ \t]*;[^\r\n]*|{_RECORD.pattern}")
_LINE_END = re.compile(r"\r\n?|\n")


class Dialect(NamedTuple):
    """The character between the cells, and whether lines behind ";" are comments."""

    delimiter: str
    commented: bool = False


def _reader(lines: Any, delimiter: str, *, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


@contextlib.contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """The limit is shared by the whole program, so it is put back."""
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _score(lines: list[str], delimiter: str) -> tuple[bool, float]:
    """Whether a delimiter splits most rows, and the share of the text that then reads as values."""
    with _cells_of_any_length():
        rows = [tidy(row[:200]) for row in _reader(lines, delimiter) if any(row)]
    split = sum(len(row) > 1 for row in rows[len(rows) // 2 :]) > len(rows) / 4
    read = sum(len(cell) + 1 for row in rows for cell in row if cell_kind(cell) != "text")
    if delimiter == _ONE_COLUMN:
        # Lines such as 1,5 are two numbers, unless one name heads them.
        return bool(rows) and "," not in rows[0][0] and names.is_time(rows[0][0]), read
    return split and delimiter != " ", read if split else -1


def is_comment(line: str) -> bool:
    """Whether a line begins with a semicolon."""
    return line.lstrip(" \t").startswith(";")


def find_dialect(head: str) -> Dialect:
    """How a file that begins with this text is written."""

    def sample(*, comments: bool) -> list[str]:
        matches = (_RECORD if comments else _COMMENT_OR_RECORD).finditer(head)
        records = filter(str.strip, (match[0] for match in matches))
        kept = (record for record in records if comments or not is_comment(record))
        # What a cell of several lines holds says nothing about the file.
        return [
            _QUOTED.sub(lambda cell: '"x"' if _LINE_END.search(cell[0]) else cell[0], record)
            for record in itertools.islice(kept, _SAMPLE)
        ]

    def best(lines: list[str]) -> str:
        return max(_DELIMITERS, key=lambda delimiter: _score(lines, delimiter))

    lines = sample(comments=True)
    # A semicolon also begins a row whose first cell is empty.
    if any(map(is_comment, lines)):
        delimiter = best(rest := sample(comments=False))
        if delimiter != ";" and _score(rest, delimiter)[1] > max(_score(lines, ";")[1], 0):
            return Dialect(delimiter, commented=True)
    return Dialect(best(lines))


def _uncommented(lines: Iterable[str], delimiter: str, notes: list[str]) -> Iterator[str]:
    """The lines with comments made blank. One before the data may name the columns."""
    begun, among = False, []
    for number, line in enumerate(lines, 1):
        if not is_comment(line):
            begun = begun or bool(line.strip())
            yield line
            continue
        among += [(number, line.strip())] * begun
        cells = tidy((bare := line.lstrip("; \t")).split(delimiter))
        known = sum(names.is_time(cell) or names.is_stay(cell) for cell in cells)
        plain = ":" not in bare and '"' not in bare
        yield bare if not begun and plain and known >= max(2, len(cells) / 2) else "\n"
    if among:
        notes.append(counted(len(among), "of comments, left out", *among[0]))


def _check_quotes(
    path: Path, rows: list[list[str]], lines: list[str], before: int, delimiter: str
) -> Iterator[str]:
    """Refuse a quote that is not closed and hides rows. Yield a note on a closed one that may."""
    width = collections.Counter(map(len, filter(None, rows))).most_common(1)[0][0]
    end = 0
    for number, row in enumerate(rows, before + 1):
        inner = [line.split(delimiter) for cell in row for line in _LINE_END.split(cell)[1:]]
        start, end = end, end + 1 + len(inner)
        kinds = {cell_kind(c) for cells in inner if len(cells) >= width for c in tidy(cells)}
        if not kinds - {"text"}:
            continue
        try:
            list(_reader(lines[start:end], delimiter, strict=True))
        except csv.Error:
            raise ValueError(
                f"Row {number} of {path} opens a quote that runs over the rows below it. Close "
                "the quote or remove it."
            ) from None
        own = [kind for kind in map(cell_kind, tidy(row)) if kind != "text"]
        if any(own == [k for k in map(cell_kind, tidy(cells)) if k != "text"] for cells in inner):
            yield f"A quoted cell in row {number} holds lines that look like rows. It is one cell."


def delimited_rows(
    path: Path, encoding: str, dialect: Dialect, notes: list[str]
) -> Iterator[list[list[str]]]:
    """All the rows, blank ones too, a few hundred at a time."""
    delimiter, quote_notes = dialect.delimiter, []
    with open_text(path, encoding) as file:
        kept = _uncommented(file, delimiter, notes) if dialect.commented else file
        lines, copy = itertools.tee(kept)
        reader, rows, done = _reader(lines, delimiter), 0, 0
        while True:
            with _cells_of_any_length():
                if not (chunk := list(itertools.islice(reader, _CHUNK))):
                    break
                own = list(itertools.islice(copy, reader.line_num - done))
                if len(own) > len(chunk):
                    quote_notes += _check_quotes(path, chunk, own, rows, delimiter)
            rows, done = rows + len(chunk), reader.line_num
            yield chunk
    notes += quote_notes[:1]


SUBMIT_TIME = "Submit Time"
WORKLOAD_FIELDS = [
    *("Job Number", SUBMIT_TIME, "Wait Time", "Run Time", "Allocated Processors"),
    *("Average CPU Time", "Used Memory", "Requested Processors", "Requested Time"),
    *("Requested Memory", "Status", "User ID", "Group ID", "Executable Number"),
    *("Queue Number", "Partition Number", "Preceding Job Number", "Think Time"),
]


def is_workload(head: str) -> bool:
    """Whether a file that begins with this text is in the Standard Workload Format."""
    if not head.lstrip().startswith(";"):
        return False
    lines = io.StringIO(head, newline=None)
    first = next((line.split() for line in lines if line.strip() and not is_comment(line)), [])
    return list(map(cell_kind, first)) == ["number"] * len(WORKLOAD_FIELDS)


def workload_comment(head: str, label: str, pattern: str) -> str | None:
    """The value in a comment such as "; UnixStartTime: 749458803"."""
    match = re.search(rf";[ \t]*{label}:[ \t]*({pattern})", head)
    return match and match[1]


def workload_rows(path: Path, encoding: str) -> Iterator[list[list[str]]]:
    """A row for each line, a few hundred at a time. Comments and unknown values are blank."""
    with open_text(path, encoding) as file:
        rows = (
            ["" if cell in ("-1", "-1.0", "-1.00") else cell for cell in line.split(";")[0].split()]
            for line in file
        )
        while chunk := list(itertools.islice(rows, _CHUNK)):
            yield chunk
