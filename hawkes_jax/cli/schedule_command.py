"""What `hawkes-jax schedule` does: check the flags, call the library, and write the results."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax._utils.reporting import percent, respelled
from hawkes_jax._utils.time_units import convert, describe_length, zone_name
from hawkes_jax._utils.validation import with_fields
from hawkes_jax.cli import commands, terminal
from hawkes_jax.cli.flags import (
    figure_for,
    levels_of,
    require_targets,
    save_page,
    seconds_of,
    service_level_of,
)
from hawkes_jax.cli.options import Reading, growth_of
from hawkes_jax.cli.report import log_facts
from hawkes_jax.cli.schedule_facts import as_csv, schedule_facts
from hawkes_jax.cli.schedule_report import WIDTH, show_schedule
from hawkes_jax.data.events import Events
from hawkes_jax.io.reader.reader import read_log
from hawkes_jax.io.serialization import save
from hawkes_jax.planning.assumed import with_exponential_stays, with_fixed_edges
from hawkes_jax.planning.exposure import exposure_of
from hawkes_jax.planning.scheduling.results import Schedule
from hawkes_jax.planning.scheduling.schedule import schedule

_STANDARD_OUTPUT = Path("-")
# Simulated paths show no share that is nearer than this to 0 or 1.
_LEAST_SHARE = 0.001


class Question(NamedTuple):
    """The flags that say what to schedule, as they were typed."""

    horizon: str | None
    step: str | None
    level: list[str] | None
    service_level: str | None
    within: str | None
    patience: str | None
    growth: str | None
    mean_stay: str | None


class Outputs(NamedTuple):
    """The files to write, and whether to print JSON."""

    csv: Path | None
    plot: Path | None
    save: Path | None
    json: bool


def run_schedule(file: Path, reading: Reading, question: Question, outputs: Outputs) -> None:
    """Check every flag, then schedule, then write what was asked for."""
    options, seconds = _options_of(question), _seconds_of(question, reading)
    figure = _checked_outputs(file, outputs)
    commands.set_up_jax()
    log = read_log(file, **vars(reading))
    lengths = {name: convert(x, "s", str(log.events.unit)) for name, x in seconds.items()}
    mean_stay = lengths.pop("mean_stay", None)
    events = _with_stays(file, _without_strays(file, log.events, reading), mean_stay)
    with terminal.progress() as progress:
        progress("Fitting, backtesting and simulating")
        try:
            result = schedule(events, **options, **lengths)
        except ValueError as error:
            raise ValueError(_with_flags(error.args[0], file)) from None
    result = dataclasses.replace(result, notes=_notes(result, log.events, mean_stay, outputs))
    used, _ = exposure_of(log.events, commands.open_parts(reading))
    report = log_facts(file, log, used) | schedule_facts(result, lengths.get("patience"), mean_stay)
    # The files come first, so that they are there even if a pipe closes early.
    if outputs.csv not in (None, _STANDARD_OUTPUT):
        outputs.csv.write_text(as_csv(report), encoding="utf-8", newline="")
    if outputs.save is not None:
        save(result.model, outputs.save)
    if outputs.plot is not None:
        from hawkes_jax.plots import schedule_page

        save_page(schedule_page, result, file, figure, outputs.plot)
    _print(report, outputs)


def _options_of(question: Question) -> dict[str, Any]:
    """The arguments of `schedule` that are no lengths."""
    levels, text = levels_of(question.level), question.service_level
    share = None if text is None else service_level_of(text)
    for flag, shares in (("--level", levels), ("--service-level", [share] if share else [])):
        for each in shares:
            if not _LEAST_SHARE <= each <= 1 - _LEAST_SHARE:
                raise ValueError(
                    f"{flag} is {percent(each, 6)}, which simulation cannot show. Pass a share "
                    "from 0.1% to 99.9%."
                )
    for flag, value in (("--within", question.within), ("--patience", question.patience)):
        if value is not None and share is None:
            raise ValueError(
                f"{flag} is {value!r}, but there is no --service-level. Pass one, such as 80%."
            )
    return {"levels": levels, "service_level": share, "growth": growth_of(question.growth)}


def _seconds_of(question: Question, reading: Reading) -> dict[str, float]:
    """The lengths that were given, by the names of their arguments."""
    long, short = reading.unit or "h", reading.unit or reading.duration_unit or "s"
    bare_units = {"horizon": long, "step": long}
    bare_units |= dict.fromkeys(("within", "patience", "mean_stay"), short)
    texts = question._asdict()
    seconds = {
        name: seconds_of(terminal.flag_of(name), texts[name], unit, may_be_zero=name == "within")
        for name, unit in bare_units.items()
        if texts[name] is not None
    }
    if seconds.get("step", 0) > seconds.get("horizon", np.inf):
        raise ValueError(
            f"--step is {question.step!r}, longer than the --horizon of {question.horizon!r}. "
            "Pass a shorter step."
        )
    return seconds


def _checked_outputs(file: Path, outputs: Outputs) -> Any:
    """The figure to draw on, if any, once it is clear that every output can be written."""
    printed = outputs.csv == _STANDARD_OUTPUT
    if printed and outputs.json:
        raise ValueError("--csv is '-', but --json prints there too. Pass the name of a file.")
    if not printed and outputs.csv is not None and outputs.csv.name.startswith("--"):
        raise ValueError(f"--csv is {str(outputs.csv)!r}. Pass the name of a file, or - to print.")
    require_targets(file, None if printed else outputs.csv, outputs.plot, outputs.save)
    return None if outputs.plot is None else figure_for(outputs.plot)


def _without_strays(file: Path, events: Events, reading: Reading) -> Events:
    """The window that a plan would use, with its notes. `schedule` finds the outages itself."""
    if not len(events):
        raise ValueError(f"{file} has no event between --start and --end. Widen the window.")
    (dense, _), notes = exposure_of(events, set(commands.open_parts(reading)) - {"outages"})
    dense = with_fields(dense, notes=tuple(notes))
    return with_fixed_edges(dense, start=bool(reading.start), end=bool(reading.end))


def _with_stays(file: Path, events: Events, mean_stay: float | None) -> Events:
    if mean_stay is not None:
        return with_exponential_stays(events, mean_stay)
    if events.durations is None:
        notes = " ".join(map(terminal.with_flags, events.notes))
        raise ValueError(
            f"No stays were found in {file}. Name their column with --duration or --end-time, or "
            f"pass --mean-stay. {notes}".strip()
        )
    return events


def _with_flags(message: str, file: Path) -> str:
    """An error of `schedule`, with the file for its log and flags for its other arguments."""
    return respelled(message, lambda x: str(file) if x == "events" else terminal.flag_of(x))


def _notes(
    result: Schedule, events: Events, mean_stay: float | None, outputs: Outputs
) -> tuple[str, ...]:
    """The library's notes in terms of flags, and those on what only the command does."""
    notes = [terminal.with_flags(note) for note in result.notes]
    if mean_stay is not None:
        notes.append(
            f"The stays are not the log's: they are drawn from an exponential law with a mean of "
            f"{describe_length(mean_stay, events.unit)}. So the backtest tests only the arrivals."
        )
    is_dated = not isinstance(result.times, np.ndarray)
    if outputs.csv is not None and is_dated and zone_name(events.origin) is None:
        notes.append(
            "The log names no time zone, so the rows do not follow a change of the clocks. Pass "
            "--timezone, such as Europe/London, for local times with their offsets."
        )
    return tuple(notes)


def _print(report: dict[str, Any], outputs: Outputs) -> None:
    if outputs.json:
        terminal.show_json(report)
    elif outputs.csv == _STANDARD_OUTPUT:
        print(as_csv(report), end="", flush=True)
        for note in report["notes"]:
            terminal.show_text(f"Note: {note}", err=True, widest=WIDTH)
    else:
        show_schedule(report)
