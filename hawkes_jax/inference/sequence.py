"""One log as compiled code reads it, and its excitation event by event."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.padding import pad, padded_length
from hawkes_jax._utils.runtime import tuning
from hawkes_jax._utils.validation import float_type, is_traced
from hawkes_jax.data.events import Events, time_words
from hawkes_jax.inference.excitation import Gap, Lanes, scan_excitation
from hawkes_jax.numerics.double_word import DoubleWord, compensated_sum


class EventSequence(NamedTuple):
    """The slots of a log, padded at the end: one for each event, and one for the last gap.

    Attributes:
        gaps: The time before each event, and after the last.
        count: The number of events.
        start: The log's start on the model's clock, as `start_words` gives it.
        ends: When each gap ends, as `time_words` gives it. Empty if no time is needed.
        streams: The stream of each event, or `None` if there is one.
        marks: The weight of each event, or `None` for weights of 1.
    """

    gaps: Float[Array, " slots"]
    count: Any
    start: Float[Array, " words"] | None = None
    ends: tuple[Float[Array, " slots"], ...] = ()
    streams: Int[Array, " slots"] | None = None
    marks: Float[Array, " slots"] | None = None

    @property
    def is_event(self) -> Array:
        return jnp.arange(len(self.gaps)) < self.count

    @property
    def gap_starts(self) -> DoubleWord:
        """When each gap begins, on the model's clock."""
        return self.on_model_clock(tuple(jnp.pad(word[:-1], (1, 0)) for word in self.ends))

    @property
    def window(self) -> tuple[DoubleWord, DoubleWord, Array]:
        """The log's start and end on the model's clock, and its length."""
        horizon = tuple(word[-1] for word in self.ends)
        return self.on_model_clock((jnp.zeros(()),)), self.on_model_clock(horizon), horizon[0]

    @property
    def floats(self) -> "EventSequence":
        """The fields that have derivatives."""
        return self._replace(count=None, streams=None)

    def with_floats(self, floats: "EventSequence | None") -> "EventSequence":
        """A copy with other `floats`, if any are given."""
        return self if floats is None else floats._replace(count=self.count, streams=self.streams)

    def on_model_clock(self, words: tuple[Array, ...]) -> DoubleWord:
        """Times of the log, given as sums of `words`, measured from the model's origin."""
        return compensated_sum(*words, *(() if self.start is None else self.start))


def event_sequence(
    events: Events, start: Array | None, marks: Any = None, streams: Any = None
) -> EventSequence:
    """A log in one of a few shapes. Without a `start` it has gaps and no times."""
    # A traced log already has a shape of its own, so padding it would share nothing.
    gaps, ends = events.gaps, () if start is None else time_words(events)
    if not is_traced(events):
        length = padded_length(len(gaps))
        gaps, ends = pad(np.asarray(gaps), length), tuple(pad(x, length, x[-1]) for x in ends)
    streams, marks = (
        None if x is None else pad(x if is_traced(x) else np.asarray(x), len(gaps))
        for x in (streams, marks)
    )
    return EventSequence(gaps, events.count, start, ends, streams, marks)  # pyright: ignore


