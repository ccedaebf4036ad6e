"""A progress bar that shows only on a terminal, and only once the work has proved slow."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress

Item = TypeVar("Item")
_PATIENCE = 1.0


def with_progress(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    """The items. The bar goes to standard error and leaves no trace."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield from items
        return
    began, bar = time.monotonic(), Progress(console=Console(stderr=True), transient=True)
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
