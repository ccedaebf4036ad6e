"""The distribution of the number in the system, or of the number of arrivals.

The characteristic ODE gives log P(z), the logarithm of the probability generating function, on a
contour, and `numerics/pgf_inversion.py` inverts it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import FINITE, Numbers, broadcast_shape, whole_number
from hawkes_jax.exact.pgf import GeneratingFunction, Total, checked_request
from hawkes_jax.exact.servers.occupancy import steady_chain, steady_pmf, steady_tail
from hawkes_jax.exact.times import (
    Result,
    Settled,
    Times,
    at_times,
    over_times,
    plain_times,
)
from hawkes_jax.models.multi_server import MultiServerQueue
from hawkes_jax.models.queue import Model
from hawkes_jax.numerics.loops import map_rows
from hawkes_jax.numerics.pgf_inversion import (
    HIGHEST_LEVEL,
    Contour,
    Samples,
    invert_cdf,
    invert_pmf,
    invert_tail,
    pmf_contour,
    sparse_contour,
    tail_contour,
    tail_panels,
    z_minus_one,
)


def pmf(
    model: Model | MultiServerQueue,
    t: Lengths | Settled,
    size: int,
    *,
    of: str | None = None,
    stream: Any = None,
) -> Float[Array, "... size"]:
    """P(X = 0), …, P(X = size − 1), right however much mass lies beyond.

    Its error is absolute, about 1e-11 in float64. For a small chance use `log_pmf`.

    Args:
        model: An arrival process, a `Queue`, or a `MultiServerQueue` that `performance` takes, of
            which only the steady state is known.
        t: Times of any shape, which leads the result. A scalar `math.inf` is the steady state.
        size: The number of chances, at most 2²⁰. It is static under `jit`.
        of: X: `"queue"` (the default for a `Queue`) or `"count"` (the default for arrivals).
        stream: The name of one stream, or a list of names to add up. By default all count.

    Returns:
        The probabilities, on an axis after the shape of `t`.

    Raises:
        ValueError: If an argument is not valid, or if `t` asks for a limit that does not exist.

    Examples:
        >>> print(hj.pmf(hj.Hawkes(1.0, 0.5, 1.0), 1.0, 3).round(4))
        [0.3679 0.3073 0.1756]
    """
    size = whole_number("size", size, least=1, most=HIGHEST_LEVEL)
    if isinstance(model, MultiServerQueue):
        return steady_pmf(*steady_chain(model, t, of, stream), size)
    return pmf_at(*checked_request(model, t, of, stream), size)


def tail_probability(
    model: Model | MultiServerQueue,
    t: Lengths | Settled,
    level: Numbers,
    *,
    of: str | None = None,
    stream: Any = None,
) -> Float[Array, "..."]:
    """P(X > level), with a small relative error however far out the level is.

    It is NaN where that accuracy is out of reach, and for a level above 2²⁰ unless it underflows.
    For marks with no moment generating function, that is so below about 2e-9 in float64.

    Args:
        model: An arrival process, a `Queue`, or a `MultiServerQueue` that `performance` takes, of
            which only the steady state is known.
        t: Times. A scalar `math.inf` is the steady state.
        level: Levels, which may be traced. They broadcast with `t` to the shape of the result.
        of: X: `"queue"` (the default for a `Queue`) or `"count"` (the default for arrivals).
        stream: The name of one stream, or a list of names to add up. By default all count.

    Returns:
        An array in the shape of `t` and `level` together.

    Raises:
        ValueError: If an argument is not valid, or if `t` asks for a limit that does not exist.

    Examples:
        >>> print(f"{hj.tail_probability(hj.Hawkes(1.0, 0.0, 1.0), 1.0, 20):.4e}")  # Poisson
        7.5426e-21
    """
    levels = FINITE.but(ndim=None).check("level", level)
    if isinstance(model, MultiServerQueue):
        return steady_tail(*steady_chain(model, t, of, stream), levels)
    total, times = checked_request(model, t, of, stream)
    broadcast_shape(t=plain_times(times), level=levels)
    return tail_at(total, times, levels, tail_panels(levels))


def _inverted(
    total: Total, t: Times, contour: Contour, invert: Callable[[Contour, Samples], Result]
) -> Result:
    """An inversion of the generating function on one contour, at each time."""
    pgf, steady = GeneratingFunction.of(total), isinstance(t, Settled)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def of_row(row: tuple[Array, Array]) -> Result:
        return invert(contour, pgf.samples(contour, *row, steady))

    def at(times: Array) -> Result:
        excess = z_minus_one(contour.log_radius, contour.angles())
        return map_rows(of_row, (pgf.of_arrivals(excess, times, steady), times))

    return over_times(at, total.model, t)


@within_memory("Ask for fewer t at once, or a smaller size.")
@jax.jit(static_argnames="size")
@portable
def pmf_at(total: Total, t: Times, size: int) -> Array:
    """The compiled part of `pmf`."""
    return _inverted(total, t, pmf_contour(size), functools.partial(invert_pmf, size=size))


@within_memory("Ask for fewer t at once.")
@jax.jit(static_argnames="size")
@portable
def rough_cdf_at(total: Total, t: Times, size: int) -> tuple[Array, Array]:
    """The sums of `pmf_at` at a third of its cost, and an estimate of the error of each."""
    return _inverted(total, t, sparse_contour(size), functools.partial(invert_cdf, size=size))


@within_memory("Ask for fewer t and level at once, or use batch_map.")
@jax.jit(static_argnames="panels")
@portable
def tail_at(total: Total, t: Times, level: Array, panels: int) -> Array:
    """The compiled part of `tail_probability`."""
    pgf, steady = GeneratingFunction.of(total), isinstance(t, Settled)

    def at(time: Array, above: Array) -> Array:
        whole = jnp.maximum(lax.stop_gradient(above) - 1, 0)
        # With no arrivals there is a most that can be there, and no saddle point.
        full = ~pgf.has_arrivals(time, steady) & (whole >= pgf.occupant_range(time, steady)[1])
        whole = jnp.where(full, 0, whole)
        saddle = pgf.saddle_point(time, steady, whole, of_tail=True, skip=full)
        contour = tail_contour(saddle, whole, panels)
        samples = pgf.on_contour(contour, time, steady)
        tail = invert_tail(contour, samples, whole, inside=pgf.has_heavy_marks)
        return jnp.where(above == 0, 1, jnp.where(full, 0, tail))

    # The number of levels that are left out is checked like a time.
    left_out = jnp.where(jnp.isfinite(level), jnp.maximum(jnp.floor(level) + 1, 0), jnp.nan)
    return at_times(at, total.model, t, left_out, late=False)
