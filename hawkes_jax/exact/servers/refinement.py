"""The choice of the two sizes of the chain, and the derivatives of its results.

The top level is raised until the arrivals that it turns away are negligible. The number of
polynomials is raised until two in a row agree. Convergence is geometric, so their difference is
the error of the smaller, and the result of the larger is far more accurate than the tolerance.
What has not converged by the last size is NaN.

Concrete input is solved in float64, and compiles only the sizes that it needs. Traced input keeps
its precision, and runs only the sizes that some member of its batch needs.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Bool, Float, Int

from hawkes_jax._utils.jax_settings import in_float64, portable
from hawkes_jax._utils.validation import float_type, is_traced
from hawkes_jax.exact.servers.chain import UNLIMITED, Levels, Rates, blocks_of
from hawkes_jax.numerics.forward_mode import by_forward_mode, jacobian_product
from hawkes_jax.numerics.loops import batch_max, while_loop
from hawkes_jax.numerics.qbd import Blocks

# The most levels on either side of the mode that are swept.
MOST_LEVELS = 2**18
_SIZES = 12, 24, 48, 96, 144, 216


def _traced_stages() -> range:
    """Fewer, since each is compiled. In float32, rounding is more than the fifth would gain."""
    return range(5 if float_type() == np.float64 else 4)


def _tolerance() -> float:
    return 1e-6 if float_type() == np.float64 else 2e-3


class Query(Protocol):
    """A pytree that computes some results of the chain."""

    @property
    def results(self) -> int:
        """How many there are."""
        ...

    @property
    def floor(self) -> Array | float:
        """The size of a result below which its error counts absolutely, and not relatively."""
        ...

    def __call__(
        self, blocks: Blocks, rates: Rates, levels: Levels, top: Array
    ) -> tuple[Array, Array]:
        """The results, and the share of arrivals who find level `top`."""
        ...


# From a stage, which is the index of a size, and a top, to what the query gives.
_Sweep = Callable[[Array, Array], tuple[Array, Array]]


class _Attempt(NamedTuple):
    """The results at one size.

    Attributes:
        values: The results, NaN if the top could not be raised enough.
        accurate: Which of them agree with those of the size before.
        top: The highest level.
        stage: The index of the size.
        final: Whether no further size is needed, or can help.
    """

    values: Float[Array, " results"]
    accurate: Bool[Array, " results"]
    top: Int[Array, ""]
    stage: Int[Array, ""]
    final: Bool[Array, ""]


def _first_levels(rates: Rates, levels: Levels) -> tuple[Array, Array]:
    """The mode of the fluid model, and a first top, from the variance with unlimited servers."""
    load, servers = rates.load, levels.servers.astype(float)
    mode = jnp.where(load > servers, servers + (load - servers) / rates.abandonment, load)
    leaving, gap = jnp.clip(rates.abandonment, 0.25, 1), rates.decay - rates.jump
    dispersion = 1 + rates.jump / gap * (rates.decay + gap) / (2 * (leaving + gap))
    extent = jnp.minimum(10 * jnp.sqrt(load / leaving * dispersion) + 32, MOST_LEVELS)
    top = jnp.where(servers < mode + 2 * extent, jnp.maximum(mode, servers), mode) + extent
    mode, top = (
        jnp.clip(jnp.nan_to_num(x), 0, 2.0**31 - 256).astype(jnp.int32) for x in (mode, top)
    )
    return jnp.minimum(mode, levels.capacity), jnp.minimum(top, levels.capacity)


def _too_spread_out(rates: Rates, levels: Levels) -> Array:
    """Whether a diffusion approximation has mass `MOST_LEVELS` below the mode of a long line."""
    lowest = _first_levels(rates, levels)[0] - MOST_LEVELS
    variance = rates.load * (1 + (rates.decay / (rates.decay - rates.jump)) ** 2)
    drift = rates.load - levels.down_rate(rates, lowest)
    return (lowest > levels.servers) & (MOST_LEVELS * drift < 40 * variance)


def _sweep_of(query: Query, rates: Rates, levels: Levels, stages: range) -> _Sweep:
    """The query at one of these stages. They share their blocks, which are compiled once."""
    blocks = blocks_of(rates, _SIZES[stages[-1]])

    def of_size(size: int, top: Array) -> tuple[Array, Array]:
        return query(Blocks(*(block[:size, :size] for block in blocks)), rates, levels, top)

    branches = [functools.partial(of_size, _SIZES[stage]) for stage in stages]
    return lambda stage, top: lax.switch(stage - stages[0], branches, top)


class _Truncation(NamedTuple):
    values: Array
    top: Array
    next_top: Array
    enough: Array


def _with_enough_levels(
    results: Callable[[Array], tuple[Array, Array]],
    floor: Any,
    rates: Rates,
    levels: Levels,
    last: _Attempt,
) -> _Truncation:
    """The results at the first top, from that of `last` upwards, whose error is negligible."""
    mode = _first_levels(rates, levels)[0]

    def sweep(state: _Truncation) -> _Truncation:
        top = state.next_top
        values, turned_away = results(top)
        # An arrival that is turned away would have stayed, and delayed others, for that long.
        extent = jnp.maximum(top - mode, 1).astype(float)
        error = jnp.abs(turned_away) * extent**2
        allowed = _tolerance() / 4 * (jnp.min(jnp.abs(values)) + floor)
        enough = (error <= allowed) | ((top == levels.capacity) & (top < UNLIMITED))
        # The tail falls at least geometrically, so its logarithm says how far to go.
        growth = 1.1 * jnp.log(allowed / extent**2) / jnp.log(jnp.abs(turned_away))
        extent = jnp.minimum(extent * jnp.clip(growth, 1.25, 4), MOST_LEVELS)
        higher = mode + jnp.minimum(extent.astype(jnp.int32), levels.capacity - mode)
        return _Truncation(values, top, jnp.where(enough | jnp.isnan(error), top, higher), enough)

    if levels.repeating:
        values = results(levels.servers)[0]
        return _Truncation(values, levels.servers, levels.servers, jnp.array(True))
    first = _Truncation(last.values, jnp.where(last.final, last.top, -1), last.top, last.final)
    return while_loop(lambda state: state.next_top > state.top, sweep, first)


def _unattempted(inputs: Array, query: Query, levels: Levels) -> _Attempt:
    rates, unknown = Rates(*inputs), jnp.full(query.results, jnp.nan)
    invalid = ~jnp.isfinite(inputs).all() | _too_spread_out(rates, levels)
    top = jnp.where(invalid, 0, _first_levels(rates, levels)[1])
    return _Attempt(unknown, unknown > 0, top, jnp.int32(0), invalid)


@jax.jit(static_argnames="stages")
@portable
def _refined(
    inputs: Array, query: Query, levels: Levels, last: _Attempt | None, stages: range
) -> _Attempt:
    """Try these stages until none is needed. A member of a batch that is `final` keeps its own."""
    rates = Rates(*inputs)
    sweep = _sweep_of(query, rates, levels, stages)

    def refine(state: tuple[Array, _Attempt]) -> tuple[Array, _Attempt]:
        stage, last = state
        swept = _with_enough_levels(
            functools.partial(sweep, stage), query.floor, rates, levels, last
        )
        values = jnp.where(swept.enough, swept.values, jnp.nan)
        accurate = jnp.abs(values - last.values) <= _tolerance() * (jnp.abs(values) + query.floor)
        too_long = ~swept.enough & jnp.isfinite(swept.values).all()
        attempt = _Attempt(values, accurate, swept.top, stage, accurate.all() | too_long)
        return stage + 1, jax.tree.map(functools.partial(jnp.where, last.final), last, attempt)

    def unfinished(state: tuple[Array, _Attempt]) -> Array:
        stage, last = state
        return (stage < stages.stop) & (batch_max(jnp.int32(~last.final)) > 0)

    first = _unattempted(inputs, query, levels) if last is None else last
    return while_loop(unfinished, refine, (jnp.int32(stages.start), first))[1]


def _in_best_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """A decorator that compiles `function` for traced input, and else calls it in float64."""
    compiled = jax.jit(portable(function))

    def cast(tree: Any, dtype: Any) -> Any:
        return jax.tree.map(lambda x: np.asarray(x, dtype) if x.dtype.kind == "f" else x, tree)

    def call(*arguments: Any) -> Any:
        if is_traced(arguments):
            with jax.disable_jit(False):
                return compiled(*arguments)
        with in_float64():
            result = function(*cast(arguments, np.float64))
        with np.errstate(over="ignore"):
            return jax.tree.map(jnp.asarray, cast(result, float_type()))

    return call


@_in_best_precision
def _converged(inputs: Array, query: Query, levels: Levels) -> tuple[Array, Array, Array]:
    """The results, with the top and the stage that gave them."""
    if is_traced((inputs, query, levels)):
        attempt = _refined(inputs, query, levels, None, _traced_stages())
    else:
        attempt = _refined(inputs, query, levels, None, range(2))
        for stage in range(2, len(_SIZES)):
            if not attempt.final:
                attempt = _refined(inputs, query, levels, attempt, range(stage, stage + 1))
    return jnp.where(attempt.accurate, attempt.values, jnp.nan), attempt.top, attempt.stage


@jax.jit(static_argnames="stages")
@portable
def _jacobian_at(
    inputs: Array, query: Query, levels: Levels, top: Array, stage: Array, stages: range
) -> Array:
    def results(inputs: Array) -> Array:
        return _sweep_of(query, Rates(*inputs), levels, stages)(stage, top)[0]

    return jax.jacfwd(results)(inputs)


@functools.cache
def _jacobian_among(stages: range) -> Callable[..., Array]:
    return _in_best_precision(functools.partial(_jacobian_at, stages=stages))


@by_forward_mode
def _jacobian(inputs: Array, constants: tuple[Query, Levels, Array, Array]) -> Array:
    """The derivatives of the results, at the sizes that gave them."""
    *arguments, stage = constants
    if is_traced(stage):
        return _jacobian_among(_traced_stages()[1:])(inputs, *arguments, batch_max(stage))
    own = max(int(stage), 1)
    return _jacobian_among(range(own, own + 1))(inputs, *constants)


@jax.custom_jvp
def _differentiable(inputs: Array, query: Query, levels: Levels) -> tuple[Array, Array, Array]:
    return _converged(inputs, query, levels)


@_differentiable.defjvp
def _differentiable_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    inputs, query, levels = primals
    values, top, stage = _differentiable(*primals)
    jacobian = _jacobian(inputs, (query, levels, top, stage))
    tangent = jacobian_product(jacobian, tangents[0]) * jnp.where(jnp.isnan(values), jnp.nan, 1.0)
    return (values, top, stage), (tangent, *zero_from_primal((top, stage)))


def steady_results(query: Query, rates: Float[Array, " rates"], levels: Levels) -> Array:
    """The results of a query for the stacked `Rates`, each accurate or NaN."""
    return _differentiable(rates, query, levels)[0]
