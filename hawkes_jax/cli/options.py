"""The flags that the commands share."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer


def option(text: str, metavar: str, *names: str) -> Any:
    """A flag that takes a value."""
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


@dataclasses.dataclass(frozen=True)
class Reading:
    """The options of `read_events`."""

    time: Annotated[
        list[str] | None,
        option(
            "Arrival times, by name or position from 0. Twice for a date and a clock.", "COLUMN"
        ),
    ] = None
    duration: Annotated[str | None, option("Lengths of stay.", "COLUMN")] = None
    end_time: Annotated[list[str] | None, option("Departure times, like --time.", "COLUMN")] = None
    unit: Annotated[str | None, option("Unit of the model: ms, s, min, h, d.", "UNIT")] = None
    time_unit: Annotated[str | None, option("Unit of numeric times (s).", "UNIT")] = None
    duration_unit: Annotated[str | None, option("Unit of numeric durations (s).", "UNIT")] = None
    time_format: Annotated[
        str | None, option("Format of unusual or ambiguous dates: '%d/%m/%Y %H:%M'.", "FORMAT")
    ] = None
    timezone: Annotated[str | None, option("Zone of the local clock: Europe/London.", "ZONE")] = (
        None
    )
    start: Annotated[str | None, option("Begin the window here.", "TIME")] = None
    end: Annotated[str | None, option("End the window here.", "TIME")] = None
    decimal: Annotated[str | None, option("Decimal mark: '.' or ','.", "MARK")] = None


Levels = Annotated[
    list[str] | None,
    option("Share of the time to cover: 0.99 or 99%. Repeat for more (50, 90, 95, 99%).", "SHARE"),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Plot = Annotated[Path | None, option("Draw one page: .png, .pdf or .svg.", "FILE")]
WholeWindow = Annotated[
    bool, typer.Option("--whole-window", help="Keep stray rows and outages in the window.")
]
MeanStay = Annotated[
    str | None, option("Mean stay, for a log that has none: 90s, 5min, 1:30:00.", "LENGTH")
]
Growth = Annotated[
    str | None, option("What if demand changed: a factor such as 1.2, or +20% or -10%.", "FACTOR")
]
# A bare number outside this range is more likely a share or a percentage than a factor.
_PLAIN_FACTORS = 0.25, 10


def growth_of(text: str | None) -> float:
    """The factor that --growth stands for: "1.2", "1.2x" and "+20%" are one, and no flag is 1."""
    if text is None:
        return 1.0
    parts = re.fullmatch(r"\s*([+-]?)(\d{1,9}\.?\d*|\.\d+)\s*([%x]?)\s*", text.lower())
    sign, digits, suffix = parts.groups() if parts else ("", "0", "")
    number, (least, most) = float(digits), _PLAIN_FACTORS
    if sign and suffix == "%" and (percentage := 100 + float(sign + digits)) > 0:
        return percentage / 100
    if not sign and number > 0:
        if suffix == "x" or (not suffix and least < number < most):
            return number
        added = 100 * number if number < 1 and not suffix else number
        factor = number / 100 if suffix else number
        raise ValueError(
            f"--growth is {text!r}, which can be read in two ways. Pass +{added:g}% for that much "
            f"more, or {factor:g}x for that many times as much."
        )
    raise ValueError(
        f"--growth is {text!r}. Pass a positive factor such as 1.2, or a change such as +20% or "
        "-10%."
    )


def with_reading(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each field of its argument `reading`."""
    shared = inspect.signature(Reading).parameters
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *shared.values())]

    @functools.wraps(command)
    def run(**flags: Any) -> None:
        command(reading=Reading(**{name: flags.pop(name) for name in shared}), **flags)

    run.__signature__ = inspect.Signature(parameters)  # pyright: ignore[reportAttributeAccessIssue]
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run
