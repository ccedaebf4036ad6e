"""The columns in use, and how arguments and messages name them."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hawkes_jax._utils.validation import bad_argument
from hawkes_jax.io.reader import names
from hawkes_jax.io.reader.cells import Texts
from hawkes_jax.io.reader.kinds import Parts

Column: TypeAlias = str | int
Columns: TypeAlias = Column | Sequence[Column]

_SHOWN = 60


class Layout(NamedTuple):
    """The columns in use. A time is one column, or several such as a date and a clock."""

    time: Parts
    end_time: Parts | None
    duration: str | None
    mark: str | None = None
    stream: str | None = None

    @property
    def names(self) -> list[str]:
        """Each of those of the times and the stays, once."""
        every = *self.time, *(self.end_time or ()), self.duration
        return list(dict.fromkeys(filter(None, every)))

    def describe(self) -> str:
        """A sentence that says which column holds what."""
        parts = [f"arrivals from {shown(self.time)}"]
        parts += [f"stays until {shown(self.end_time)}"] if self.end_time else []
        others = {"stays": self.duration, "marks": self.mark, "streams": self.stream}
        parts += [f"{what} from {shown((name,))}" for what, name in others.items() if name]
        return f"Columns: {', '.join(parts)}."


def as_list(columns: Any) -> list[Any]:
    """One column or several as a list."""
    return list(columns) if isinstance(columns, list | tuple) else [columns]


def _label(name: str) -> str:
    """A name as messages give it. `named_column` takes it back."""
    return " ".join(name.split())[:_SHOWN].strip()


def shown(parts: Parts) -> str:
    """One column, or the several of a time, in quotes."""
    return repr(" + ".join(map(_label, parts)))


def alternatives(options: Iterable[Parts]) -> str:
    """The first few options, joined by "or"."""
    return " or ".join(map(shown, itertools.islice(options, 8)))


def listing(table: Texts) -> str:
    """The names of a table's first columns."""
    return ", ".join(shown((name,)) for name in list(table)[:40]) + ", ..." * (len(table) > 40)


def _matching(table: Texts, column: str) -> list[str]:
    """The columns of this name, exactly or else up to case, spacing and code page."""
    if column in table:
        return [column]
    return [name for name in table if names.is_same(column, name) or column == _label(name)]


def named_column(table: Texts, argument: str, column: Column) -> str:
    """The column that an argument gives by name or by position."""
    if isinstance(column, str):
        if len(alike := _matching(table, column)) == 1:
            return alike[0]
        column = int(column) if column.isdecimal() and len(column) < 6 else column
    is_position = isinstance(column, int | np.integer) and not isinstance(column, bool)
    if is_position and -len(table) <= int(column) < len(table):
        return list(table)[int(column)]
    rest = f", which is not exactly one of the columns: {listing(table)}."
    raise bad_argument(argument, column, rest)


def named_time(table: Texts, argument: str, columns: Columns) -> Parts:
    """The columns of one time, which an argument gives as a list or joined by " + "."""
    parts = [
        part
        for each in as_list(columns)
        for part in (
            each.split(" + ") if isinstance(each, str) and not _matching(table, each) else [each]
        )
    ]
    if not 1 <= len(parts) <= 6:
        raise bad_argument(argument, columns, ". Pass a column, or a date and a clock.")
    return tuple(named_column(table, argument, part) for part in parts)
