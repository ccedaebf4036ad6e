"""Which columns of a table hold the arrival times, the stays, the marks and the streams."""

import itertools
from typing import Any

from hawkes_jax._utils.reporting import marked
from hawkes_jax.io.reader import names
from hawkes_jax.io.reader.cells import Texts
from hawkes_jax.io.reader.kinds import (
    Parts,
    are_equal,
    follows,
    is_counter,
    is_unix_sized,
    kind_of,
    possible_times,
)
from hawkes_jax.io.reader.layout import (
    Column,
    Columns,
    Layout,
    alternatives,
    listing,
    named_column,
    named_time,
    shown,
)
from hawkes_jax.io.reader.names import END, START, has_stem
from hawkes_jax.io.reader.source import FileKind
from hawkes_jax.io.reader.table import Table

_MOST_TIMES = 40
_JOURNEYS = ("trip", "ride", "rental", "flight", "journey", "loan")


def _is_named_end(parts: Parts) -> bool:
    return has_stem(parts[-1], END) and not has_stem(parts[-1], START)


def _best_named(stays: list[Parts]) -> list[Parts]:
    """The stays with the shortest names, whole ones first. Of one in several units, the finest."""
    ranks = {
        p: (names.is_partial_length(p[0]), names.is_secondary(p[0]), len(names.own_words(p[0])))
        for p in stays
    }
    best = [parts for parts in stays if ranks[parts] == min(ranks.values())]
    alike = len({tuple(names.own_words(parts[0])) for parts in best}) == 1
    if alike and all(names.named_unit(parts[0]) for parts in best):
        return [min(best, key=lambda parts: names.seconds_in(parts[0]))]
    return best


