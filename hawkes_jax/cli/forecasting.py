"""`hawkes-jax forecast`."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from hawkes_jax._utils.time_units import checked_unit, convert
from hawkes_jax.cli import inputs, terminal
from hawkes_jax.cli.options import Reading
from hawkes_jax.cli.report import log_facts, log_rows, plain_moment, shown_moment
from hawkes_jax.io.serialization import load
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.queue import Queue, arrivals_of
from hawkes_jax.planning.exposure import Exposure
from hawkes_jax.planning.forecast import forecast
from hawkes_jax.planning.verdict import percent

_MOST_STEPS = 2000


def run(
    model_file: Path,
    file: Path,
    reading: Reading,
    hours: float,
    step: str | None,
    level: list[str] | None,
    *,
    json_output: bool,
) -> None:
    """Condition a saved model on a log, and print the coming hours."""
    levels, ahead = inputs.levels_of(level), _hours_ahead(hours, step)
    inputs.set_up_jax()
    if not isinstance(model := load(model_file), Arrivals | Queue):
        raise ValueError(
            f"{model_file} holds a {type(model).__name__}. Pass a file from plan --save."
        )
    own, given = arrivals_of(model).unit, reading.unit and checked_unit("unit", reading.unit)
    if not (unit := given or own):
        raise ValueError(f"{model_file} has no unit of time. Pass --unit with that of its rates.")
    if own not in (None, unit):
        raise ValueError(f"--unit is {unit!r}, but the model's is {own!r}. Leave it out.")
    log = inputs.read(file, dataclasses.replace(reading, unit=unit))
    parts = {"late"}.intersection(inputs.open_parts(reading))
    with terminal.progress() as tell:
        tell("Forecasting")
        found = forecast(model, log.events, convert(ahead, "h", unit), levels, parts)
    rows = [
        {
            "time": plain_moment(moment),
            "hours": float(ahead[i]),
            "mean": float(found.mean[i]),
            "capacity": dict(zip(map(str, levels), found.capacity[i].tolist(), strict=True)),
        }
        for i, moment in enumerate(found.moments)
    ]
    report = log_facts(file, log, Exposure(found.events))
    report |= {"of": found.of, "forecast": rows, "notes": [*map(terminal.with_flags, found.notes)]}
    (terminal.show_json if json_output else _show_report)(report)


def _hours_ahead(hours: float, step: str | None) -> np.ndarray:
    if not 0 < hours < np.inf:
        raise ValueError(f"--hours is {hours:g}. Pass a positive number.")
    gap = min(hours / 12, 1) if hours < 2 else 1
    gap = gap if step is None else inputs.seconds_of("--step", step, "h") / 3600
    if not 1 <= hours / gap <= _MOST_STEPS:
        raise ValueError(
            f"--hours and --step give {hours / gap:.3g} steps. Ask for 1 to {_MOST_STEPS:,}."
        )
    return gap * np.arange(int(hours / gap + 1e-9) + 1)


def _show_report(report: dict[str, Any]) -> None:
    terminal.show_table(f"Read {report['file']}", log_rows(report), numeric=False)
    levels = [percent(float(level)) for level in report["forecast"][0]["capacity"]]
    rows = [
        [
            shown_moment(row["time"]),
            f"{row['hours']:.4g}",
            f"{row['mean']:,.1f}",
            *(f"{number:,}" for number in row["capacity"].values()),
        ]
        for row in report["forecast"]
    ]
    what = "Number in the system" if report["of"] == "queue" else "Arrivals from the log's end"
    title = f"{what}: the mean, and what is enough with each chance"
    terminal.show_table(title, [["", "hours", "mean", *levels], *rows])
    for note in report["notes"]:
        terminal.show_text(f"Note: {note}")
