"""The ODE driver: an adaptive solve, and derivatives on the mesh that it chose.

The widths follow integral control (Hairer, Nørsett and Wanner, "Solving Ordinary Differential
Equations I", 1993, Section II.4). Derivatives solve again on the accepted steps, held fixed, which
is the discretise-then-optimise approach (Kidger, "On Neural Differential Equations", 2021, Section
5.1). It has derivatives of any order in both modes, and no host callback.
"""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hawkes_jax._utils.jax_settings import always_compiled, portable
from hawkes_jax._utils.validation import float_type
from hawkes_jax.numerics.adjoint import checkpoints_for, loop_tangent, with_checkpoint
from hawkes_jax.numerics.loops import batch_max, select, while_loop
from hawkes_jax.numerics.radau import STAGES

_MOST_STEPS = 2048
# Reverse mode keeps one state for each block of steps, so a long mesh has long blocks.
_BLOCK, _LONG_BLOCK = 32, 64


def tolerance() -> float:
    """The relative size that the highest coefficient on a cell may have."""
    return 1e-9 if float_type() == jnp.float64 else 2e-5


class Problem(eqx.Module):
    """An ODE, as the step that carries its state across a cell."""

    @abc.abstractmethod
    def step(self, t0: Array, t1: Array, state: Any) -> tuple[Any, Any]:
        """The state at `t1`, and what `judge` needs of the cell. Only this is differentiated."""

    @abc.abstractmethod
    def judge(self, t0: Array, t1: Array, cell: Any, scales: Any) -> tuple[Float[Array, ""], Any]:
        """An error that is at most 1 if a step is to be kept, and the `scales` after it.

        The scales are what the solve has seen so far, against which errors are measured.
        """

    def is_hopeless(self, t: Array, state: Any, scales: Any) -> Bool[Array, ""]:
        """Whether to give up before the steps have shrunk to nothing."""
        return jnp.array(False)


class Span(NamedTuple):
    """Where to solve, from 0.

    Attributes:
        first: The widest first cell. No later cell is wider than its distance from 0 plus this,
            which resolves any fading mode, even one that only a derivative excites.
        end: Where to stop.
        breaks: Sorted times at which the equation jumps. No cell straddles one.
        settled: A time by which every mode has faded, so that cells may be of any width.
    """

    first: Float[Array, ""]
    end: Float[Array, ""]
    breaks: Float[Array, " breaks"]
    settled: Float[Array, ""] | float = math.inf


class Solution(NamedTuple):
    """The state and the scales at `reached`, which is short of the end if the solve failed.

    `stalled` says that it failed because the steps shrank to nothing, as they do at a blow-up.
    """

    state: Any
    scales: Any
    reached: Float[Array, ""]
    stalled: Bool[Array, ""]


def resolution(span: Span, t: Array) -> Array:
    """The distance from 0 against which a step at `t` counts as nothing."""
    return jnp.maximum(t, jnp.finfo(t.dtype).eps ** 2 * span.first)