class _ColumnSearch:
    """The columns that the caller left open. A choice among several is noted."""

    def __init__(
        self, table: Table, begins: Parts | None, taken: set[Any], notes: list[str]
    ) -> None:
        head = table.head
        self.table, self.head, self.notes = table, head, notes
        self.kinds = {name: kind_of(name, head[name]) for name in head if name not in taken}
        dated = begins is not None and self._is_dated(begins[0])
        self.times = possible_times(head, self.kinds, dated=dated)
        dated = dated or any(self._is_dated(parts[0]) for parts in self.times)
        used = {parts[-1] for parts in self.times}
        # These count as times only as one of a pair.
        self.weak_times: list[Parts] = [
            (name,)
            for name, kind in self.kinds.items()
            if name not in used and not names.is_length(name)
            if kind == "clock" or (kind == "number" and names.may_be_timestamp(name))
            if not dated or self._is_dated(name)
        ]
        self.lengths: list[Parts] = [
            (name,)
            for name, kind in self.kinds.items()
            if kind in ("number", "clock", "length") and (name not in used or names.is_stay(name))
        ]

    def _kind(self, name: str) -> str:
        return self.kinds.get(name) or kind_of(name, self.head[name])

    def _is_dated(self, name: str) -> bool:
        return self._kind(name) != "number" or is_unix_sized(self.head[name])

    def _primary(self, options: list[Parts]) -> list[Parts]:
        """Without planned times, and those of nested objects, if there are others."""
        nested = self.table.kind is FileKind.JSON
        ranks = {p: (names.is_secondary(p[-1]), nested * p[-1].count(".")) for p in options}
        return [parts for parts in options if ranks[parts] == min(ranks.values())]

    def distinct(self, options: list[Parts]) -> list[Parts]:
        """The first alone, if all are equal down to the last row."""

        def equal(texts: Texts) -> bool:
            return all(are_equal(texts, options[0], other) for other in options[1:])

        every = list(dict.fromkeys(itertools.chain(*options)))
        same = len(options) > 1 and equal(self.head) and equal(self.table.read(every))
        return options[:1] if same else options

    def only(self, argument: str, what: str, options: list[Parts]) -> Parts:
        """The one candidate, or an error that offers them."""
        if len(options := self.distinct(self._primary(options))) == 1:
            return options[0]
        columns = listing(self.head)
        if not options:
            problem = marked(f"No column looks like {what.lower()}. Pass `{argument}`, one of: ")
            raise ValueError(problem + f"{columns}.")
        remedy = marked(f"Pass `{argument}` to name one. ") + f"The columns are {columns}."
        raise ValueError(f"{what} could be {alternatives(options)}. " + remedy)

    def pair(self, begins: Parts | None, ends: Parts | None) -> tuple[Parts, Parts] | None:
        """The start and end whose names are the best counterparts, if their values agree."""
        pool = [p for p in self.times + self.weak_times if not names.is_secondary(p[-1])]
        pool = pool[:_MOST_TIMES]
        starts = [p for p in pool if p in self.times or self.kinds[p[0]] == "number"]
        days = {parts[:-1] for parts in self.times if len(parts) > 1}
        if len(days) == 1:  # "Departure" is not joined to the date, but may be the start.
            starts += [(*day, *p) for day in days for p in pool if self.kinds[p[0]] == "clock"]
        ranks = {
            (start, end): (self._is_date_only(start), self._is_date_only(end), *pairing)
            for start in ([begins] if begins else starts)
            for end in ([ends] if ends else pool)
            if start[-1] != end[-1] and (pairing := names.counterparts(start[-1], end[-1]))
            if self._is_date_only(start) or not self._is_date_only(end)
        }
        for _, group in itertools.groupby(sorted(ranks, key=ranks.__getitem__), ranks.__getitem__):
            if valid := [pair for pair in group if follows(self.head, *pair)]:
                sides = [self.distinct([*dict.fromkeys(side)]) for side in zip(*valid, strict=True)]
                return valid[0] if all(len(side) == 1 for side in sides) else None
        return None

    def _is_date_only(self, parts: Parts) -> bool:
        return self._kind(parts[-1]) == "day"

    def start(self, paired: Parts | None) -> Parts:
        """The columns of the arrival times: the `paired` start, or else the best named."""
        others = [parts for parts in self.times if not _is_named_end(parts)]
        others = [parts for parts in others if not names.may_end(parts[-1])] or others
        if not others and any(has_stem(name, _JOURNEYS) for name in self.head):
            others = [parts for parts in self.times if has_stem(parts[-1], ("checkout", "depart"))]
        rivals = [parts for parts in others if has_stem(parts[-1], START)] or others
        plain = [parts for parts in rivals if has_stem(parts[-1], ("start", "begin", "began"))]
        plain = plain or [parts for parts in rivals if not names.subject(parts[-1])]
        chosen = paired or self.only("time", "The arrival time", plain or rivals)
        rivals = [
            p for p in self._primary([chosen, *rivals]) if not names.counterparts(chosen[-1], p[-1])
        ]
        self._note_choice("time", "arrivals", chosen, rivals)
        return chosen

    def _note_choice(self, argument: str, what: str, chosen: Parts, among: list[Parts]) -> None:
        """Note the other columns that the caller could have meant, if they differ."""
        if rivals := [p for p in among if not are_equal(self.head, chosen, p)]:
            remedy = (
                marked(f"To use another column, pass `{argument}`: ") + f"{alternatives(rivals)}."
            )
            self.notes.append(f"The {what} are taken from {shown(chosen)}. " + remedy)

    def stays(self, begins: Parts, paired: Parts | None) -> Layout:
        """The layout with stays. Ends are preferred to durations, whose unit could be mistaken."""
        later = [
            p
            for p in self.times
            if p != begins and (self._is_date_only(begins) or not self._is_date_only(p))
        ]
        ends = self._primary([parts for parts in later if _is_named_end(parts)])
        stays = [parts for parts in self.lengths if names.is_stay(parts[0])]
        # "deleted" may be the end of the record, and a clock alone says less than a duration.
        if paired and (not stays or paired in ends):
            self._note_choice("end_time", "ends", paired, self._primary([paired, *ends]))
            return Layout(begins, paired, None)
        if not ends and not stays:  # An end on the day of its start, or a column that starts empty.
            spare = [name for name, kind in self.kinds.items() if kind in ("clock", "blank")]
            ends = [(name,) for name in spare if _is_named_end((name,)) and names.is_time(name)]
            stays = [(name,) for name in spare if names.is_stay(name)]
        if len(ends := self.distinct(ends)) == 1 or (ends and not stays):
            return Layout(begins, self.only("end_time", "The end time", ends), None)
        if stays:
            chosen = self.only("duration", "The duration", _best_named(stays))
            self._note_choice("duration", "stays", chosen, self._primary([chosen, *stays]))
            return Layout(begins, None, chosen[0])
        return self._inferred_stays(begins)

    def _inferred_stays(self, begins: Parts) -> Layout:
        """A lone column that is named like an end, or like a length. Else a note on the options."""
        times = [p for p in self.times + self.weak_times if p != begins][:_MOST_TIMES]
        times = [parts for parts in times if follows(self.head, begins, parts)]
        ends = [p for p in times if names.may_end(p[-1]) and not names.is_secondary(p[-1])]
        ends = [
            parts for parts in ends if self._is_date_only(begins) or not self._is_date_only(parts)
        ]
        lengths = [p for p in self.lengths if p[0] not in begins and not names.is_label(p[0])]
        lengths = [p for p in lengths if self.kinds[p[0]] != "clock" or names.subject(p[0])]
        lengths = [parts for parts in lengths if not is_counter(self.head[parts[0]])]
        scores = {
            p: names.length_score(p[0], self.head, bare=self.kinds[p[0]] == "number")
            for p in lengths
        }
        best = [p for p in lengths if 0 < scores[p] == max(scores.values())]
        if len(ends := self.distinct(ends)) == 1:
            self.notes.append(f"The stays are taken to last until {shown(ends[0])}.")
            return Layout(begins, ends[0], None)
        if not ends and len(best := self.distinct(best)) == 1:
            if scores[best[0]] == 1:
                self.notes.append(f"Only its unit shows that {shown(best[0])} is a length of stay.")
            rivals = self._primary([p for p in lengths if scores[p]])
            self._note_choice("duration", "stays", best[0], rivals)
            return Layout(begins, None, best[0][0])
        clocks = {parts[-1] for parts in times if not names.is_length(parts[-1])}
        lengths = sorted((p for p in lengths if p[0] not in clocks), key=lambda p: -scores[p])
        offers = {"end_time": times, "duration": lengths}
        if offered := [
            marked(f"pass `{name}`: ") + alternatives(x) for name, x in offers.items() if x
        ]:
            advice = offered[0] + "; or " + offered[1] if offered[1:] else offered[0]
            self.notes.append("No column is plainly the stay. If one holds it, " + advice + ".")
        return Layout(begins, None, None)


