"""Tables, progress and errors. Text from a file is only ever shown, never acted on."""

import contextlib
import json
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import typer

from hawkes_jax._utils.reporting import Note, printable, respelled, table


def _spelled(text: str, *, err: bool = False) -> str:
    """`printable` text, in which what the output's encoding lacks is spelled out too."""
    encoding = (sys.stderr if err else sys.stdout).encoding or "ascii"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def _echo(line: str, *, err: bool = False) -> None:
    typer.echo(_spelled(line, err=err), err=err)


def show_json(report: dict[str, Any]) -> None:
    """Print the report for programs."""
    typer.echo(json.dumps(report, indent=2, allow_nan=False))


def show_table(title: str, rows: Sequence[Sequence[str]], *, numeric: bool = True) -> None:
    """Print rows under a title. Numbers are set to the right."""
    cells = [list(map(_spelled, row)) for row in rows]
    for line in (title, *table(cells, numeric=numeric), ""):
        _echo(line)


def show_text(text: str, *, err: bool = False, widest: int = 100) -> None:
    """Print a paragraph."""
    width = min(shutil.get_terminal_size((widest, 24)).columns, widest)
    breaks = {"break_long_words": False, "break_on_hyphens": False}
    # A percent sign stays with its number. Printable text has no NUL of its own.
    joined = _spelled(text, err=err).replace(" %", "\0%")
    for line in textwrap.wrap(joined, width, subsequent_indent="  ", **breaks):  # pyright: ignore[reportArgumentType]
        _echo(line.replace("\0", " "), err=err)


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A function that reports steps on standard error: on one line of a terminal, else on many."""
    if not sys.stderr.isatty():
        yield lambda step: _echo(f"{step}...", err=True)
        return
    from rich.console import Console

    with Console(stderr=True).status("") as status:
        yield status.update


def flag_of(argument: str) -> str:
    """The flag that stands for an argument of the library."""
    return "--" + argument.replace("_", "-")


def with_flags(message: str) -> str:
    """A message of the library, with the arguments that it marks spelled as flags."""
    return respelled(message, flag_of)


@contextlib.contextmanager
def mistakes_reported() -> Iterator[None]:
    """Turn a user's mistake into one line on standard error and a failing exit."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (OSError, ValueError, ImportError) as error:
        if isinstance(error, OSError) and error.filename is not None:
            cause = f"Cannot open {error.filename}: {error.strerror}."
        elif error.args and isinstance(error.args[0], Note):
            cause = with_flags(error.args[0])
        else:
            cause = str(error)
        _echo(f"Error: {cause}", err=True)
        raise typer.Exit(1) from None
