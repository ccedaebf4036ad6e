"""Progress bars on standard error."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress

Item = TypeVar("Item")
_PATIENCE = 1.0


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
