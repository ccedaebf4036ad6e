"""Which columns of a table hold the arrival times and the stays."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.validation import bad_argument
from hawkes_jax.io.reader import names, roles
from hawkes_jax.io.reader.candidates import (
    Parts,
    are_equal,
    follows,
    is_counter,
    is_large,
    kind_of,
    possible_times,
)
from hawkes_jax.io.reader.names import END, START, says
from hawkes_jax.io.reader.table import Table, Texts

Column: TypeAlias = str | int
Columns: TypeAlias = Column | Sequence[Column]

_SHOWN, _MOST_TIMES = 60, 40
_JOURNEYS = ("trip", "ride", "rental", "flight", "journey", "loan")


class Layout(NamedTuple):
    """The columns in use. A time is one column, or several such as a date and a clock."""

    time: Parts
    end_time: Parts | None
    duration: str | None

    @property
    def names(self) -> list[str]:
        """Each of them once."""
        return list(
            dict.fromkeys(filter(None, [*self.time, *(self.end_time or ()), self.duration]))
        )


def as_list(columns: Any) -> list[Any]:
    """One column or several as a list."""
    return list(columns) if isinstance(columns, list | tuple) else [columns]


def _label(name: str) -> str:
    """A name as messages give it. `_named` takes it back."""
    return " ".join(name.split())[:_SHOWN].strip()


def _shown(parts: Parts) -> str:
    return repr(" + ".join(map(_label, parts)))


def _options(found: Iterable[Parts]) -> str:
    return " or ".join(map(_shown, itertools.islice(found, 8)))


def _listing(table: Texts) -> str:
    return ", ".join(_shown((name,)) for name in list(table)[:40]) + ", ..." * (len(table) > 40)


def _alike(table: Texts, column: str) -> list[str]:
    if column in table:
        return [column]
    return [name for name in table if names.is_same(column, name) or column == _label(name)]


def _named(table: Texts, argument: str, column: Column) -> str:
    if isinstance(column, str):
        if len(alike := _alike(table, column)) == 1:
            return alike[0]
        column = int(column) if column.isdecimal() and len(column) < 6 else column
    is_position = isinstance(column, int | np.integer) and not isinstance(column, bool)
    if is_position and -len(table) <= int(column) < len(table):
        return list(table)[int(column)]
    rest = f", which is not exactly one of the columns: {_listing(table)}."
    raise bad_argument(argument, column, rest)


def _named_moment(table: Texts, argument: str, columns: Columns) -> Parts:
    parts = [
        part
        for each in as_list(columns)
        for part in (
            each.split(" + ") if isinstance(each, str) and not _alike(table, each) else [each]
        )
    ]
    if not 1 <= len(parts) <= 6:
        raise bad_argument(argument, columns, ". Pass a column, or a date and a clock.")
    return tuple(_named(table, argument, part) for part in parts)


def _closes(parts: Parts) -> bool:
    return says(parts[-1], END) and not says(parts[-1], START)


def _plainest(stays: list[Parts]) -> list[Parts]:
    """The whole stays with the shortest names. Of one in several units, that in the shortest."""
    ranks = {
        p: (names.is_part(p[0]), roles.is_aside(p[0]), len(names.own_words(p[0]))) for p in stays
    }
    best = [parts for parts in stays if ranks[parts] == min(ranks.values())]
    alike = len({tuple(names.own_words(parts[0])) for parts in best}) == 1
    if alike and all(names.named_unit(parts[0]) for parts in best):
        return [min(best, key=lambda parts: names.seconds_in(parts[0]))]
    return best


class _Search:
    """The columns that the caller left open. A choice among several is noted."""

    def __init__(
        self, table: Table, begins: Parts | None, taken: set[Any], notes: list[str]
    ) -> None:
        self.table, self.head, self.notes = table, table.head, notes
        head = self.head
        self.kinds = {name: kind_of(name, head[name]) for name in head if name not in taken}
        dated = begins is not None and (
            kind_of(begins[0], head[begins[0]]) != "number" or is_large(head[begins[0]])
        )
        self.times = possible_times(head, self.kinds, dated=dated)
        dated = dated or any(
            self.kinds[p[0]] != "number" or is_large(head[p[0]]) for p in self.times
        )
        used = {parts[-1] for parts in self.times}
        # These count as times only as one of a pair.
        self.spare: list[Parts] = [
            (name,)
            for name, kind in self.kinds.items()
            if name not in used and not names.is_length(name)
            if kind == "clock"
            or (kind == "number" and roles.is_timed(name) and (not dated or is_large(head[name])))
        ]
        self.lengths: list[Parts] = [
            (name,)
            for name, kind in self.kinds.items()
            if kind in ("number", "clock", "length") and (name not in used or names.is_stay(name))
        ]

    def _foremost(self, found: list[Parts]) -> list[Parts]:
        """Without planned times, and those of nested objects, if there are others."""
        nested = self.table.kind == "json"
        ranks = {p: (roles.is_aside(p[-1]), nested * p[-1].count(".")) for p in found}
        return [parts for parts in found if ranks[parts] == min(ranks.values())]

    def distinct(self, found: list[Parts]) -> list[Parts]:
        """The first alone, if all are equal down to the last row."""

        def equal(texts: Texts) -> bool:
            return all(are_equal(texts, found[0], other) for other in found[1:])

        every = list(dict.fromkeys(itertools.chain(*found)))
        same = len(found) > 1 and equal(self.head) and equal(self.table.read(every))
        return found[:1] if same else found

    def only(self, argument: str, what: str, found: list[Parts]) -> Parts:
        """The one candidate, or an error that offers them."""
        if len(found := self.distinct(self._foremost(found))) == 1:
            return found[0]
        columns = _listing(self.head)
        if not found:
            raise ValueError(
                marked(f"No column looks like {what.lower()}. Pass `{argument}`, one of: ")
                + f"{columns}."
            )
        raise ValueError(
            f"{what} could be {_options(found)}. "
            + marked(f"Pass `{argument}` to name one. ")
            + f"The columns are {columns}."
        )

    def pair(self, begins: Parts | None, ends: Parts | None) -> tuple[Parts, Parts] | None:
        """The start and end whose names are the best counterparts, if their values agree."""
        pool = [p for p in self.times + self.spare if not roles.is_aside(p[-1])][:_MOST_TIMES]
        starts = [p for p in pool if p in self.times or self.kinds[p[0]] == "number"]
        days = {parts[:-1] for parts in self.times if len(parts) > 1}
        if len(days) == 1:  # "Departure" is not joined to the date, but may be the start.
            starts += [(*day, *p) for day in days for p in pool if self.kinds[p[0]] == "clock"]
        fits = {
            (start, end): (self._by_day(start), self._by_day(end), *fit)
            for start in ([begins] if begins else starts)
            for end in ([ends] if ends else pool)
            if start[-1] != end[-1] and (fit := roles.counterparts(start[-1], end[-1]))
            if self._by_day(start) or not self._by_day(end)
        }
        for _, group in itertools.groupby(sorted(fits, key=fits.__getitem__), fits.__getitem__):
            if valid := [pair for pair in group if follows(self.head, *pair)]:
                sides = [self.distinct([*dict.fromkeys(side)]) for side in zip(*valid, strict=True)]
                return valid[0] if all(len(side) == 1 for side in sides) else None
        return None

    def _by_day(self, parts: Parts) -> bool:
        name = parts[-1]
        return (self.kinds.get(name) or kind_of(name, self.head[name])) == "day"

    def start(self, paired: Parts | None) -> Parts:
        """The arrival times."""
        others = [parts for parts in self.times if not _closes(parts)]
        others = [parts for parts in others if not roles.may_end(parts[-1])] or others
        if not others and any(says(name, _JOURNEYS) for name in self.head):
            others = [parts for parts in self.times if says(parts[-1], ("checkout", "depart"))]
        rivals = [parts for parts in others if says(parts[-1], START)] or others
        plain = [parts for parts in rivals if says(parts[-1], ("start", "begin", "began"))]
        plain = plain or [parts for parts in rivals if not roles.subject(parts[-1])]
        found = paired or self.only("time", "The arrival time", plain or rivals)
        rivals = [
            p for p in self._foremost([found, *rivals]) if not roles.counterparts(found[-1], p[-1])
        ]
        self._note_choice("time", "arrivals", found, rivals)
        return found

    def _note_choice(self, argument: str, what: str, found: Parts, among: list[Parts]) -> None:
        if rivals := [p for p in among if not are_equal(self.head, found, p)]:
            self.notes.append(
                f"The {what} are taken from {_shown(found)}. "
                + marked(f"To use another column, pass `{argument}`: ")
                + f"{_options(rivals)}."
            )

    def stays(self, begins: Parts, paired: Parts | None) -> Layout:
        """An end column is preferred to a duration column, whose unit could be mistaken."""
        later = [
            p for p in self.times if p != begins and (self._by_day(begins) or not self._by_day(p))
        ]
        ends = self._foremost([parts for parts in later if _closes(parts)])
        stays = [parts for parts in self.lengths if names.is_stay(parts[0])]
        # "deleted" may be the end of the record, and a clock alone says less than a duration.
        if paired and (not stays or paired in ends):
            self._note_choice("end_time", "ends", paired, self._foremost([paired, *ends]))
            return Layout(begins, paired, None)
        if not ends and not stays:  # An end on the day of its start, or a column that starts empty.
            spare = [name for name, kind in self.kinds.items() if kind in ("clock", "blank")]
            ends = [(name,) for name in spare if _closes((name,)) and names.is_time(name)]
            stays = [(name,) for name in spare if names.is_stay(name)]
        if len(ends := self.distinct(ends)) == 1 or (ends and not stays):
            return Layout(begins, self.only("end_time", "The end time", ends), None)
        if stays:
            found = self.only("duration", "The duration", _plainest(stays))
            self._note_choice("duration", "stays", found, self._foremost([found, *stays]))
            return Layout(begins, None, found[0])
        return self._less_plain_stays(begins)

    def _less_plain_stays(self, begins: Parts) -> Layout:
        """A lone column that is named like an end, or like a length. Else a note on the options."""
        times = [p for p in self.times + self.spare if p != begins][:_MOST_TIMES]
        times = [parts for parts in times if follows(self.head, begins, parts)]
        ends = [p for p in times if roles.may_end(p[-1]) and not roles.is_aside(p[-1])]
        ends = [parts for parts in ends if self._by_day(begins) or not self._by_day(parts)]
        lengths = [p for p in self.lengths if p[0] not in begins and not names.is_label(p[0])]
        lengths = [p for p in lengths if self.kinds[p[0]] != "clock" or roles.subject(p[0])]
        lengths = [parts for parts in lengths if not is_counter(self.head[parts[0]])]
        merits = {
            p: names.length_merit(p[0], self.head, bare=self.kinds[p[0]] == "number")
            for p in lengths
        }
        best = [p for p in lengths if 0 < merits[p] == max(merits.values())]
        if len(ends := self.distinct(ends)) == 1:
            self.notes.append(f"The stays are taken to last until {_shown(ends[0])}.")
            return Layout(begins, ends[0], None)
        if not ends and len(best := self.distinct(best)) == 1:
            if merits[best[0]] == 1:
                self.notes.append(
                    f"Only its unit shows that {_shown(best[0])} is a length of stay."
                )
            rivals = self._foremost([p for p in lengths if merits[p]])
            self._note_choice("duration", "stays", best[0], rivals)
            return Layout(begins, None, best[0][0])
        clocks = {parts[-1] for parts in times if not names.is_length(parts[-1])}
        lengths = sorted((p for p in lengths if p[0] not in clocks), key=lambda p: -merits[p])
        offers = {"end_time": times, "duration": lengths}
        if offered := [marked(f"pass `{name}`: ") + _options(x) for name, x in offers.items() if x]:
            advice = offered[0] + "; or " + offered[1] if offered[1:] else offered[0]
            self.notes.append("No column is plainly the stay. If one holds it, " + advice + ".")
        return Layout(begins, None, None)


def find_layout(
    table: Table,
    time: Columns | None,
    duration: Column | None,
    end_time: Columns | None,
    notes: list[str],
) -> Layout:
    """The columns that the caller named, and the rest by their names and their values."""
    if duration is not None and end_time is not None:
        raise ValueError(marked("Both `duration` and `end_time` are given. Pass one of them."))
    head = table.head
    begins = None if time is None else _named_moment(head, "time", time)
    ends = None if end_time is None else _named_moment(head, "end_time", end_time)
    stays = None if duration is None else _named(head, "duration", duration)
    if begins and (ends or stays):
        return Layout(begins, ends, stays)
    # A date that goes with the end may go with the start too.
    search = _Search(table, begins, {*(begins or ()), *(ends or ())[-1:], stays}, notes)
    first, last = search.pair(begins, ends) or (None, None)
    begins = begins or search.start(first)
    return Layout(begins, ends, stays) if ends or stays else search.stays(begins, last)
