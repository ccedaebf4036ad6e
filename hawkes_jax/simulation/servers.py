"""The number of servers over time, as data, so that a new schedule compiles nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt

from hawkes_jax._utils.padding import pad, power_of_two
from hawkes_jax._utils.validation import float_type
from hawkes_jax.numerics.double_word import DoubleWord, compensated_sum, product_terms

_SHORTEST_SCHEDULE = 1024


class ServerSchedule(NamedTuple):
    """The first `length` entries of `counts` each last `step`. The last holds on, or all repeat."""

    counts: UInt[Array, " padded"]
    length: Int[Array, ""]
    step: Float[Array, ""]
    repeat: Bool[Array, ""]


class Servers(NamedTuple):
    """The most servers at any time, their schedule if they vary, and the room if it is limited."""

    most: UInt[Array, ""]
    schedule: ServerSchedule | None
    waiting_room: UInt[Array, ""] | None


class Shift(NamedTuple):
    """One step of a schedule: its number from time 0, its servers, and when it ends."""

    number: Int[Array, ""]
    servers: UInt[Array, ""]
    end: DoubleWord


def servers_of(
    servers: int | tuple[int, ...], step: Any, repeat: bool, waiting_room: int | None
) -> Servers:
    """Checked arguments, as compiled code takes them."""
    counts, schedule = np.array(servers, np.uint32, ndmin=1), None
    if counts.min() < counts.max():
        padded = pad(counts, power_of_two(len(counts), _SHORTEST_SCHEDULE))
        schedule = ServerSchedule(padded, np.int32(len(counts)), step, np.bool_(repeat))  # pyright: ignore
    room = None if waiting_room is None else np.uint32(waiting_room)
    return Servers(counts.max(), schedule, room)  # pyright: ignore[reportArgumentType]


def nth_shift(schedule: ServerSchedule, number: Array) -> Shift:
    """Step `number` of a schedule. Its end is NaN if an integer cannot count much further."""
    is_last = ~schedule.repeat & (number >= schedule.length - 1)
    entry = jnp.where(is_last, schedule.length - 1, number % schedule.length)
    steps = jnp.where(number < _most_steps(), (number + 1).astype(float_type()), jnp.nan)
    high, low = compensated_sum(*product_terms(steps, schedule.step))
    never = DoubleWord.of(jnp.inf)
    end = never.where(is_last, DoubleWord(high, low))
    return Shift(number, schedule.counts[entry], end)


def shift_towards(schedule: ServerSchedule, shift: Shift, time: DoubleWord) -> Shift:
    """A later step that starts by `time`, which is past this one. Rounding may leave it short."""
    passed = time.high / schedule.step * (1 - 4 * jnp.finfo(float_type()).eps)
    number = jnp.minimum(passed, _most_steps()).astype(shift.number.dtype)
    return nth_shift(schedule, jnp.maximum(number, shift.number + 1))


def _most_steps() -> int:
    return 2**50 if float_type() == np.float64 else 2**30


def server_time(servers: Servers, start: Array, length: Array) -> Float[Array, ""]:
    """The integral of the number of servers over a window."""
    if (schedule := servers.schedule) is None:
        return servers.most * length
    counts, entries = schedule.counts, jnp.arange(len(schedule.counts) + 1)
    edges, period = entries * schedule.step, schedule.length * schedule.step

    def between(edges: Array, length: Array) -> Array:
        return jnp.sum(counts * jnp.diff(jnp.clip(edges, 0, length)))

    once = between(jnp.where(entries < schedule.length, edges - start, jnp.inf), length)
    (cycles, rest), phase = jnp.divmod(length, period), start % period
    partial = between(edges - phase, rest) + between(edges + (period - phase), rest)
    return jnp.where(schedule.repeat, cycles * between(edges, period) + partial, once)
