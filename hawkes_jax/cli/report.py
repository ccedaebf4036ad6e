"""The part of a report that says how the log was read."""

import datetime
from pathlib import Path
from typing import Any

from hawkes_jax.data.files.reader import Log
from hawkes_jax.inference.stamps import moment_at


def plain_moment(moment: Any) -> str | float:
    """A moment for JSON: ISO text, or a number."""
    return moment.isoformat() if isinstance(moment, datetime.datetime) else float(moment)


def shown_moment(moment: str | float) -> str:
    """A moment of a report, for people."""
    if isinstance(moment, str):
        return datetime.datetime.fromisoformat(moment).isoformat(sep=" ", timespec="seconds")
    return f"{moment:.6g}"


def log_facts(file: Path, log: Log) -> dict[str, Any]:
    """How a file was read, as plain values."""
    events, horizon = log.events, float(log.events.horizon)
    start, end = plain_moment(events.origin), plain_moment(moment_at(events, horizon))
    return {
        "file": str(file),
        "rows": log.rows,
        "events": len(events),
        "window": {"start": start, "end": end, "length": horizon},
        "columns": log.layout._asdict(),
        "column_units": {"time": log.time_unit, "duration": log.duration_unit},
        "unit": events.unit,
    }


def log_rows(report: dict[str, Any]) -> list[tuple[str, str]]:
    """The facts of `log_facts`, for people."""
    window, columns, units = report["window"], report["columns"], report["column_units"]

    def source(names: Any, unit: str | None) -> str:
        return " + ".join(map(repr, names)) + (f", numbers in {unit}" if unit else "")

    stays = "none found"
    if columns["end_time"]:
        stays = f"until {source(columns['end_time'], None)}"
    elif columns["duration"]:
        stays = source([columns["duration"]], units["duration"])
    span = f"{shown_moment(window['start'])} to {shown_moment(window['end'])}"
    return [
        ("events", f"{report['events']:,} from {report['rows']:,} rows"),
        ("window", f"{span} ({window['length']:,.1f} {report['unit']})"),
        ("arrivals", source(columns["time"], units["time"])),
        ("stays", stays),
    ]
