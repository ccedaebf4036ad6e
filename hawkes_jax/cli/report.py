"""What the command prints: one JSON object, and the same facts laid out for people."""

import datetime
from pathlib import Path
from typing import Any

import pandas as pd
from rich.console import Console
from rich.padding import Padding
from rich.table import Table

from hawkes_jax.data.files.reader import Log
from hawkes_jax.inference.fit import estimates, format_value
from hawkes_jax.models.queue import Queue, arrivals_of
from hawkes_jax.numerics.clock import convert
from hawkes_jax.planning.comparison import Comparison


def printable(text: str) -> str:
    """Text that a terminal will not act on: names and cells from a file can hold control codes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def as_json(file: Path, log: Log, comparison: Comparison) -> dict[str, Any]:
    """The report as plain values. The keys are documented in docs/command.md."""
    events, model = log.events, comparison.fit.model
    horizon = float(events.horizon)
    if isinstance(events.origin, datetime.datetime):
        length = pd.Timedelta(seconds=convert(horizon, str(events.unit), "s")).round("us")
        start, end = events.origin.isoformat(), (events.origin + length).isoformat()
    else:
        start, end = events.origin, events.origin + horizon
    service = None
    if isinstance(model, Queue):
        law = model.service
        service = {"family": type(law).__name__, **estimates(law), "mean": float(law.mean)}
    spreads = {name: getattr(comparison, name) for name in ("observed", "poisson", "hawkes")}
    return {
        "file": str(file),
        "rows": log.rows,
        "events": len(events),
        "window": {"start": start, "end": end, "length": horizon},
        "columns": log.layout._asdict(),
        "column_units": {"time": log.time_unit, "duration": log.duration_unit},
        "unit": events.unit,
        "arrivals": estimates(arrivals_of(model)),
        "service": service,
        "converged": comparison.fit.converged,
        "in_system": {name: spread and spread._asdict() for name, spread in spreads.items()},
        "notes": list(comparison.notes),
    }


def show_report(report: dict[str, Any]) -> None:
    """Print the report for people."""
    console = Console(markup=False, highlight=False, emoji=False)
    unit = report["unit"]

    def section(title: str, rows: list[tuple[str, ...]], *, numeric: bool = False) -> None:
        table = Table.grid(padding=(0, 2))
        table.add_column(no_wrap=True)
        for _ in rows[0][1:]:
            table.add_column(justify="right" if numeric else "left", overflow="fold")
        for row in rows:
            table.add_row(*map(printable, row))
        console.print(printable(title), style="bold", soft_wrap=True)
        console.print(Padding(table, (0, 0, 1, 2), expand=False))

    section(f"Read {report['file']}", _reading(report))
    arrivals = {name: format_value(value) for name, value in report["arrivals"].items()}
    rows: list[tuple[str, ...]]
    rows = [(name, f"{arrivals[name]} per {unit}") for name in ("baseline", "jump", "decay")]
    rows.append(("branching ratio", f"{arrivals['branching_ratio']} (jump / decay)"))
    section("Arrivals: Hawkes", rows)
    if service := report["service"]:
        units = {"mean": f" {unit}", "rate": f" per {unit}", "rates": f" per {unit}"}
        names = [name for name in service if name != "family"]
        rows = [(name, format_value(service[name]) + units.get(name, "")) for name in names]
        section(f"Stays: {service['family']}", rows)
        rows = [("", "mean", "variance")]
        for name in ("observed", "Poisson", "Hawkes"):
            spread = report["in_system"][name.lower()]
            rows.append((name, *(map(_figure, spread.values()) if spread else ("-", "-"))))
        section("Number in the system", rows, numeric=True)
    for note in report["notes"]:
        console.print(f"Note: {printable(note)}")


def _figure(value: float) -> str:
    return f"{value:,.2f}" if value >= 0.1 else f"{value:.2g}"


def _reading(report: dict[str, Any]) -> list[tuple[str, ...]]:
    window, columns, units = report["window"], report["columns"], report["column_units"]

    def source(names: Any, unit: str | None) -> str:
        return " + ".join(map(repr, names)) + (f", numbers in {unit}" if unit else "")

    stays = "none found"
    if columns["end_time"]:
        stays = f"until {source(columns['end_time'], None)}"
    elif columns["duration"]:
        stays = source([columns["duration"]], units["duration"])
    return [
        ("events", f"{report['events']:,} from {report['rows']:,} rows"),
        ("window", f"{_moment(window['start'])} to {_moment(window['end'])}"),
        ("length", f"{window['length']:,.1f} {report['unit']}"),
        ("arrivals", source(columns["time"], units["time"])),
        ("stays", stays),
    ]


def _moment(value: str | float) -> str:
    if isinstance(value, str):
        return pd.Timestamp(value).isoformat(sep=" ", timespec="seconds")
    return f"{value:.6g}"
