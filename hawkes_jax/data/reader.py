"""From a file to `Events`."""

import dataclasses
import os
import zoneinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hawkes_jax.data import cells
from hawkes_jax.data.columns import Column, Columns, Layout, find_layout, named_unit
from hawkes_jax.data.events import Events
from hawkes_jax.data.offsets import moment
from hawkes_jax.data.table import read_table
from hawkes_jax.numerics.arguments import show
from hawkes_jax.numerics.clock import checked_unit, convert

# Numbers of seconds in this range, 1973 to 2100, are Unix times.
_UNIX = 1e8, 4.1e9
# Spreadsheets write the dates from 1982 to 2064 as these numbers of days.
_SPREADSHEET = 30_000, 60_000
# More unreadable cells than this share point to a wrong column or format, not to a few slips.
_MOST_UNREADABLE = 0.1


class _Default(str):
    """A default that can be told from the same text passed on purpose."""


SECONDS: str = _Default("s")


class Log(NamedTuple):
    """Events, and how they were read. The units are those of numeric columns, else `None`."""

    events: Events
    rows: int
    layout: Layout
    time_unit: str | None
    duration_unit: str | None


def read_events(
    path: str | os.PathLike[str],
    *,
    time: Columns | None = None,
    duration: Column | None = None,
    end_time: Columns | None = None,
    unit: str = "s",
    time_unit: str = SECONDS,
    duration_unit: str = SECONDS,
    time_format: str | None = None,
    timezone: str | None = None,
    start: Any = None,
    end: Any = None,
) -> Events:
    """Read a CSV log with one row for each arrival, in any order.

    Columns go by name or by position from 0, and are found unaided where only one reading is
    possible. An empty end means still in service and an empty duration means unknown. The `notes`
    of the result count and locate these, and every row that is left out.

    Args:
        path: The file.
        time: The column of arrival times (ISO dates, Unix times or plain numbers), or a pair of a
            date column and a clock column.
        duration: The column of stays, as numbers or as h:mm:ss.
        end_time: The column of departure times, in place of `duration`.
        unit: The unit of the result: `"ms"`, `"s"`, `"min"`, `"h"`, `"d"` and so on.
        time_unit: The unit of numeric times. If it is not passed, a unit in the column's name
            counts, as in "time_ms".
        duration_unit: The same for numeric durations.
        time_format: A `strptime` format, for dates that are not ISO.
        timezone: The zone of dates without an offset, such as `"Europe/London"`.
        start: Keep the rows from here on, and begin the window here. Written like the times.
        end: Keep the rows up to here, and end the window here.

    Example:
        >>> events = hj.read_events("examples/simulated_visits.csv", unit="h")
        >>> events.unit, events.durations is not None
        ('h', True)
    """
    return read_log(
        path,
        time=time,
        duration=duration,
        end_time=end_time,
        unit=checked_unit("unit", unit),
        time_unit=time_unit,
        duration_unit=duration_unit,
        time_format=time_format,
        timezone=timezone,
        start=start,
        end=end,
    ).events


