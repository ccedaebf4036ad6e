"""The records in a parsed JSON document: which part of it is the log, and how it is laid out."""

import collections
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

from hawkes_jax._utils.validation import show
from hawkes_jax.io.reader import names
from hawkes_jax.io.reader.header import unique_names
from hawkes_jax.io.reader.kinds import cell_kind

# An object, or an array of cells that has no names for them.
Record: TypeAlias = dict[str, Any] | list[Any]

_DEEPEST = 8
# So many records show what kind the rest are.
_SAMPLE = 20


class _Part(NamedTuple):
    """A part of a document that could be the log.

    Attributes:
        key: Where it lies.
        records: Its records.
        uneven: If it is made of columns, the arrays beside them that have another length.
    """

    key: str
    records: list[Record]
    uneven: tuple[str, ...] = ()


def as_text(value: Any) -> str:
    """A value as a cell. Arrays hold nothing that a log needs."""
    return value if isinstance(value, str) else str(value) if isinstance(value, bool) else ""


def _members(value: dict[str, Any], prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    for key, member in value.items():
        if isinstance(member, dict) and depth < _DEEPEST:
            yield from _members(member, f"{prefix}{key[: names.LONGEST_NAME]}.", depth + 1)
        else:
            yield prefix + key, member


def flattened(record: Record) -> dict[str, Any]:
    """The members of a record, with those of nested objects under names such as "trip.start"."""
    if not isinstance(record, dict):
        return {}
    return dict(_members(record)) if dict in map(type, record.values()) else record


def longest_array(document: Any) -> int:
    """The length of the longest array that could hold records."""
    values = (x for _, x in _members(document)) if isinstance(document, dict) else [document]
    return max((len(value) for value in values if isinstance(value, list)), default=0)


def is_timed(record: Record) -> bool:
    """Whether a record has a date, or a value that is named like a time."""
    members = flattened(record).items() if isinstance(record, dict) else (("", x) for x in record)
    return any(
        cell_kind(value) in ("moment", "day") or names.is_time(name.rpartition(".")[2])
        for name, value in members
        if isinstance(value, str)
    )


def has_times(records: list[Record]) -> bool:
    """Whether any of the first records `is_timed`."""
    return any(map(is_timed, records[:_SAMPLE]))


def _headers(document: dict[str, Any]) -> dict[int, list[str]]:
    """The names that a document lists for its rows, as pandas and Socrata do, by their number."""
    headers = {}
    for key, value in _members(document):
        listed = key.lower().endswith(("columns", "fields", "header", "headers", "cols"))
        if listed and isinstance(value, list) and len(value) not in headers:
            given = (x.get("name", x.get("id")) if type(x) is dict else x for x in value)
            headers[len(value)] = unique_names(list(map(as_text, given)))
    return headers


def _from_array(
    array: list[Any], key: str, headers: dict[int, list[str]], index: Any = None
) -> list[Record]:
    """The records in an array of objects, of rows or of single values, whichever most items are.

    Rows take their names from the `headers`, and their labels from any `index`.
    """
    some = [*itertools.islice((item for item in array if item not in (None, [])), _SAMPLE)]
    kinds = collections.Counter(type(x) if isinstance(x, dict | list) else str for x in some)
    usual = max((dict, list, str), key=kinds.__getitem__) if some else str
    if usual is dict:
        return [item if isinstance(item, dict) else {} for item in array]
    if usual is str:
        return [{key: item} for item in array]
    rows = [item if isinstance(item, list) else [] for item in array]
    if (header := headers.get(len(next(filter(None, rows))))) is None:
        return [*rows]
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
    rows = outer
    if inner and key_score(inner) < key_score(list(outer)):
        rows = {label: {} for label in inner}
        for name, column in outer.items():
            for label, value in column.items():
                rows[label][name] = value
    return [row | {"index": row.get("index", label)} for label, row in rows.items()]


def _from_columns(key: str, arrays: dict[str, list[Any]]) -> _Part:
    """The arrays of one length as columns: the longest that have times, or else the longest."""
    groups: dict[int, dict[str, list[Any]]] = {}
    for name, array in arrays.items():
        groups.setdefault(len(array), {})[name] = array

    def records(length: int, most: int | None) -> list[Record]:
        rows = itertools.islice(zip(*groups[length].values(), strict=True), most)
        return [dict(zip(groups[length], row, strict=True)) for row in rows]

    best = max(groups, key=lambda length: (has_times(records(length, _SAMPLE)), length))
    uneven = tuple(name for name, array in arrays.items() if len(array) not in (0, best))
    return _Part(key, records(best, None), uneven)


def _parts(document: Any, key: str = "", depth: int = 0) -> Iterator[_Part]:
    """Each part of a document that could be the log."""
    if isinstance(document, list):
        yield _Part(key, _from_array(document, "time", {}))
    if not isinstance(document, dict) or not document or depth > _DEEPEST:
        return
    columns, headers = {}, None
    for name, value in document.items():
        if isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
            headers = _headers(document) if headers is None else headers
            yield _Part(key + name, _from_array(value, name, headers, document.get("index")))
        elif isinstance(value, list):
            columns[name] = value
    if columns:
        yield _from_columns(key, columns)
    objects = {name: value for name, value in document.items() if isinstance(value, dict)}
    if len(objects) == len(document):
        first, *others = objects.values()
        # One object alone is a row or a column only if one of the two has a number for a label.
        labelled = any(cell_kind(label) != "text" for label in (next(iter(objects)), *[*first][:1]))
        if (others or labelled) and not any(first.keys().isdisjoint(x.keys()) for x in others):
            yield _Part(key, _from_objects(objects))
            return
    for name, value in objects.items():
        yield from _parts(value, f"{key}{name[: names.LONGEST_NAME]}.", depth + 1)


def records_in(document: Any, notes: list[str]) -> list[Record]:
    """The longest part with times in a document. Failing that, it is one record itself."""
    parts = sorted(_parts(document), key=lambda part: len(part.records), reverse=True)
    timed = [part for part in parts if has_times(part.records)]
    if not parts or (not timed and len(parts[0].records) == 1 and type(document) is dict):
        return [document] if isinstance(document, dict) and document else []
    best, *rest = timed or parts[:1]
    if others := [show(part.key) for part in rest[:8] if part.key]:
        notes.append(f"The records under {show(best.key)} are read. Left out: {', '.join(others)}.")
    if best.uneven:
        notes.append(
            f"The columns have {len(best.records):,} values each. Arrays of another length are "
            f"left out: {', '.join(map(show, best.uneven[:8]))}."
        )
    return best.records
