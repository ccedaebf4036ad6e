"""Which columns of a table hold the arrival times and the stays."""

import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from hawkes_jax.data.cells import kind_of, numbers, sample
from hawkes_jax.numerics.arguments import show
from hawkes_jax.numerics.clock import UNIT_SPELLINGS

Column: TypeAlias = str | int
Columns: TypeAlias = Column | Sequence[Column]

# A name matches a word if one of its own words begins with it.
_START = ("start", "begin", "began", "arriv", "pickup", "entry", "enter", "open", "creat", "admi")
_START += ("checkin", "submit", "receiv")
_END = ("end", "stop", "finish", "depart", "dropoff", "exit", "clos", "leav", "left", "discharg")
_END += ("checkout", "complet", "resol", "return")
_TIME = {"time", "times", "timestamp", "datetime", "ts", "t", "epoch", "unix", "unixtime", "at"}
_STAY = ("duration", "stay", "dwell", "elapsed", "sojourn")
_STAY_NAMES = {"dur", "service", "servicetime", "sertime", "los", "seconds", "minutes", "secs"}
_FILLERS = {"utc", "in", "of", "the", "event", "trip", "call", "visit", "request", "job", "session"}


class Layout(NamedTuple):
    """The columns in use. A time is one column, or a date column and a clock column."""

    time: tuple[str, ...]
    end_time: tuple[str, ...] | None
    duration: str | None


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    joined = re.sub(r"(check|drop|pick)[\W_]*(in|out|off|up)", r"\1\2", spaced)
    return re.findall(r"[^\W_]+", joined)


def _says(name: str, stems: tuple[str, ...]) -> bool:
    return any(word.startswith(stems) for word in _words(name))


def named_unit(name: str) -> str | None:
    """The unit of time that a column's name ends with, as in "duration_ms" or "Stay (minutes)"."""
    return UNIT_SPELLINGS.get((_words(name) or [""])[-1])


def _own_words(name: str) -> list[str]:
    words = _words(name)
    if len(words) > 1 and named_unit(name):
        words.pop()
    return [word for word in words if word not in _FILLERS]


def _is_stay(name: str) -> bool:
    words = _own_words(name)
    is_label = bool({"id", "type", "code"} & set(words))
    return not is_label and (any(s in name.lower() for s in _STAY) or "".join(words) in _STAY_NAMES)


def _is_numeric_time(name: str, cells: pd.Series) -> bool:
    """Numbers are times only on the evidence of the name: ids and counts are numbers too."""
    words = _own_words(name)
    if words and all(word in _TIME or word.startswith(_START + _END) for word in words):
        return True
    like_unix = numbers(sample(cells)).median() >= 1e8
    return like_unix and any(word in _TIME or word == "date" for word in words)


def listing(table: pd.DataFrame) -> str:
    """The names of the columns, for an error message."""
    return ", ".join(map(repr, table.columns[:40])) + (", ..." if table.shape[1] > 40 else "")


def _named(table: pd.DataFrame, argument: str, column: Column) -> str:
    names = list(table.columns)
    if isinstance(column, str):
        alike = [name for name in names if name.casefold() == column.strip().casefold()]
        if column in names or len(alike) == 1:
            return column if column in names else alike[0]
        column = int(column) if column.isdecimal() else column
    if isinstance(column, int | np.integer) and -len(names) <= column < len(names):
        return names[column]
    raise ValueError(
        f"{argument} is {show(column)}, which is none of the columns: {listing(table)}."
    )


def _named_moment(table: pd.DataFrame, argument: str, columns: Columns) -> tuple[str, ...]:
    parts = list(columns) if isinstance(columns, list | tuple) else [columns]
    if len(parts) not in (1, 2):
        raise ValueError(f"{argument} is {show(columns)}. Pass a column, or a date and a clock.")
    return tuple(_named(table, argument, part) for part in parts)  # pyright: ignore


def _candidates(table: pd.DataFrame, kinds: dict[str, str]) -> list[tuple[str, ...]]:
    """Every column, or pair of a date and a clock, that could be a time."""
    days, clocks = ([name for name in kinds if kinds[name] == kind] for kind in ("day", "clock"))
    clocks = [name for name in clocks if not _is_stay(name)]
    found: list[tuple[str, ...]] = [(name,) for name in kinds if kinds[name] == "moment"]
    for day in days:
        own = [clock for clock in clocks if _says(clock, _END) == _says(day, _END)]
        # A date alone beside a full time is a summary of it.
        if own or not found or _says(day, _END):
            found += [(day, clock) for clock in own] or [(day,)]
    numeric = [name for name in kinds if kinds[name] == "number" and not _is_stay(name)]
    timed = [name for name in numeric if table.shape[1] == 1 or _is_numeric_time(name, table[name])]
    if found:  # Beside dates, small numbers are hours of the day, waits and the like.
        timed = [name for name in timed if numbers(sample(table[name])).median() >= 1e8]
    return found + [(name,) for name in timed]


def _only(
    table: pd.DataFrame, argument: str, what: str, found: list[tuple[str, ...]]
) -> tuple[str, ...]:
    if len(found) == 1:
        return found[0]
    options = " or ".join(repr(" + ".join(parts)) for parts in found)
    cause = f"{what} could be {options}" if found else f"No column looks like {what.lower()}"
    raise ValueError(f"{cause}. Pass {argument}, one of: {listing(table)}.")


def find_layout(
    table: pd.DataFrame, time: Columns | None, duration: Column | None, end_time: Columns | None
) -> Layout:
    """The columns that the caller named, and the rest where only one reading is possible.

    An end column is preferred to a duration column, whose unit could be mistaken.
    """
    if duration is not None and end_time is not None:
        raise ValueError("Both duration and end_time are given. Pass one of them.")
    begins = None if time is None else _named_moment(table, "time", time)
    ends = None if end_time is None else _named_moment(table, "end_time", end_time)
    stays = None if duration is None else _named(table, "duration", duration)
    taken = {*(begins or ()), *(ends or ()), stays}
    kinds = {name: kind_of(table[name]) for name in table.columns if name not in taken}
    found = _candidates(table, kinds)
    closing = [parts for parts in found if _says(parts[-1], _END) and not _says(parts[-1], _START)]
    if begins is None:
        others = [parts for parts in found if parts not in closing]
        opening = [parts for parts in others if _says(parts[-1], _START)]
        begins = _only(table, "time", "The arrival time", opening or others)
    if ends is None and stays is None:
        closing = [
            parts for parts in closing if kinds[parts[0]] != "day" or len(parts) == len(begins)
        ]
        lengths = [
            (name,) for name in kinds if _is_stay(name) and kinds[name] in ("number", "clock")
        ]
        if len(closing) == 1 or (closing and not lengths):
            ends = _only(table, "end_time", "The end time", closing)
        elif lengths:
            (stays,) = _only(table, "duration", "The duration", lengths)
    return Layout(begins, ends, stays)
