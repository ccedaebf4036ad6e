"""The mean wait for the first arrival, ∫ exp(−Λ(t)) dt.

Until something arrives the intensity is the background one, so with Λ its compensator the wait T
has P(T > t) = exp(−Λ(t)) (Daley and Vere-Jones, "An Introduction to the Theory of Point
Processes", section 7.2). The integral takes a Gauss rule on cells that end at the steps of the
rate, at quantiles of T and at geometric multiples of the fastest decay's time. Under a cycle the
mesh covers one period, and the sum over periods takes Gauss rules for sums, on growing blocks.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import outside_shard_map, portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.validation import constant, is_traced
from hawkes_jax.models.parameters import is_valid
from hawkes_jax.models.queue import Model, arrivals_of, outline_of, prepared, state_space_of
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.linalg import matmul
from hawkes_jax.numerics.loops import fori_loop
from hawkes_jax.numerics.phi_functions import phi1
from hawkes_jax.numerics.quadrature import gauss, rule_over_integers

# The values of Λ at which cells end. Past the last, the chance of still waiting is 1e-28.
_LEVELS = np.r_[2.0 ** np.arange(-8, 1), np.arange(2, 66, 2)]
# The periods at which blocks begin. The first hold five, which their rule sums exactly.
_BLOCKS = np.r_[0:25:5, np.round(25 * 1.4 ** np.arange(100))]


def time_to_next_arrival(model: Model) -> Float[Array, ""]:
    """The mean wait from time 0 until the first arrival in any stream.

    After `condition` it is a prediction.

    Args:
        model: An arrival process or a `Queue`.

    Returns:
        The mean wait. It is `inf` if the baseline ends at zero, since nobody may ever come.

    Raises:
        ValueError: If the model is not valid, or its streams' baselines do not share a cycle.

    Examples:
        >>> arrivals = hj.Hawkes(0.5, 1.0, 2.0)
        >>> print(hj.time_to_next_arrival(arrivals).round(6))
        2.0
        >>> busy = hj.condition(arrivals, hj.Events([8.0, 9.5, 10.0], start=0))
        >>> bool(hj.time_to_next_arrival(busy) < 2)
        True
    """
    arrivals = arrivals_of(prepared(model))
    if outline_of(arrivals).streams > 1 and outline_of(arrivals).has_cycle:
        with outside_shard_map(), jax.ensure_compile_time_eval():
            if not is_traced(arrivals) and not state_space_of(arrivals).repeats:
                raise ValueError(
                    "model has a cycle in one stream, and in another a different period or a "
                    "baseline that steps. Give them one period, or use simulate."
                )
    return _mean_wait(arrivals)


@jax.jit
@portable
def _mean_wait(model: Model) -> Array:
    form = state_space_of(model)
    edges, (nodes, weights) = _mesh(form), map(constant, gauss(10))
    widths = jnp.diff(edges)[:, None]
    t, weights = (edges[:-1, None] + widths * nodes[None]).ravel(), (widths * weights[None]).ravel()
    survival = jnp.exp(-_compensator(form, t))
    if form.has_cycle:
        survival *= nan_unless(form.repeats, _sum_over_periods(form, t))
    ends = jnp.sum(form.mean_baseline) == 0
    return nan_unless(is_valid(model), jnp.where(ends, jnp.inf, jnp.sum(weights * survival)), model)


def _operational_time(form: StateSpace, t: Array) -> Array:
    return t if form.clock is None else form.clock.operational_time(t)


def _compensator(form: StateSpace, t: Float[Array, " n"]) -> Float[Array, " n"]:
    """Λ(t) if nothing has arrived, over all streams."""
    t, zero = _operational_time(form, t), jnp.zeros_like(t)
    return jnp.sum(form.background_compensator(DoubleWord(zero, zero), DoubleWord(t, zero), t), -1)


def _inverse(rising: Callable[[Array], Array], values: Array, most: Array) -> Array:
    """Where a rising function reaches each value, up to `most`, by bisection of the logarithm."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bracket[0]) * jnp.sqrt(bracket[1])
        is_short = rising(middle) < values
        return jnp.where(is_short, middle, bracket[0]), jnp.where(is_short, bracket[1], middle)

    least = jnp.full_like(values, jnp.finfo(values.dtype).tiny ** 0.75)
    return fori_loop(0, jnp.finfo(values.dtype).nmant + 8, halve, (least, most + 0 * least))[1]


def _mesh(form: StateSpace) -> Float[Array, " edges"]:
    """The edges of the cells: over one period of a cycle, or else until nobody is waiting."""
    fixed = lax.stop_gradient(form)
    most = fixed.period if form.has_cycle else jnp.asarray(jnp.finfo(form.decays.dtype).max ** 0.6)
    quantiles = _inverse(lambda t: _compensator(fixed, t), constant(_LEVELS), most)
    last = _operational_time(fixed, quantiles[-1])
    first = jnp.minimum(0.5 / jnp.max(fixed.decays), last)
    fractions = constant(np.linspace(0, 1, 64))
    multiples = first ** (1 - fractions) * last**fractions
    if form.clock is not None:
        multiples = _inverse(lambda t: _operational_time(fixed, t), multiples, most)
    end = form.period if form.has_cycle else quantiles[-1]
    inner = jnp.sort(jnp.concatenate([quantiles, multiples, form.rate_edges]))
    inner = jnp.where(inner >= end, end, jnp.where(inner > 0, inner, 0))
    return jnp.concatenate([jnp.zeros(1), inner, end[None]])


def _sum_over_periods(form: StateSpace, t: Float[Array, " n"]) -> Float[Array, " n"]:
    """Σₙ exp(Λ(t) − Λ(t + nP)), or NaN if its terms have not faded by the last block."""
    counts, weights = jax.vmap(rule_over_integers)(constant(np.diff(_BLOCKS)))
    spans = form.period * (constant(_BLOCKS[:-1])[:, None] + counts).reshape(-1, 1)
    decays, excitation = form.decays[:, None], jnp.sum(form.initial_excitation, 1, keepdims=True)
    left = excitation * jnp.exp(-decays * _operational_time(form, t)[None])
    growth = spans * jnp.sum(form.mean_baseline) + matmul(spans * phi1(-spans * decays.T), left)
    terms = weights.reshape(-1, 1) * jnp.exp(-growth)
    return nan_unless(jnp.min(growth[-1]) > 30, jnp.sum(terms, axis=0))
