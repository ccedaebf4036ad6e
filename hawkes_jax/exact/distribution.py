"""The distribution of the number in the system, or of the number of arrivals.

The characteristic ODE gives log P(z), the logarithm of the probability generating function, on a
contour, and `numerics/pgf_inversion.py` inverts it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import outside_shard_map, portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import FINITE, Numbers, broadcast_shape, whole_number
from hawkes_jax.exact.characteristic_ode import Argument, log_transform, occupant_transform
from hawkes_jax.exact.occupancy_probabilities import OccupancyProbabilities, occupancy_of
from hawkes_jax.exact.quantities import checked_quantity
from hawkes_jax.exact.servers.occupancy import steady_chain, steady_pmf, steady_tail
from hawkes_jax.exact.stability import concrete_form, never_stops, reached_streams
from hawkes_jax.exact.times import (
    Result,
    Settled,
    Times,
    at_times,
    checked_times,
    over_times,
    plain_times,
    prepared_with,
)
from hawkes_jax.models.multi_server import MultiServerQueue
from hawkes_jax.models.occupants import Occupants
from hawkes_jax.models.queue import Model, arrivals_of, state_space_of
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.streams import Chosen, chosen_weights
from hawkes_jax.numerics.loops import map_rows, while_loop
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
from hawkes_jax.numerics.power_series import Plain


def pmf(
    model: Model | MultiServerQueue,
    t: Lengths | Settled,
    size: int,
    *,
    of: str | None = None,
    stream: Any = None,
) -> Float[Array, "... size"]:
    """P(X = 0), …, P(X = size − 1), right however much mass lies beyond.

    Its error is absolute, about 1e-11 in float64. For a small chance use `tail_probability`.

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


class Total(NamedTuple):
    """What a distribution is of: the number in a prepared `Queue`, or the count of arrivals."""

    model: Model
    chosen: Chosen


def checked_request(
    model: Model, t: Lengths | Settled, of: str | None, stream: Any
) -> tuple[Total, Times]:
    """The arguments of a distribution, for compiled code."""
    bare, t = prepared_with(model, t)
    chosen = chosen_weights(arrivals_of(model), stream)
    if checked_quantity(bare, of, ("queue", "count")) == "queue":
        return Total(bare, chosen), checked_times(bare, t)
    arrivals = arrivals_of(bare)
    times = checked_times(arrivals, t)
    if isinstance(times, Settled):
        with outside_shard_map(), jax.ensure_compile_time_eval():
            if never_stops(concrete_form(arrivals), chosen):
                raise ValueError(
                    "The count grows for ever, so it has no steady distribution. Ask for a finite "
                    "time, or about the queue."
                )
    return Total(arrivals, chosen), times


class _Generating(NamedTuple):
    """The probability generating function P of a `Total`."""

    form: StateSpace
    occupancy: OccupancyProbabilities
    chosen: Chosen

    @classmethod
    def of(cls, total: Total) -> "_Generating":
        return cls(state_space_of(total.model), occupancy_of(total.model, "queue"), total.chosen)

    def argument(self, excess: Array) -> Argument:
        """The argument z = 1 + excess: of the compartments if there are any, else of the count."""
        zeros, compartments = jnp.zeros_like(excess), self.occupancy.compartments
        gains = jnp.broadcast_to(excess, (compartments, len(excess)))
        argument = Argument(zeros, zeros if compartments else excess, gains, Plain())
        return argument.of_streams(self.chosen, self.occupancy.streams)

    def of_arrivals(self, excess: Array, times: Array, steady: bool, rough: Any = None) -> Array:
        """log P(1 + excess) for the arrivals since time 0."""
        form, occupancy, chosen = self
        argument = self.argument(excess)
        values = log_transform(form, occupancy, argument, times, steady=steady, rough=rough).values
        endless = steady and not occupancy.compartments and never_stops(form, chosen)
        return nan_unless(jnp.logical_not(endless), values)

    def occupants(self, t: Array, steady: bool) -> Occupants | None:
        """Those present at time 0, with one compartment: the chosen streams' at `t`."""
        if steady or (occupants := self.occupancy.occupants(t)) is None:
            return None
        chances = occupants.chances * (1 if self.chosen is None else self.chosen[None])
        return occupants._replace(chances=jnp.sum(chances, axis=1, keepdims=True))


def _of_occupants(occupants: Occupants, excess: Array) -> Array:
    """log P(1 + excess) for those present at time 0."""
    zeros = jnp.zeros_like(excess)
    return occupant_transform(occupants, Argument(zeros, zeros, excess[None], Plain()))