class LaneLayout(NamedTuple):
    """A sequence cut into lanes of `blocks` × `rows` slots, of which the last ends with the log.

    `firsts` has the slot at which each lane begins. It is negative where padding comes first.
    """

    sequence: EventSequence
    firsts: Int[Array, " lanes"]
    blocks: int
    rows: int

    def _slots(self, block: Array) -> Int[Array, "rows lanes"]:
        return self.firsts + (block * self.rows + jnp.arange(self.rows, dtype=jnp.int32))[:, None]

    def lanes(self) -> Lanes:
        """The slots, read in place, as one stream. An event's weight is its mark or 1.

        A mark of zero is raised to the least float, so that every event has a positive weight.
        """
        sequence = self.sequence

        def read(block: Array) -> tuple[Array, Array]:
            slots = self._slots(block)
            weights = ((slots >= 0) & (slots < sequence.count))[:, None]
            if sequence.marks is not None:
                marks = _at(sequence.marks, slots)[:, None]
                weights = jnp.where(weights, marks + jnp.finfo(marks.dtype).tiny, 0)
            return jnp.where(slots < 0, 0, _at(sequence.gaps, slots)), weights

        return Lanes(read, self.blocks, jnp.maximum(-self.firsts, 0) // self.rows)

    def times(self, block: Array) -> DoubleWord:
        """When the gaps of a block end, on the model's clock."""
        words = tuple(_at(word, self._slots(block)) for word in self.sequence.ends)
        return self.sequence.on_model_clock(words)

    def from_lanes(self, outputs: Float[Array, "blocks rows ... lanes"]) -> Array:
        """The outputs of `scan_excitation`, with one leading axis of slots."""
        in_order = jnp.moveaxis(outputs, -1, 0).reshape(-1, *outputs.shape[2:-1])
        return _at(in_order, jnp.arange(len(self.sequence.gaps)) - self.firsts[0])


def _at(values: Array, slots: Array) -> Array:
    return jnp.asarray(values).at[slots].get(mode="clip", wrap_negative_indices=False)


def lane_layout(sequence: EventSequence, decays: int, *, one_call: bool = False) -> LaneLayout:
    """About √slots lanes, so that no chain of roundings is long, or as many as stay in cache."""
    slots, most_halvings = len(sequence.gaps), 3 if float_type() == np.float64 else 2
    in_cache = tuning().series_lanes >> min((decays - 1).bit_length(), most_halvings)
    if one_call and float_type() == np.float64:  # Float32 needs the shorter chains.
        in_cache = min(in_cache, tuning().one_call_lanes)
    lanes = min(in_cache, 1 << slots.bit_length() // 2)
    steps = -(-slots // lanes)
    # Lanes that are a power of two apart would evict each other from the cache.
    blocks = -(-steps // tuning().series_rows) | 1
    rows = -(-steps // blocks)
    left = blocks * rows * jnp.arange(lanes, 0, -1, dtype=jnp.int32)
    return LaneLayout(sequence, jnp.asarray(sequence.count + 1, jnp.int32) - left, blocks, rows)


class DecayedSums(NamedTuple):
    """The sums Sₘ of `excitation.py` for each decay, with all events as one stream.

    Attributes:
        by_gap: For each m, as each gap begins. Events of that instant count if the gap is not zero.
        at_end: For each m, at the end of the log, with any events of that instant.
    """

    by_gap: tuple[Float[Array, "slots decays 1"], ...]
    at_end: tuple[Float[Array, "decays 1"], ...]


@portable
def _decayed_sums(decays: Array, sequence: EventSequence, order: int) -> DecayedSums:
    def record(carry: None, gap: Gap, *_: Any) -> tuple[None, tuple]:
        return carry, gap.first

    layout = lane_layout(sequence, len(decays))
    _, by_gap, totals = scan_excitation(record, None, decays, layout.lanes(), order=order)
    sums, tied = totals.history
    return DecayedSums(tuple(map(layout.from_lanes, by_gap)), (sums[0] + tied, *sums[1:]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def decayed_sums(decays: Array, sequence: EventSequence, order: int) -> DecayedSums:
    """The sums up to `order`. A derivative in the decays reads those of the next order."""
    return _decayed_sums(decays, sequence, order)


@functools.partial(decayed_sums.defjvp, symbolic_zeros=True)
def _decayed_sums_jvp(order: int, primals: tuple, tangents: tuple) -> tuple:
    """∂Sₘ/∂β = −Sₘ₊₁. In the gaps or the marks, JAX differentiates the recursion itself."""
    if not all(isinstance(x, SymbolicZero | None) for x in (tangents[1].gaps, tangents[1].marks)):
        plain = functools.partial(_decayed_sums, order=order)
        return jax.jvp(plain, primals, instantiated(primals, tangents))
    higher = decayed_sums(*primals, order + 1)
    change = instantiated(primals[0], tangents[0])[:, None]
    with jax.numpy_rank_promotion("allow"):
        changes = DecayedSums(*(tuple(-change * x for x in sums[1:]) for sums in higher))
    return DecayedSums(*(sums[:-1] for sums in higher)), changes


def directional_derivative(value: Array, gradient: Any, tangents: Any) -> Array:
    """The tangent of a scalar `value`, from its gradient and the tangents of a derivative rule."""
    pairs = zip(*map(jax.tree.leaves, (gradient, tangents)), strict=True)
    changes = (jnp.sum(a * b) for a, b in pairs if not isinstance(b, SymbolicZero))
    return sum(changes, jnp.zeros_like(value))


def instantiated(primals: Any, tangents: Any) -> Any:
    """The tangents of a derivative rule, with arrays in place of symbolic zeros."""

    def filled(primal: Array, tangent: Any) -> Any:
        if not isinstance(tangent, SymbolicZero):
            return tangent
        is_float = jnp.issubdtype(jnp.result_type(primal), jnp.floating)
        return jnp.zeros_like(primal) if is_float else np.zeros(np.shape(primal), jax.dtypes.float0)

    return jax.tree.map(filled, primals, tangents)