def read_log(
    path: str | os.PathLike[str],
    *,
    time: Columns | None,
    duration: Column | None,
    end_time: Columns | None,
    unit: str | None,
    time_unit: str,
    duration_unit: str,
    time_format: str | None,
    timezone: str | None,
    start: Any,
    end: Any,
) -> Log:
    """`read_events`, with an account of the reading. A `unit` of `None` picks a readable one."""
    checked_unit("time_unit", time_unit)
    checked_unit("duration_unit", duration_unit)
    table = read_table(path)
    layout = find_layout(table, time, duration, end_time)
    clock = _Clock(time_unit, time_format, cells.checked_zone(timezone))
    arrivals, text, numeric_unit = clock.read(table, layout.time)
    notes: list[str] = []
    _note(notes, text, cells.is_blank(text), "with no time, left out")
    _note(notes, text, arrivals.isna() & ~cells.is_blank(text), "with an unreadable time, left out")
    keep = arrivals.notna()
    if not keep.any():
        raise ValueError(f"Column {text.name!r} is empty. Pass time to name another.")

    start = clock.bound("start", start, arrivals, numeric_unit)
    end = clock.bound("end", end, arrivals, numeric_unit)
    if start is not None:
        _note(notes, text, arrivals < start, "before start, left out")
        keep &= arrivals >= start
    if end is not None:
        _note(notes, text, keep & (arrivals > end), "after end, left out")
        keep &= arrivals <= end
    if not keep.any() and (start is None or end is None):
        raise ValueError("No event lies between start and end. Widen the window.")
    kept, arrivals = table[keep], arrivals[keep]

    unit = checked_unit("unit", unit) if unit else _readable_unit(arrivals)
    stays, stay_unit = None, None
    if layout.end_time is not None:
        stays = _stays_from_ends(clock, kept, layout.end_time, arrivals, unit, notes)
    elif layout.duration is not None:
        stays, stay_unit = _stays(kept[layout.duration], duration_unit, unit, notes)
    events = Events(arrivals, start=start, end=end, durations=stays, unit=unit, notes=notes)
    return Log(events, len(table), layout, numeric_unit, stay_unit)


def _unit_of(name: str, given: str) -> str:
    return (named_unit(name) if given is SECONDS else None) or checked_unit("unit", given)


def _note(notes: list[str], text: pd.Series, rows: pd.Series, what: str) -> None:
    if count := int(rows.sum()):
        first: Any = rows.idxmax()
        where = f"row {first}" if count == 1 else f"the first is row {first}"
        value = f": {show(text[first])}" if text[first] else ""
        notes.append(f"{count:,} row{'s' * (count > 1)} {what} ({where}{value}).")


def _require_readable(text: pd.Series, values: pd.Series, remedy: str) -> None:
    filled = ~cells.is_blank(text)
    unread = filled & values.isna()
    if unread.any() and (
        unread.sum() > max(_MOST_UNREADABLE * filled.sum(), 1) or values.isna().all()
    ):
        first: Any = unread.idxmax()
        raise ValueError(
            f"{unread.sum():,} of the {filled.sum():,} values in column {text.name!r} cannot be "
            f"read, such as {show(text[first])} in row {first}. {remedy}"
        )


@dataclasses.dataclass(frozen=True)
class _Clock:
    """How the caller says that times are written."""

    time_unit: str
    time_format: str | None
    zone: zoneinfo.ZoneInfo | None

    def read(
        self, table: pd.DataFrame, columns: tuple[str, ...]
    ) -> tuple[pd.Series, pd.Series, str | None]:
        """Datetimes or timedeltas, their text, and their unit if they were numbers."""
        text = table[columns[0]]
        if len(columns) == 2:
            clocks = table[columns[1]]
            text = (text + " " + clocks).mask(cells.is_blank(text) | cells.is_blank(clocks), "")
            text = text.rename(" + ".join(columns))
        if self.time_format is None and cells.kind_of(text) == "number":
            unit = _unit_of(columns[0], self.time_unit)
            return self._from_numbers(text, unit), text, unit
        stamps = cells.datetimes(text, self.time_format, self.zone)
        _require_readable(text, stamps, "Pass a time_format that fits, such as '%d/%m/%Y %H:%M'.")
        return stamps, text, None

    def _from_numbers(self, text: pd.Series, unit: str) -> pd.Series:
        values = cells.numbers(text)
        _require_readable(text, values, "Write plain numbers with a decimal point.")
        seconds = convert(float(values.median()), unit, "s")
        if seconds > _UNIX[1]:
            raise ValueError(
                f"Column {text.name!r} has times such as {values.dropna().iloc[0]:.0f}, too large "
                f"for Unix times in {unit!r}. Pass time_unit ('ms', 'us', 'ns') or time_format."
            )
        unnamed = self.time_unit is SECONDS and named_unit(str(text.name)) is None
        if unnamed and values.dropna().between(*_SPREADSHEET).all():
            raise ValueError(
                f"Column {text.name!r} has times such as {values.dropna().iloc[0]}, which could be "
                "spreadsheet dates. Pass time_unit: 'd' if they are, else 's'."
            )
        offsets = _timedeltas(values, unit, text.name)
        if seconds < _UNIX[0]:
            return offsets
        return (offsets + pd.Timestamp(0, tz="UTC")).dt.tz_convert(self.zone or "UTC")

    def bound(self, name: str, value: Any, times: pd.Series, unit: str | None) -> Any:
        """`start` or `end`, in the form that `read` gave to the times."""
        if value is None:
            return None
        dated = times.dtype.kind == "M"
        number = cells.numbers(pd.Series([str(value)]))
        if unit is not None and number.notna().all():
            offset = _timedeltas(number, unit, name).iloc[0]
            return offset + pd.Timestamp(0, tz="UTC") if dated else offset
        if not dated:
            raise ValueError(f"{name} is {show(value)}, but the times are numbers. Pass a number.")
        return moment(name, value, times.dt.tz)


