"""A log of arrivals and stays."""

import dataclasses
import datetime
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from hawkes_jax._utils.padding import aligned_empty
from hawkes_jax._utils.stream_names import Names, encoded_labels
from hawkes_jax._utils.time_units import checked_unit, origin_kind, zone_key
from hawkes_jax._utils.validation import (
    check_length,
    float_type,
    host_floats,
    is_traced,
    show,
    with_fields,
)
from hawkes_jax.data.timestamps import gaps_between, lengths, measure

Floats = npt.NDArray[np.float64]


@dataclasses.dataclass(frozen=True)
class Description:
    """Text that is only printed. All are equal, so logs that differ in it share compiled code."""

    text: str = dataclasses.field(default="", compare=False)


class Events(eqx.Module):
    """Arrival times in a window of observation, with how long each arrival stayed.

    The arrays are float64 on the host, whatever JAX's precision. It is a pytree, so it can be an
    argument of a jitted function, and loses no digit of its times there even in float32. Such a
    function is traced again for each origin and length; `stack_events` avoids that.

    Args:
        times: Numbers or datetimes (Python, NumPy, pandas), in any order.
        start: When observation began, written like the times. The first event by default.
        end: When observation ended. The last event by default.
        durations: One stay for each time: numbers in `unit`, or timedeltas. NaN is unknown and
            `inf` is still in service at `end`.
        marks: The size of each event, such as an order's volume: numbers that are not negative. A
            model with `marks` multiplies each event's jumps by it.
        streams: The stream of each event: labels of any kind, such as text or numbers.
        stream_names: All the labels, if some stream may have no event in this log.
        unit: `"ms"`, `"s"`, `"min"`, `"h"`, `"d"` and so on. Datetimes are measured in it (seconds
            by default); numbers are taken to be in it already.
        notes: Remarks to keep with the log.

    Attributes:
        times: Sorted, and measured from `start`.
        gaps: The waits before each event and after the last. Compiled code uses these, which
            float32 holds well even where it would merge the times.
        durations: In the order of `times`, or `None`.
        marks: In the order of `times`, or `None`.
        streams: The position in `stream_names` of each event's label, or `None`.
        stream_names: The labels, sorted, or `None`.
        horizon: The length of the window.
        origin: The moment of time 0, as a datetime or a number. `None` in a stack.
        unit: The unit of time, or `None` if it is not known.
        notes: What a user should know, such as rows that were left out of a file.

    Raises:
        ValueError: If a time is missing or outside the window, a duration or a mark is negative,
            a label is missing, there are more than 1,000 streams, or a value is traced or masked.

    Examples:
        >>> events = hj.Events([14, 11, 12], start=10, end=20, durations=[1, 5, 2])
        >>> print(events.times, events.durations, events.horizon)
        [1. 2. 4.] [5. 2. 1.] 10.0
    """

    times: Floats
    gaps: Floats
    durations: Floats | None
    horizon: np.float64
    origin: datetime.datetime | float = eqx.field(static=True)
    unit: str | None = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    # What a cast to float32 takes from each time and from the horizon, as two more float32 words.
    _low_words: npt.NDArray[np.float32] = eqx.field(repr=False)
    _zone: tuple | None = eqx.field(static=True, repr=False)
    # In a stack the origins are data: three float32 words of `since_epoch`, and their one kind.
    _origin_words: npt.NDArray[np.float32] | None = eqx.field(repr=False)
    _origin_kind: str | None = eqx.field(static=True, repr=False)
    marks: Floats | None
    streams: npt.NDArray[np.int32] | None
    stream_names: Names | None = eqx.field(static=True)
    # The columns of the file that it was read from.
    _columns: Description = eqx.field(static=True, repr=False, default=Description())

    def __init__(
        self,
        times: Any,
        *,
        start: Any = None,
        end: Any = None,
        durations: Any = None,
        marks: Any = None,
        streams: Any = None,
        stream_names: Sequence[Hashable] | None = None,
        unit: str | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        _require_values(
            start=start, end=end, times=times, durations=durations, marks=marks, streams=streams
        )
        unit = None if unit is None else checked_unit("unit", unit)
        offsets, order = measure(times, start, end, unit)
        self.times, self.gaps = _frozen(offsets.times), _frozen(offsets.gaps)
        self.horizon, self.origin, self.unit = offsets.horizon, offsets.origin, offsets.unit
        self._low_words, self._zone = _low_words(self.times, self.horizon), zone_key(self.origin)
        self._origin_words = self._origin_kind = None
        self._columns = Description()
        notes = [notes] if isinstance(notes, str) else notes
        if not isinstance(notes, Sequence) or not all(isinstance(note, str) for note in notes):
            raise ValueError(f"notes is {show(notes)}. Pass a list of sentences.")
        self.notes = tuple(notes)
        self.durations = None
        if durations is not None:
            stays = lengths("durations", durations, self.unit)
            check_length("durations", stays, len(self), "one for each of times")
            self.durations = _frozen(stays[order])
        self.marks = None if marks is None else _frozen(_checked_marks(marks, len(self))[order])
        self.streams = self.stream_names = None
        if streams is not None:
            positions, self.stream_names = encoded_labels(streams, stream_names)
            check_length("streams", positions, len(self), "one for each of times")
            self.streams = _frozen(positions[order])
        elif stream_names is not None:
            raise ValueError("stream_names is given without streams. Pass each event's label too.")

    # Equinox wraps bound methods on every access, which is most of the cost of reading a field.
    __getattribute__ = object.__getattribute__

    def __len__(self) -> int:
        return self.times.shape[-1]

    @property
    def count(self) -> Any:
        """The number of events: `len(self)`, or in a stack that of each log without its padding."""
        return (self.times < np.inf).sum(axis=-1) if is_padded(self) else len(self)

    def __repr__(self) -> str:
        if not isinstance(self.times, np.ndarray) or self.times.ndim != 1 or is_padded(self):
            return eqx.tree_pformat(self)
        length = f"{self.horizon:.6g} {self.unit or 'time units'}"
        stays = "no durations" if self.durations is None else "with durations"
        stays += "" if self.marks is None else ", with marks"
        if self.stream_names is not None:
            stays += f", in the streams {show(list(self.stream_names))}"
        lines = filter(None, (self._columns.text, *self.notes))
        notes = "".join(f"\n  {line}" for line in lines)
        return f"Events({len(self):,} in {length} from {self.origin}, {stays}){notes}"


def _require_values(**arguments: Any) -> None:
    """Refuse traced arrays, and masked entries, whose hidden values NumPy would hand over."""
    if is_traced([value for value in arguments.values() if hasattr(value, "dtype")]):
        raise ValueError("Events cannot hold traced values. Build it outside jit and pass it in.")
    for name, value in arguments.items():
        if isinstance(value, np.ndarray) and np.any(getattr(value, "mask", False)):
            raise ValueError(
                f"{name} has masked entries. Drop those events or fill them in, with NaN for a "
                "duration that is unknown."
            )


def _frozen(values: np.ndarray) -> np.ndarray:
    values.flags.writeable = False
    return values


def _checked_marks(marks: Any, count: int) -> Floats:
    values = host_floats("marks", marks)
    if values.ndim != 1:
        raise ValueError(f"marks has shape {values.shape}. Pass one number for each of times.")
    check_length("marks", values, count, "one for each of times")
    if (bad := ~((values >= 0) & (values < np.inf))).any():
        raise ValueError(
            f"marks must be finite and not negative, got {values[bad][0]} at position "
            f"{np.argmax(bad)}. A mark multiplies an event's jumps, so pass a size, or the "
            "exponential of a magnitude."
        )
    return values


def _low_words(times: Floats, horizon: float) -> npt.NDArray[np.float32]:
    """What a cast to float32 takes from each time and the horizon, as two more float32 words."""
    words = aligned_empty(2 * len(times) + 2, np.float32).reshape(2, -1)
    fill_low_words(words[:, :-1], times)
    fill_low_words(words[:, -1:], np.array([horizon], float))
    return words


def fill_low_words(words: npt.NDArray[np.float32], times: Floats) -> None:
    """Write the last two `float32_words` of each time into the two rows."""
    with np.errstate(invalid="ignore", over="ignore"):
        for first in range(0, len(times), 2**14):  # A block stays in cache.
            own = slice(first, first + 2**14)
            words[0, own] = rest = times[own] - times[own].astype(np.float32)
            words[1, own] = np.subtract(rest, words[0, own], out=rest)


def is_padded(events: Events) -> bool:
    """Whether it comes from `stack_events`."""
    return events._origin_kind is not None


def origin_kind_of(events: Events) -> str:
    """The `origin_kind` of its origin, or in a stack the one that all the origins share."""
    return events._origin_kind or origin_kind(events.origin)


def origin_words(events: Events) -> npt.NDArray[np.float32] | None:
    """In a stack, three float32 words whose sum is `since_epoch` of the origin. Else `None`."""
    return events._origin_words


def time_words(events: Events) -> tuple[Any, ...]:
    """Arrays in JAX's precision whose sum is exactly the time at which each gap ends.

    That is each event's time, and then the horizon.
    """
    library = jnp if is_traced(events) else np
    ends = library.append(events.times, events.horizon)
    words = [ends]
    if not ends.dtype == float_type() == np.float64:
        words = [ends.astype(np.float32), *library.asarray(events._low_words)]
    if is_padded(events):
        words = [library.where(ends < np.inf, word, word[-1]) for word in words]
    if float_type() == np.float64 and len(words) > 1:
        return (sum(word.astype(np.float64) for word in words),)
    return tuple(words)


def checked_events(events: Any, *, traceable: bool = False) -> Events:
    """`events`, if it is one log.

    Unless the caller is `traceable`, a member of a stack is refused, and a log that was put on a
    device comes back to the host with all the digits of its times.
    """
    if not isinstance(events, Events):
        raise ValueError(
            f"events is a {type(events).__name__}. Pass Events(times, start=..., end=...)."
        )
    if is_padded(events) and not traceable:
        raise ValueError(
            "events comes from stack_events, and this function runs on the host. Pass the logs "
            "themselves."
        )
    if events.times.ndim != 1:
        raise ValueError(f"events holds times of shape {events.times.shape}. Map it with jax.vmap.")
    if traceable or events.times.dtype == np.float64 or is_traced(events):
        return events
    ends = np.append(events.times, events.horizon) + np.sum(np.asarray(events._low_words, float), 0)
    stays, marks = (
        None if x is None else np.asarray(x, float) for x in (events.durations, events.marks)
    )
    streams = None if events.streams is None else np.asarray(events.streams)
    return with_fields(
        _with_times(events, ends[:-1], ends[-1], stays), marks=marks, streams=streams
    )


def checked_logs(events: Any, *, traceable: bool = False) -> list[Events]:
    """One log or a list of them, as a list."""
    logs = events if isinstance(events, list | tuple) else [events]
    if not logs:
        raise ValueError("events is an empty list. Pass at least one log.")
    return [checked_events(log, traceable=traceable) for log in logs]


def common_unit(name: str, logs: Sequence[Events]) -> str | None:
    """The unit of those logs that have one."""
    if len(units := {log.unit for log in logs} - {None}) > 1:
        raise ValueError(f"{name} has the units {sorted(map(str, units))}. Read all with one unit.")
    return next(iter(units), None)


def _with_times(events: Events, times: Floats, horizon: float, durations: Floats | None) -> Events:
    """A copy with other sorted times, and with all that is derived from them."""
    return with_fields(
        events,
        times=_frozen(times),
        gaps=_frozen(gaps_between(times, 0, horizon)),
        durations=durations,
        horizon=np.float64(horizon),
        _low_words=_low_words(times, horizon),
    )


def adopted(
    times: Floats, horizon: float, durations: Floats | None, marks: Floats | None = None
) -> Events:
    """A log that takes over sorted times from 0 to `horizon`, with no check or copy of them."""
    log = _with_times(Events([], start=0, end=horizon), times, horizon, None)
    return with_columns(log, durations, marks)


def with_columns(log: Events, durations: Floats | None, marks: Floats | None) -> Events:
    """The log with these durations and marks, which are in the order of its times."""
    return with_fields(
        log,
        durations=None if durations is None else _frozen(lengths("durations", durations, None)),
        marks=None if marks is None else _frozen(np.array(marks, float)),
    )
