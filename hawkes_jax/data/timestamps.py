"""From the numbers, datetimes and timedeltas that users hold to float64 offsets in one unit.

Plain numbers never load pandas, which is slow to import.
"""

import datetime
import functools
from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import numpy.typing as npt

from hawkes_jax._utils.lazy import is_pandas
from hawkes_jax._utils.padding import aligned_empty
from hawkes_jax._utils.reporting import marked
from hawkes_jax._utils.time_units import Timedelta, checked_origin, convert, in_unit
from hawkes_jax._utils.validation import bad_argument, host_floats, show

if TYPE_CHECKING:
    import pandas as pd

_DATES = ("datetime64", "datetime", "date")
_LENGTHS = ("timedelta64", "timedelta")
_PLAIN = {int: "integer", np.int64: "integer", float: "floating", np.float64: "floating"}


class Offsets(NamedTuple):
    """Sorted times measured from the start of their window."""

    times: npt.NDArray[np.float64]
    gaps: npt.NDArray[np.float64]
    horizon: np.float64
    origin: datetime.datetime | float
    unit: str | None


def _kind(values: Any) -> str:
    """The name that pandas gives to the type of the entries, or "other"."""
    if isinstance(values, list | tuple):
        kinds = {_PLAIN.get(each) for each in set(map(type, values))}
        if None not in kinds:
            return "floating" if "floating" in kinds else "integer" if kinds else "empty"
    elif isinstance(values, np.ndarray):
        if values.ndim == 1 and values.dtype.kind in "fiu":
            return "floating" if values.dtype.kind == "f" else "integer"
    elif not is_pandas(values, "Series", "Index"):
        return "other"
    if getattr(getattr(values, "dtype", None), "kind", "") in ("M", "m"):
        return "datetime64" if values.dtype.kind == "M" else "timedelta64"  # pyright: ignore
    import pandas as pd

    return pd.api.types.infer_dtype(values, skipna=True) if np.ndim(values[:1]) == 1 else "other"


def _numbers(name: str, values: Any, unit: str | None) -> npt.NDArray[np.float64]:
    """A vector of numbers or timedeltas as float64 in `unit`."""
    if np.isscalar(values) or getattr(values, "ndim", 1) != 1:
        raise ValueError(f"{name} is {show(values)}. Pass a one-dimensional sequence.")
    if (kind := _kind(values)) in _LENGTHS:
        if unit is None:
            raise ValueError(f"{name} holds timedeltas but unit is None. Pass their unit.")
        import pandas as pd

        return in_unit(name, pd.TimedeltaIndex(values), unit)
    if is_pandas(values, "Series") and values.dtype.kind in "biufc":
        values = values.to_numpy(dtype=np.float64, na_value=np.nan)
    # A list may mix timedeltas with NaN and inf.
    numbers = host_floats(name, in_unit(name, values, unit) if kind == "mixed" else values)
    if numbers.ndim != 1:
        raise ValueError(f"{name} has shape {numbers.shape}. Pass a one-dimensional sequence.")
    return numbers


def lengths(name: str, values: Any, unit: str | None) -> npt.NDArray[np.float64]:
    """Lengths of time in `unit`. NaN and `inf` pass, and a negative length is an error."""
    numbers = _numbers(name, values, unit)
    if np.any(numbers < 0):
        at = int(np.argmax(numbers < 0))
        raise ValueError(
            f"{name} must not be negative, got {numbers[at]:g} at position {at}. Use NaN for one "
            "that is unknown."
        )
    return numbers


def moment(name: str, value: Any, zone: datetime.tzinfo | None) -> "pd.Timestamp":
    """A datetime or ISO text as a timestamp. One without a zone is read in the times' `zone`."""
    import pandas as pd

    try:
        if isinstance(value, str):
            value = pd.to_datetime(value, format="ISO8601")
        stamp = pd.Timestamp(value) if isinstance(value, datetime.date | np.datetime64) else None
        if isinstance(stamp, pd.Timestamp) and stamp.tz is None:
            return stamp.tz_localize(zone)
    except ValueError:
        stamp = None
    if not isinstance(stamp, pd.Timestamp):
        raise ValueError(
            marked(f"`{name}` is ") + f"{show(value)}, and the times are dates. Pass a datetime, "
            "or ISO text such as '2024-03-14 09:00', with an offset if the clocks change then."
        )
    if zone is None:
        raise ValueError(
            marked(f"`{name}` is {stamp}, but the times have no time zone. Leave its zone out.")
        )
    return stamp.tz_convert(zone)


