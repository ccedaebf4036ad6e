"""What `hawkes-jax plan` and `forecast` do: turn flags into values, call the library, and print."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hawkes_jax._utils.time_units import checked_unit, convert
from hawkes_jax._utils.validation import one_of
from hawkes_jax.cli import terminal
from hawkes_jax.cli.cache import use_cache
from hawkes_jax.cli.flags import figure_for, levels_of, require_targets, seconds_of
from hawkes_jax.cli.options import Reading, growth_of
from hawkes_jax.cli.report import forecast_facts, log_facts, plan_facts, show_forecast, show_plan
from hawkes_jax.data.coverage import PARTS
from hawkes_jax.data.events import Events
from hawkes_jax.inference.arrivals.fit import checked_windows
from hawkes_jax.inference.service.fit import FAMILIES
from hawkes_jax.io.reader.reader import read_log
from hawkes_jax.io.serialization import load, save
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.queue import Queue, arrivals_of
from hawkes_jax.planning.exposure import Exposure
from hawkes_jax.planning.plan import plan_without
from hawkes_jax.planning.results import Plan
from hawkes_jax.planning.stays import has_stays

_LAWS = {family.__name__.lower(): family for family in FAMILIES}


def run_plan(
    file: Path,
    reading: Reading,
    level: list[str] | None,
    mean_stay: str | None,
    service: str | None,
    choose: str | None,
    picture: Path | None,
    model_file: Path | None,
    *,
    growth: str | None,
    whole_window: bool,
    json_output: bool,
) -> None:
    """Check every flag, then plan, then write what was asked for."""
    levels, factor = levels_of(level), growth_of(growth)
    family = None if service is None else _LAWS[one_of("service", service.lower(), list(_LAWS))]
    bare_unit = reading.unit or reading.duration_unit or "s"
    seconds = None if mean_stay is None else seconds_of("--mean-stay", mean_stay, bare_unit)
    require_targets(file, picture, model_file)
    figure = None if picture is None else figure_for(picture)
    set_up_jax()
    log = read_log(file, **vars(reading))
    events, parts = log.events, [] if whole_window else open_parts(reading)
    checked_windows(events)
    mean = None if seconds is None else convert(seconds, "s", str(events.unit))
    if mean is None and not has_stays(events):
        _warn_of_no_stays(events)
    with terminal.progress() as progress:
        result = plan_without(parts, events, levels, family, mean, choose, factor, progress)
    report = plan_facts(file, log, result)
    if json_output:
        terminal.show_json(report)
    else:
        show_plan(report, is_named=choose is not None)
    if model_file is not None:
        save(result.model, model_file)
    if picture is not None:
        _draw(result, file, figure, picture)


def _warn_of_no_stays(events: Events) -> None:
    """Say so before the fits take their time. The reader's notes list the columns."""
    advice = (
        "No stays were found, so only the arrivals will be fitted. For a capacity, name their "
        "column with --duration or --end-time, or pass --mean-stay."
    )
    for text in (advice, *(f"Note: {terminal.with_flags(note)}" for note in events.notes)):
        terminal.show_text(text, err=True)


def _draw(result: Plan, file: Path, figure: Any, path: Path) -> None:
    from hawkes_jax.plots import plan_page

    shown = dataclasses.replace(result, verdict=terminal.with_flags(result.verdict))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        plan_page(shown, title=terminal.printable(file.name), figure=figure).savefig(path, dpi=130)


_MOST_STEPS = 2000


def run_forecast(
    model_file: Path,
    file: Path,
    reading: Reading,
    hours: float,
    step: str | None,
    level: list[str] | None,
    *,
    mark: str | None,
    json_output: bool,
) -> None:
    """Condition a saved model on a log, and print the coming hours."""
    # The exact results take half a second to load, and a plan does not use them.
    from hawkes_jax.planning.forecast import forecast

    levels, ahead = levels_of(level), _hours_ahead(hours, step)
    set_up_jax()
    if not isinstance(model := load(model_file), Arrivals | Queue):
        raise ValueError(
            f"{model_file} holds a {type(model).__name__}. Pass a file from plan --save."
        )
    own, given = arrivals_of(model).unit, reading.unit and checked_unit("unit", reading.unit)
    if not (unit := given or own):
        raise ValueError(f"{model_file} has no unit of time. Pass --unit with that of its rates.")
    if own not in (None, unit):
        raise ValueError(f"--unit is {unit!r}, but the model's is {own!r}. Leave it out.")
    if arrivals_of(model).marks is not None and mark is None:
        raise ValueError(f"{model_file} has marks. Pass --mark with their column in the log.")
    if arrivals_of(model).marks is None and mark is not None:
        raise ValueError(f"--mark is {mark!r}, but {model_file} has no marks. Leave it out.")
    log = read_log(file, **vars(reading) | {"unit": unit}, mark=mark)
    parts = {"late"}.intersection(open_parts(reading))
    with terminal.progress() as progress:
        progress("Forecasting")
        result = forecast(model, log.events, convert(ahead, "h", unit), levels, parts)
    report = log_facts(file, log, Exposure(result.events)) | forecast_facts(result, ahead, levels)
    (terminal.show_json if json_output else show_forecast)(report)


def _hours_ahead(hours: float, step: str | None) -> np.ndarray:
    if not 0 < hours < np.inf:
        raise ValueError(f"--hours is {hours:g}. Pass a positive number.")
    gap = min(hours / 12, 1) if hours < 2 else 1
    gap = gap if step is None else seconds_of("--step", step, "h") / 3600
    if not 1 <= hours / gap <= _MOST_STEPS:
        raise ValueError(
            f"--hours and --step give {hours / gap:.3g} steps. Ask for 1 to {_MOST_STEPS:,}."
        )
    return gap * np.arange(int(hours / gap + 1e-9) + 1)


def set_up_jax() -> None:
    """Work in float64, and keep compiled code."""
    jax.config.update("jax_enable_x64", True)
    use_cache()


def open_parts(reading: Reading) -> list[str]:
    """The parts of a log that may be left out: not the strays on a side whose edge was given."""
    edges = {"early": reading.start, "late": reading.end}
    return [part for part in PARTS if edges.get(part) is None]
