"""Columns of text, and how a million cells are parsed quickly.

A cell's shape is its text with each digit turned to 0. A column has few shapes, so a pattern is
matched once for each shape, and NumPy then reads the digits of all the cells that share it.
"""

import collections
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hawkes_jax._utils.validation import show

# Columns of text by name, each indexed by its rows in the file.
Texts: TypeAlias = dict[str, pd.Series]

BLANKS = {"", "-", "--", "\\N"} | {
    spell(word)
    for word in ("na", "n/a", "#n/a", "nan", "NaN", "NaT", "null", "none", "<na>")
    for spell in (str, str.upper, str.capitalize)
}
# A number that the file stores as a number is written with a NUL behind it, which `tidy` removes.
# Its point is known to mark decimals. A subclass of `str` would double the time to read JSON.
TYPED = "\0"
typed_number: Callable[[Any], str] = ("{}" + TYPED).format
_ZEROS = str.maketrans("123456789", "0" * 9)
# No date or number is longer, and a bound on the text bounds the time that a pattern can take.
_LONGEST = 80
_BATCH = 4096
# More unreadable cells than this share point to a wrong column or format, not to a few slips.
_MOST_UNREADABLE = 0.1


def _changed(change: Callable[[str], str], cells: list[str]) -> Iterator[list[str]]:
    """The cells after a change, in batches. One call on a joined batch is far quicker than many."""
    for start in range(0, len(cells), _BATCH):
        text = "\x1f".join(batch := cells[start : start + _BATCH])
        parts = batch if (changed := change(text)) == text else changed.split("\x1f")
        yield parts if len(parts) == len(batch) else list(map(change, batch))


def _plain(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("\ufeff", "")
    return text.replace("\0", "")


def tidy(cells: list[str]) -> list[str]:
    """The cells without padding, and with plain forms of digits, spaces and signs."""
    return list(map(str.strip, itertools.chain.from_iterable(_changed(_plain, cells))))


def as_written(cells: list[str], rows: Any, name: str) -> pd.Series:
    """A column as the file has it, indexed by its rows there."""
    return pd.Series(cells, rows, dtype=object, name=name)


def column(cells: list[str], rows: Any = None, name: str | None = None) -> pd.Series:
    """A tidy column, indexed by its rows in the file. A mark for a missing value becomes ""."""
    texts = ["" if len(cell) < 5 and cell in BLANKS else cell for cell in tidy(cells)]
    return pd.Series(texts, rows, dtype=object, name=name)


def tidied(written: Texts) -> Texts:
    """Each of the columns that are `as_written` as a tidy `column`."""
    return {name: column(own.tolist(), own.index, name) for name, own in written.items()}


def is_filled(cells: pd.Series) -> pd.Series:
    """Which cells are not empty."""
    return pd.Series(cells.to_numpy().astype(bool), cells.index)


def shape_of(cell: str) -> str:
    """The text with each digit turned to 0."""
    return cell.translate(_ZEROS)


def by_shape(cells: pd.Series) -> Iterator[tuple[str, np.ndarray]]:
    """Each `shape_of` the cells, with the positions of those that have it, a batch at a time.

    A shape with no digit, or of more than `_LONGEST` characters, cannot be a value and is skipped.
    """
    shapes = collections.defaultdict(itertools.count().__next__)
    each = itertools.chain.from_iterable(_changed(shape_of, cells.tolist()))
    codes = np.fromiter(map(shapes.__getitem__, each), np.int32, len(cells))
    order, edges = np.argsort(codes, kind="stable"), np.r_[0, np.cumsum(np.bincount(codes))]
    for i, shape in enumerate(shapes):
        if "0" in shape and len(shape) <= _LONGEST:
            for start in range(edges[i], edges[i + 1], 16 * _BATCH):
                yield shape, order[start : min(start + 16 * _BATCH, edges[i + 1])]


def first_match(patterns: list[re.Pattern[str]], shape: str) -> re.Match[str] | None:
    """The match of the first pattern that fits the whole shape."""
    if len(shape) > _LONGEST:
        return None
    return next(filter(None, (pattern.fullmatch(shape) for pattern in patterns)), None)


class Digits:
    """The numbers in the groups of a match, for all the cells of its shape."""

    def __init__(self, match: re.Match[str], cells: np.ndarray) -> None:
        self.match, self.groups = match, match.groupdict()
        text = "".join(cells).encode("ascii", "replace")
        self.values = np.frombuffer(text, np.uint8).reshape(len(cells), -1) - ord("0")

    def whole(self, group: str) -> Any:
        """The group as integers, or 0 if it is absent."""
        total = np.zeros(len(self.values), np.int64)
        for digits in self._of(group).T:
            total *= 10
            total += digits
        return total

    def billionths(self, group: str) -> Any:
        """The group as the digits after a decimal point."""
        return self.whole(group) * 10 ** (9 - self._of(group).shape[1])

    def _of(self, group: str) -> np.ndarray:
        start, end = self.match.span(group) if self.groups.get(group) else (0, 0)
        return self.values[:, start : min(end, start + 9)]


def note_rows(notes: list[str], text: pd.Series, rows: pd.Series, what: str) -> None:
    """Count these rows in a note, and locate the first."""
    if count := int(rows.sum()):
        first: Any = rows.idxmax()
        notes.append(counted(count, what, first, text[first]))


def counted(count: int, what: str, first: int, text: str) -> str:
    """A note on some rows, with the number and the text of the first."""
    where = f"row {first}" if count == 1 else f"the first is row {first}"
    return f"{count:,} row{'s' * (count > 1)} {what} ({where}{f': {show(text)}' if text else ''})."


def too_many(count: int, total: int) -> bool:
    """Whether this many bad rows are more than slips."""
    return count > max(_MOST_UNREADABLE * total, 1) or 0 < count == total


def require_readable(text: pd.Series, values: pd.Series, remedy: str) -> None:
    """Refuse a column if more than a few of its filled cells gave no value."""
    filled = is_filled(text)
    unread = filled & values.isna()
    # A repeated header or a footer has no digit, and says nothing about the format.
    doubtful = sum(any(map(str.isdigit, cell)) for cell in text[unread])
    if too_many(doubtful, int(filled.sum())) or unread.sum() > filled.sum() / 2:
        first: Any = unread.idxmax()
        raise ValueError(
            f"{unread.sum():,} of the {filled.sum():,} values in column {text.name!r} cannot be "
            f"read, such as {show(text[first])} in row {first}. " + remedy
        )
