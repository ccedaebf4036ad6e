"""`hawkes-jax plan`."""

import dataclasses
import errno
import os
import warnings
from pathlib import Path
from typing import Any

from hawkes_jax._utils.time_units import convert
from hawkes_jax._utils.validation import one_of
from hawkes_jax.cli import inputs, terminal
from hawkes_jax.cli.options import Reading
from hawkes_jax.cli.plan_report import as_json, show_report
from hawkes_jax.data.events import Events
from hawkes_jax.inference.arrivals.fit import checked_windows
from hawkes_jax.inference.service.fit import FAMILIES
from hawkes_jax.io.serialization import save
from hawkes_jax.planning.plan import plan_without
from hawkes_jax.planning.results import Plan
from hawkes_jax.planning.stays import has_stays

_LAWS = {family.__name__.lower(): family for family in FAMILIES}


def run(
    file: Path,
    reading: Reading,
    level: list[str] | None,
    mean_stay: str | None,
    service: str | None,
    choose: str | None,
    picture: Path | None,
    model_file: Path | None,
    *,
    whole_window: bool,
    json_output: bool,
) -> None:
    """Check every flag, then plan, then write what was asked for."""
    levels = inputs.levels_of(level)
    family = None if service is None else _LAWS[one_of("service", service.lower(), list(_LAWS))]
    bare_unit = reading.unit or reading.duration_unit or "s"
    seconds = None if mean_stay is None else inputs.seconds_of("--mean-stay", mean_stay, bare_unit)
    _require_targets(file, picture, model_file)
    figure = None if picture is None else _figure(picture)
    inputs.set_up_jax()
    log = inputs.read(file, reading)
    events, parts = log.events, [] if whole_window else inputs.open_parts(reading)
    checked_windows(events)
    mean = None if seconds is None else convert(seconds, "s", str(events.unit))
    if mean is None and not has_stays(events):
        _warn_of_no_stays(events)
    with terminal.progress() as tell:
        result = plan_without(parts, events, levels, family, mean, choose, tell)
    report = as_json(file, log, result)
    (terminal.show_json if json_output else show_report)(report)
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


def _require_targets(file: Path, *targets: Path | None) -> None:
    """Refuse, before the work, a target that cannot be written or would replace another file."""
    taken = [file]
    for target in filter(None, targets):
        if any(target.resolve() == path.resolve() for path in taken):
            raise ValueError(f"{target} would be overwritten. Give --plot and --save new names.")
        if target.is_dir() or not target.parent.is_dir():
            code = errno.EISDIR if target.is_dir() else errno.ENOENT
            raise OSError(code, os.strerror(code), str(target))
        taken.append(target)


def _figure(path: Path) -> Any:
    import hawkes_jax.plots  # noqa: F401  It names the extra if matplotlib is missing.

    from matplotlib.figure import Figure  # isort: skip

    figure = Figure()
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot is {str(path)!r}. End the name with .png, .pdf or .svg.")
    return figure


def _draw(result: Plan, file: Path, figure: Any, path: Path) -> None:
    from hawkes_jax.plots import plan_page

    shown = dataclasses.replace(result, verdict=terminal.with_flags(result.verdict))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        plan_page(shown, title=terminal.printable(file.name), figure=figure).savefig(path, dpi=130)