def _number(name: str, value: Any, unit: str | None) -> float:
    number = host_floats(name, in_unit(name, value, unit))
    if number.ndim or not np.isfinite(number):
        raise bad_argument(name, value, ". Pass one finite number, written like the times.")
    return float(number)


def _datetimes(times: Any) -> "pd.DatetimeIndex":
    """Datetimes as an index. If they are in several zones, it is in UTC."""
    import pandas as pd

    try:
        return pd.DatetimeIndex(times)
    except (ValueError, TypeError):
        if all(getattr(time, "tzinfo", None) for time in times):
            return pd.DatetimeIndex(pd.to_datetime(list(times), utc=True))
        raise ValueError(
            "times mixes datetimes with and without a time zone. Give each one a zone."
        ) from None


def _as_index(stamp: "pd.Timestamp") -> "pd.DatetimeIndex":
    """An index in the stamp's own unit. pandas 2 would take nanoseconds, which span 585 years."""
    import pandas as pd

    kind: Any = pd.DatetimeTZDtype(stamp.unit, stamp.tz) if stamp.tz else f"M8[{stamp.unit}]"
    return pd.DatetimeIndex([stamp], dtype=kind)


def _window(
    points: Any, start: Any, end: Any, read: Callable[[str, Any], Any] = lambda _, bound: bound
) -> tuple[Any, Any]:
    """The checked ends of the window of sorted points, by default the first and the last.

    `read` takes the name and the value of an end that is given, and writes it like the points.
    """
    if len(points) == 0 and (start is None or end is None):
        remedy = marked("Pass `start` and `end`.")
        raise ValueError("times holds no event, so it gives no window. " + remedy)
    start = points[0] if start is None else read("start", start)
    end = points[-1] if end is None else read("end", end)
    if len(points) and points[0] < start:
        problem = f"`start` is {start}, after the event at {points[0]}. Move start, or drop"
        raise ValueError(marked(f"{problem} such events."))
    if len(points) and points[-1] > end:
        problem = f"`end` is {end}, before the event at {points[-1]}. Move end, or drop"
        raise ValueError(marked(f"{problem} such events."))
    if end < start:
        raise ValueError(marked(f"`end` is {end}, before start at {start}. Swap them."))
    return start, end


def gaps_between(points: np.ndarray, start: float, end: float) -> np.ndarray:
    """The waits before each of some sorted points, and after the last."""
    gaps = aligned_empty(len(points) + 1)
    np.subtract(points[1:], points[:-1], out=gaps[1:-1])
    gaps[0], gaps[-1] = (points[0] - start, end - points[-1]) if len(points) else [end - start] * 2
    return gaps


def _large_integers(times: Any, start: Any, end: Any) -> tuple[np.ndarray, Any, Any] | None:
    """The times, start and end as integers, if all are whole and float64 would round some."""
    typed = getattr(getattr(times, "dtype", None), "kind", "") in ("i", "u")
    if not (typed or _kind(times) in ("integer", "empty")) or np.ndim(times) != 1:
        return None
    points = np.asarray(times)
    if len(points) and points.dtype.kind not in "iu":
        import pandas as pd

        if np.any(pd.isna(times)):
            return None
    bounds = [bound for bound in (start, end) if bound is not None]
    if not all(isinstance(bound, Real) and bound % 1 == 0 for bound in bounds):
        return None
    extremes = [*bounds, *((points.min(), points.max()) if len(points) else ())]
    if not 2**53 < max((abs(int(x)) for x in extremes), default=0) < 2**63:
        return None
    start, end = (None if bound is None else int(bound) for bound in (start, end))
    return points.astype(np.int64), start, end


def _integer_offsets(points: np.ndarray, start: int, end: int) -> tuple[np.ndarray, np.ndarray]:
    """From `start` to each point and to `end`, and the gaps, rounded only after subtracting."""
    # Unsigned, since the difference of two signed integers may not fit one.
    edges = np.r_[start, points, end].astype(np.uint64)
    return (edges[1:] - edges[0]).astype(np.float64), np.diff(edges).astype(np.float64)


