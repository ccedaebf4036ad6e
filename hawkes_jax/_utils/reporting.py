"""What is shown to a user: notes, tables, and progress bars on standard error."""

import enum
import itertools
import sys
import time
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

Item = TypeVar("Item")
# The seconds of work before a bar appears.
_BAR_DELAY = 1.0


class NoteKind(enum.Enum):
    """What a note is about. Code chooses notes by this, and never by their text."""

    GENERAL = enum.auto()
    STANDARD_ERRORS = enum.auto()
    # An option of the fit that would help, or a small gap: nothing that bears on a capacity.
    FIT_ADVICE = enum.auto()
    STRAYS = enum.auto()
    OUTAGES = enum.auto()


class _Argument(str):
    """The name of an argument, as a piece of a `Note`."""


class Note(str):
    """A remark or an error's message, which to a user is a string. `+` keeps its marks.

    Attributes:
        kind: What it is about.
        pieces: Its text, cut at the names of arguments.
    """

    kind: NoteKind
    pieces: tuple[str, ...]

    def __new__(cls, text: str, kind: NoteKind = NoteKind.GENERAL) -> Self:
        note = super().__new__(cls, text)
        note.kind, note.pieces = kind, _pieces(text)
        return note

    def __add__(self, other: str) -> "Note":
        return _from_pieces(*self.pieces, *_pieces(other))

    def __radd__(self, other: str) -> "Note":
        return _from_pieces(other, *self.pieces)


def _pieces(text: str) -> tuple[str, ...]:
    return text.pieces if isinstance(text, Note) else (text,)


def _from_pieces(*pieces: str) -> Note:
    note = Note("".join(pieces))
    note.pieces = pieces
    return note


def marked(text: str) -> Note:
    """A message in which backticks mark the names of arguments. The backticks are not shown.

    Pass only the library's own words, and join a user's values with `+`. An f-string drops marks.
    """
    return _from_pieces(*(_Argument(x) if i % 2 else x for i, x in enumerate(text.split("`"))))


def respelled(text: str, spell: Callable[[str], str]) -> str:
    """The text with `spell` applied to the name of each marked argument."""
    return "".join(spell(x) if isinstance(x, _Argument) else x for x in _pieces(text))


def kind_of(note: str) -> NoteKind:
    """The kind of a note. A user's own is a plain string."""
    return note.kind if isinstance(note, Note) else NoteKind.GENERAL


def printable(text: str) -> str:
    """Text with control codes, line ends and invisible characters spelled out, as by `repr`."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def short_labels(names: Iterable[Any]) -> list[str]:
    """Names as `printable` text. Long ones lose their middle, as far as they stay different."""
    texts = [printable(str(name)) for name in names]
    for kept in (11, 15, 20, 30):
        short = [x if len(x) <= 2 * kept + 3 else f"{x[:kept]}...{x[-kept:]}" for x in texts]
        if len(set(short)) == len(set(texts)):
            return short
    return [x if len(x) <= 25 else f"{x[:17]}... #{k}" for k, x in enumerate(texts)]


def _width(text: str) -> int:
    """The columns that text takes in a terminal: two for a Chinese sign, and none for an accent."""
    if text.isascii():
        return len(text)
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me"))
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in spacing)


def table(rows: Sequence[Any], *, numeric: bool = False) -> list[str]:
    """Indented lines with the cells in columns. If `numeric`, all but the first are set right."""
    columns = itertools.zip_longest(*rows, fillvalue="")
    widths = [max(map(_width, column)) for column in columns]

    def padded(position: int, cell: str) -> str:
        space = " " * (widths[position] - _width(cell))
        return space + cell if numeric and position else cell + space

    return ["  ".join(["", *itertools.starmap(padded, enumerate(row))]).rstrip() for row in rows]


def _bar(*, transient: bool) -> "Progress":
    """A bar that leaves standard output alone, which Rich by default sends to the bar's stream."""
    from rich.console import Console
    from rich.progress import Progress

    return Progress(console=Console(stderr=True), transient=transient, redirect_stdout=False)


def with_progress(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    """The items. A bar shows only on a terminal, once the work proves slow, and leaves no trace."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield from items
        return
    began, bar = time.monotonic(), _bar(transient=True)
    task = bar.add_task(label, total=total)
    try:
        for item in items:
            if time.monotonic() - began > _BAR_DELAY:
                bar.start()
            yield item
            bar.advance(task)
    finally:
        if bar.live.is_started:
            bar.stop()


def with_bar(counts: Iterable[int], total: int, label: str) -> Iterator[int]:
    """The counts of work done, with a bar that stays. Off a terminal only its end is printed."""
    with _bar(transient=False) as bar:
        task = bar.add_task(label, total=total)
        for count in counts:
            bar.advance(task, count)
            yield count


def percent(share: float, digits: int = 6) -> str:
    """A share as people write it, to so many significant digits."""
    return f"{float(f'{100 * share:.{digits}g}'):g} %"