def find_layout(
    table: Table,
    time: Columns | None,
    duration: Column | None,
    end_time: Columns | None,
    mark: Column | None,
    stream: Column | None,
    notes: list[str],
) -> Layout:
    """The columns that the caller named, and the rest by their names and their values.

    Marks and streams are never searched for, nor are their columns taken for anything else unasked.
    """
    if duration is not None and end_time is not None:
        raise ValueError(marked("Both `duration` and `end_time` are given. Pass one of them."))
    head = table.head
    begins = None if time is None else named_time(head, "time", time)
    ends = None if end_time is None else named_time(head, "end_time", end_time)
    stays = None if duration is None else named_column(head, "duration", duration)
    marks = None if mark is None else named_column(head, "mark", mark)
    streams = None if stream is None else named_column(head, "stream", stream)
    if begins and (ends or stays):
        return Layout(begins, ends, stays, marks, streams)
    # A date that goes with the end may go with the start too.
    taken = {*(begins or ()), *(ends or ())[-1:], stays, marks, streams}
    search = _ColumnSearch(table, begins, taken, notes)
    first, last = search.pair(begins, ends) or (None, None)
    begins = begins or search.start(first)
    layout = Layout(begins, ends, stays) if ends or stays else search.stays(begins, last)
    if marks and names.is_stay(marks) and not (layout.end_time or layout.duration):
        remedy = marked("If it holds the stays too, pass `duration`.")
        notes.append(f"Column {shown((marks,))} is read as the marks alone. " + remedy)
    return layout._replace(mark=marks, stream=streams)
