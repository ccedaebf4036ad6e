"""The labels of streams, from the column that the caller names. They are kept as written."""

import re
import unicodedata
from collections.abc import Hashable

import pandas as pd

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.stream_names import MOST_STREAMS
from hawkes_jax._utils.validation import show
from hawkes_jax.io.reader import cells
from hawkes_jax.io.reader.source import BYTES

BLANK = "(blank)"
# pandas writes the whole numbers of a column with gaps as 1.0 and 2.0.
_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0)?")
# Parquet gives the float 10000000000 as 1e+10.
_LARGE = re.compile(rf"(-?\d(?:\.\d+)?e\+1[0-5]){cells.TYPED}")
# Where Windows-1252 differs from Latin-1. It lacks five bytes, which stay as they are.
_WESTERN = {code: bytes([code]).decode("cp1252", "ignore") or code for code in range(128, 160)}


def read_labels(
    written: pd.Series, keep: pd.Series, encoding: str | None, notes: list[str]
) -> list[Hashable]:
    """The labels of the rows to `keep`. All the rows show whether they are whole numbers."""
    texts = {cell: _text(cell, encoding) for cell in dict.fromkeys(written.tolist())}
    labels = _whole_numbers(set(texts.values()) - {""})
    label_of = {cell: labels.get(text, text or BLANK) for cell, text in texts.items()}
    kept = written[keep]
    used = {cell: texts[cell] for cell in dict.fromkeys(kept.tolist())}
    name, distinct = written.name, list(dict.fromkeys(used.values()))
    if distinct == [""]:
        remedy = marked("Pass another column as `stream`, or leave it out.")
        raise ValueError(f"Column {name!r} holds no label. " + remedy)
    if len(distinct) > MOST_STREAMS:
        raise ValueError(
            f"Column {name!r} has {len(distinct):,} different labels, such as {show(distinct[0])} "
            f"and {show(distinct[1])}, and the limit is {MOST_STREAMS:,} streams. "
            + marked("Merge the rare ones, or pass a coarser column as `stream`.")
        )
    blank = kept.isin([cell for cell, text in used.items() if not text])
    cells.note_rows(notes, kept, blank, f"with no label, put in the stream {BLANK!r}")
    _note_doubtful(distinct, encoding, notes)
    return list(map(label_of.__getitem__, kept.tolist()))


def _text(cell: str, encoding: str | None) -> str:
    """A label without its padding, and with one way to write each accent."""
    if match := _LARGE.fullmatch(cell):
        return str(float(match[1])).removesuffix(".0")
    if cell.isascii():
        return cell.replace("\0", "").strip()
    if encoding == BYTES:
        cell = cell.translate(_WESTERN)
    return unicodedata.normalize("NFC", cell.replace("\0", "").replace("\ufeff", "").strip())


def _whole_numbers(texts: set[str]) -> dict[str, int]:
    """The number that each text is, if all are different whole numbers. Else nothing."""
    numbers = {text: int(match[1]) for text in texts if (match := _WHOLE.fullmatch(text))}
    return numbers if len(set(numbers.values())) == len(texts) else {}


def _note_doubtful(texts: list[str], encoding: str | None, notes: list[str]) -> None:
    """Note labels that may be one stream typed in two ways, or in another code page."""
    first: dict[str, str] = {}
    for text in texts:
        visible = "".join(x for x in text if unicodedata.category(x) != "Cf")
        if (other := first.setdefault(" ".join(visible.casefold().split()), text)) != text:
            notes.append(
                f"The labels {show(other)} and {show(text)} differ only in case or spacing, and "
                "are two streams."
            )
            break
    if encoding == BYTES and (odd := next((text for text in texts if not text.isascii()), None)):
        notes.append(
            f"The file is not Unicode, so labels such as {show(odd)} are read as Western European "
            "text. If that is wrong, save it as UTF-8."
        )
