"""From a file to `Events`."""

import contextlib
import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import Timedelta, checked_unit, convert, in_unit
from hawkes_jax._utils.validation import bad_argument, one_of, with_fields
from hawkes_jax.data.coverage import coverage_notes
from hawkes_jax.data.events import Description, Events
from hawkes_jax.data.timestamps import moment
from hawkes_jax.io.reader import cells, stays
from hawkes_jax.io.reader.cells import Texts
from hawkes_jax.io.reader.clocks import checked_zone
from hawkes_jax.io.reader.columns import find_layout
from hawkes_jax.io.reader.kinds import sample
from hawkes_jax.io.reader.labels import read_labels
from hawkes_jax.io.reader.layout import Column, Columns, Layout, as_list
from hawkes_jax.io.reader.marks import read_marks
from hawkes_jax.io.reader.names import named_unit, words
from hawkes_jax.io.reader.numbers import Notation, read_numbers, typical_size
from hawkes_jax.io.reader.source import FileKind
from hawkes_jax.io.reader.table import Table, open_table
from hawkes_jax.io.reader.times import TimeParser, Times


class _Default(str):
    """A default that can be told from the same text passed on purpose."""


_SECONDS: str = _Default("s")


class ParsedLog(NamedTuple):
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
    mark: Column | None = None,
    stream: Column | None = None,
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

    Columns go by name or by position from 0, and are otherwise found by their names and values.
    An empty end means still in service, unless the row is far older than any finished stay. An
    empty duration means unknown. The `notes` of the result count and locate these and every row
    that is left out, and name the dense window if a few rows lie far from the rest.

    Args:
        path: Delimited text, JSON, JSON Lines or the Standard Workload Format, all of which may be
            compressed; a workbook; or a Parquet file.
        time: The column of arrival times (dates, Unix times or plain numbers), or a pair of a
            date column and a clock column.
        duration: The column of stays, as numbers or as h:mm:ss.
        end_time: The column of departure times, in place of `duration`.
        mark: The column of marks, such as sizes. It is never guessed. Every row that is kept must
            have a number there that is not negative.
        stream: The column of labels that say which stream each arrival is in. It is never guessed.
            Labels stay as written, such as "007" or "NA", unless all are plain whole numbers, which
            give integers. Rows with no label form the stream `"(blank)"`, with a note.
        unit: The unit of the result: `"ms"`, `"s"`, `"min"`, `"h"`, `"d"` and so on.
        time_unit: The unit of numeric times. If it is not passed, a unit in the column's name or
            under it counts, as in "time_ms".
        duration_unit: The same for numeric durations.
        time_format: A `strptime` format, for dates that are unusual or could be read two ways.
        timezone: The zone of dates without an offset, such as `"Europe/London"`.
        start: Keep the rows from here on, and begin the window here. Written like the times,
            or as a timedelta if they are numbers.
        end: Keep the rows up to here, and end the window here.
        decimal: The decimal mark, `"."` or `","`, for numbers such as 1,234 that do not show it.

    Returns:
        The log, sorted by time. Its origin is a datetime if the file has dates or Unix times.

    Raises:
        ValueError: If the file is damaged or no table, a column or a format could be taken two
            ways, too many values cannot be read, a mark is missing, negative or unreadable, or
            there are more than 1,000 streams. The message names the argument that settles it.
        OSError: If the file cannot be opened.
        ImportError: If a workbook or a Parquet file needs an extra that is not installed.

    Examples:
        >>> events = hj.read_events("examples/simulated_visits.csv", unit="h")
        >>> events.unit, events.durations is not None
        ('h', True)
    """
    time_in, stays_in = (None if each is _SECONDS else each for each in (time_unit, duration_unit))
    return read_log(
        path,
        time=time,
        duration=duration,
        end_time=end_time,
        unit=checked_unit("unit", unit),
        time_unit=time_in,
        duration_unit=stays_in,
        time_format=time_format,
        timezone=timezone,
        start=start,
        end=end,
        decimal=decimal,
        mark=mark,
        stream=stream,
    ).events


# A number near the largest float overflows to infinity, which the checks then refuse.
@np.errstate(over="ignore")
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
    mark: Column | None = None,
    stream: Column | None = None,
) -> ParsedLog:
    """`read_events`, with an account of the reading. A `unit` of `None` picks a readable one."""
    stated = {"unit": unit, "time_unit": time_unit, "duration_unit": duration_unit}
    unit, time_unit, duration_unit = (
        None if value is None else checked_unit(name, value) for name, value in stated.items()
    )
    if not isinstance(time_format, str | None) or "%" not in (time_format or "%"):
        raise bad_argument("time_format", time_format, ". Pass one like '%d/%m/%Y %H:%M'.")
    decimal = None if decimal is None else one_of("decimal", decimal, (".", ","))
    zone, notes = checked_zone(timezone), []
    named = time, duration, end_time, mark, stream
    given = [c for each in named for c in as_list(each) if isinstance(c, str)]
    table = open_table(path, [part for name in given for part in name.split(" + ")], notes)
    layout = find_layout(table, *named, notes)
    texts, labels = _columns_in_use(table, layout, decimal)
    last = layout.names[-1]
    if duration is None and end_time is None and last not in layout.time and not any(texts[last]):
        notes.append(f"Column {last!r} is empty, so the log has no stays.")
        layout = layout._replace(end_time=None, duration=None)

    if table.kind is FileKind.WORKBOOK and not all(map(all, texts.values())):
        notes.append("A workbook's error cells, such as #N/A and #VALUE!, count as empty.")

    remarks = {name: table.remarks.get(name, "") for name in texts}
    units = {name: named_unit(remarks[name]) or named_unit(name, table.head) for name in texts}
    if time_unit is None and _in_milliseconds(table, texts, layout, units):
        time_unit = "ms"
        if (name := layout.duration) and not (duration_unit or units[name]):
            _require_own_units(texts[name])
    notation = Notation(decimal, table.decimal)
    time_units = {name: time_unit or units[name] for name in texts}
    parser = TimeParser(time_units, notation, time_format or None, zone, table.zeros)
    arrivals, ends = parser.read(texts, layout, notes)
    if zone is None:
        arrivals = _in_zone(arrivals, table.zones.get(layout.time[0]))
    start, end = _bound("start", start, arrivals, parser), _bound("end", end, arrivals, parser)
    keep = _selection(arrivals, start, end, notes)

    times = arrivals.values[keep]
    unit, lengths, stay_unit = unit or _readable_unit(times), None, None
    if ends is not None:
        lengths = stays.from_ends(arrivals, ends, keep, end, unit, notes)
    elif (name := layout.duration) is not None:
        own_unit = duration_unit or stays.leading_unit(f"{name} {remarks[name]}") or units[name]
        first, *others = words(name) or [""]
        if not duration_unit and own_unit == first == "min" and others:
            remedy = marked("If it is a minimum, pass `duration_unit`.")
            notes.append(f"Column {name!r} is read in minutes. " + remedy)
        text = texts[name][keep]
        lengths, stay_unit = stays.from_durations(text, notation, own_unit, unit, notes)
    marks = None if layout.mark is None else read_marks(texts[layout.mark], keep, notation)
    streams = None if labels is None else read_labels(labels, keep, table.encoding, notes)
    events = Events(
        times, start=start, end=end, durations=lengths, marks=marks, streams=streams, unit=unit
    )
    every_note = *dict.fromkeys(notes), *coverage_notes(events)
    events = with_fields(events, notes=every_note, _columns=Description(layout.describe()))
    return ParsedLog(events, len(keep), layout, arrivals.epoch and arrivals.epoch.unit, stay_unit)


def _columns_in_use(
    table: Table, layout: Layout, decimal: str | None
) -> tuple[Texts, pd.Series | None]:
    """The columns to be parsed, and the labels as they are written, in one pass over the file."""
    parsed = [*dict.fromkeys(filter(None, [*layout.names, layout.mark]))]
    written = table.written([*dict.fromkeys(filter(None, [*parsed, layout.stream]))])
    labels = written[layout.stream] if layout.stream else None
    return table.tidied({name: written[name] for name in parsed}, decimal), labels


def _in_milliseconds(
    table: Table, texts: Texts, layout: Layout, units: dict[str, str | None]
) -> bool:
    """Whether times are the Unix milliseconds, from 2001 on, in which JSON usually has dates."""
    name = layout.time[0]
    if table.kind is not FileKind.JSON or units[name] is not None:
        return False
    return 1e12 <= typical_size(sample(texts[name])) < 4e12


def _require_own_units(text: pd.Series) -> None:
    """Refuse numeric durations without a unit, beside times that were inferred to be in ms."""
    if read_numbers(sample(text), Notation(".")).any():
        raise ValueError(
            f"The times are in milliseconds, and column {text.name!r} names no unit. "
            + marked("Pass `duration_unit`: 'ms' or 's', or whichever it is in.")
        )


def _in_zone(arrivals: Times, name: str | None) -> Times:
    """Times with offsets, in the zone that the file names if that is known here."""
    if name is not None and isinstance(arrivals.values.dtype, pd.DatetimeTZDtype):
        with contextlib.suppress(ValueError):
            return arrivals._replace(values=arrivals.values.dt.tz_convert(checked_zone(name)))
    return arrivals


def _bound(name: str, value: Any, arrivals: Times, parser: TimeParser) -> Any:
    """`start` or `end`, in the form that the times have."""
    if value is None:
        return None
    epoch, is_length = arrivals.epoch, isinstance(value, Timedelta)
    if epoch is not None and is_length:
        value, epoch = f"{in_unit(name, value, 'ns'):.0f}", epoch._replace(unit="ns")
        if epoch.zero == "spreadsheet":
            value = convert(float(value), "ns", "d")
    text = cells.column([str(value)], name=name)
    number = read_numbers(text, Notation("."))
    if epoch is not None and number.notna().all():
        return epoch.place(number, text, parser.zone).iloc[0]
    if arrivals.values.dtype.kind != "M":
        raise bad_argument(name, value, ", but the times are numbers. Pass a number.")
    return moment(name, value, arrivals.values.dt.tz)


def _selection(arrivals: Times, start: Any, end: Any, notes: list[str]) -> pd.Series:
    """The rows that have a time in the window. The others are noted."""
    times, text = arrivals.values, arrivals.text
    keep = times.notna()
    cells.note_rows(notes, text, arrivals.absent, "with no time, left out")
    cells.note_rows(notes, text, arrivals.unread, "with an unreadable time, left out")
    cells.note_rows(notes, text, arrivals.skipped, "at a time that the clocks skip, left out")
    if not keep.any():
        remedy = marked("Pass `time` to name another.")
        raise ValueError(f"Column {text.name!r} holds no time. " + remedy)
    if start is not None:
        cells.note_rows(notes, text, times < start, "before start, left out")
        keep &= times >= start
    if end is not None:
        cells.note_rows(notes, text, keep & (times > end), "after end, left out")
        keep &= times <= end
    if not keep.any() and (start is None or end is None):
        raise ValueError(marked("No event lies between `start` and `end`. Widen the window."))
    if times.dtype.kind == "M":
        odd = keep & ~times.dt.year.between(1000, 2200)
        cells.note_rows(notes, text, odd, "with a year that is probably mistyped, kept as written")
    return keep


def _readable_unit(arrivals: pd.Series) -> str:
    """Hours, or the longest shorter unit that the window spans at least ten of."""
    seconds = (arrivals.max() - arrivals.min()).total_seconds() if len(arrivals) else 0
    return next((u for u in ("h", "min") if convert(seconds, "s", u) >= 10), "s")