def _from_numbers(points: Any, start: Any, end: Any, unit: str | None) -> Offsets:
    """The offsets take the place of `points`, since fresh memory costs more than subtracting."""
    start, end = _window(points, start, end, functools.partial(_number, unit=unit))
    gaps = gaps_between(points, start, end)
    points -= start
    return Offsets(points, gaps, np.float64(end - start), float(start), unit)


def _from_integers(points: Any, start: Any, end: Any, unit: str | None) -> Offsets:
    start, end = map(int, _window(points, start, end))
    ends, gaps = _integer_offsets(points, start, end)
    return Offsets(ends[:-1], gaps, ends[-1], checked_origin(start) or 0.0, unit)


def _from_timedeltas(points: Any, start: Any, end: Any, unit: Any) -> Offsets:
    """Like numbers, unless float64 would round their nanoseconds and int64 holds them."""
    import pandas as pd

    rounded = _from_numbers(np.array(in_unit("times", points, unit)), start, end, unit)
    origin: Any = rounded.origin
    largest = convert(max(abs(origin), abs(origin + rounded.horizon)), unit, "ns")
    if len(points) == 0 or not 2**53 < largest < 9.2e18:
        return rounded
    bounds = [pd.Timedelta(x) if isinstance(x, Timedelta) else None for x in (start, end)]
    first, last = (x.as_unit("ns").value for x in _window(points, bounds[0], bounds[1]))
    ticks = points.as_unit("ns").to_numpy().view(np.int64)
    ends, gaps = (convert(x, "ns", unit) for x in _integer_offsets(ticks, first, last))
    # A bound that is a number lies this far outside the events.
    before, after = np.where([bound is None for bound in bounds], rounded.gaps[[0, -1]], 0)
    gaps[[0, -1]] += before, after
    return Offsets(ends[:-1] + before, gaps, ends[-1] + before + after, origin, unit)


def _from_datetimes(points: Any, start: Any, end: Any, unit: Any) -> Offsets:
    import pandas as pd

    if len(points) == 0 and points.tz is None and start is not None:
        points = points.tz_localize(getattr(pd.Timestamp(start), "tz", None))
    start, end = _window(points, start, end, functools.partial(moment, zone=points.tz))
    edges = _as_index(start).append([points, _as_index(end)])
    offsets = in_unit("times", edges - start, unit)
    gaps = aligned_empty(len(points) + 1)
    gaps[:] = in_unit("times", edges[1:] - edges[:-1], unit)
    return Offsets(offsets[1:-1], gaps, offsets[-1], start, unit)


def measure(times: Any, start: Any, end: Any, unit: str | None) -> tuple[Offsets, Any]:
    """The sorted `times` in the window from `start` to `end`, and the index that sorts them.

    Datetimes, long timedeltas and large integers are subtracted as integers, so ties stay exact
    and short gaps keep their digits.
    """
    points: Any
    kind = _kind(times)
    if kind in ("string", "bytes"):
        raise ValueError(f"times holds text: {show(times)}. Parse it with pandas.to_datetime.")
    starts_on_date = isinstance(start, str | datetime.date | np.datetime64)
    if kind in _DATES or (kind == "empty" and starts_on_date):
        points, offsets, unit = _datetimes(times), _from_datetimes, unit or "s"
    elif kind in _LENGTHS and getattr(times, "ndim", 1) == 1:
        import pandas as pd

        points, offsets, unit = pd.TimedeltaIndex(times), _from_timedeltas, unit or "s"
    elif integers := _large_integers(times, start, end):
        (points, start, end), offsets = integers, _from_integers
    else:
        points, offsets = _numbers("times", times, unit), _from_numbers
    missing = points.isna() if is_pandas(points, "Index") else ~np.isfinite(points)
    if missing.any():
        at = int(np.argmax(missing))
        raise ValueError(f"times holds {points[at]} at position {at}. Drop events with no time.")
    in_order = np.all(points[1:] >= points[:-1])
    order = slice(None) if in_order else np.asarray(points.argsort(kind="stable"))
    return offsets(points[order], start, end, unit), order
