"""From a file to `Events`."""

import os
from typing import Any, NamedTuple

import pandas as pd

from hawkes_jax.data.events import Events
from hawkes_jax.data.files import cells, stays
from hawkes_jax.data.files.columns import Column, Columns, Layout, as_list, find_layout
from hawkes_jax.data.files.names import named_unit
from hawkes_jax.data.files.numbers import Notation, read_numbers
from hawkes_jax.data.files.table import open_table
from hawkes_jax.data.files.times import Clock, Times
from hawkes_jax.data.files.zones import checked_zone
from hawkes_jax.data.offsets import moment
from hawkes_jax.numerics.arguments import one_of, show
from hawkes_jax.numerics.clock import checked_unit, convert


class _Default(str):
    """A default that can be told from the same text passed on purpose."""


_SECONDS: str = _Default("s")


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
    time_unit: str = _SECONDS,
    duration_unit: str = _SECONDS,
    time_format: str | None = None,
    timezone: str | None = None,
    start: Any = None,
    end: Any = None,
    decimal: str | None = None,
) -> Events:
    """Read a log with one row for each arrival, in any order.

    Columns go by name or by position from 0, and are found unaided where only one reading is
    possible. An empty end means still in service and an empty duration means unknown. The `notes`
    of the result count and locate these, and every row that is left out.

    Args:
        path: Delimited text, which may be compressed, a workbook or a Parquet file.
        time: The column of arrival times (dates, Unix times or plain numbers), or a pair of a
            date column and a clock column.
        duration: The column of stays, as numbers or as h:mm:ss.
        end_time: The column of departure times, in place of `duration`.
        unit: The unit of the result: `"ms"`, `"s"`, `"min"`, `"h"`, `"d"` and so on.
        time_unit: The unit of numeric times. If it is not passed, a unit in the column's name or
            under it counts, as in "time_ms".
        duration_unit: The same for numeric durations.
        time_format: A `strptime` format, for dates that are unusual or could be read two ways.
        timezone: The zone of dates without an offset, such as `"Europe/London"`.
        start: Keep the rows from here on, and begin the window here. Written like the times.
        end: Keep the rows up to here, and end the window here.
        decimal: The decimal mark, `"."` or `","`, for numbers such as 1,234 that do not show it.

    Examples:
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
        time_unit=None if time_unit is _SECONDS else time_unit,
        duration_unit=None if duration_unit is _SECONDS else duration_unit,
        time_format=time_format,
        timezone=timezone,
        start=start,
        end=end,
        decimal=decimal,
    ).events


def read_log(
    path: str | os.PathLike[str],
    *,
    time: Columns | None,
    duration: Column | None,
    end_time: Columns | None,
    unit: str | None,
    time_unit: str | None,
    duration_unit: str | None,
    time_format: str | None,
    timezone: str | None,
    start: Any,
    end: Any,
    decimal: str | None,
) -> Log:
    """`read_events`, with an account of the reading. A `unit` of `None` picks a readable one."""
    given = {"unit": unit, "time_unit": time_unit, "duration_unit": duration_unit}
    unit, time_unit, duration_unit = (
        None if value is None else checked_unit(name, value) for name, value in given.items()
    )
    if not isinstance(time_format, str | None) or "%" not in (time_format or "%"):
        raise ValueError(f"time_format is {show(time_format)}. Pass one like '%d/%m/%Y %H:%M'.")
    decimal = None if decimal is None else one_of("decimal", decimal, (".", ","))
    zone, notes = checked_zone(timezone), []
    wanted = [c for each in (time, duration, end_time) for c in as_list(each) if isinstance(c, str)]
    table = open_table(path, wanted, notes)
    layout = find_layout(table.head, time, duration, end_time)
    texts = table.read(layout.names)
    last = layout.names[-1]
    if duration is None and end_time is None and last not in layout.time and not any(texts[last]):
        notes.append(f"Column {last!r} is empty, so the log has no stays.")
        layout = Layout(layout.time, None, None)

    described = {name: f"{name} {table.remarks.get(name, '')}" for name in texts}
    units = {name: named_unit(table.remarks.get(name, "")) or named_unit(name) for name in texts}
    notation = Notation(decimal, table.decimal)
    clock = Clock(
        {name: time_unit or units[name] for name in texts}, notation, time_format or None, zone
    )
    arrivals, ends = clock.read(texts, layout, notes)
    start, end = _bound("start", start, arrivals, clock), _bound("end", end, arrivals, clock)
    keep = _selection(arrivals, start, end, notes)

    times = arrivals.values[keep]
    unit, lengths, stay_unit = unit or _readable_unit(times), None, None
    if ends is not None:
        lengths = stays.from_ends(times, ends.values[keep], ends.text[keep], unit, notes)
    elif (name := layout.duration) is not None:
        own_unit = duration_unit or stays.leading_unit(described[name]) or units[name]
        lengths, stay_unit = stays.from_durations(
            texts[name][keep], notation, own_unit, unit, notes
        )
    events = Events(
        times, start=start, end=end, durations=lengths, unit=unit, notes=[*dict.fromkeys(notes)]
    )
    return Log(events, len(keep), layout, arrivals.epoch and arrivals.epoch.unit, stay_unit)


def _bound(name: str, value: Any, arrivals: Times, clock: Clock) -> Any:
    """`start` or `end`, in the form that the times have."""
    if value is None:
        return None
    text = cells.column([str(value)], name=name)
    number = read_numbers(text, Notation("."))
    if arrivals.epoch is not None and number.notna().all():
        return arrivals.epoch.place(number, text, clock.zone).iloc[0]
    if arrivals.values.dtype.kind != "M":
        raise ValueError(f"{name} is {show(value)}, but the times are numbers. Pass a number.")
    return moment(name, value, arrivals.values.dt.tz)


def _selection(arrivals: Times, start: Any, end: Any, notes: list[str]) -> pd.Series:
    """The rows that have a time in the window. The others are noted."""
    times, text, _ = arrivals
    keep, filled = times.notna(), cells.is_filled(text)
    cells.note_rows(notes, text, ~filled, "with no time, left out")
    cells.note_rows(notes, text, ~keep & filled, "with an unreadable time, left out")
    if not keep.any():
        raise ValueError(f"Column {text.name!r} holds no time. Pass time to name another.")
    if start is not None:
        cells.note_rows(notes, text, times < start, "before start, left out")
        keep &= times >= start
    if end is not None:
        cells.note_rows(notes, text, keep & (times > end), "after end, left out")
        keep &= times <= end
    if not keep.any() and (start is None or end is None):
        raise ValueError("No event lies between start and end. Widen the window.")
    return keep


def _readable_unit(arrivals: pd.Series) -> str:
    """Hours, or the longest shorter unit that the window spans at least ten of."""
    seconds = (arrivals.max() - arrivals.min()).total_seconds() if len(arrivals) else 0
    return next((u for u in ("h", "min") if convert(seconds, "s", u) >= 10), "s")
