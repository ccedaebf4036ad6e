"""The excitation along a log, by Ozaki's recursion. `blocks/` runs it for several streams.

For each decay β and each stream, the recursion carries the sums over earlier events

    Sₘ(t) = Σ w aᵐ exp(−βa),    a the event's age at t and w its weight,

so that a whole log takes linear time (Ozaki, "Maximum likelihood estimation of Hawkes'
self-exciting point processes", 1979). S₀ gives the excitation, and ∂Sₘ/∂β = −Sₘ₊₁ gives its
derivatives of any order with no pass back through the recursion.

A log is a row of slots, each a gap and the weight that arrives at its end. It is cut into lanes
that advance together, as in a blocked parallel scan: a first pass finds what each lane leaves at
its end, a linear recurrence over the lanes gives what each inherits, and a second pass visits the
slots.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jaxtyping import Array, Float, Int

from hawkes_jax.numerics.fast_math import one_minus_exp
from hawkes_jax.numerics.linear_recurrence import linear_recurrence
from hawkes_jax.numerics.loops import as_one_call, fori_loop, scan, while_loop

Carry = TypeVar("Carry")
Sums = tuple[Float[Array, "decays streams lanes"], ...]


class Lanes(NamedTuple):
    """Slots in lanes, each of which continues the one before. They are read a block at a time.

    Attributes:
        read: From a block's number to its gaps `[rows, lanes]` and its weights
            `[rows, streams, lanes]`.
        blocks: The number of blocks.
        first_block: For each lane, the first block that is not all padding.
        kept: exp(−β × gap) as `[blocks, rows, decays, 1, lanes]`, if it is stored. Both passes then
            read it, which spares short lanes an exponential for each slot.
    """

    read: Callable[[Int[Array, ""]], tuple[Array, Array]]
    blocks: int
    first_block: Int[Array, " lanes"] | int = 0
    kept: Array | None = None


class History(NamedTuple):
    """The sums S₀, S₁, … over earlier events, and the weight of those at this very instant."""

    sums: Sums
    tied: Float[Array, "streams lanes"]


class Gap(NamedTuple):
    """The sums as a gap begins and as it ends, and how much of S₀ fades in it, which is β ∫ S₀."""

    first: Sums
    last: Sums
    faded: Float[Array, "decays streams lanes"]


class Totals(NamedTuple):
    """The history at the end of the last lane, and how much of the weight that the first pass saw
    has faded by then. All other weight has faded wholly."""

    history: History
    seen: Float[Array, " streams"]
    faded: Float[Array, "decays streams"]


def cross(
    history: History, decays: Array, gap: Array, weight: Any = 0, kept: Any = None
) -> tuple[History, Gap]:
    """One step of the recursion: cross a gap, at whose end `weight` arrives.

    This is the rule for ties: events join the sums only when time moves on, so those of one instant
    do not excite each other. Otherwise rounded stamps would drive a fitted decay to infinity.
    """
    joining = jnp.where(gap > 0, history.tied, 0)
    kept = jnp.exp(-decays * gap) if kept is None else kept
    first = history.sums[0] + joining, *history.sums[1:]
    last = [kept * each for each in first]
    # Every age grows by the gap, so the binomial theorem mixes the lower sums into the higher.
    for lowest in range(1, len(last)):
        for m in reversed(range(lowest, len(last))):
            last[m] += gap * last[m - 1]
    faded = first[0] * one_minus_exp(decays * gap, kept)
    return History(tuple(last), history.tied - joining + weight), Gap(first, tuple(last), faded)


class _LookBack(NamedTuple):
    """What the blocks from `block` on leave at the end of their lane, `span` after they begin.

    `youngest` is the least positive age of their events then, and `kept` the product of theirs.
    """

    block: Int[Array, ""]
    span: Float[Array, " lanes"]
    kept: Array | None
    youngest: Float[Array, " lanes"]
    history: History
    seen: Float[Array, "streams lanes"]
    faded: Float[Array, "decays streams lanes"]


def by_halves(rows: Array, combine: Callable = jnp.add) -> Array:
    """A reduction over the first axis. XLA vectorises this, and not its own."""
    rest = []
    while len(rows) > 1:
        half = len(rows) // 2
        rest += [rows[-1]] if len(rows) % 2 else []
        rows = combine(rows[:half], rows[half : 2 * half])
    return functools.reduce(combine, rest, rows[0])


def _look_back(decays: Array, lanes: Lanes, order: int, memory: Any) -> _LookBack:
    """The first pass, from the last block back until all before it is negligible by `memory`."""
    gaps, weights = jax.eval_shape(lanes.read, jnp.int32(0))
    zeros = jnp.zeros((len(decays), *weights.shape[1:]), gaps.dtype)
    empty = History((zeros,) * (order + 1), zeros[0])

    def add_gap(later: tuple, gap: tuple) -> tuple[tuple, tuple]:
        return (later[0] + gap[0], jax.tree.map(jnp.multiply, later[1], gap[1])), later

    def add_block(state: _LookBack) -> _LookBack:
        gaps, weights = lanes.read(state.block - 1)
        factors = None if lanes.kept is None else lanes.kept[state.block - 1]
        (span, kept), (ages, kept_by_age) = scan(
            add_gap, (state.span, state.kept), (gaps, factors), reverse=True
        )
        # Each slot's weight crosses its age at the lane's end in one step.
        alone = History(empty.sums, weights[:, None].astype(gaps.dtype))
        left, crossed = cross(alone, decays, ages[:, None, None], kept=kept_by_age)
        rows = History(left.sums, left.tied[:, 0]), alone.tied[:, 0], crossed.faded
        so_far = state.history, state.seen, state.faded
        totals = jax.tree.map(lambda total, x: total + by_halves(x), so_far, rows)
        is_aged = (ages > 0) & jnp.any(weights, axis=1)
        youngest = by_halves(jnp.where(is_aged, ages, jnp.inf), jnp.minimum)
        return _LookBack(
            state.block - 1, span, kept, jnp.minimum(state.youngest, youngest), *totals
        )

    def remembers(state: _LookBack) -> Array:
        forgotten = (decays * (state.span - state.youngest) > memory) | ~(decays > 0)
        return by_halves(((lanes.first_block < state.block) & ~forgotten).ravel(), jnp.logical_or)

    span, kept = zeros[0, 0], None if lanes.kept is None else jnp.ones_like(lanes.kept[0, 0])
    start = _LookBack(jnp.int32(lanes.blocks), span, kept, span + jnp.inf, empty, zeros[0], zeros)
    if memory is None:
        return fori_loop(0, lanes.blocks, lambda _, state: add_block(state), start)
    return while_loop(remembers, add_block, start)


def _inherited(decays: Array, own: History, span: Array) -> History:
    """The history at the start of each lane, from what each lane alone leaves at its end."""

    def over_lanes(kept: Array, added: Array) -> Array:
        rows = (jnp.moveaxis(jnp.broadcast_to(x, added.shape), -1, 0) for x in (kept, added))
        return jnp.moveaxis(linear_recurrence(*rows), 0, -1)

    history = History((), over_lanes(span == 0, own.tied))
    for sums in own.sums:
        lower = cross(History((*history.sums, jnp.zeros_like(sums)), history.tied), decays, span)
        inherited = over_lanes(jnp.exp(-decays * span), sums + lower[0].sums[-1])
        history = History((*history.sums, inherited), history.tied)
    return history


def _closure_as_one_call(function: Callable[[], Any]) -> Any:
    """`as_one_call` for a function that closes over its arrays."""
    closed, like = jax.make_jaxpr(function, return_shape=True)()
    results = as_one_call(functools.partial(eval_jaxpr, closed.jaxpr), closed.consts)
    return jax.tree.structure(like).unflatten(results)


def scan_excitation(
    visit: Callable[[Carry, Gap, Array, Any], tuple[Carry, Any]],
    carry: Carry,
    decays: Float[Array, " decays"] | Float[Array, "decays lanes"],
    lanes: Lanes,
    *,
    order: int,
    extras: Any = None,
    per_block: Callable[[Array], tuple[Any, Callable]] | None = None,
    memory: Array | float | None = None,
    is_sum: bool = False,
    one_call: bool = False,
) -> tuple[Carry, Any, Totals]:
    """Run the recursion, and let `visit` read each row of slots as `lax.scan` would.

    Args:
        visit: From the carry, the row's `Gap`, the weights that arrive at its end and its `extras`,
            to the next carry and an output. What it does not use is not computed.
        carry: The first carry.
        decays: The decays, which may differ from lane to lane.
        lanes: The slots.
        order: The highest m of the sums.
        extras: Arrays that lead with `[blocks, rows]`.
        per_block: Instead of `extras`, to keep them in cache: from a block's number to its extras,
            and a function that reduces its outputs.
        memory: Events that have faded by exp(−memory) beside a later one may be forgotten, which
            shortens the first pass. With `None` none is, and reverse mode can pass through.
        is_sum: Whether `visit` only adds to the carry, which starts at zero. Each block is then
            summed on its own, which rounds less.
        one_call: Whether to run the loops `as_one_call`, which is faster to compile and to run.
            `visit` must then keep to its limits, and there is no derivative.

    Returns:
        The last carry, the outputs, which lead with `[blocks, rows]` unless reduced, and `Totals`.
    """
    decays = decays.reshape(len(decays), 1, -1)
    run = _closure_as_one_call if one_call else operator.call

    def first_pass() -> tuple[History, Array, Array]:
        own = _look_back(decays, lanes, order, memory)
        inherited = _inherited(decays, own.history, own.span)
        return inherited, own.seen, own.faded + cross(inherited, decays, own.span)[1].faded

    def add_slot(state: tuple[History, Carry], slot: tuple) -> tuple[tuple, Any]:
        (history, carry), (gaps, weights, kept, extra) = state, slot
        history, gap = cross(history, decays, gaps, weights, kept)
        carry, output = visit(carry, gap, weights, extra)
        return (history, carry), output

    def add_block(state: tuple[History, Carry], block: tuple[Array, Any]) -> tuple[tuple, Any]:
        (history, so_far), (number, own) = state, block
        own, reduce = per_block(number) if per_block else (own, lambda outputs: outputs)
        kept = None if lanes.kept is None else lanes.kept[number]
        start = history, carry if is_sum else so_far
        (history, last), outputs = (run if per_block else operator.call)(
            lambda: scan(add_slot, start, (*lanes.read(number), kept, own))
        )
        return (history, jax.tree.map(jnp.add, so_far, last) if is_sum else last), reduce(outputs)

    def both_passes() -> tuple:
        inherited, *totals = run(first_pass) if per_block else first_pass()
        blocks = jnp.arange(lanes.blocks, dtype=jnp.int32), extras
        return scan(add_block, (inherited, carry), blocks), totals

    # `per_block` may do what `as_one_call` cannot, so it runs between such calls.
    ((history, final), outputs), totals = both_passes() if per_block else run(both_passes)
    last = jax.tree.map(lambda x: x[..., -1], history)
    return final, outputs, Totals(last, *(jnp.sum(x, axis=-1) for x in totals))
