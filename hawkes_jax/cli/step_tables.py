"""Tables with a cell for each step of a schedule, which fit the width of a terminal."""

import datetime
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hawkes_jax._utils.reporting import table
from hawkes_jax._utils.time_units import WEEKDAYS, convert

WIDTH = 80
REPEATED, CLOSED = "*", "-"
_DAY = 86400


class Place(NamedTuple):
    """Where a step begins on the local clock.

    Attributes:
        day: The name of its day, in two parts: "Mon" and "3 Nov", or "day" and "31".
        second: The seconds that the clock shows since midnight.
        repeated: Whether the clock has shown that time before, and was then put back.
    """

    day: tuple[str, str]
    second: float
    repeated: bool


def places_of(starts: Sequence[str | float], unit: str) -> list[Place]:
    """The places of ISO times, or of numbers in `unit`, whose day 1 begins at time 0."""
    places, latest = [], datetime.datetime.min
    for start in starts:
        if isinstance(start, str):
            wall = datetime.datetime.fromisoformat(start).replace(tzinfo=None)
            midnight = datetime.datetime.combine(wall, datetime.time())
            day = WEEKDAYS[wall.weekday()], f"{wall.day} {wall:%b}"
            places.append(Place(day, (wall - midnight).total_seconds(), wall <= latest))
            latest = max(latest, wall)
        else:
            days, second = divmod(round(convert(start, unit, "s"), 6), _DAY)
            places.append(Place(("day", f"{days + 1:.0f}"), round(second, 4), False))
    return places


def clock_times(places: Sequence[Place], step: float) -> list[str]:
    """The time of day of each, to the minute if steps of so many seconds are whole minutes."""
    whole = [math.isclose(step / size, round(step / size)) for size in (60, 1)]
    digits = 5 if whole[0] else 8 if whole[1] else 12 if step >= 0.001 else 15
    moments = (datetime.datetime.min + datetime.timedelta(seconds=x.second) for x in places)
    return [
        f"{moment:%H:%M:%S.%f}"[:digits] + REPEATED * place.repeated
        for moment, place in zip(moments, places, strict=True)
    ]


def suits_days(step: float, count: int) -> bool:
    """Whether so many steps of so many seconds divide a day evenly and fill more than one."""
    each_day = _DAY / step
    return math.isclose(each_day, round(each_day)) and 1 < round(each_day) < count


def by_day(places: Sequence[Place], step: float, cells: Sequence[str]) -> Iterator[list[list[str]]]:
    """Tables with a column for each day and a row for each time of day.

    A day or a time whose cells are all `CLOSED` is left out, unless all of them are.
    """
    clocks = clock_times(places, step)
    order = {
        clock: (place.second // 3600, place.repeated, place.second)
        for clock, place in zip(clocks, places, strict=True)
    }
    labels = sorted(order, key=order.__getitem__)
    columns: list[tuple[tuple[str, str], dict[str, str]]] = []
    for place, clock, cell in zip(places, clocks, cells, strict=True):
        if not columns or columns[-1][0] != place.day:
            columns.append((place.day, {}))
        columns[-1][1][clock] = cell
    if shown := {clock for clock, cell in zip(clocks, cells, strict=True) if cell != CLOSED}:
        labels = [label for label in labels if label in shown]
        columns = [(day, own) for day, own in columns if set(own.values()) != {CLOSED}]
    filled = [[*day, *(own.get(label, "") for label in labels)] for day, own in columns]
    return in_blocks(["", "", *labels], filled)


def in_blocks(labels: list[str], columns: list[list[str]]) -> Iterator[list[list[str]]]:
    """The rows of as few tables of about equal size as fit the width, each with the labels."""

    def blocks(count: int) -> list[list[list[str]]]:
        size = math.ceil(len(columns) / count)
        parts = (columns[first : first + size] for first in range(0, len(columns), size))
        return [[list(row) for row in zip(labels, *part, strict=True)] for part in parts]

    def fits(rows: list[list[str]]) -> bool:
        return max(map(len, table(rows, numeric=True))) <= WIDTH

    counts = range(1, len(columns))
    for rows in blocks(next((n for n in counts if all(map(fits, blocks(n)))), len(columns))):
        yield [row for row in rows if any(row[1:])]
