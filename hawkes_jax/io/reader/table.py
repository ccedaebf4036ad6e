"""From a file of any kind to named columns of text."""

import collections
import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from hawkes_jax._utils.validation import checked_path
from hawkes_jax.io.reader import cells, delimited, records, source
from hawkes_jax.io.reader.cells import Texts
from hawkes_jax.io.reader.clocks import spelled_days
from hawkes_jax.io.reader.header import Header, find_header, unique_names
from hawkes_jax.io.reader.json_text import is_json, json_records
from hawkes_jax.io.reader.kinds import column_kind
from hawkes_jax.io.reader.names import words
from hawkes_jax.io.reader.numbers import without_points
from hawkes_jax.io.reader.rows import Rows, cells_at, has_text, read_columns
from hawkes_jax.io.reader.source import FileKind
from hawkes_jax.io.reader.typed import Parquet, workbook_rows

_HEAD, _MOST_COLUMNS = 2000, 2000
# The column of a JSON member whose key is empty.
_NO_NAME = "(no name)"


@dataclasses.dataclass(frozen=True)
class Table:
    """A file's columns. Only those in use are read to the end.

    Attributes:
        head: The first rows of each column.
        written: Gives the whole of some columns as written, and notes the rows that it leaves out.
        remarks: What stands under a column's name, such as its unit.
        decimal: The decimal mark that goes with the delimiter, if one does.
        zones: The time zones that the file names for its columns.
        zeros: The Unix time that a column counts from, where the file states it.
        kind: That of the file.
        encoding: That of a text file.
        serial_days: The columns whose numbers are a spreadsheet's dates.
    """

    head: Texts
    written: Callable[[list[str]], Texts]
    remarks: dict[str, str] = dataclasses.field(default_factory=dict)
    decimal: str | None = "."
    zones: dict[str, str | None] = dataclasses.field(default_factory=dict)
    zeros: dict[str, int] = dataclasses.field(default_factory=dict)
    kind: FileKind = FileKind.TEXT
    encoding: str | None = None
    serial_days: frozenset[str] = frozenset()

    def tidied(self, written: Texts, decimal: str | None = None) -> Texts:
        """Columns as written, made ready to be parsed. `decimal` is the caller's decimal mark."""
        if self.kind is not FileKind.TEXT:
            written = {name: without_points(own, decimal) for name, own in written.items()}
        return _with_days(cells.tidied(written), self.serial_days)

    def read(self, names: list[str]) -> Texts:
        """The whole of some columns, ready to be parsed."""
        return self.tidied(self.written(names))


def _with_days(texts: Texts, serial: frozenset[str]) -> Texts:
    return {name: spelled_days(own) if name in serial else own for name, own in texts.items()}


def open_table(path: str | os.PathLike[str], wanted: Sequence[str], notes: list[str]) -> Table:
    """The table in a file. `wanted` are names of columns that it should have."""
    path = checked_path(path)
    kind = source.file_kind(path)
    if kind is FileKind.PARQUET:
        return _from_parquet(Parquet(path))
    if kind is FileKind.WORKBOOK:
        rows = workbook_rows(path, notes)
        return dataclasses.replace(_from_rows(path, lambda: [rows], wanted, notes), kind=kind)
    encoding = source.text_encoding(path)
    return dataclasses.replace(_from_text(path, encoding, wanted, notes), encoding=encoding)


def _from_text(path: Path, encoding: str, wanted: Sequence[str], notes: list[str]) -> Table:
    head = source.text_head(path, encoding)
    if is_json(head):
        table = _from_records(path, json_records(path, encoding, notes), wanted, notes)
        return dataclasses.replace(table, kind=FileKind.JSON)
    source.require_lines(path, head)
    if delimited.is_workload(head):
        return _from_workload(path, encoding, head, notes)
    dialect = delimited.find_dialect(head)
    chunks = functools.partial(delimited.delimited_rows, path, encoding, dialect, notes)
    table = _from_rows(path, chunks, wanted, notes, delimiter=dialect.delimiter)
    return dataclasses.replace(table, decimal={",": ".", ";": ","}.get(dialect.delimiter))


def _no_rows(path: Path) -> ValueError:
    return ValueError(f"{path} has no rows below its header. Pass a file with events in it.")


def _require_width(path: Path, width: int) -> None:
    if width > _MOST_COLUMNS:
        raise ValueError(
            f"{path} has {width:,} columns, and the limit is {_MOST_COLUMNS:,}. Export the log "
            "with one row for each event."
        )


