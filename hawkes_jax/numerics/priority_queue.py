"""Priority queues of double words in arrays of fixed size: a binary heap, and a sorted array.

In the heap (Williams, "Heapsort", 1964) entry i has the children 2i and 2i + 1, and entry 0 is
spare. An update of the sorted array costs its whole length but needs no loop, so it is the faster
for a few values and on an accelerator.

Every operation takes a flag that turns it off, since a `cond` would copy the array. So would a read
that XLA could place after a write: each of the heap's loops writes first and then reads, and its
least value is kept beside the array.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, UInt

from hawkes_jax._utils.runtime import tuning
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.loops import while_loop

_LONGEST_SORTED = 64


class Heap(NamedTuple):
    """The entries 1 to `size` of `values`, and the least of them, or `inf` if there are none."""

    values: DoubleWord
    size: UInt[Array, ""]
    least: DoubleWord


class SortedArray(NamedTuple):
    """The first `size` entries of `values`, which are in order and followed by `inf`."""

    values: DoubleWord
    size: UInt[Array, ""]

    @property
    def least(self) -> DoubleWord:
        return jax.tree.map(lambda x: x[0], self.values)


PriorityQueue: TypeAlias = Heap | SortedArray


def empty_queue(capacity: int) -> PriorityQueue:
    """A queue with room for this many values. Nothing checks that it is not given more."""
    if capacity <= _LONGEST_SORTED or not tuning().scalar_loops:
        return SortedArray(DoubleWord.of(jnp.full(capacity, jnp.inf)), jnp.uint32(0))
    return Heap(DoubleWord.zeros((capacity + 1,)), jnp.uint32(0), DoubleWord.of(jnp.inf))


def insert(
    queue: PriorityQueue, value: DoubleWord, replaces: Bool[Array, ""], active: Bool[Array, ""]
) -> PriorityQueue:
    """The queue with `value`, in place of its least value if it `replaces` that."""
    drops, grows = active & replaces, active & ~replaces
    if isinstance(queue, Heap):
        return _push(_replace_least(queue, value, drops), value, grows)
    value = value.where(active, DoubleWord.of(jnp.inf))
    return SortedArray(_merged(queue.values, value, drops), queue.size + grows)


def pop(queue: PriorityQueue, active: Bool[Array, ""]) -> PriorityQueue:
    """The queue without its least value. It must have one."""
    never, size = DoubleWord.of(jnp.inf), queue.size - active
    if isinstance(queue, SortedArray):
        return SortedArray(_merged(queue.values, never, active), size)
    last = _read(queue.values, queue.size).where(queue.size > 1, never)
    return _replace_least(queue._replace(size=size), last, active)


def _merged(values: DoubleWord, value: DoubleWord, drops_least: Array) -> DoubleWord:
    """Sorted values with one more, and without their least or else their last.

    Each new entry is `value`, clipped to the two old entries between which it lies.
    """
    first, last = (DoubleWord.of(jnp.full(1, end)) for end in (-jnp.inf, jnp.inf))
    later = jax.tree.map(lambda x, end: jnp.concatenate([x[1:], end]), values, last)
    earlier = jax.tree.map(lambda x, end: jnp.concatenate([end, x[:-1]]), values, first)
    above = later.where(drops_least, values)
    below = values.where(drops_least & (jnp.arange(len(values.high)) > 0), earlier)
    return above.where(above.is_below(value), below.where(value.is_below(below), value))


def _read(values: DoubleWord, index: Array) -> DoubleWord:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False),
        values,
    )


def _write(values: DoubleWord, index: Array, value: DoubleWord) -> DoubleWord:
    return jax.tree.map(
        lambda x, new: lax.dynamic_update_index_in_dim(
            x, new, index, 0, allow_negative_indices=False
        ),
        values,
        value,
    )


class _Sift(NamedTuple):
    """A value on its way: the entry that is vacant, and the neighbour that may move into it."""

    values: DoubleWord
    least: DoubleWord
    moving: Bool[Array, ""]
    vacant: UInt[Array, ""]
    neighbour: UInt[Array, ""]
    neighbour_value: DoubleWord


def _replace_least(heap: Heap, value: DoubleWord, active: Bool[Array, ""]) -> Heap:
    """The heap with `value` in place of its least value."""

    def lesser_child(values: DoubleWord, parent: Array) -> tuple[Array, DoubleWord]:
        left, right = _read(values, 2 * parent), _read(values, 2 * parent + 1)
        child = 2 * parent + (right.is_below(left) & (2 * parent < heap.size))
        # A choice between the two floats would compile to a branch that cannot be predicted.
        return child, _read(values, child)

    def sift_down(at: _Sift) -> _Sift:
        moving = (at.neighbour <= heap.size) & at.neighbour_value.is_below(value)
        written = at.neighbour_value.where(moving, value)
        values, least = (
            _write(at.values, at.vacant, written),
            written.where(at.vacant == 1, at.least),
        )
        return _Sift(values, least, moving, at.neighbour, *lesser_child(values, at.neighbour))

    root = jnp.uint32(1)
    start = _Sift(heap.values, heap.least, active, root, *lesser_child(heap.values, root))
    end = while_loop(lambda at: at.moving, sift_down, start)
    return Heap(end.values, heap.size, end.least)


def _push(heap: Heap, value: DoubleWord, active: Bool[Array, ""]) -> Heap:
    """The heap with one more value."""

    def parent(values: DoubleWord, child: Array) -> tuple[Array, DoubleWord]:
        return child >> 1, _read(values, child >> 1)

    def sift_up(at: _Sift) -> _Sift:
        moving = (at.neighbour >= 1) & value.is_below(at.neighbour_value)
        written = at.neighbour_value.where(moving, value)
        values, least = (
            _write(at.values, at.vacant, written),
            written.where(at.vacant == 1, at.least),
        )
        return _Sift(values, least, moving, at.neighbour, *parent(values, at.neighbour))

    size = heap.size + active
    start = _Sift(heap.values, heap.least, active, size, *parent(heap.values, size))
    end = while_loop(lambda at: at.moving, sift_up, start)
    return Heap(end.values, size, end.least)
