"""From a file to named columns of text: its header is found, and rows that are no data left out."""

import collections
import dataclasses
import functools
import itertools
import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hawkes_jax._utils.validation import checked_path, show
from hawkes_jax.io.reader import cells, delimited, records, source
from hawkes_jax.io.reader.cells import Texts
from hawkes_jax.io.reader.clocks import spelled_days
from hawkes_jax.io.reader.kinds import cell_kind, column_kind
from hawkes_jax.io.reader.names import is_same, is_stay, is_time, is_unit, words
from hawkes_jax.io.reader.typed import Parquet, workbook_rows

Rows: TypeAlias = list[list[str]]

_HEAD, _MOST_COLUMNS = 2000, 2000
_TOTALS = re.compile(r"(grand )?totals?:?|sum(me)?:?|average:?|mean:?", re.I)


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
        kind: "text", "json", "workbook" or "parquet".
        encoding: That of a text file.
        serial_days: The columns whose numbers are a spreadsheet's dates.
    """

    head: Texts
    written: Callable[[list[str]], Texts]
    remarks: dict[str, str] = dataclasses.field(default_factory=dict)
    decimal: str | None = "."
    zones: dict[str, str | None] = dataclasses.field(default_factory=dict)
    zeros: dict[str, int] = dataclasses.field(default_factory=dict)
    kind: str = "text"
    encoding: str | None = None
    serial_days: frozenset[str] = frozenset()

    def tidied(self, written: Texts) -> Texts:
        """Columns as written, made ready to be parsed."""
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
    if kind == "parquet":
        return _from_parquet(Parquet(path))
    if kind == "workbook":
        rows = workbook_rows(path, notes)
        return dataclasses.replace(_from_rows(path, lambda: [rows], wanted, notes), kind=kind)
    encoding = source.text_encoding(path)
    return dataclasses.replace(_from_text(path, encoding, wanted, notes), encoding=encoding)


def _from_text(path: Path, encoding: str, wanted: Sequence[str], notes: list[str]) -> Table:
    head = source.text_head(path, encoding)
    if records.is_json(head):
        table = _from_records(path, records.json_records(path, encoding, notes), wanted, notes)
        return dataclasses.replace(table, kind="json")
    source.require_lines(path, head)
    if delimited.is_workload(head):
        return _from_workload(path, encoding, head, notes)
    dialect = delimited.find_dialect(head)
    chunks = functools.partial(delimited.delimited_rows, path, encoding, dialect, notes)
    table = _from_rows(path, chunks, wanted, notes)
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
    every = _unique(file.names)
    return Table(
        cells.tidied(texts(every, file.head(_HEAD))),
        lambda names: texts(names, (file.column(every.index(name)) for name in names)),
        zones=dict(zip(every, file.zones, strict=True)),
        kind="parquet",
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
                own.append(records.as_text(record.get(name)))
        return {name: cells.as_written(own, rows, name) for name, own in columns.items()}

    first = next((record for record in each() if record), None)
    if first is None:
        raise ValueError(f"{path} holds no records. Pass a file with one for each event.")
    if isinstance(first, list):
        rows = [list(map(records.as_text, row or ())) for row in each()]
        return _from_rows(path, lambda: [rows], wanted, notes)
    names = dict.fromkeys(name for _, record in numbered(_HEAD) for name in record)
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


def _unique(given: list[str]) -> list[str]:
    """Names for all the columns. One that is missing or repeated gets its position."""
    given = [name.strip(" \t\0\ufeff").removeprefix("# ") for name in given]
    counts = collections.Counter(given)
    return [
        name if name and counts[name] == 1 else f"{name} column {position}".strip()
        for position, name in enumerate(given)
    ]


def _filled(row: list[str]) -> bool:
    return bool("".join(row).strip(" \t\0\x1a\xa0"))


def _from_rows(
    path: Path,
    chunks: Callable[[], Iterable[Rows]],
    wanted: Sequence[str],
    notes: list[str],
    fields: list[str] | None = None,
) -> Table:
    """The table of rows of text. `fields` name the columns in a format that has no header."""
    first = list(itertools.islice(itertools.chain.from_iterable(chunks()), _HEAD))
    if not any(map(_filled, first)):
        raise ValueError(f"{path} is empty. Pass a file with one row for each event.")
    header = _Header(None, 0) if fields else _find_header(first, wanted)
    body = {i + 1: row for i, row in enumerate(first) if i >= header.data and _filled(row)}
    if not body:
        raise _no_rows(path)
    usual = collections.Counter(map(len, body.values())).most_common(1)[0][0]
    given = (fields or [""] * usual) if header.names is None else first[header.names]
    # NumPy writes its header as a comment.
    names = _unique(given[1:] if given[0] == "#" and len(given) == usual + 1 else given)
    _require_width(path, len(names))
    if others := [i for i in range(header.data) if i != header.names and _filled(first[i])]:
        text = " ".join(filter(None, first[others[0]]))
        what = "of titles or units, left out"
        notes.append(cells.counted(len(others), what, others[0] + 1, text))
    below = [] if header.names is None else first[header.names + 1 : header.data]
    head = {
        name: cells.column(_cells_at(body.values(), i), list(body), name)
        for i, name in enumerate(names)
    }
    remarks = {name: " ".join(_cells_at(below, i)) for i, name in enumerate(names)}
    read = functools.partial(_read, chunks, header.data, head, notes)
    # Beside a clock, 45365 under "Date" can only be a spreadsheet's date.
    serial = frozenset(n for n in names if "date" in words(n) and column_kind(head[n]) == "number")
    if not serial or "clock" not in map(column_kind, head.values()):
        return Table(head, read, remarks)
    return Table(_with_days(head, serial), read, remarks, serial_days=serial)


def _cells_at(rows: Iterable[list[str]], position: int) -> list[str]:
    return [row[position] if position < len(row) else "" for row in rows]


def _read(
    chunks: Callable[[], Iterable[Rows]], skip: int, head: Texts, notes: list[str], names: list[str]
) -> Texts:
    """Whole columns, without the blank rows, the rows whose cells are displaced and the totals."""
    width, places = len(head), [list(head).index(name) for name in names]
    # If the last column is the only one of text, extra cells are delimiters within it.
    spills = [column_kind(own) == "text" for own in head.values()] == [False] * (width - 1) + [True]
    texts: list[list[str]] = [[] for _ in names]
    dropped: dict[int, list[str] | None] = {}
    count, last, displaced = 0, (0, [""]), 0
    for chunk in chunks():
        even = set(map(len, chunk)) == {width}
        own = [[row[at] for row in chunk] if even else _cells_at(chunk, at) for at in places]
        for i in () if even and all(map(str.strip, own[0])) else range(len(chunk)):
            if not _filled(row := chunk[i]):
                dropped[count + i] = None
            elif (
                len(row) > width
                and _filled(row[width:])
                and not (spills and cell_kind(row[width - 1]) == "text")
            ):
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


_HEADER_ROWS, _HEADER_COLUMNS = 300, 500


class _Header(NamedTuple):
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


def _find_header(rows: list[list[str]], wanted: Sequence[str]) -> _Header:
    """The header of a table, among titles, comments and units. `wanted` are names that it has."""
    places = [i for i, row in enumerate(rows) if "".join(row).strip()][:_HEADER_ROWS]
    rows = [[cell[:200] for cell in cells.tidy(rows[i][:_HEADER_COLUMNS])] for i in places]
    values, labels = np.zeros((2, len(rows), max(map(len, rows))), bool)
    for i, row in enumerate(rows):
        values[i, : len(row)] = list(map(_is_value, row))
        labels[i, : len(row)] = [cell not in cells.BLANKS for cell in row] & ~values[i, : len(row)]
    # The later rows show which columns hold values. A header has words there instead.
    counts = values[len(rows) // 2 :].sum(axis=0)
    typical = counts > counts.max() / 2
    if not typical.any():
        return _Header(places[0], places[0] + 1)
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
        return _Header(None, places[int(np.argmax(values[:, typical].any(axis=1)))])
    best = max(options, key=lambda i: (_header_score(rows[i], wanted), -data_above[i], i))
    last = best
    while last + 1 < len(rows) and not values[last + 1].any() and last < best + 2:
        last += 1
    return _Header(places[best], places[last] + 1)
