"""A binary min-heap of double words, in an array of fixed size (Williams, "Heapsort", 1964).

Entry i has the children 2i and 2i + 1, and entry 0 is spare. Every operation takes a flag that
turns it off, since a `cond` would copy the array. So would a read that XLA could place after a
write: each loop writes first and then reads, and the least value is kept beside the array.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, UInt

from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.loops import while_loop


class Heap(NamedTuple):
    """The entries 1 to `size` of `values`, and the least of them, or `inf` if there are none."""

    values: DoubleWord
    size: UInt[Array, ""]
    least: DoubleWord


def empty_heap(capacity: int) -> Heap:
    """A heap with room for this many values. Nothing checks that it is not given more."""
    return Heap(DoubleWord.zeros((capacity + 1,)), jnp.uint32(0), DoubleWord.of(jnp.inf))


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


def replace_least(heap: Heap, value: DoubleWord, active: Bool[Array, ""]) -> Heap:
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


def push(heap: Heap, value: DoubleWord, active: Bool[Array, ""]) -> Heap:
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


def pop(heap: Heap, active: Bool[Array, ""]) -> Heap:
    """The heap without its least value. It must have one."""
    last = _read(heap.values, heap.size).where(heap.size > 1, DoubleWord.of(jnp.inf))
    return replace_least(heap._replace(size=heap.size - active), last, active)