def _timedeltas(values: pd.Series, unit: str, name: Any) -> pd.Series:
    try:
        return pd.to_timedelta(values, unit={"d": "D", "w": "W"}.get(unit, unit))  # pyright: ignore
    except (OverflowError, ValueError):
        raise ValueError(
            f"{name} has the value {values.abs().max():g}, too long in {unit!r}. Check its unit."
        ) from None


def _readable_unit(arrivals: pd.Series) -> str:
    """The longest unit that the window spans at least a hundred of."""
    seconds = (arrivals.max() - arrivals.min()).total_seconds() if len(arrivals) else 0
    return next((u for u in ("d", "h", "min") if convert(seconds, "s", u) >= 100), "s")


def _stays_from_ends(
    clock: _Clock,
    table: pd.DataFrame,
    columns: tuple[str, ...],
    arrivals: pd.Series,
    unit: str,
    notes: list[str],
) -> pd.Series:
    ends, text, _ = clock.read(table, columns)
    blank = cells.is_blank(text)
    try:
        seconds = pd.Series(np.nan, text.index) if blank.all() else _seconds(ends - arrivals)
    except TypeError:
        raise ValueError(
            f"The ends in column {text.name!r} are not written like the arrival times. Pass "
            "timezone if only one of them has offsets, or end_time to name another column."
        ) from None
    _note(notes, text, blank, "with no end, taken as still in service")
    _note(notes, text, seconds.isna() & ~blank, "with an unreadable end, kept with an unknown stay")
    _note(notes, text, seconds < 0, "with an end before its start, kept with an unknown stay")
    return convert(seconds.mask(seconds < 0).mask(blank, np.inf), "s", unit)


def _seconds(lengths: Any) -> pd.Series:
    return lengths / pd.Timedelta(seconds=1)


def _stays(
    text: pd.Series, given: str, unit: str, notes: list[str]
) -> tuple[pd.Series, str | None]:
    blank = cells.is_blank(text)
    if cells.kind_of(text) == "clock":
        full = text.where(text.str.fullmatch(r"\d+:\d\d:\d\d(\.\d+)?"))
        values, own_unit = _seconds(pd.to_timedelta(full, errors="coerce")), None
    else:
        values, own_unit = cells.numbers(text), _unit_of(str(text.name), given)
    _require_readable(
        text, values, "Write durations as numbers with a decimal point or as h:mm:ss."
    )
    _note(notes, text, blank, "with no duration, kept with an unknown stay")
    _note(
        notes,
        text,
        values.isna() & ~blank,
        "with an unreadable duration, kept with an unknown stay",
    )
    _note(notes, text, values < 0, "with a negative duration, kept with an unknown stay")
    return convert(values.mask(values < 0).astype(float), own_unit or "s", unit), own_unit
