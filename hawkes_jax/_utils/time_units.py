"""Units of time and origins, which models and events share."""

import datetime
import math
import numbers
from fractions import Fraction
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hawkes_jax._utils.validation import (
    Frozen,
    Numbers,
    bad_argument,
    float_type,
    show,
    with_fields,
)

Timedelta: TypeAlias = datetime.timedelta | np.timedelta64
NANOSECONDS = {
    "ns": 1,
    "us": 10**3,
    "ms": 10**6,
    "s": 10**9,
    "min": 60 * 10**9,
    "h": 3600 * 10**9,
    "d": 86400 * 10**9,
    "w": 7 * 86400 * 10**9,
}
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_WORDS = {
    "ns": ["nanosecond"],
    "us": ["microsecond", "µs"],
    "ms": ["millisecond", "msec", "milli"],
    "s": ["second", "sec"],
    "min": ["minute", "min"],
    "h": ["hour", "hr"],
    "d": ["day"],
    "w": ["week"],
}
UNIT_SPELLINGS = {unit: unit for unit in NANOSECONDS} | {
    word + plural: unit for unit, words in _WORDS.items() for word in words for plural in ("", "s")
}


def checked_unit(name: str, unit: Any) -> str:
    """The short name of a unit of time: `"hours"` gives `"h"`."""
    if isinstance(unit, str) and unit.lower() in UNIT_SPELLINGS:
        return UNIT_SPELLINGS[unit.lower()]
    raise bad_argument(name, unit, f". Pass one of {', '.join(map(repr, NANOSECONDS))}.")


