"""The records in JSON and JSON Lines. Numbers stay text, so that they keep every digit."""

import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from hawkes_jax.io.reader import cells, names
from hawkes_jax.io.reader.kinds import cell_kind
from hawkes_jax.io.reader.source import open_text

# An object, or an array of cells that has no names for them.
Record: TypeAlias = dict[str, Any] | list[Any]

# People add comments, fences of Markdown and trailing commas, which JSON does not have.
_COMMENT = r"(?://|```)[^\r\n]*+|/\*(?s:.*?)\*/"
_BEGINNING = re.compile(
    rf'(?:\s|{_COMMENT})*+(?:\{{\s*["}}/]|\[\s*(?:[\[{{"\]/]|null|-?\d[\d.eE+-]*\s*(?:,|\]\s*\Z)))'
)
_STRING_OR_ADDITION = re.compile(rf'("(?:[^"\\]++|\\.)*+"?)|{_COMMENT}|,(?=\s*[\]}}])')
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)
_SPACE = re.compile(r"[\s,\0\x1a]*")
_DEEPEST = 8


def is_json(head: str) -> bool:
    """Whether a file that begins with this text is JSON, and not a name or date in brackets."""
    return _BEGINNING.match(head) is not None


def as_text(value: Any) -> str:
    """A value as a cell. Arrays hold nothing that a log needs."""
    return value if isinstance(value, str) else str(value) if isinstance(value, bool) else ""


