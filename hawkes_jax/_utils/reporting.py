"""What is shown to a user: notes, tables, and progress bars on standard error."""

import enum
import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any, Self, TypeVar

from rich.console import Console
from rich.progress import Progress

Item = TypeVar("Item")
_PATIENCE = 1.0


class NoteKind(enum.Enum):
    """What a note is about. Code chooses notes by this, and never by their text."""

    GENERAL = enum.auto()
    STANDARD_ERRORS = enum.auto()
    # An option of the fit that would help, or a small gap: nothing that bears on a capacity.
    FIT_ADVICE = enum.auto()


class Note(str):
    """A remark in plain words, with its kind. To a user it is a string."""

    kind: NoteKind

    def __new__(cls, text: str, kind: NoteKind = NoteKind.GENERAL) -> Self:
        note = super().__new__(cls, text)
        note.kind = kind
        return note


def kind_of(note: str) -> NoteKind:
    """The kind of a note. A user's own is a plain string."""
    return note.kind if isinstance(note, Note) else NoteKind.GENERAL


def table(rows: list[Any]) -> list[str]:
    """Indented lines with the cells of the rows in columns."""
    widths = [max(len(row[k]) for row in rows if len(row) > k) for k in range(max(map(len, rows)))]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def _bar(*, transient: bool) -> Progress:
    """A bar that leaves standard output alone, which Rich by default sends to the bar's stream."""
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
            if time.monotonic() - began > _PATIENCE:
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
