"""What `hawkes-jax forecast` does: restart a saved model at the end of a log, and look ahead."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax._utils.stream_names import encoded_labels
from hawkes_jax._utils.time_units import checked_unit, convert
from hawkes_jax._utils.validation import show, with_fields
from hawkes_jax.cli import commands, terminal
from hawkes_jax.cli.flags import levels_of, seconds_of
from hawkes_jax.cli.forecast_report import forecast_facts, show_forecast
from hawkes_jax.cli.options import Reading
from hawkes_jax.cli.report import log_facts
from hawkes_jax.data.events import Events
from hawkes_jax.io.reader.reader import read_log
from hawkes_jax.io.serialization import load
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.queue import Model, Queue, arrivals_of
from hawkes_jax.models.streams import names_of, stream_count
from hawkes_jax.planning.exposure import Exposure
from hawkes_jax.planning.forecast import forecast

_MOST_STEPS, _FEWEST_HOURS = 2000, 1e-12


class Question(NamedTuple):
    """The flags that say what to forecast, as they were typed."""

    hours: float
    step: str | None
    level: list[str] | None
    mark: str | None
    stream: str | None
    show: list[str] | None


def run_forecast(
    model_file: Path, file: Path, reading: Reading, question: Question, *, json_output: bool
) -> None:
    """Condition a saved model on a log, and print the coming hours."""
    levels, ahead = levels_of(question.level), _hours_ahead(question.hours, question.step)
    commands.set_up_jax()
    model, unit = _saved_model(model_file, reading)
    arrivals = arrivals_of(model)
    _check_columns(model_file, arrivals, question)
    shown = _positions(model_file, arrivals, question.show)
    columns = {"mark": question.mark, "stream": question.stream}
    log = read_log(file, **vars(reading) | {"unit": unit}, **columns)
    events = _named_as(arrivals, log.events)
    parts = {"late"}.intersection(commands.open_parts(reading))
    with terminal.progress() as progress:
        progress("Forecasting")
        result = forecast(model, events, convert(ahead, "h", unit), levels, parts, shown)
    report = log_facts(file, log, Exposure(result.events)) | forecast_facts(result, ahead, levels)
    (terminal.show_json if json_output else show_forecast)(report)


def _hours_ahead(hours: float, step: str | None) -> np.ndarray:
    if not _FEWEST_HOURS <= hours < np.inf:
        raise ValueError(
            f"--hours is {hours:g}. Pass a positive number, from {_FEWEST_HOURS:g} up."
        )
    gap = min(hours / 12, 1) if hours < 2 else 1
    gap = gap if step is None else seconds_of("--step", step, "h") / 3600
    if not 1 <= hours / gap <= _MOST_STEPS:
        raise ValueError(
            f"--hours and --step give {hours / gap:.3g} steps. Ask for 1 to {_MOST_STEPS:,}."
        )
    return gap * np.arange(int(hours / gap + 1e-9) + 1)


def _saved_model(file: Path, reading: Reading) -> tuple[Model, str]:
    """The model, and its unit of time."""
    if not isinstance(model := load(file), Arrivals | Queue):
        raise ValueError(
            f"{file} holds a {type(model).__name__}. Pass a file from fit --save or plan --save."
        )
    own, given = arrivals_of(model).unit, reading.unit and checked_unit("unit", reading.unit)
    if not (unit := given or own):
        raise ValueError(f"{file} has no unit of time. Pass --unit with that of its rates.")
    if own not in (None, unit):
        raise ValueError(f"--unit is {unit!r}, but the model's is {own!r}. Leave it out.")
    return model, unit


def _check_columns(file: Path, arrivals: Arrivals, question: Question) -> None:
    """Refuse a log without a column that the model needs, and marks that it has no use for."""
    if arrivals.marks is not None and question.mark is None:
        raise ValueError(f"{file} has marks. Pass --mark with their column in the log.")
    if arrivals.marks is None and question.mark is not None:
        raise ValueError(f"--mark is {question.mark!r}, but {file} has no marks. Leave it out.")
    if (count := stream_count(arrivals)) > 1 and question.stream is None:
        raise ValueError(f"{file} has {count} streams. Pass --stream with their column in the log.")


def _positions(file: Path, arrivals: Arrivals, labels: list[str] | None) -> list[int] | None:
    """Where the streams of --show stand in the model."""
    if not labels:
        return None
    names = [str(name) for name in names_of(arrivals)]
    if len(names) == 1:
        raise ValueError(f"--show is {labels[0]!r}, but {file} has one stream. Leave it out.")
    if unknown := [label for label in labels if label not in names]:
        raise ValueError(f"--show is {unknown[0]!r}. Pass one of the streams {show(names)}.")
    return [*dict.fromkeys(map(names.index, labels))]


def _named_as(arrivals: Arrivals, events: Events) -> Events:
    """The log with the model's names for labels that are written alike.

    A file gives 7 if all its labels are numbers, and otherwise "7".
    """
    if events.streams is None or not events.stream_names:
        return events
    own: dict[str, Any] = {str(name): name for name in names_of(arrivals)}
    positions, names = encoded_labels([own.get(str(x), x) for x in events.stream_names])
    return with_fields(events, streams=positions[events.streams], stream_names=names)
