"""What `hawkes-jax plan` does: check the flags, call the library, and write the results."""

import dataclasses
from pathlib import Path

from hawkes_jax._utils.time_units import convert
from hawkes_jax.cli import commands, terminal
from hawkes_jax.cli.flags import (
    figure_for,
    law_of,
    levels_of,
    require_targets,
    save_page,
    seconds_of,
)
from hawkes_jax.cli.options import Reading, growth_of
from hawkes_jax.cli.plan_report import plan_facts, show_plan
from hawkes_jax.data.events import Events
from hawkes_jax.inference.arrivals.fit import checked_windows
from hawkes_jax.io.reader.reader import read_log
from hawkes_jax.io.serialization import save
from hawkes_jax.planning.plan import plan_without
from hawkes_jax.planning.stays import has_stays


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
    family = law_of(service)
    bare_unit = reading.unit or reading.duration_unit or "s"
    seconds = None if mean_stay is None else seconds_of("--mean-stay", mean_stay, bare_unit)
    require_targets(file, picture, model_file)
    figure = None if picture is None else figure_for(picture)
    commands.set_up_jax()
    log = read_log(file, **vars(reading))
    events, parts = log.events, [] if whole_window else commands.open_parts(reading)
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
        from hawkes_jax.plots import plan_page

        shown = dataclasses.replace(result, verdict=terminal.with_flags(result.verdict))
        save_page(plan_page, shown, file, figure, picture)


def _warn_of_no_stays(events: Events) -> None:
    """Say so before the fits take their time. The reader's notes list the columns."""
    advice = (
        "No stays were found, so only the arrivals will be fitted. For a capacity, name their "
        "column with --duration or --end-time, or pass --mean-stay."
    )
    for text in (advice, *(f"Note: {terminal.with_flags(note)}" for note in events.notes)):
        terminal.show_text(text, err=True)