def _samples(
    pgf: _Generating, contour: Contour, log_values: Array, t: Array, steady: bool
) -> Samples:
    """The generating function at one time, with the factor of those present at time 0."""
    if (occupants := pgf.occupants(t, steady)) is None:
        return Samples(log_values)
    angles, radius_excess = contour.angles(), jnp.expm1(contour.log_radius)
    counts, chances = lax.stop_gradient((occupants.counts, occupants.chances[:, 0]))
    size = jnp.sum(counts * jnp.log1p(chances * radius_excess))
    winding = jnp.sum(counts * chances * (1 + radius_excess) / (1 + chances * radius_excess))
    of_occupants = _of_occupants(occupants, z_minus_one(contour.log_radius, angles))
    return Samples(log_values + size, jnp.exp(of_occupants - size - 1j * winding * angles), winding)


def _inverted(
    total: Total, t: Times, contour: Contour, invert: Callable[[Contour, Samples], Result]
) -> Result:
    """An inversion of the generating function on one contour, at each time."""
    pgf, steady = _Generating.of(total), isinstance(t, Settled)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def of_row(row: tuple[Array, Array]) -> Result:
        return invert(contour, _samples(pgf, contour, *row, steady))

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


class _Bracket(NamedTuple):
    low: Array
    high: Array


def _saddle_point(pgf: _Generating, t: Array, level: Array, steady: bool, *, skip: Array) -> Array:
    """The log radius s ≥ 0 that minimises (P(eˢ) − 1) / (eˢ − 1) / exp(level·s), by bisection.

    The function is convex, and a radius at which P is infinite counts as too large.
    """
    occupants, step = pgf.occupants(t, steady), 0.5 / (level + 1)

    def halve(bracket: _Bracket) -> _Bracket:
        low, high = bracket
        middle = jnp.sqrt((low + 4 * step) * (high + 4 * step)) - 4 * step
        excess = jnp.expm1(middle - jnp.array([0, step / 2]))
        log_values = pgf.of_arrivals(excess, t[None], steady, step)[0]
        log_values += 0 if occupants is None else _of_occupants(occupants, excess)
        log_values += jnp.log(-jnp.expm1(-log_values) / excess)
        falling = jnp.isfinite(log_values[0]) & (log_values[0] - log_values[1] < level * step / 2)
        return _Bracket(jnp.where(falling, middle, low), jnp.where(falling, high, middle))

    def wide(bracket: _Bracket) -> Array:
        return bracket.high - bracket.low > step + 4 * jnp.finfo(step.dtype).eps * bracket.high

    top = jnp.where(skip, jnp.zeros_like(step), 40 if step.dtype == jnp.float64 else 20)
    return while_loop(wide, halve, _Bracket(jnp.zeros_like(step), top)).low


def _has_heavy_marks(form: StateSpace) -> Array | bool:
    """Whether the marks make P(z) infinite everywhere outside the unit circle."""
    if form.marks is None:
        return False
    return (form.marks.abscissa == 0) & jnp.any(form.jumps > 0)


@within_memory("Ask for fewer t and level at once, or use batch_map.")
@jax.jit(static_argnames="panels")
@portable
def tail_at(total: Total, t: Times, level: Array, panels: int) -> Array:
    """The compiled part of `tail_probability`."""
    pgf, steady = _Generating.of(total), isinstance(t, Settled)

    def at(time: Array, above: Array) -> Array:
        whole = jnp.maximum(lax.stop_gradient(above) - 1, 0)
        # With no arrivals there is a most that can be there, and no saddle point.
        form, occupants = pgf.form, pgf.occupants(time, steady)
        most = 0 if occupants is None else jnp.sum(occupants.counts * (occupants.chances[:, 0] > 0))
        elapsed = time if form.clock is None else form.clock.operational_time(time)
        seeded = elapsed * form.initial_intensity + form.baseline_integral(elapsed) != 0
        arriving = seeded if pgf.chosen is None else reached_streams(form, seeded) * pgf.chosen
        full = (not steady) & ~jnp.any(arriving) & (whole >= most)
        whole = jnp.where(full, 0, whole)
        held, heavy = lax.stop_gradient((pgf, time)), _has_heavy_marks(form)
        saddle = _saddle_point(*held, whole, steady, skip=full | heavy)
        contour = tail_contour(saddle, whole, panels)
        excess = z_minus_one(contour.log_radius, contour.angles())
        log_values = pgf.of_arrivals(excess, time[None], steady)[0]
        samples = _samples(pgf, contour, log_values, time, steady)
        tail = invert_tail(contour, samples, whole, inside=heavy)
        return jnp.where(above == 0, 1, jnp.where(full, 0, tail))

    # The number of levels that are left out is checked like a time.
    left_out = jnp.where(jnp.isfinite(level), jnp.maximum(jnp.floor(level) + 1, 0), jnp.nan)
    return at_times(at, total.model, t, left_out, late=False)
