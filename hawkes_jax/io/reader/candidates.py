"""The columns of a table that could be times, and how two of them compare."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hawkes_jax.io.reader import names, roles
from hawkes_jax.io.reader.dates import DAY, days_of, read_fields
from hawkes_jax.io.reader.kinds import column_kind, sample
from hawkes_jax.io.reader.names import END, says
from hawkes_jax.io.reader.numbers import Notation, read_numbers, typical_size
from hawkes_jax.io.reader.placeholders import is_zero_date, without_likely
from hawkes_jax.io.reader.table import Texts

# A time is one column, or several such as a date and a clock.
Parts: TypeAlias = tuple[str, ...]


def joined(texts: Texts, parts: Parts) -> pd.Series:
    """The cells with spaces between them. One that lacks a part is empty."""
    if len(parts) == 1:
        return texts[parts[0]]
    rows = zip(*(texts[part].tolist() for part in parts), strict=True)
    cells = [" ".join(row) if all(row) else "" for row in rows]
    return pd.Series(cells, texts[parts[0]].index, dtype=object, name=" + ".join(parts))


def is_compact(cells: Any) -> bool:
    """Whether numbers are all dates of our time, written like 20240314 or 20240314091500."""
    fields = read_fields(some := sample(cells))
    valid = ~np.isnat(days_of(fields, "dmy")) & fields["year"].between(1900, 2100)
    return len(some) > 0 and (valid & (fields["clock"] >= 0)).mean() >= 0.9


def kind_of(name: str, cells: Any) -> str:
    """What a column holds. Under the name of a time, numbers such as 20240314 are dates."""
    kind = column_kind(cells)
    if kind in ("day", "text") and roles.may_end(name) and any(rest := without_likely(cells)):
        kind = column_kind(rest)
    dated = names.is_time(name) or says(name, ("date", "day"))
    if kind == "number" and dated and is_compact(cells):
        return "day" if len(sample(cells).iloc[0]) == 8 else "moment"
    return kind


def is_large(cells: pd.Series) -> bool:
    """Whether numbers are of the size of Unix times. Zeros and -1 may stand for none."""
    return typical_size(sample(cells[~cells.isin(["0", "-1"])])) >= 1e8


def is_counter(cells: pd.Series) -> bool:
    """Whether a column just numbers the rows."""
    return cells.tolist() in ([str(i + first) for i in range(len(cells))] for first in (0, 1))


def _is_numeric_time(table: Texts, name: str, *, beside_dates: bool) -> bool:
    """Numbers are times only on the evidence of the name: ids and counts are numbers too."""
    named = len(table) == 1 or names.is_time(name)
    if not named and not {*names.TIME, "date"} & set(names.own_words(name)):
        return False
    if not named:  # "exec_time_ns" has large numbers, but is short.
        return typical_size(sample(table[name])) * names.seconds_in(name) >= 1e8
    # Beside dates, small numbers are hours of the day, waits and the like.
    return not beside_dates or is_large(table[name])


def possible_times(table: Texts, kinds: dict[str, str], *, dated: bool) -> list[Parts]:
    """Every column, or group of a date and a clock, that could be a time.

    `dated` says that a column which is not among the `kinds` has dates.
    """
    clocks = [name for name in kinds if kinds[name] == "clock" and not names.is_stay(name)]
    days: list[Parts] = [(name,) for name in kinds if kinds[name] == "day"]
    found: list[Parts] = [(name,) for name in kinds if kinds[name] == "moment"]
    numeric = [name for name in kinds if kinds[name] == "number" and not names.is_stay(name)]
    dated = dated or bool(found or days)
    dated = dated or any(names.is_time(name) and is_large(table[name]) for name in numeric)
    timed = [name for name in numeric if _is_numeric_time(table, name, beside_dates=dated)]
    split = {name.lower(): name for name in numeric}
    if not (found or days or timed) and {"year", "month", "day"} <= set(split):
        days = [(split["year"], split["month"], split["day"])]
    # "Return Time" goes with "Return Date" alone.
    subjects = {roles.subject(day[0]) for day in days} - {frozenset()}
    # "Trip Time" is a length only beside another clock.
    clocks = [c for c in clocks if roles.subject(c) in subjects or not names.is_length(c)] or [
        clock for clock in clocks if not found
    ]
    free = [clock for clock in clocks if roles.subject(clock) not in subjects]
    for day in days:
        own = [c for c in clocks if c not in free and roles.subject(c) == roles.subject(day[0])]
        own = own or [clock for clock in free if says(clock, END) == says(day[0], END)]
        # A date alone beside a full time is a summary of it.
        if own or not (found or timed) or says(day[0], END):
            found += [(*day, clock) for clock in own] or [day]
    return found + [(name,) for name in timed]


def _seconds(table: Texts, parts: Parts, order: str) -> tuple[np.ndarray, bool]:
    """A rough reading of a time, with NaN where it has none, and whether it is a clock alone."""
    last = table[parts[-1]]
    kind = kind_of(parts[-1], last)
    if kind == "number" and len(parts) == 1:
        numbers = read_numbers(last, Notation(".")).to_numpy(float, na_value=np.nan)
        return np.where(numbers > 0, numbers, np.nan), False
    fields = read_fields(last if kind == "clock" else joined(table, parts))
    clock = fields["clock"].where(fields["clock"] >= 0).to_numpy(float) / 1e9
    if kind == "clock" and len(parts) == 1:
        return clock, True
    days = days_of(read_fields(joined(table, parts[:-1])) if kind == "clock" else fields, order)
    passed = (days - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
    seconds = passed + clock - fields["offset"].fillna(0).to_numpy()
    return np.where(is_zero_date(days), np.nan, seconds), False


def follows(table: Texts, start: Parts, end: Parts) -> bool:
    """Whether the second time is nearly never before the first, and is not just a copy of it."""
    for order in ("dmy", "mdy", "ymd"):
        (one, bare), (other, also_bare) = (_seconds(table, p, order) for p in (start, end))
        lengths, day = (other - one)[~np.isnan(other - one)], DAY / 1e9
        if bare or also_bare or start[0] == end[0]:  # A short stay may pass midnight.
            lengths = np.where(lengths % day < 0.6 * day, lengths % day, -1)
        if lengths.any() and np.mean(lengths < 0) <= 0.25:
            return True
    return False


def are_equal(table: Texts, one: Parts, other: Parts) -> bool:
    """Whether two times, or two lengths, are the same in every row, however they are written."""
    texts = joined(table, one), joined(table, other)
    if np.array_equal(*texts):
        return True
    values = []
    for parts in (one, other):
        seconds, _ = _seconds(table, parts, "dmy")
        values.append(seconds * names.seconds_in(parts[-1]))
    unread = np.isnan(values[0]) & ~texts[0].isin(["", "0", "0.0", "-1"]).to_numpy()
    return not unread.any() and np.allclose(*values, rtol=1e-13, atol=0, equal_nan=True)