def convert(values: Any, unit: str, wanted: str) -> Any:
    """`values` in `unit`, expressed in `wanted` with a single rounding."""
    given, target = NANOSECONDS[unit], NANOSECONDS[wanted]
    return values * float(given // target) if given >= target else values / (target // given)


def in_unit(name: str, value: Any, unit: str | None) -> Any:
    """Timedeltas (Python, NumPy or pandas; one or many) as float64 in `unit`.

    Anything else is returned as it is, for the caller's own check. `NaT` gives NaN.
    """
    if isinstance(value, list | tuple):
        if not any(isinstance(x, Timedelta | list | tuple) for x in value):
            return value
        return [in_unit(name, x, unit) for x in value]
    if isinstance(value, datetime.timedelta):
        value = getattr(value, "asm8", None) or np.timedelta64(value)  # pandas keeps nanoseconds.
    if getattr(getattr(value, "dtype", None), "kind", "") != "m":
        return value
    if unit is None:
        raise ValueError(
            f"{name} is a timedelta, but the unit of time is not known. Pass a number, or give "
            "the model or the log a unit."
        )
    lengths = np.asarray(value)
    tick = np.datetime_data(lengths.dtype)[0]
    if tick in ("Y", "M", "generic"):
        raise ValueError(f"{name} is {show(value)}, which has no fixed length. Pass it in days.")
    tick = tick if tick in NANOSECONDS else "ns" if tick in ("ps", "fs", "as") else "s"
    return convert(lengths / np.timedelta64(1, tick), tick, unit)  # pyright: ignore


def moment_after(origin: Any, time: float, unit: str | None) -> Any:
    """The moment `time` after `origin`, of the same kind: a datetime or a number."""
    if not isinstance(origin, datetime.datetime):
        return origin + (round(time) if isinstance(origin, int) else time)
    # The sum is rounded once, so that a whole hour stays one: to the microsecond, or to the
    # nanosecond if the unit is finer than a second.
    nanoseconds = Fraction(time) * NANOSECONDS[unit or "s"] + getattr(origin, "nanosecond", 0)
    grain = 1 if NANOSECONDS[unit or "s"] < NANOSECONDS["s"] else 1000
    microseconds, spare = divmod(round(nanoseconds / grain) * grain, 1000)
    origin = datetime.datetime.combine(origin.date(), origin.timetz())
    length = datetime.timedelta(microseconds=microseconds)
    if origin.tzinfo is None:
        moment = origin + length
    else:
        moment = (origin.astimezone(datetime.UTC) + length).astimezone(origin.tzinfo)
    if not spare:
        return moment
    import pandas as pd

    return pd.Timestamp(moment) + pd.Timedelta(spare, "ns")


def origin_kind(origin: datetime.datetime | float) -> str:
    """What an origin is. Only origins of one kind can be compared."""
    if not isinstance(origin, datetime.datetime):
        return "a number"
    return "a date without a time zone" if origin.tzinfo is None else "a date with a time zone"


def since_epoch(origin: datetime.datetime | float, unit: str | None) -> Fraction:
    """An origin as an exact number: itself, or for a date the time in `unit` since 1970."""
    if not isinstance(origin, datetime.datetime):
        return Fraction(origin)
    wall = datetime.datetime.combine(origin.date(), origin.time())
    elapsed = wall - datetime.datetime(1970, 1, 1) - (origin.utcoffset() or datetime.timedelta())
    nanoseconds = elapsed // datetime.timedelta(microseconds=1) * 1000
    return Fraction(nanoseconds + getattr(origin, "nanosecond", 0), NANOSECONDS[unit or "s"])


def zone_name(origin: Any) -> str | None:
    """The IANA name of an origin's time zone, be it from zoneinfo, pytz or dateutil."""
    zone = getattr(origin, "tzinfo", None)
    if file := getattr(zone, "_filename", None):
        name = file.rpartition("zoneinfo/")[2]
        return None if name.startswith("/") else name
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def zone_key(origin: Any) -> tuple | None:
    """What tells apart two origins that compare equal, as one instant in two zones does.

    JAX reuses compiled code, and the static fields of its result, for equal static fields. So a
    class with a static origin holds this beside it.
    """
    if getattr(origin, "tzinfo", None) is None:
        return None
    return zone_name(origin), origin.utcoffset()


def describe_length(length: float, unit: str | None) -> str:
    """A length of time for a note, in the largest unit up to days that it fills: `"1 min"`."""
    if unit is None or not 0 < abs(length) < math.inf:
        return f"{length:.3g} {unit or 'time units'}"
    filled = [u for u in NANOSECONDS if u != "w" and abs(convert(length, unit, u)) >= 0.9995]
    best = filled[-1] if filled else "ns"
    value = convert(length, unit, best)
    return f"{value:,.0f} {best}" if abs(value) >= 100 else f"{value:.3g} {best}"


def describe_moment(origin: Any, time: float, unit: str | None) -> str:
    """A time of a log for a note: a date and a clock time, or a number like the log's own."""
    moment = moment_after(origin, float(time), unit)
    if not isinstance(moment, datetime.datetime):
        return str(moment) if isinstance(moment, int) else f"{moment:.12g}"
    text = moment.replace(tzinfo=None).isoformat(" ", "seconds")
    return text.removesuffix(":00")


def checked_origin(origin: Any) -> datetime.datetime | float | None:
    """`origin`, if it can stand for the moment of time 0."""
    if origin is None or isinstance(origin, datetime.datetime):
        return origin
    if isinstance(origin, numbers.Integral) and 2**53 < abs(int(origin)) < 2**64:
        return int(origin)  # A float would round a count of nanoseconds.
    if isinstance(origin, numbers.Real) and math.isfinite(origin):
        return float(origin)
    raise ValueError(f"origin is {show(origin)}. Pass a datetime, a finite number or None.")


def with_clock(
    module: Frozen, origin: datetime.datetime | float | None, unit: str | None
) -> Frozen:
    """A copy with another `origin` and `unit`. They are static, so `tree_at` cannot set them."""
    return with_fields(module, origin=origin, _zone=zone_key(origin), unit=unit)


def two_floats(value: float) -> tuple[float, float]:
    """`value` as the sum of one that JAX's precision holds exactly, and the rest."""
    high = float(float_type().type(value))
    return high, value - high


def remainder(value: float, period: Array) -> Array:
    """`value` modulo a period, accurate in float32 even if it is a Unix time."""
    high, low = two_floats(value)
    return (jnp.remainder(high, period) + low) % period


Lengths: TypeAlias = Numbers | datetime.timedelta


def without_unit(name: str, value: Any) -> Any:
    """An argument of a service law, which has no unit and so takes no timedelta."""
    try:
        return in_unit(name, value, None)
    except ValueError:
        raise ValueError(
            f"{name} is {show(value)}, but a service law has no unit of time for a timedelta. "
            "Pass a number in the unit of the arrivals."
        ) from None
