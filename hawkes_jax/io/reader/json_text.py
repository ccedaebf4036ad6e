"""From the text of JSON or JSON Lines to records. Numbers stay text, and so keep every digit."""

import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from hawkes_jax._utils.validation import show
from hawkes_jax.io.reader import cells
from hawkes_jax.io.reader.records import Record, has_times, is_timed, longest_array, records_in
from hawkes_jax.io.reader.source import open_text, require_size

# People add comments, fences of Markdown and trailing commas, which JSON does not have.
_COMMENT = r"(?://|```)[^\r\n]*+|/\*(?s:.*?)\*/"
_BEGINNING = re.compile(
    rf'(?:\s|{_COMMENT})*+(?:\{{\s*["}}/]|\[\s*(?:[\[{{"\]/]|null|-?\d[\d.eE+-]*\s*(?:,|\]\s*\Z)))'
)
# A string or a comment that is never closed is kept, and is passed over once.
_ADDITION = re.compile(rf'{_COMMENT}|,(?=\s*[\]}}])|(?P<kept>"(?:[^"\\]++|\\.)*+"?|/\*(?s:.*))')
_SPACE = re.compile(r"[\s,\0\x1a]*")


def is_json(head: str) -> bool:
    """Whether a file that begins with this text is JSON, and not a name or date in brackets."""
    return _BEGINNING.match(head) is not None


def _strict_json(text: str) -> str:
    """The text without comments, fences and trailing commas. Its lines stay where they were."""
    return _ADDITION.sub(lambda match: match["kept"] or "\n" * match[0].count("\n"), text)


class _Parser:
    """A lenient parser, which notes the first key that an object has with two values."""

    def __init__(self, notes: list[str]) -> None:
        self.notes, self.has_noted = notes, False
        self.decoder = json.JSONDecoder(
            parse_int=str,
            parse_float=cells.typed_number,
            parse_constant=lambda word: None if word == "NaN" else word,
            object_pairs_hook=self._object,
            strict=False,
        )

    def _object(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = dict(pairs)
        if len(members) < len(pairs) and not self.has_noted:
            lost = [key for key, x in pairs if x is not members[key] and x != members[key]]
            if lost:
                self.has_noted = True
                self.notes.append(
                    f"An object has the key {show(lost[0])} more than once. Only the last value of "
                    "such a key is read."
                )
        return members

    def _documents(self, text: str) -> list[Any] | Exception:
        at, documents = 0, []
        while (at := _SPACE.match(text, at).end()) < len(text):  # pyright: ignore
            try:
                document, at = self.decoder.raw_decode(text, at)
            except (json.JSONDecodeError, RecursionError) as error:
                return error
            documents.append(document)
        return documents

    def documents(self, text: str) -> list[Any] | Exception:
        """The values that follow one another in a text, or why it is not JSON."""
        documents = self._documents(text)
        return documents if isinstance(documents, list) else self._documents(_strict_json(text))

    def line(self, text: str) -> list[Any] | None:
        """The objects or arrays on a line, or `None` if it holds anything else."""
        documents = self.documents(text)
        if isinstance(documents, list) and all(isinstance(x, dict | list) for x in documents):
            return documents
        return None


def _lines(path: Path, encoding: str, parser: _Parser, notes: list[str]) -> Iterator[Any]:
    """The value on each line, or `None`. Lines that hold something else are noted."""
    broken, first, number = 0, (0, ""), 0
    with open_text(path, encoding) as file:
        for number, line in enumerate(file, 1):
            if (documents := parser.line(line)) is None:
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
            paged = not is_timed(document) and has_times(records_in(document, []))
        yield from records_in(document, notes) if paged else [document]


def json_records(
    path: Path, encoding: str, notes: list[str]
) -> Callable[[], Iterable[Record | None]]:
    """A function that gives the records, with `None` for a line that has none.

    JSON Lines are read anew at each call, so that only the columns in use are held in memory.
    """
    with open_text(path, encoding) as file:
        filled = (line for line in file if line.strip() and not re.match(_COMMENT, line))
        first = list(itertools.islice(filled, 2))
    parser = _Parser(notes)
    if len(first) == 2 and parser.line(first[0]):
        return lambda: _records(_lines(path, encoding, parser, notes), notes)
    del first  # One line may be the whole file.
    with open_text(path, encoding) as file:
        documents = parser.documents(file.read())
    if isinstance(documents, RecursionError):
        raise ValueError(f"{path} is not valid JSON, or is nested too deeply. Export flat records.")
    if isinstance(documents, Exception):
        raise ValueError(
            f"{path} is not valid JSON ({documents}). Mend it there, or export the log again."
        )
    require_size(path, rows=max(map(longest_array, [documents, *documents])))
    single = len(documents) == 1
    records = records_in(documents[0], notes) if single else [*_records(documents, notes)]
    return lambda: records
