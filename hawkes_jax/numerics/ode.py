"""The ODE driver: an adaptive solve by diffrax, and derivatives on the mesh that it chose.

diffrax's own adjoints either lack forward mode or compile slowly, and its stock implicit solvers
bring host callbacks. So derivatives solve again on the accepted steps, held fixed, which is the
discretise-then-optimise approach (Kidger, "On Neural Differential Equations", 2021, Section 5.1).
It has derivatives of any order in both modes.
"""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hawkes_jax._utils.jax_settings import always_compiled, on_each_device, portable
from hawkes_jax._utils.validation import float_type
from hawkes_jax.numerics.loops import bounded_loop
from hawkes_jax.numerics.radau import STAGES

_MOST_STEPS = 2048
# Reverse mode keeps one state for each block of steps, so a long mesh has long blocks.
_BLOCK, _LONG_BLOCK = 16, 64


def tolerance() -> float:
    """The relative size that the highest coefficient on a cell may have."""
    return 1e-9 if float_type() == jnp.float64 else 2e-5


class Problem(eqx.Module):
    """An ODE, as the step that carries its state across a cell."""

    @abc.abstractmethod
    def step(
        self, t0: Array, t1: Array, state: Any, *, fixed_mesh: bool
    ) -> tuple[Any, Float[Array, ""]]:
        """The state at `t1`, and an error that is at most 1 if the step is to be kept.

        Only a step on a `fixed_mesh` is differentiated.
        """


class Span(NamedTuple):
    """Where to solve, from 0.

    Attributes:
        first: The widest first cell. No later cell is wider than its distance from 0 plus this,
            which resolves any fading mode, even one that only a derivative excites.
        end: Where to stop.
        breaks: Sorted times at which the equation jumps. No cell straddles one.
    """

    first: Float[Array, ""]
    end: Float[Array, ""]
    breaks: Float[Array, " breaks"]


class Solution(NamedTuple):
    """The state at `reached`, which is short of the end if the solve failed.

    `stalled` says that it failed because the steps shrank to nothing, as they do at a blow-up.
    """

    state: Any
    reached: Float[Array, ""]
    stalled: Bool[Array, ""]


def resolution(span: Span, t: Array) -> Array:
    """The distance from 0 against which a step at `t` counts as nothing."""
    return jnp.maximum(t, jnp.finfo(t.dtype).eps ** 2 * span.first)


def _to_pairs(state: Any) -> Any:
    """Complex arrays as their real and imaginary parts, for diffrax."""
    return jax.tree.map(lambda x: jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x, state)


def _from_pairs(pairs: Any, like: Any) -> Any:
    return jax.tree.map(lambda x, y: lax.complex(*x) if jnp.iscomplexobj(y) else x, pairs, like)


class _Solver(diffrax.AbstractAdaptiveSolver):
    """The step of a `Problem` as a diffrax solver. `like` is a state, which shows the dtypes."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    problem: Problem
    like: Any

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        state, error = self.problem.step(t0, t1, _from_pairs(y0, self.like), fixed_mesh=False)
        y1 = _to_pairs(state)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        raise NotImplementedError("A Problem has a step, not a vector field.")


class _Controller(diffrax.AbstractStepSizeController):
    """Integral control. Unlike diffrax's, a step cut short by a break does not slow the next."""

    span: Span

    def _edge(self, t0: Array, width: Array) -> Array:
        """The end of the next cell, which stops at any break."""
        breaks = jnp.append(self.span.breaks, jnp.inf)
        return jnp.minimum(t0 + width, breaks[jnp.searchsorted(breaks, t0, side="right")])

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> Any:
        return self._edge(t0, self.span.first), self.span.first

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        keep = y_error <= 1
        width = (t1 - t0) * jnp.clip(0.8 * y_error ** (-1 / STAGES), 0.1, 4)
        cut_short = keep & (t1 - t0 < 0.9 * controller_state)
        t0 = jnp.where(keep, t1, t0)
        width = jnp.where(cut_short, jnp.maximum(width, controller_state), width)
        width = jnp.minimum(width, t0 + self.span.first)
        stalled = ~(width > 8 * jnp.finfo(width.dtype).eps * resolution(self.span, t0))
        results = diffrax.RESULTS
        result = results.where(stalled, results.dt_min_reached, results.successful)
        return keep, t0, self._edge(t0, width), False, width, result


def _most_steps(span: Span) -> int:
    return _MOST_STEPS + _LONG_BLOCK * -(-2 * len(span.breaks) // _LONG_BLOCK)


def _solve_adaptive(
    problem: Problem, state: Any, span: Span, *, mesh: bool
) -> tuple[Solution, Any]:
    """The solution and, with `mesh`, the ends of the accepted steps, padded with `inf`."""
    saves = [diffrax.SubSaveAt(t1=True)]
    if mesh:
        saves.append(diffrax.SubSaveAt(steps=True, fn=lambda t, y, args: None))
    result: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: y),  # diffrax wants a term, which is not used.
        _Solver(problem, state),
        jnp.zeros_like(span.end),
        span.end,
        None,
        _to_pairs(state),
        saveat=diffrax.SaveAt(subs=saves),
        stepsize_controller=_Controller(span),
        adjoint=diffrax.ForwardMode(),
        max_steps=_most_steps(span),
        throw=False,
    )
    last = _from_pairs(jax.tree.map(lambda x: x[0], result.ys[0]), state)
    stalled = result.result == diffrax.RESULTS.dt_min_reached
    return Solution(last, result.ts[0][0], stalled), result.ts[-1]


def _solve_on_mesh(ends: Array, problem: Problem, state: Any, span: Span) -> Any:
    """The last state from steps with these `ends`, in a loop that can be differentiated."""
    count = jnp.sum(jnp.isfinite(ends))
    edges = jnp.append(0, jnp.where(jnp.isfinite(ends), ends, lax.stop_gradient(span.first)))
    if len(span.breaks):
        # An edge on a break moves with it.
        fixed = lax.stop_gradient(span.breaks)
        index = jnp.minimum(jnp.searchsorted(fixed, edges), len(fixed) - 1)
        edges = jnp.where((fixed[index] == edges) & (edges > 0), span.breaks[index], edges)

    def step(index: Array, state: Any) -> Any:
        index = jnp.clip(count - 1, 0, index)
        return problem.step(edges[index], edges[index + 1], state, fixed_mesh=True)[0]

    block = _BLOCK if len(ends) < 8 * _MOST_STEPS else _LONG_BLOCK
    return bounded_loop(step, state, count, blocks=len(ends) // block, block_size=block)


@eqx.filter_custom_jvp
def _solve(problem: Problem, state: Any, span: Span) -> Solution:
    return on_each_device(functools.partial(_solve_adaptive, mesh=False), problem, state, span)[0]


@_solve.def_jvp
@portable
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    solution, ends = on_each_device(
        functools.partial(_solve_adaptive, mesh=True), *lax.stop_gradient(primals)
    )
    state, tangent = eqx.filter_jvp(functools.partial(_solve_on_mesh, ends), primals, tangents)
    return solution._replace(state=state), Solution(tangent, None, None)  # pyright: ignore


@always_compiled
def solve(problem: Problem, state: Any, span: Span) -> Solution:
    """Carry `state`, a pytree of real or complex arrays, from 0 to `span.end`."""
    return _solve(problem, state, span)
