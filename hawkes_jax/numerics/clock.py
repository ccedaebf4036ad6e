"""Units of time and origins, which models and events share."""

import copy
import datetime
import math
import numbers
from typing import Any, TypeVar

import jax.numpy as jnp
from jaxtyping import Array

from hawkes_jax.numerics.arguments import float_type, show

Clocked = TypeVar("Clocked")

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
    raise ValueError(f"{name} is {show(unit)}. Pass one of {', '.join(map(repr, NANOSECONDS))}.")


def convert(values: Any, unit: str, wanted: str) -> Any:
    """`values` in `unit`, expressed in `wanted` with a single rounding."""
    given, target = NANOSECONDS[unit], NANOSECONDS[wanted]
    return values * float(given // target) if given >= target else values / (target // given)


def checked_origin(origin: Any) -> datetime.datetime | float | None:
    """`origin`, if it can stand for the moment of time 0."""
    if origin is None or isinstance(origin, datetime.datetime):
        return origin
    if isinstance(origin, numbers.Real) and math.isfinite(origin):
        return float(origin)
    raise ValueError(f"origin is {show(origin)}. Pass a datetime, a finite number or None.")


def with_clock(
    thing: Clocked, origin: datetime.datetime | float | None, unit: str | None
) -> Clocked:
    """A copy with another `origin` and `unit`. They are static, so `tree_at` cannot set them."""
    changed = copy.copy(thing)
    object.__setattr__(changed, "origin", origin)
    object.__setattr__(changed, "unit", unit)
    return changed


def two_floats(value: float) -> tuple[float, float]:
    """`value` as the sum of one that JAX's precision holds exactly, and the rest."""
    high = float(float_type().type(value))
    return high, value - high


def remainder(value: float, period: Array) -> Array:
    """`value` modulo a period, accurate in float32 even if it is a Unix time."""
    high, low = two_floats(value)
    return (jnp.remainder(high, period) + low) % period
