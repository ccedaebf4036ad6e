"""The flags that both commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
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