def _members(value: dict[str, Any], prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    for key, member in value.items():
        if isinstance(member, dict) and depth < _DEEPEST:
            yield from _members(member, f"{prefix}{key}.", depth + 1)
        else:
            yield prefix + key, member


def flattened(record: Record) -> dict[str, Any]:
    """The members of a record, with those of nested objects under names such as "trip.start"."""
    if not isinstance(record, dict):
        return {}
    return dict(_members(record)) if dict in map(type, record.values()) else record


def _is_timed(record: Record) -> bool:
    """Whether a record has a date, or a value that is named like a time."""
    members = flattened(record).items() if isinstance(record, dict) else (("", x) for x in record)
    return any(
        cell_kind(value) in ("moment", "day") or names.is_time(name.rpartition(".")[2])
        for name, value in members
        if isinstance(value, str)
    )


def _column_names(document: dict[str, Any], width: int) -> list[str] | None:
    """The names that a document lists for its rows, as pandas and Socrata do."""
    for key, value in _members(document):
        listed = key.lower().endswith(("columns", "fields", "header", "headers", "cols"))
        if listed and isinstance(value, list) and len(value) == width:
            return [as_text(x.get("name", x.get("id")) if type(x) is dict else x) for x in value]
    return None


def _from_array(array: list[Any], parent: dict[str, Any], key: str) -> list[Record]:
    """The records in an array of objects, of rows or of single values."""
    first = next((item for item in array if item is not None), None)
    if isinstance(first, dict):
        return [item if isinstance(item, dict) else {} for item in array]
    if not isinstance(first, list):
        return [{key: item} for item in array]
    rows = [item if isinstance(item, list) else [] for item in array]
    if (header := _column_names(parent, len(first))) is None:
        return [*rows]
    index = parent.get("index")
    labels = index if isinstance(index, list) else []
    return [
        dict(zip(header, row, strict=False)) | ({} if label is None else {"index": label})
        for row, label in itertools.zip_longest(rows, labels[: len(rows)])
    ]


def _from_objects(outer: dict[str, dict[str, Any]]) -> list[Record]:
    """An object of objects, which are either rows or columns."""

    def key_score(keys: list[str]) -> tuple[bool, bool, int]:
        named = any(names.is_time(key) or names.is_stay(key) for key in keys[:200])
        return cell_kind(keys[0]) == "text", named, -len(keys)

    inner = list(dict.fromkeys(itertools.chain.from_iterable(outer.values())))
    if not inner or key_score(inner) >= key_score(list(outer)):
        return [row | {"index": row.get("index", label)} for label, row in outer.items()]
    return [
        {name: column.get(label) for name, column in outer.items()}
        | ({} if "index" in outer else {"index": label})
        for label in inner
    ]


def _tables(document: Any, key: str = "", depth: int = 0) -> Iterator[tuple[str, list[Record]]]:
    """Each part of a document that could be the log, with its key."""
    if isinstance(document, list):
        yield key, _from_array(document, {}, "time")
    if not isinstance(document, dict) or not document or depth > _DEEPEST:
        return
    columns = {}
    for name, value in document.items():
        if isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
            yield key + name, _from_array(value, document, name)
        elif isinstance(value, list):
            columns[name] = value
    if columns:
        length = max(map(len, columns.values()))
        columns = {name: column for name, column in columns.items() if len(column) == length}
        rows = zip(*columns.values(), strict=True)
        yield key, [dict(zip(columns, row, strict=True)) for row in rows]
    objects = {name: value for name, value in document.items() if isinstance(value, dict)}
    if len(objects) == len(document):
        first, *others = objects.values()
        # One object alone is a row or a column only if one of the two has a number for a label.
        labelled = any(cell_kind(label) != "text" for label in (next(iter(objects)), *[*first][:1]))
        if (others or labelled) and all(first.keys() & other.keys() for other in others):
            yield key, _from_objects(objects)
            return
    for name, value in objects.items():
        yield from _tables(value, f"{key}{name}.", depth + 1)


def _records_in(document: Any, notes: list[str]) -> list[Record]:
    """The longest table with times in a document. Failing that, it is one record itself."""
    tables = [(any(map(_is_timed, rows[:20])), key, rows) for key, rows in _tables(document)]
    tables.sort(key=lambda table: (table[0], len(table[2])), reverse=True)
    if not tables or (not tables[0][0] and len(tables[0][2]) == 1 and type(document) is dict):
        return [document] if isinstance(document, dict) and document else []
    (_, key, rows), *rest = tables
    if others := [repr(other) for timed, other, _ in rest[:8] if timed and other]:
        notes.append(f"The records under {key!r} are read. Left out: {', '.join(others)}.")
    return rows


def _strict_json(text: str) -> str:
    """The text without comments, fences and trailing commas. Its lines stay where they were."""
    return _STRING_OR_ADDITION.sub(lambda m: m[1] or "\n" * m[0].count("\n"), text)


def _documents(text: str) -> list[Any] | Exception:
    """The values that follow one another in a text, or why it is not JSON."""
    at, documents = 0, []
    while (at := _SPACE.match(text, at).end()) < len(text):  # pyright: ignore
        try:
            document, at = _DECODER.raw_decode(text, at)
        except (json.JSONDecodeError, RecursionError) as error:
            return error
        documents.append(document)
    return documents


def _parsed(text: str) -> list[Any] | Exception:
    """`_documents`, tried again on `_strict_json` if the text is not valid as it is."""
    documents = _documents(text)
    return documents if isinstance(documents, list) else _documents(_strict_json(text))


def _line(text: str) -> list[Any] | None:
    """The objects or arrays on a line, or `None` if it holds anything else."""
    documents = _parsed(text)
    whole = isinstance(documents, list) and all(isinstance(each, dict | list) for each in documents)
    return documents if whole else None  # pyright: ignore[reportReturnType]


def _lines(path: Path, encoding: str, notes: list[str]) -> Iterator[Any]:
    """The value on each line, or `None`. Lines that hold something else are noted."""
    broken, first, number = 0, (0, ""), 0
    with open_text(path, encoding) as file:
        for number, line in enumerate(file, 1):
            if (documents := _line(line)) is None:
                broken, first = broken + 1, first if broken else (number, line.strip())
            yield from documents or [None]
    if cells.too_many(broken, number):
        raise ValueError(
            f"{broken:,} lines of {path} are not valid JSON, such as line {first[0]}. Write one "
            "record on each line."
        )
    if broken:
        notes.append(cells.counted(broken, "of invalid JSON, left out", *first))


def _records(documents: Iterable[Any], notes: list[str]) -> Iterator[Record | None]:
    """Several documents are each a record, or else each a page of records."""
    paged = None
    for document in documents:
        if not isinstance(document, dict | list):
            yield None
            continue
        if paged is None and isinstance(document, list):
            paged = any(isinstance(item, dict | list) for item in document[:1])
        elif paged is None:
            paged = not _is_timed(document) and any(map(_is_timed, _records_in(document, [])[:20]))
        yield from _records_in(document, notes) if paged else [document]


def json_records(
    path: Path, encoding: str, notes: list[str]
) -> Callable[[], Iterable[Record | None]]:
    """A function that gives the records, with `None` for a line that has none.

    JSON Lines are read anew at each call, so that only the columns in use are held in memory.
    """
    with open_text(path, encoding) as file:
        filled = (line for line in file if line.strip() and not re.match(_COMMENT, line))
        first = list(itertools.islice(filled, 2))
    if len(first) == 2 and _line(first[0]):
        return lambda: _records(_lines(path, encoding, notes), notes)
    with open_text(path, encoding) as file:
        documents = _parsed(file.read())
    if isinstance(documents, Exception):
        raise ValueError(
            f"{path} is not valid JSON ({documents}). Mend it there, or export the log again."
        )
    single = len(documents) == 1
    records = _records_in(documents[0], notes) if single else [*_records(documents, notes)]
    return lambda: records