def _from_parquet(file: Parquet) -> Table:
    def texts(names: list[str], columns: Iterable[list[str]]) -> Texts:
        pairs = zip(names, columns, strict=True)
        return {name: cells.as_written(own, range(1, len(own) + 1), name) for name, own in pairs}

    if file.length == 0:
        raise _no_rows(file.path)
    every = unique_names(file.names)
    return Table(
        cells.tidied(texts(every, file.head(_HEAD))),
        lambda names: texts(names, (file.column(every.index(name)) for name in names)),
        zones=dict(zip(every, file.zones, strict=True)),
        kind=FileKind.PARQUET,
    )


def _from_records(
    path: Path,
    each: Callable[[], Iterable[records.Record | None]],
    wanted: Sequence[str],
    notes: list[str],
) -> Table:
    """The table of JSON records, with a column for each member."""

    def numbered(length: int | None) -> Iterable[tuple[int, dict[str, Any]]]:
        pairs = ((i, records.flattened(x)) for i, x in enumerate(each(), 1) if x is not None)
        return itertools.islice(pairs, length)

    def read(names: list[str], length: int | None = None) -> Texts:
        rows, columns = [], {name: [] for name in names}
        for row, record in numbered(length):
            rows.append(row)
            for name, own in columns.items():
                own.append(records.as_text(record.get("" if name == _NO_NAME else name)))
        return {name: cells.as_written(own, rows, name) for name, own in columns.items()}

    first = next((record for record in each() if record), None)
    if first is None:
        raise ValueError(f"{path} holds no records. Pass a file with one for each event.")
    if isinstance(first, list):
        rows = [list(map(records.as_text, row or ())) for row in each()]
        return _from_rows(path, lambda: [rows], wanted, notes)
    names = dict.fromkeys(name or _NO_NAME for _, record in numbered(_HEAD) for name in record)
    if not set(wanted) <= set(names):  # A member may be absent from all the first records.
        names |= dict.fromkeys(n for _, record in numbered(None) for n in wanted if n in record)
    _require_width(path, len(names))
    return Table(cells.tidied(read(list(names), _HEAD)), read)


def _from_workload(path: Path, encoding: str, head: str, notes: list[str]) -> Table:
    chunks = functools.partial(delimited.workload_rows, path, encoding)
    zero = delimited.workload_comment(head, "UnixStartTime", r"\d{1,10}\b")
    return dataclasses.replace(
        _from_rows(path, chunks, (), notes, delimited.WORKLOAD_FIELDS),
        zones={delimited.SUBMIT_TIME: delimited.workload_comment(head, "TimeZoneString", r"\S+")},
        zeros={delimited.SUBMIT_TIME: int(zero)} if zero and int(zero) else {},
    )


def _from_rows(
    path: Path,
    chunks: Callable[[], Iterable[Rows]],
    wanted: Sequence[str],
    notes: list[str],
    fields: list[str] | None = None,
    delimiter: str = " ",
) -> Table:
    """The table of rows of text. `fields` name the columns in a format that has no header."""
    first = list(itertools.islice(itertools.chain.from_iterable(chunks()), _HEAD))
    if not any(map(has_text, first)):
        raise ValueError(f"{path} is empty. Pass a file with one row for each event.")
    header = Header(None, 0) if fields else find_header(first, wanted)
    body = {i + 1: row for i, row in enumerate(first) if i >= header.data and has_text(row)}
    if not body:
        raise _no_rows(path)
    usual = collections.Counter(map(len, body.values())).most_common(1)[0][0]
    given = (fields or [""] * usual) if header.names is None else first[header.names]
    # NumPy writes its header as a comment.
    names = unique_names(given[1:] if given[0] == "#" and len(given) == usual + 1 else given)
    _require_width(path, len(names))
    if others := [i for i in range(header.data) if i != header.names and has_text(first[i])]:
        text = " ".join(filter(None, first[others[0]]))
        what = "of titles or units, left out"
        notes.append(cells.counted(len(others), what, others[0] + 1, text))
    below = [] if header.names is None else first[header.names + 1 : header.data]
    head = {
        name: cells.column(cells_at(body.values(), i), list(body), name)
        for i, name in enumerate(names)
    }
    remarks = {name: " ".join(cells_at(below, i)) for i, name in enumerate(names)}
    read = functools.partial(read_columns, chunks, header.data, head, delimiter, notes)
    # Beside a clock, 45365 under "Date" can only be a spreadsheet's date.
    serial = frozenset(n for n in names if "date" in words(n) and column_kind(head[n]) == "number")
    if not serial or "clock" not in map(column_kind, head.values()):
        return Table(head, read, remarks)
    return Table(_with_days(head, serial), read, remarks, serial_days=serial)
