"""The derivative of a loop of traced length, at a cost in proportion to the steps that it takes.

Forward mode carries a tangent through the steps. Reverse mode is the discrete adjoint: it walks
back through them, and keeps one state for each block of steps and all those of one block (Griewank
and Walther, "Evaluating Derivatives", 2008, Chapter 12). Higher derivatives, and any under a mesh,
take the `bounded_loop` of `loops.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jaxtyping import Array, Int

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax.numerics.linear_map import Arrays, LinearMap
from hawkes_jax.numerics.loops import batch_max, bounded_loop, fori_loop, select

Step = Callable[[Array, Any, Any], Any]


def checkpoints_for(state: Any, blocks: int, block_size: int) -> Any:
    """Room for the state at the start of each block, and for the other states of one block."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (block_size + blocks, *x.shape)), state)


def _slot(index: Array, size: int) -> Array:
    return jnp.where(index % size == 0, size - 1 + index // size, index % size - 1)


def with_checkpoint(checkpoints: Any, index: Array, state: Any, block_size: int) -> Any:
    """The checkpoints, with the state from which step `index` starts."""
    slot = _slot(index, block_size)
    return jax.tree.map(
        lambda x, new: lax.dynamic_update_index_in_dim(x, new, slot, 0), checkpoints, state
    )


class _Walk(NamedTuple):
    """The step to take, the last one not yet reversed, the states, and the cotangents.

    `start` is the stored state before the step. Read in the step that also stores one, it would
    make XLA copy them all.
    """

    at: Int[Array, ""]
    top: Int[Array, ""]
    start: list[Array]
    stored: list[Array]
    of_moving: list[Array]
    of_state: list[Array]


@dataclasses.dataclass(frozen=True)
class _Loop:
    """`step(index, fixed, moving, state)`, on lists of arrays. Only `fixed` has no tangent.

    The coefficients are the count, `fixed`, `moving`, the first state and any `stored` checkpoints.
    """

    step: Callable[[Array, Arrays, Arrays, Arrays], list[Array]]
    fixed: int
    moving: int
    stored: int
    blocks: int
    block_size: int

    def _parts(self, coefficients: Arrays) -> tuple[Array, Callable, list[Array], list[Array]]:
        count, *rest = coefficients[: len(coefficients) - self.stored]
        fixed, (moving, state) = rest[: self.fixed], self._split(rest[self.fixed :])
        return count, lambda index, *inputs: self.step(index, fixed, *inputs), moving, state

    def _split(self, vector: Arrays) -> tuple[list[Array], list[Array]]:
        return list(vector[: self.moving]), list(vector[self.moving :])

    def plain(self, coefficients: Arrays, vector: Arrays) -> list[Array]:
        count, step, *inputs = self._parts(coefficients)

        def run(moving: Arrays, state: Arrays) -> list[Array]:
            sizes = {"blocks": self.blocks, "block_size": self.block_size}
            return bounded_loop(lambda index, x: step(index, moving, x), state, count, **sizes)  # pyright: ignore

        return jax.jvp(run, tuple(inputs), self._split(vector))[1]

    def forward(self, coefficients: Arrays, vector: Arrays) -> list[Array]:
        count, step, moving, state = self._parts(coefficients)
        of_moving, of_state = self._split(vector)

        def advance(index: Array, pair: Any) -> Any:
            return jax.jvp(functools.partial(step, index), (moving, pair[0]), (of_moving, pair[1]))

        return lax.fori_loop(jnp.zeros_like(count), count, advance, (state, of_state))[1]

    def transposed(self, coefficients: Arrays, vector: Arrays) -> list[Array]:
        """One loop both refills a block and walks back through it, so `step` is compiled once."""
        count, step, moving, state = self._parts(coefficients)
        size = self.block_size

        def read(stored: Arrays, index: Array) -> list[Array]:
            return [lax.dynamic_index_in_dim(x, _slot(index, size), keepdims=False) for x in stored]

        def advance(walk: _Walk) -> _Walk:
            index, top, live, start = walk.at, walk.top, walk.at < count, walk.start
            end, pull_back = jax.vjp(functools.partial(step, index), moving, start)
            stored = with_checkpoint(walk.stored, index + 1, select(live, end, start), size)

            def reversed_step(cotangents: Any) -> Any:
                of_moving, of_state = pull_back(cotangents[1])
                total = jax.tree.map(jnp.add, cotangents[0], of_moving)
                return select(live, (total, of_state), cotangents)

            is_top = index == top
            cotangents = lax.cond(
                is_top, reversed_step, lambda x: x, (walk.of_moving, walk.of_state)
            )
            before = jnp.where(top % size == 0, top - size, top - 1)
            index = jnp.where(is_top, before, index + 1)
            return _Walk(index, top - is_top, read(stored, index), stored, *cotangents)

        top, zeros = batch_max(count) - 1, [jnp.zeros_like(x) for x in moving]
        if self.stored:
            at, stored = top, list(coefficients[-self.stored :])
        else:
            at, stored = jnp.zeros_like(top), checkpoints_for(state, self.blocks, size)
        first = _Walk(at, top, read(stored, at), stored, zeros, list(vector))
        last = lax.while_loop(lambda walk: walk.top >= 0, advance, first)
        return [*last.of_moving, *last.of_state]


def loop_tangent(
    step: Step,
    count: Int[Array, ""],
    primals: Any,
    tangents: Any,
    *,
    blocks: int,
    block_size: int,
    checkpoints: Any = None,
) -> Any:
    """The tangent of the state after `count` steps, for the rule of a `custom_jvp`.

    Args:
        step: `step(index, constants, state)` gives the next state. It closes over no traced value.
        count: The number of steps, at most `blocks * block_size`.
        primals: The constants, and the first state, which holds only inexact arrays.
        tangents: Theirs, with `None` for a leaf that does not move.
        blocks: The most blocks.
        block_size: The steps in a block.
        checkpoints: What `with_checkpoint` kept of every step, which saves reverse mode a pass.
    """
    (constants, state), is_none = primals, lambda x: x is None
    moves = jax.tree.map(lambda _, x: x is not None, constants, tangents[0], is_leaf=is_none)
    moving, still = eqx.partition(constants, moves, is_leaf=is_none)
    fixed, static = eqx.partition(still, eqx.is_array)
    leaves, structures = zip(*map(jax.tree.flatten, (fixed, moving, state)), strict=True)
    of_state = jax.tree.map(
        lambda x, dx: jnp.zeros_like(x) if dx is None else dx, state, tangents[1], is_leaf=is_none
    )

    @portable
    def flat_step(index: Array, *parts: Arrays) -> list[Array]:
        fixed, moving, state = map(jax.tree.unflatten, structures, parts)
        return jax.tree.leaves(step(index, eqx.combine(fixed, moving, static), state))

    stored = jax.tree.leaves(checkpoints)
    loop = _Loop(flat_step, len(leaves[0]), len(leaves[1]), len(stored), blocks, block_size)
    outputs = tuple(ShapedArray(x.shape, x.dtype) for x in leaves[2])
    linear_map = LinearMap(loop.forward, loop.transposed, loop.plain, outputs)
    apply = linear_map if jax.sharding.get_abstract_mesh().empty else loop.plain
    vector = jax.tree.leaves((tangents[0], of_state))
    return structures[2].unflatten(apply([count, *jax.tree.leaves(leaves), *stored], vector))


@eqx.filter_custom_jvp
def counted_loop(
    constants: Any, state: Any, count: Int[Array, ""], *, step: Step, blocks: int, block_size: int
) -> Any:
    """The state after `count` steps, with every derivative. The arguments are `loop_tangent`'s."""
    return fori_loop(0, count, lambda index, state: step(index, constants, state), state)


@counted_loop.def_jvp
@portable
def _counted_loop_jvp(primals: Any, tangents: Any, *, step: Step, **sizes: int) -> tuple[Any, Any]:
    tangent = loop_tangent(step, primals[2], primals[:2], tangents[:2], **sizes)
    fits = primals[2] <= sizes["blocks"] * sizes["block_size"]
    return counted_loop(*primals, step=step, **sizes), nan_unless(fits, tangent)
