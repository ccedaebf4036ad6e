"""Which columns of a table hold the arrival times and the stays."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hawkes_jax.data.files import names
from hawkes_jax.data.files.dates import days_of, read_fields
from hawkes_jax.data.files.kinds import column_kind, sample
from hawkes_jax.data.files.names import END, START, says
from hawkes_jax.data.files.numbers import typical_size
from hawkes_jax.data.files.table import Texts
from hawkes_jax.numerics.arguments import show

Column: TypeAlias = str | int
Columns: TypeAlias = Column | Sequence[Column]
Parts: TypeAlias = tuple[str, ...]


class Layout(NamedTuple):
    """The columns in use. A time is one column, or several such as a date and a clock."""

    time: Parts
    end_time: Parts | None
    duration: str | None

    @property
    def names(self) -> list[str]:
        """Each of them once."""
        return list(
            dict.fromkeys(filter(None, [*self.time, *(self.end_time or ()), self.duration]))
        )


def as_list(columns: Any) -> list[Any]:
    """One column or several as a list."""
    return list(columns) if isinstance(columns, list | tuple) else [columns]


def _listing(table: Texts) -> str:
    shown = [repr(name[:60]) for name in list(table)[:40]]
    return ", ".join(shown) + (", ..." if len(table) > 40 else "")


def _named(table: Texts, argument: str, column: Column) -> str:
    if isinstance(column, str):
        alike = [name for name in table if names.is_same(column, name)]
        if column in table or len(alike) == 1:
            return column if column in table else alike[0]
        column = int(column) if column.isdecimal() and len(column) < 6 else column
    is_position = isinstance(column, int | np.integer) and not isinstance(column, bool)
    if is_position and -len(table) <= int(column) < len(table):
        return list(table)[int(column)]
    raise ValueError(
        f"{argument} is {show(column)}, which is not exactly one of the columns: {_listing(table)}."
    )


def _named_moment(table: Texts, argument: str, columns: Columns) -> Parts:
    if not 1 <= len(as_list(columns)) <= 6:
        raise ValueError(f"{argument} is {show(columns)}. Pass a column, or a date and a clock.")
    return tuple(_named(table, argument, part) for part in as_list(columns))


def is_compact(cells: Any) -> bool:
    """Whether numbers are all dates of our time, written like 20240314 or 20240314091500."""
    fields = read_fields(some := sample(cells))
    valid = ~np.isnat(days_of(fields, "dmy")) & fields["year"].between(1900, 2100)
    return len(some) > 0 and (valid & (fields["clock"] >= 0)).mean() >= 0.9


def _kind(name: str, cells: Any) -> str:
    kind = column_kind(cells)
    dated = names.is_time(name) or says(name, ("date", "day"))
    if kind == "number" and dated and is_compact(cells):
        return "day" if len(sample(cells).iloc[0]) == 8 else "moment"
    return kind


def _is_numeric_time(table: Texts, name: str, *, beside_dates: bool) -> bool:
    """Numbers are times only on the evidence of the name: ids and counts are numbers too."""
    named = len(table) == 1 or names.is_time(name)
    if not named and not {*names.TIME, "date"} & set(names.own_words(name)):
        return False
    # Beside dates, small numbers are hours of the day, waits and the like.
    return (named and not beside_dates) or typical_size(sample(table[name])) >= 1e8


def _candidates(table: Texts, kinds: dict[str, str]) -> list[Parts]:
    """Every column, or group of a date and a clock, that could be a time."""
    clocks = [name for name in kinds if kinds[name] == "clock" and not names.is_stay(name)]
    days: list[Parts] = [(name,) for name in kinds if kinds[name] == "day"]
    found: list[Parts] = [(name,) for name in kinds if kinds[name] == "moment"]
    numeric = [name for name in kinds if kinds[name] == "number" and not names.is_stay(name)]
    timed = [n for n in numeric if _is_numeric_time(table, n, beside_dates=bool(found or days))]
    split = {name.lower(): name for name in numeric}
    if not (found or days or timed) and {"year", "month", "day"} <= set(split):
        days = [(split["year"], split["month"], split["day"])]
    for day in days:
        own = [clock for clock in clocks if says(clock, END) == says(day[0], END)]
        # A date alone beside a full time is a summary of it.
        if own or not (found or timed) or says(day[0], END):
            found += [(*day, clock) for clock in own] or [day]
    return found + [(name,) for name in timed]


def _only(table: Texts, argument: str, what: str, found: list[Parts]) -> Parts:
    if len(found) == 1:
        return found[0]
    options = " or ".join(repr(" + ".join(parts)) for parts in found[:8])
    cause = f"{what} could be {options}" if found else f"No column looks like {what.lower()}"
    raise ValueError(f"{cause}. Pass {argument}, one of: {_listing(table)}.")


def _closes(parts: Parts) -> bool:
    return says(parts[-1], END) and not says(parts[-1], START)


def _with_stays(table: Texts, kinds: dict[str, str], found: list[Parts], begins: Parts) -> Layout:
    """An end column is preferred to a duration column, whose unit could be mistaken."""
    by_day = len(begins) == 1 and _kind(begins[0], table[begins[0]]) == "day"
    ends = [parts for parts in filter(_closes, found) if kinds[parts[-1]] != "day"]
    ends = ends or [parts for parts in filter(_closes, found) if by_day]
    lengths = [
        (name,)
        for name, kind in kinds.items()
        if names.is_stay(name) and kind in ("number", "clock", "length")
    ]
    if not ends and not lengths:  # An end on the day of its start, or a column that starts empty.
        spare = [name for name, kind in kinds.items() if kind in ("clock", "blank")]
        ends = [(name,) for name in spare if _closes((name,)) and names.is_time(name)]
        lengths = [(name,) for name in spare if names.is_stay(name)]
    if len(ends) == 1 or (ends and not lengths):
        return Layout(begins, _only(table, "end_time", "The end time", ends), None)
    if lengths:
        return Layout(begins, None, _only(table, "duration", "The duration", lengths)[0])
    return Layout(begins, None, None)


def find_layout(
    table: Texts, time: Columns | None, duration: Column | None, end_time: Columns | None
) -> Layout:
    """The columns that the caller named, and the rest where only one reading is possible."""
    if duration is not None and end_time is not None:
        raise ValueError("Both duration and end_time are given. Pass one of them.")
    begins = None if time is None else _named_moment(table, "time", time)
    ends = None if end_time is None else _named_moment(table, "end_time", end_time)
    stays = None if duration is None else _named(table, "duration", duration)
    # A date that goes with the end may go with the start too.
    taken = {*(begins or ()), *(ends or ())[-1:], stays}
    kinds = {name: _kind(name, cells) for name, cells in table.items() if name not in taken}
    found = _candidates(table, kinds)
    if begins is None:
        others = [parts for parts in found if not _closes(parts)]
        opening = [parts for parts in others if says(parts[-1], START)]
        begins = _only(table, "time", "The arrival time", opening or others)
    if ends is None and stays is None:
        return _with_stays(table, kinds, found, begins)
    return Layout(begins, ends, stays)
