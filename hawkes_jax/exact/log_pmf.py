"""The logarithm of the pmf, by Cauchy's integral on circles through saddle points.

On the circle of radius eˢ the trapezoid rule gives the law tilted by exp(sk), with an absolute
error. So it gives a chance with a small relative error if the tilted mean is near its k. The
arrivals' part is compound Poisson, whose variance is at least its mean, so values within about √k
of each other share a circle.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import Constraint, Numbers, broadcast_shape
from hawkes_jax.exact.pgf import GeneratingFunction, Total, checked_request
from hawkes_jax.exact.times import Settled, Times, at_times, plain_times
from hawkes_jax.models.queue import Model
from hawkes_jax.numerics.adjoint import counted_loop
from hawkes_jax.numerics.loops import fori_loop
from hawkes_jax.numerics.pgf_inversion import (
    HIGHEST_LEVEL,
    invert_log_pmf,
    tail_contour,
    tail_panels,
)

_VALUES = Constraint(
    lambda k: (k >= 0) & (k <= HIGHEST_LEVEL) & (k % 1 == 0),
    f"be whole numbers from 0 to {HIGHEST_LEVEL:,}",
    "Pass the numbers that were observed.",
    ndim=None,
)
# The most values on one circle, and the most circles for one time.
_SHARING, _MOST_CIRCLES = 32, 4096


def log_pmf(
    model: Model, t: Lengths | Settled, k: Numbers, *, of: str | None = None, stream: Any = None
) -> Float[Array, "..."]:
    """log P(X = k), accurate however small the chance is, and in float32 too.

    So observed occupancies can be a loss. At a single `t` the values of `k` share their work. It is
    NaN where that accuracy is out of reach, as in the far tail under marks with no moment
    generating function.

    Args:
        model: An arrival process or a `Queue`.
        t: Times. A scalar `math.inf` is the steady state.
        k: Whole numbers up to 2²⁰, which may be traced. They broadcast with `t`.
        of: X: `"queue"` (the default for a `Queue`) or `"count"` (the default for arrivals).
        stream: The name of one stream, or a list of names to add up. By default all count.

    Returns:
        An array in the shape of `t` and `k` together, with `-inf` for a number that cannot occur.

    Raises:
        ValueError: If an argument is not valid, or if `t` asks for a limit that does not exist.

    Examples:
        >>> print(hj.log_pmf(hj.Hawkes(1.0, 0.0, 1.0), 1.0, [0, 100]).round(2))  # Poisson
        [  -1.   -364.74]
    """
    values = _VALUES.check("k", k)
    total, times = checked_request(model, t, of, stream)
    broadcast_shape(t=plain_times(times), k=values)
    return _log_pmf(total, times, values, tail_panels(values))


@within_memory("Ask for fewer t and k at once, or use batch_map.")
@jax.jit(static_argnames="panels")
@portable
def _log_pmf(total: Total, t: Times, k: Array, panels: int) -> Array:
    pgf, steady, times = GeneratingFunction.of(total), isinstance(t, Settled), plain_times(t)
    valid, shape = _VALUES.holds(k), jnp.broadcast_shapes(times.shape, k.shape)
    k = lax.stop_gradient(jnp.where(valid, k, 0))
    if not math.prod(shape):
        return jnp.zeros(shape)

    def at(time: Array, values: Array) -> Array:
        return _at_one_time(pgf, time, values.ravel(), steady, panels).reshape(values.shape)

    if times.size == 1:
        logs = at_times(lambda time: at(time, k), total.model, t, late=False).reshape(shape)
    else:
        logs = at_times(at, total.model, t, k, late=False)
    return logs * jnp.where(valid, 1, jnp.nan)


class _Circles(NamedTuple):
    """Sorted different values, and for each circle where its own begin and end among them."""

    values: Float[Array, " padded"]
    first: Int[Array, " circles"]
    last: Int[Array, " circles"]
    used: Int[Array, ""]


def _circles(values: Array, occupants: Array) -> _Circles:
    """Group `values`, which end in repeats of the largest. Up to `occupants` none shares."""
    spans = jnp.floor(jnp.sqrt(jnp.maximum(values - occupants, 0)) / 1.5)
    spans += jnp.minimum(values, occupants + 1)
    is_new = jnp.diff(values, prepend=-1) > 0
    starts = is_new & (
        (jnp.diff(spans, prepend=-1) > 0) | (jnp.arange(len(values)) % _SHARING == 0)
    )
    size, distinct = min(len(values), _MOST_CIRCLES), jnp.sum(is_new)
    (edges,) = jnp.nonzero(starts, size=size + 1, fill_value=len(values))
    last = jnp.minimum(edges[1:], distinct) - 1
    count = jnp.minimum(jnp.sum(starts, dtype=jnp.int32), size)
    return _Circles(jnp.pad(values, (0, _SHARING), mode="edge"), edges[:-1], last, count)


def _on_circle(steady: bool, panels: int, index: Array, constants: tuple, logs: Array) -> Array:
    """`logs`, with the results of one circle filled in."""
    pgf, t, circles, saddles = constants
    index = jnp.minimum(index, circles.used - 1)
    first, last = circles.first[index], circles.last[index]
    top, width = circles.values[last], min(len(logs) - _SHARING, _SHARING)
    values = jnp.minimum(lax.dynamic_slice_in_dim(circles.values, first, width), top)
    # Damping costs digits, and float32 cannot see what folds back below exp(−15).
    contour = tail_contour(saddles[index], top, panels, 30 if top.dtype == jnp.float64 else 15)
    own = invert_log_pmf(contour, pgf.on_contour(contour, t, steady, near_one=True), values, top)
    own = jnp.where(first + jnp.arange(width) <= last, own, jnp.nan)
    return lax.dynamic_update_slice_in_dim(logs, own, first, 0)


def _at_one_time(pgf: GeneratingFunction, t: Array, k: Array, steady: bool, panels: int) -> Array:
    fewest, most = pgf.occupant_range(t, steady)
    # Observed numbers are often constants of a loss, which XLA would take seconds to sort.
    k = lax.optimization_barrier(k)
    possible = jnp.clip(k, fewest, jnp.where(pgf.has_arrivals(t, steady), jnp.inf, most))
    values = jnp.unique(possible, size=len(k), fill_value=jnp.max(possible))
    circles = _circles(values, most)

    def find_saddle(index: Array, saddles: Array) -> Array:
        middle = (values[circles.first[index]] + values[circles.last[index]] + 1) / 2
        return saddles.at[index].set(pgf.saddle_point(t, steady, middle, of_tail=False))

    saddles = fori_loop(0, circles.used, find_saddle, jnp.zeros(len(circles.first)))
    constants, logs = (pgf, t, circles, saddles), jnp.full(len(circles.values), jnp.nan)
    step, size = functools.partial(_on_circle, steady, panels), math.isqrt(len(saddles) - 1) + 1
    if len(k) == 1:
        logs = step(0 * circles.used, constants, logs)
    else:
        logs = counted_loop(constants, logs, circles.used, step=step, blocks=size, block_size=size)
    logs = logs[jnp.searchsorted(values, possible)]
    logs -= lax.stop_gradient(jnp.maximum(logs, 0))
    return jnp.where(k == possible, logs, -jnp.inf)
