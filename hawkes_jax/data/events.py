"""A log of arrivals and stays."""

import datetime
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
import numpy.typing as npt

from hawkes_jax.data.offsets import gaps_between, lengths, measure
from hawkes_jax.numerics.arguments import is_traced, show
from hawkes_jax.numerics.clock import checked_unit

Floats = npt.NDArray[np.float64]


class Events(eqx.Module):
    """Arrival times in a window of observation, with how long each arrival stayed.

    The arrays are float64 on the host, whatever JAX's precision. It is a pytree, so it can be an
    argument of a jitted function.

    Args:
        times: Numbers or datetimes (Python, NumPy, pandas), in any order.
        start: When observation began, written like the times. The first event by default.
        end: When observation ended. The last event by default.
        durations: One stay for each time: numbers in `unit`, or timedeltas. NaN is unknown and
            `inf` is still in service at `end`.
        unit: `"ms"`, `"s"`, `"min"`, `"h"`, `"d"` and so on. Datetimes are measured in it (seconds
            by default); numbers are taken to be in it already.
        notes: Remarks to keep with the log.

    Attributes:
        times: Sorted, and measured from `start`.
        gaps: The waits before each event and after the last. Kernels use these, which float32 holds
            well even where it would merge the times.
        durations: In the order of `times`, or `None`.
        horizon: The length of the window.
        origin: The moment of time 0, as a datetime or a number.
        unit: The unit of time, or `None` if it is not known.
        notes: What a user should know, such as rows that were left out of a file.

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

    def __init__(
        self,
        times: Any,
        *,
        start: Any = None,
        end: Any = None,
        durations: Any = None,
        unit: str | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        if is_traced((start, end, *(x for x in (times, durations) if hasattr(x, "dtype")))):
            raise ValueError(
                "Events cannot hold traced values. Build it outside jit and pass it in."
            )
        offsets = measure(times, start, end, None if unit is None else checked_unit("unit", unit))
        self.times, self.gaps = _frozen(offsets.times), _frozen(offsets.gaps)
        self.horizon, self.origin, self.unit = offsets.horizon, offsets.origin, offsets.unit
        notes = [notes] if isinstance(notes, str) else notes
        if not isinstance(notes, Sequence) or not all(isinstance(note, str) for note in notes):
            raise ValueError(f"notes is {show(notes)}. Pass a list of sentences.")
        self.notes = tuple(notes)
        self.durations = None
        if durations is not None:
            stays = lengths("durations", durations, self.unit)
            if stays.shape != self.times.shape:
                raise ValueError(
                    f"durations has {len(stays)} entries. Pass {len(self)}: one for each of times."
                )
            self.durations = _frozen(stays[offsets.order])

    # Equinox wraps bound methods on every access, which is most of the cost of reading a field.
    __getattribute__ = object.__getattribute__

    def __len__(self) -> int:
        return self.times.shape[-1]

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.times, np.ndarray) or self.times.ndim != 1:
            return eqx.tree_pformat(self)
        length = f"{self.horizon:.6g} {self.unit or 'time units'}"
        stays = "no durations" if self.durations is None else "with durations"
        notes = "".join(f"\n  {note}" for note in self.notes)
        return f"Events({len(self):,} in {length} from {self.origin}, {stays}){notes}"


def _frozen(values: Floats) -> Floats:
    values.flags.writeable = False
    return values


def checked_events(events: Any) -> Events:
    """`events`, if it is one log."""
    if not isinstance(events, Events):
        raise ValueError(
            f"events is a {type(events).__name__}. Pass Events(times, start=..., end=...)."
        )
    if events.times.ndim != 1:
        raise ValueError(f"events holds times of shape {events.times.shape}. Map it with jax.vmap.")
    return events


def adopted(times: Floats, horizon: float, durations: Floats | None) -> Events:
    """A log that takes over sorted times from 0 to `horizon`, with no check or copy of them."""
    stays = None if durations is None else _frozen(lengths("durations", durations, None))
    return eqx.tree_at(
        lambda log: (log.times, log.gaps, log.durations),
        Events([], start=0, end=horizon),
        (_frozen(times), _frozen(gaps_between(times, 0, horizon)), stays),
        is_leaf=lambda x: x is None,
    )


def with_durations(events: Events, durations: Floats | None) -> Events:
    """The same arrivals with other stays."""
    return eqx.tree_at(lambda log: log.durations, events, durations, is_leaf=lambda x: x is None)
