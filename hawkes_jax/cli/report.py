"""What the reports of all commands share: how a log was read, and plain values for JSON."""

import datetime
from pathlib import Path
from typing import Any

import numpy as np

from hawkes_jax._utils.time_units import describe_length
from hawkes_jax.data.events import Events
from hawkes_jax.data.stamps import moment_at
from hawkes_jax.io.reader.reader import ParsedLog
from hawkes_jax.planning.exposure import Exposure


def plain_moment(moment: Any) -> str | float:
    """A moment for JSON: ISO text, or a number."""
    return moment.isoformat() if isinstance(moment, datetime.datetime) else float(moment)


def plain_name(name: Any) -> str | float:
    """The name of a stream for JSON: a whole number, or text."""
    return name if isinstance(name, int) else str(name)


def shown_moment(moment: str | float) -> str:
    """A moment of a report, for people."""
    if isinstance(moment, str):
        return datetime.datetime.fromisoformat(moment).isoformat(sep=" ", timespec="seconds")
    return f"{moment:.6g}"


def span_facts(events: Events, start: float, end: float) -> dict[str, Any]:
    """A stretch of a log, as plain values."""
    first, last = (moment_at(events, t) if t else events.origin for t in (start, end))
    return {"start": plain_moment(first), "end": plain_moment(last), "length": end - start}


def log_facts(file: Path, log: ParsedLog, used: Exposure) -> dict[str, Any]:
    """How a file was read and which part of it was used, as plain values."""
    events = log.events
    return {
        "file": str(file),
        "rows": log.rows,
        "events": len(events),
        "window": span_facts(events, 0, float(events.horizon)),
        "used": span_facts(used.events, 0, float(used.events.horizon))
        | {
            "length": used.length,
            "events": used.arrivals,
            "outages": [span_facts(used.events, *outage) for outage in used.outages],
        },
        "columns": log.layout._asdict(),
        "column_units": {"time": log.time_unit, "duration": log.duration_unit},
        "unit": events.unit,
    }


def log_rows(report: dict[str, Any]) -> list[tuple[str, str]]:
    """The facts of `log_facts`, for people."""
    window, used = report["window"], report["used"]
    columns, units = report["columns"], report["column_units"]

    def source(names: Any, unit: str | None) -> str:
        return " + ".join(map(repr, names)) + (f", numbers in {unit}" if unit else "")

    def span(part: dict[str, Any], remark: str = "") -> str:
        length = describe_length(part["length"], report["unit"])
        return f"{shown_moment(part['start'])} to {shown_moment(part['end'])} ({length}{remark})"

    less = " outside outages" * bool(used["outages"])
    narrowed = [("used", f"{span(used, less)}, with {used['events']:,} events")]
    stays = "none found"
    if columns["end_time"]:
        stays = f"until {source(columns['end_time'], None)}"
    elif columns["duration"]:
        stays = source([columns["duration"]], units["duration"])
    return [
        ("events", f"{report['events']:,} from {report['rows']:,} rows"),
        ("window", span(window)),
        *narrowed * (used["length"] < window["length"]),
        ("arrivals", source(columns["time"], units["time"])),
        ("stays", stays),
        *((f"{key}s", repr(columns[key])) for key in ("mark", "stream") if columns[key]),
    ]


def keyed(values: dict[float, Any]) -> dict[str, Any]:
    """Plain values by level, with the levels as the keys of JSON."""
    return {str(level): np.asarray(value).tolist() for level, value in values.items()}
