"""Tables, progress and errors. Text from a file is only ever shown, never acted on."""

import contextlib
import json
import re
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import typer

# Quoted text, or the name of an argument. One that is also a plain word counts only in set phrases.
_ARGUMENTS = re.compile(
    r"""(?P<quoted>(?<!\w)'[^']*'|"[^"]*")"""
    r"|(?<![./\\-])\b(?:end_time|time_unit|duration_unit|time_format|timezone|mean_stay"
    r"|whole_window|(?<=[Pp]ass )(?:time|duration|start|end|decimal|service|unit)"
    r"|duration(?= (?:and|or) end_time)"
    r"|start(?= (?:and|or) end\b)|(?:(?<=start and )|(?<=start or ))end"
    r"|^(?:time|duration|unit|start|end|decimal|choose)(?= is ))\b(?![./\\-]\w)"
)


def printable(text: str) -> str:
    """Text with control codes spelled out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _echo(line: str = "", *, err: bool = False) -> None:
    encoding = (sys.stderr if err else sys.stdout).encoding or "ascii"
    typer.echo(printable(line).encode(encoding, "backslashreplace").decode(encoding), err=err)


def show_json(report: dict[str, Any]) -> None:
    """Print the report for programs."""
    typer.echo(json.dumps(report, indent=2, allow_nan=False))


def show_table(title: str, rows: Sequence[Sequence[str]], *, numeric: bool = True) -> None:
    """Print rows under a title. Numbers are set to the right."""
    _echo(title)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        cells = map(str.rjust if numeric else str.ljust, rest, widths[1:])
        _echo("  ".join(["", first.ljust(widths[0]), *cells]).rstrip())
    _echo()


def show_text(text: str, *, err: bool = False) -> None:
    """Print a paragraph."""
    width = min(shutil.get_terminal_size((100, 24)).columns, 100)
    breaks = {"break_long_words": False, "break_on_hyphens": False}
    for line in textwrap.wrap(printable(text), width, subsequent_indent="  ", **breaks):  # pyright: ignore[reportArgumentType]
        _echo(line, err=err)


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A function that reports steps on standard error: on one line of a terminal, else on many."""
    if not sys.stderr.isatty():
        yield lambda step: _echo(f"{step}...", err=True)
        return
    from rich.console import Console

    with Console(stderr=True).status("") as status:
        yield status.update


def with_flags(message: str) -> str:
    """A message of the library with its arguments spelled as flags. Quoted text is left alone."""

    def flag(match: re.Match[str]) -> str:
        return match[0] if match["quoted"] else "--" + match[0].replace("_", "-")

    return _ARGUMENTS.sub(flag, message)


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
        else:
            cause = with_flags(str(error))
        _echo(f"Error: {cause}", err=True)
        raise typer.Exit(1) from None
