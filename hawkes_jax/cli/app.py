"""The command's arguments, and its handling of mistakes."""

import json
import re
from pathlib import Path
from typing import Annotated, Any

import jax
import typer

from hawkes_jax.cli.report import as_json, printable, show_report
from hawkes_jax.data.files.reader import read_log
from hawkes_jax.planning.comparison import compare

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)


def _option(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


@app.callback()
def commands() -> None:
    """Fit bursty arrivals, and predict how many will be in the system."""


@app.command()
def plan(
    file: Annotated[Path, typer.Argument(help="A CSV log with one row for each arrival.")],
    time: Annotated[
        list[str] | None,
        _option(
            "Arrival times, by name or position from 0. Twice for a date and a clock.", "COLUMN"
        ),
    ] = None,
    duration: Annotated[str | None, _option("Lengths of stay.", "COLUMN")] = None,
    end_time: Annotated[list[str] | None, _option("Departure times.", "COLUMN")] = None,
    unit: Annotated[str | None, _option("Unit of the results: ms, s, min, h, d.", "UNIT")] = None,
    time_unit: Annotated[str | None, _option("Unit of numeric times (s).", "UNIT")] = None,
    duration_unit: Annotated[str | None, _option("Unit of numeric durations (s).", "UNIT")] = None,
    time_format: Annotated[
        str | None, _option("Format of dates that are not ISO: '%d/%m/%Y %H:%M'.", "FORMAT")
    ] = None,
    timezone: Annotated[str | None, _option("Zone of local times: Europe/London.", "ZONE")] = None,
    start: Annotated[str | None, _option("Begin the window here.", "TIME")] = None,
    end: Annotated[str | None, _option("End the window here.", "TIME")] = None,
    json_output: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Fit a log, and compare the number in the system with Poisson and Hawkes predictions."""
    try:
        with jax.enable_x64(True):
            log = read_log(
                file,
                time=time or None,
                duration=duration,
                end_time=end_time or None,
                unit=unit,
                time_unit=time_unit,
                duration_unit=duration_unit,
                time_format=time_format,
                timezone=timezone,
                start=start,
                end=end,
                decimal=None,
            )
            report = as_json(file, log, compare(log.events))
    except OSError as error:
        raise _failure(f"Cannot read {file}: {error.strerror}.") from None
    except ValueError as error:
        raise _failure(_with_flags(str(error))) from None
    if json_output:
        typer.echo(json.dumps(report, indent=2, allow_nan=False))
    else:
        show_report(report)


def _with_flags(message: str) -> str:
    """A message of the library with its arguments spelled as flags. Quoted text is left alone."""
    arguments = (
        r"'[^']*'|\b(?:end_time|time_unit|duration_unit|time_format|timezone"
        r"|(?<=[Pp]ass )(?:time|duration|start)|^(?:time|duration|unit|start|end)(?= is )"
        r"|(?<=Both )duration|(?<=start and )end)\b(?![./\\-]\w)"
    )

    def flag(match: re.Match[str]) -> str:
        return match[0] if match[0].startswith("'") else "--" + match[0].replace("_", "-")

    return re.sub(arguments, flag, message)


def _failure(message: str) -> typer.Exit:
    typer.echo(f"Error: {printable(message)}", err=True)
    return typer.Exit(1)


def main() -> None:
    """Run the command."""
    app(prog_name="hawkes-jax")