def _most_steps(span: Span) -> int:
    return _MOST_STEPS + _LONG_BLOCK * -(-2 * len(span.breaks) // _LONG_BLOCK)


def _blocks(span: Span) -> dict[str, int]:
    most = _most_steps(span)
    size = _BLOCK if most < 8 * _MOST_STEPS else _LONG_BLOCK
    return {"blocks": most // size, "block_size": size}


class _Mesh(NamedTuple):
    """The ends of the accepted steps, padded with `inf`, and the adjoint's checkpoints.

    XLA removes both from a program that takes no derivative.
    """

    ends: Float[Array, " steps"]
    checkpoints: Any


class _Progress(NamedTuple):
    """The solution at `t`, the width to try next, and the steps so far."""

    state: Any
    scales: Any
    t: Float[Array, ""]
    width: Float[Array, ""]
    tried: Int[Array, ""]
    kept: Int[Array, ""]
    mesh: _Mesh


def _next_width(span: Span, now: _Progress, taken: Array, error: Array, t: Array) -> Array:
    """The width to try from `t`. A step that a break cut short does not slow the next."""
    is_settled = t >= span.settled
    width = taken * jnp.clip(0.8 * error ** (-1 / STAGES), 0.1, jnp.where(is_settled, 1e3, 4))
    cut_short = (error <= 1) & (taken < 0.9 * now.width)
    width = jnp.where(cut_short, jnp.maximum(width, now.width), width)
    return jnp.where(is_settled, width, jnp.minimum(width, t + span.first))


def _is_stalled(span: Span, now: _Progress) -> Array:
    return ~(now.width > 8 * jnp.finfo(now.width.dtype).eps * resolution(span, now.t))


def _solve_adaptive(
    problem: Problem, state: Any, span: Span, scales: Any
) -> tuple[Solution, _Mesh]:
    most, stops, blocks = _most_steps(span), jnp.append(span.breaks, jnp.inf), _blocks(span)

    def advance(now: _Progress) -> _Progress:
        stop = stops[jnp.searchsorted(stops, now.t, side="right")] if len(span.breaks) else jnp.inf
        t1 = jnp.minimum(now.t + now.width, jnp.minimum(stop, span.end))
        state, cell = problem.step(now.t, t1, now.state)
        error, scales = problem.judge(now.t, t1, cell, now.scales)
        is_open = unfinished(now)
        keep = is_open & (error <= 1)
        state, scales = select(keep, (state, scales), (now.state, now.scales))
        t = jnp.where(keep, t1, now.t)
        width = jnp.where(is_open, _next_width(span, now, t1 - now.t, error, t), now.width)
        mesh = _Mesh(
            lax.dynamic_update_index_in_dim(
                now.mesh.ends, jnp.where(keep, t1, jnp.inf), now.kept, 0
            ),
            with_checkpoint(now.mesh.checkpoints, now.kept, now.state, blocks["block_size"]),
        )
        return _Progress(state, scales, t, width, now.tried + 1, now.kept + keep, mesh)

    def unfinished(now: _Progress) -> Array:
        is_open = (now.t < span.end) & (now.tried < most) & ~_is_stalled(span, now)
        return is_open & ~problem.is_hopeless(now.t, now.state, now.scales)

    none = jnp.zeros((), jnp.int32)
    mesh = _Mesh(jnp.full(most + 1, jnp.inf), checkpoints_for(state, **blocks))
    first = _Progress(state, scales, 0 * span.first, span.first, none, none, mesh)
    # A batch stops as one, since JAX would else copy each member's whole mesh at every step.
    last = while_loop(lambda now: batch_max(jnp.int32(unfinished(now))) > 0, advance, first)
    stalled = _is_stalled(span, last) & (last.t < span.end)
    return Solution(last.state, last.scales, last.t, stalled), last.mesh


def _edges(ends: Array, span: Span) -> Array:
    """The edges of the cells. One on a break moves with it."""
    edges = jnp.append(0, jnp.where(jnp.isfinite(ends), ends, lax.stop_gradient(span.first)))
    if not len(span.breaks):
        return edges
    fixed = lax.stop_gradient(span.breaks)
    index = jnp.minimum(jnp.searchsorted(fixed, edges), len(fixed) - 1)
    return jnp.where((fixed[index] == edges) & (edges > 0), span.breaks[index], edges)


def _step_on_mesh(index: Array, constants: tuple[Problem, Array, Array], state: Any) -> Any:
    problem, edges, count = constants
    index = jnp.clip(count - 1, 0, index)
    return problem.step(edges[index], edges[index + 1], state)[0]


@eqx.filter_custom_jvp
def _solve(problem: Problem, state: Any, span: Span, scales: Any) -> tuple[Solution, _Mesh]:
    return _solve_adaptive(problem, state, span, scales)


@_solve.def_jvp
@portable
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (problem, state, span, _), (solution, mesh) = primals, _solve(*primals)
    (ends, checkpoints), breaks = lax.stop_gradient(mesh), tangents[2].breaks
    edges, moves = _edges(ends, span), None
    if breaks is not None and len(breaks):
        moves = jax.jvp(lambda x: _edges(ends, span._replace(breaks=x)), [span.breaks], [breaks])[1]
    count = jnp.sum(jnp.isfinite(ends), dtype=jnp.int32)
    tangent = loop_tangent(
        _step_on_mesh,
        count,
        ((problem, edges, count), state),
        ((tangents[0], moves, None), tangents[1]),
        checkpoints=checkpoints,
        **_blocks(span),
    )
    still, no_mesh = jax.tree.map(lambda _: None, (solution, mesh))
    return (solution, mesh), (still._replace(state=tangent), no_mesh)


@always_compiled
def solve(problem: Problem, state: Any, span: Span, scales: Any) -> Solution:
    """Carry `state`, a pytree of real or complex arrays, from 0 to `span.end`."""
    return _solve(problem, state, span._replace(settled=jnp.asarray(span.settled)), scales)[0]
