"""Loops that also work under `shard_map`, and one of traced length that has every derivative.

Under `shard_map` a value's type says over which mesh axes it varies, and a loop's state must keep
one type. A state that starts as a constant does not, so these wrappers cast it first.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Int, Real

from hawkes_jax._utils.jax_settings import manual_axes, varying, varying_axes
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.runtime import tuning

State = TypeVar("State")


def select(condition: Array, chosen: State, other: State) -> State:
    """`jnp.where` for trees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, other)


def carried(state: State, body: Callable[[State], Any], *more: Any) -> State:
    """A loop's first state, cast to vary over every mesh axis that an input of the loop does.

    The inputs are the state itself, `more`, and whatever `body` closes over.
    """
    if not (every := manual_axes()):
        return state
    state = jax.tree.map(jnp.asarray, state)
    if (axes := varying_axes((state, more))) != every:
        axes |= varying_axes(jax.make_jaxpr(body)(varying(state, axes)).consts)
    return varying(state, axes)


def scan(
    step: Callable[[State, Any], tuple[State, Any]], state: State, rows: Any = None, **options: Any
) -> tuple[State, Any]:
    """`lax.scan`, from a `carried` state."""

    def body(state: State) -> Any:
        return step(state, jax.tree.map(lambda x: jnp.zeros_like(x, shape=x.shape[1:]), rows))

    # Without jit, JAX's loop cannot tell the shape of its results from no rows.
    if any(len(x) == 0 for x in jax.tree.leaves(rows)):
        with jax.disable_jit(False):
            return lax.scan(step, carried(state, body, rows), rows, **options)
    return lax.scan(step, carried(state, body, rows), rows, **options)


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """`lax.map`, which may have no rows."""
    return scan(lambda _, row: (None, function(row)), None, rows)[1]


def map_batches(function: Callable[[Array], Any], rows: Array, most: int) -> Any:
    """`map_rows`, with up to `most` rows at once under `vmap`. Reverse mode redoes each batch."""
    if len(rows) == 1:
        return jax.tree.map(lambda x: x[None], function(rows[0]))
    if (batches := -(-len(rows) // most)) <= 1:
        return jax.vmap(function)(rows)
    size = -(-len(rows) // batches)
    if size == 1:
        return map_rows(jax.checkpoint(function), rows)  # pyright: ignore[reportPrivateImportUsage]
    padded = rows[np.minimum(np.arange(batches * size), len(rows) - 1).reshape(batches, size)]
    results = map_rows(jax.checkpoint(jax.vmap(function)), padded)  # pyright: ignore[reportPrivateImportUsage]
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(rows)], results)


def while_loop(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, from a `carried` state."""
    return lax.while_loop(unfinished, step, carried(state, lambda x: (unfinished(x), step(x))))


def fori_loop(first: Any, last: Any, step: Callable[[Any, State], State], state: State) -> State:
    """`lax.fori_loop`, from a `carried` state."""
    return lax.fori_loop(first, last, step, carried(state, lambda x: step(first, x), first, last))


def as_one_call(function: Callable[..., State], *arguments: Any) -> State:
    """`function(*arguments)`, whose loops a CPU runs as one piece of machine code.

    XLA otherwise dispatches each operation of a loop that holds an array, at about 50 ns. The
    attributes are those that it gives its own small loops. They change no result. The function
    may close over no traced value, and may not be differentiated. XLA cannot compile a sort, a
    scatter or a large reduction this way.
    """
    if not tuning().scalar_loops:
        return function(*arguments)

    def reading_all(*arguments: Any) -> tuple[State, list[Array]]:
        # XLA aborts the process on an argument that nothing reads once it has simplified the code.
        read = [leaf.ravel()[0] for leaf in jax.tree.leaves(arguments) if leaf.size]
        return function(*arguments), read

    @sequential_vmap
    def call(*arguments: Any) -> Any:
        # XLA would copy a constant into the call, which leaves its argument unread.
        results = jax.jit(reading_all)(*jax.tree.map(lax.optimization_barrier, arguments))
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    return cast(State, call(*arguments)[0])


def unfused(function: Callable[..., State], *arguments: Any) -> State:
    """`function(*arguments)`, whose results a CPU stores before anything reads them.

    XLA otherwise repeats the arithmetic in each reader, however long it is, and it removes an
    `optimization_barrier` before it decides that. This changes no result.
    """
    if not tuning().scalar_loops:
        return function(*arguments)
    return cast(State, set_xla_metadata(jax.jit(function)(*arguments), inlineable="false"))


@custom_vmap
def batch_max(count: Real[Array, ""]) -> Real[Array, ""]:
    """The largest count under every enclosing `vmap`, which keeps a `cond` on it a real branch."""
    return count


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(count, initial=0)), False


def bounded_loop(
    step: Callable[[Array, State], State],
    state: State,
    count: Int[Array, ""],
    *,
    blocks: int,
    block_size: int,
) -> State:
    """Apply `step(index, state)` `count` times, or give NaN past `blocks * block_size` times.

    Blocks that no member of the batch needs are skipped. Reverse mode stores one state a block and
    recomputes the rest.
    """
    longest = batch_max(count)

    def masked_step(state: State, index: Array) -> tuple[State, None]:
        # A step past the end is cut off from the gradient, which its overflow would make NaN.
        live = index < count
        start = select(live, state, lax.stop_gradient(state))
        stepped = step(index, start)
        return select(live, stepped, state), None

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def block(state: State, indices: Array) -> tuple[State, None]:
        # Without its own checkpoint, a skipped block would fill room for its steps with zeros.
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def run(state: State) -> State:
            return lax.scan(masked_step, state, indices)[0]

        return lax.cond(indices[0] < longest, run, lambda state: state, state), None

    indices = jnp.arange(blocks * block_size).reshape(blocks, block_size)
    state = carried(state, lambda state: step(indices[0, 0], state), count)
    return nan_unless(count <= indices.size, lax.scan(block, state, indices)[0])
