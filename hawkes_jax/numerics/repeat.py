"""One cheap step, repeated a traced number of times, with every derivative.

Reverse mode is the discrete adjoint. The pass that gives the value keeps its last dozen states on a
tape, and the adjoint walks back through them. For earlier ones it runs again from the start. That
suits repeated squaring, which seldom takes twice as many steps. `adjoint.py` suits long loops of a
step that is slow to compile. Higher derivatives, and any under a mesh, take a `bounded_loop`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jaxtyping import Array, Int

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax.numerics.linear_map import Arrays, LinearMap
from hawkes_jax.numerics.loops import batch_max, bounded_loop, fori_loop, select

State = TypeVar("State")
Step = Callable[[Any, State], State]

_ROWS = 12


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def repeat(step: Step, fixed: Any, state: State, count: Int[Array, ""]) -> State:
    """Apply `step(fixed, state)` `count` times. Second derivatives allow 96 times.

    The step closes over no array, `fixed` has no derivative, and the state holds only floats.
    """
    return fori_loop(0, count, lambda _, state: step(fixed, state), state)


def _bounded(step: Step, fixed: Any, state: State, count: Array) -> State:
    return bounded_loop(lambda _, x: step(fixed, x), state, count, blocks=16, block_size=6)


class _Tape(NamedTuple):
    """State i is in row i mod `_ROWS`, for the last steps before `end`, which a batch shares."""

    rows: Any
    end: Int[Array | np.ndarray, ""]


def _recorded(
    step: Step, fixed: Any, state: State, count: Array, rows: State
) -> tuple[State, _Tape]:
    """`repeat`, writing over these rows."""

    def advance(index: Array, pair: tuple[State, State]) -> tuple[State, State]:
        state, rows = pair
        rows = jax.tree.map(lambda rows, x: _with_row(rows, x, index), rows, state)
        return select(index < count, step(fixed, state), state), rows

    end = batch_max(count)
    state, rows = lax.fori_loop(jnp.zeros_like(end), end, advance, (state, rows))
    return state, _Tape(rows, end)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _taped(step: Step, fixed: Any, state: State, count: Array) -> tuple[State, _Tape]:
    empty = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(_ROWS, *x.shape)), state)
    return _recorded(step, fixed, state, count, empty)


def _slot(index: Array) -> Array:
    return lax.rem(index.astype(jnp.uint32), jnp.uint32(_ROWS))


def _row(rows: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, _slot(index), keepdims=False)


def _with_row(rows: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, _slot(index), 0)


class _Walk(NamedTuple):
    """The steps not yet reversed, the rows of a tape, and the cotangent after those steps."""

    top: Int[Array, ""]
    rows: Any
    cotangent: Any


@dataclasses.dataclass(frozen=True)
class _Tangent:
    """The three functions of a `LinearMap`, whose coefficients are `_taped`'s inputs and tape."""

    step: Step
    coefficients: Any
    state: Any

    def _along(self, loop: Callable, coefficients: Arrays, vector: Arrays) -> list[Array]:
        fixed, state, count, _ = self.coefficients.unflatten(coefficients)
        tangent = self.state.unflatten(vector)
        return jax.tree.leaves(
            jax.jvp(lambda x: loop(self.step, fixed, x, count), (state,), (tangent,))[1]
        )

    def forward(self, coefficients: Arrays, vector: Arrays) -> list[Array]:
        return self._along(repeat.fun, coefficients, vector)

    def plain(self, coefficients: Arrays, vector: Arrays) -> list[Array]:
        return self._along(_bounded, coefficients, vector)

    def transposed(self, coefficients: Arrays, vector: Arrays) -> list[Array]:
        fixed, state, count, tape = self.coefficients.unflatten(coefficients)
        last = batch_max(count)

        def through_tape(walk: _Walk) -> _Walk:
            is_stale = (walk.top < last) | (batch_max(jnp.int32(tape.end != last)) > 0)
            missing = jnp.where(is_stale, jnp.minimum(count, walk.top), 0)
            rows = _recorded(self.step, fixed, state, missing, walk.rows)[1].rows

            def back(done: Array, cotangent: Any) -> Any:
                index = walk.top - 1 - done
                start = jax.tree.map(lambda rows: _row(rows, index), rows)
                [earlier] = jax.vjp(functools.partial(self.step, fixed), start)[1](cotangent)
                return select(index < count, earlier, cotangent)

            steps = jnp.minimum(walk.top, _ROWS)
            cotangent = lax.fori_loop(jnp.zeros_like(steps), steps, back, walk.cotangent)
            return _Walk(walk.top - steps, rows, cotangent)

        first = _Walk(last, tape.rows, self.state.unflatten(vector))
        return jax.tree.leaves(lax.while_loop(lambda x: x.top > 0, through_tape, first).cotangent)


@_taped.defjvp
@portable
def _taped_jvp(step: Step, primals: Any, tangents: Any) -> tuple[Any, Any]:
    last, tape = _taped(step, *primals)
    coefficients, layout = jax.tree.flatten((*primals, lax.stop_gradient(tape)))
    vector, state = jax.tree.flatten(tangents[1])
    rule = _Tangent(step, layout, state)
    outputs = tuple(ShapedArray(x.shape, x.dtype) for x in vector)
    tangent = LinearMap(rule.forward, rule.transposed, rule.plain, outputs)(coefficients, vector)
    still = _Tape(jax.tree.map(jnp.zeros_like, tape.rows), np.zeros((), jax.dtypes.float0))
    return (last, tape), (state.unflatten(tangent), still)


@repeat.defjvp
@portable
def _repeat_jvp(step: Step, primals: Any, tangents: Any) -> tuple[Any, Any]:
    if jax.sharding.get_abstract_mesh().empty:
        (last, _), (tangent, _) = _taped_jvp(step, primals, tangents)
        return last, tangent
    fixed, state, count = primals
    return jax.jvp(lambda x: _bounded(step, fixed, x, count), (state,), (tangents[1],))
