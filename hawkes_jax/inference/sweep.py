"""The likelihood of a constant baseline and its derivatives, in one pass that stays in cache.

The log is cut into lanes that advance together. With a for the age of an earlier event, a lane
carries the sums of aᵏ exp(−decay × a) for k up to the order of derivative. A short look back from
the end of each lane first finds what it hands to the next.
"""

import operator
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.runtime import tuning
from hawkes_jax.numerics.fast_math import log, one_minus_exp
from hawkes_jax.numerics.linear_recurrence import aged, linear_recurrence
from hawkes_jax.numerics.loops import scan, while_loop

# Jumps that have faded by this many factors of e, all together, are below rounding.
_FORGOTTEN = 45.0


class _Lanes(NamedTuple):
    """The waits, read in place. Each lane's events end its waits from `first` up to `last`."""

    waits: Float[Array, " padded"]
    starts: Int[Array, " lanes"]
    first: Float[Array, " lanes"]
    last: Float[Array, " lanes"]
    blocks: int
    rows: int

    def read(self, rows: Int[Array, "..."]) -> tuple[Float[Array, "... lanes"], Bool[Array, "..."]]:
        """The waits in some rows, and whether each ends in an event."""
        places, rows = self.starts + rows, rows.astype(self.waits.dtype)
        waits = self.waits.at[places].get(mode="clip", wrap_negative_indices=False)
        return jnp.where(places < 0, 0, waits), (self.first <= rows) & (rows < self.last)


class _Memory(NamedTuple):
    """The sums over earlier events, and the events of this instant, which do not excite yet."""

    sums: tuple[Array, ...]
    waiting: Array


def _lanes(waits: Array, count: Array) -> _Lanes:
    lanes = min(tuning().series_lanes, 1 << len(waits).bit_length() // 2)
    steps = -(-len(waits) // lanes)
    # Lanes that are a power of two apart would evict each other from the cache.
    blocks = -(-steps // tuning().series_rows) | 1
    rows = -(-steps // blocks)
    left = blocks * rows * jnp.arange(lanes, 0, -1, dtype=jnp.int32)
    first, last = (
        jnp.clip(end, 0, blocks * rows).astype(waits.dtype) for end in (left - 1 - count, left - 1)
    )
    return _Lanes(jnp.asarray(waits), len(waits) - left, first, last, blocks, rows)


def _inherited(point: Array, lanes: _Lanes, order: int) -> tuple[_Memory, Array]:
    """The memory at the start of each lane, and how many jumps have faded by the log's end."""
    baseline, jump, decay = point
    cutoff = _FORGOTTEN + jnp.log(len(lanes.waits) * (1 + jump / baseline))
    within = jnp.arange(lanes.rows, dtype=jnp.int32)[:, None]

    def look_back(state: tuple) -> tuple:
        number, span, totals = state
        waits, is_event = lanes.read((number - 1) * lanes.rows + within)
        span, ages = scan(lambda age, wait: (age + wait, age), span, waits, reverse=True)
        fades = decay * ages
        left = jnp.where(is_event & (ages > 0), jnp.exp(-fades), 0)
        spent = jnp.where(is_event, one_minus_exp(fades, left), 0)
        terms = *(left * ages**k for k in range(order + 1)), 1.0 * (is_event & (ages == 0)), spent
        return (
            number - 1,
            span,
            tuple(a + jnp.sum(b, 0) for a, b in zip(totals, terms, strict=True)),
        )

    def remembers(state: tuple) -> Array:
        number, span, _ = state
        return jnp.any((lanes.first < number * lanes.rows) & ~(decay * span > cutoff) & (decay > 0))

    zeros = jnp.zeros_like(lanes.first)
    start = jnp.int32(lanes.blocks), zeros, (zeros,) * (order + 3)
    number, span, (*own, tied, spent) = while_loop(remembers, look_back, start)

    kept, waiting = jnp.exp(-decay * span), linear_recurrence(1.0 * (span == 0), tied)
    sums = [linear_recurrence(kept, own[0] + kept * waiting * (span > 0))]
    earlier = sums[0] + waiting
    for k in range(1, order + 1):
        lower = aged((earlier, *sums[1:], zeros), span, kept)[k]
        sums.append(linear_recurrence(kept, own[k] + lower))
    unseen = jnp.maximum(jnp.minimum(number * lanes.rows, lanes.last) - lanes.first, 0)
    spent += unseen - earlier * jnp.expm1(-decay * span)
    return _Memory(tuple(sums), waiting), jnp.sum(spent)


def _advance(memory: _Memory, wait: Array, is_event: Array, decay: Array) -> _Memory:
    """The memory at the end of a wait."""
    kept, joining = jnp.exp(-decay * wait), jnp.where(wait > 0, memory.waiting, 0)
    sums = aged((memory.sums[0] + joining, *memory.sums[1:]), wait, kept)
    return _Memory(sums, memory.waiting - joining + is_event)


def _terms(point: Array, sums: tuple[Array, ...], is_event: Array) -> list[Array]:
    """What each event adds to the log-likelihood and its derivatives, but for constant factors."""
    intensity = point[0] + point[1] * sums[0]
    terms = [log(jnp.where(is_event, intensity, 1))]
    inverse = jnp.where(is_event, 1 / intensity, 0)
    scores = [inverse, *(total * inverse for total in sums)]
    if len(sums) > 1:
        terms += scores
    if len(sums) > 2:
        terms += [scores[i] * scores[j] for i in range(3) for j in range(i, 3)]
    return terms


@portable
def sweep(
    point: Float[Array, "3"], waits: Float[Array, " padded"], count: Array, *, order: int
) -> tuple[Array, ...]:
    """The log-likelihood and, up to `order`, its gradient and Hessian.

    Args:
        point: The baseline, the jump and the decay.
        waits: The gaps of a log, after any number of zeros.
        count: Its number of events.
        order: 0, 1 or 2.
    """
    (baseline, jump, decay), lanes = point, _lanes(waits, count)
    memory, spent = _inherited(point, lanes, order)

    def add_row(state: tuple, row: tuple[Array, Array]) -> tuple:
        memory = _advance(state[0], *row, decay)
        terms = _terms(point, memory.sums, row[1])
        return (memory, tuple(map(operator.add, state[1], terms))), None

    def add_block(state: tuple, rows: Array) -> tuple:
        return scan(add_row, state, lanes.read(rows))

    zeros = (jnp.zeros_like(lanes.first),) * (1, 4, 11)[order]
    rows = jnp.arange(lanes.blocks * lanes.rows, dtype=jnp.int32)
    memory, totals = scan(add_block, (memory, zeros), rows.reshape(-1, lanes.rows, 1))[0]
    horizon, (logs, *rest) = jnp.sum(waits), jnp.sum(jnp.stack(totals), axis=1)
    area = spent / decay
    value = logs - baseline * horizon - jump * area
    if order == 0:
        return (value,)
    area_slope = (memory.sums[1][-1] - area) / decay
    mixed = -rest[2] - area_slope
    gradient = jnp.stack([rest[0] - horizon, rest[1] - area, jump * mixed])
    if order == 1:
        return value, gradient
    own = jump * (rest[3] + (memory.sums[2][-1] + 2 * area_slope) / decay)
    factors = jnp.stack([1, 1, -jump])
    squares = jnp.stack(rest[4:])[jnp.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])]
    bends = jnp.array([[0, 0, 0], [0, 0, mixed], [0, mixed, own]])
    return value, gradient, bends - squares * jnp.outer(factors, factors)
