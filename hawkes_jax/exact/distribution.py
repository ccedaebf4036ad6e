"""The distribution of the number in the system, or of the number of arrivals."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import outside_shard_map, portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import FINITE, Numbers, broadcast_shape, is_traced, whole_number
from hawkes_jax.exact.characteristic_ode import Argument, log_transform, occupant_transform
from hawkes_jax.exact.occupancy_probabilities import OccupancyProbabilities, presence_of
from hawkes_jax.exact.quantities import checked_quantity
from hawkes_jax.exact.times import (
    Settled,
    Times,
    at_times,
    checked_times,
    over_times,
    plain_times,
    prepared_with,
)
from hawkes_jax.models.hawkes import baseline_of, starting_intensity
from hawkes_jax.models.queue import Model, arrivals_of
from hawkes_jax.numerics.loops import map_rows, while_loop
from hawkes_jax.numerics.pgf_inversion import (
    HIGHEST_LEVEL,
    Contour,
    Samples,
    invert_pmf,
    invert_tail,
    less_one,
    pmf_circle,
    tail_circle,
)
from hawkes_jax.numerics.power_series import Plain


def pmf(
    model: Model, t: Lengths | Settled, size: int, *, of: str | None = None
) -> Float[Array, "... size"]:
    """P(X = 0), …, P(X = size − 1), right however much mass lies beyond.

    Its error is absolute, about 1e-11 in float64. For a small chance use `tail_probability`.

    Args:
        model: A `Hawkes` or a `Queue`.
        t: Times of any shape, which leads the result. A scalar `math.inf` is the steady state.
        size: The number of chances, at most 2²⁰. It is static under `jit`.
        of: X: `"queue"` (the default for a `Queue`) or `"count"` (the default for a `Hawkes`).

    Examples:
        >>> print(hj.pmf(hj.Hawkes(1.0, 0.5, 1.0), 1.0, 3).round(4))
        [0.3679 0.3073 0.1756]
    """
    model, t = prepared_with(model, t)
    size = whole_number("size", size, least=1, most=HIGHEST_LEVEL)
    return pmf_at(*checked_request(model, t, of), size)


def tail_probability(
    model: Model, t: Lengths | Settled, level: Numbers, *, of: str | None = None
) -> Float[Array, "..."]:
    """P(X > level), with a small relative error however far out the level is.

    It is NaN where that accuracy is out of reach, and for a level above 2²⁰ unless it underflows.

    Args:
        model: A `Hawkes` or a `Queue`.
        t: Times. A scalar `math.inf` is the steady state.
        level: Levels, which may be traced. They broadcast with `t` to the shape of the result.
        of: X: `"queue"` (the default for a `Queue`) or `"count"` (the default for a `Hawkes`).

    Examples:
        >>> print(f"{hj.tail_probability(hj.Hawkes(1.0, 0.0, 1.0), 1.0, 20):.4e}")  # Poisson
        7.5426e-21
    """
    model, times = checked_request(*prepared_with(model, t), of)
    levels = FINITE.but(ndim=None).check("level", level)
    broadcast_shape(t=plain_times(times), level=levels)
    return tail_at(model, times, levels)


def checked_request(model: Model, t: Lengths | Settled, of: str | None) -> tuple[Model, Times]:
    """The part of a prepared model that is asked about, a `Hawkes` for the count, and the times."""
    if checked_quantity(model, of, ("queue", "count")) == "queue":
        return model, checked_times(model, t)
    arrivals = arrivals_of(model)
    times = checked_times(arrivals, t)
    if isinstance(times, Settled) and not is_traced(arrivals.baseline):
        with outside_shard_map(), jax.ensure_compile_time_eval():
            if baseline_of(arrivals)._long_run() > 0:
                raise ValueError(
                    "The count grows for ever, so it has no steady distribution. Ask for a finite "
                    "time, or about the queue."
                )
    return arrivals, times


def _argument(presence: OccupancyProbabilities, excess: Array) -> Argument:
    """The argument z = 1 + excess: of the one place if there is one, and else of the count."""
    zeros = jnp.zeros_like(excess)
    if presence.places:
        return Argument(zeros, zeros, excess[None], Plain())
    return Argument(zeros, excess, jnp.zeros((0, len(excess)), excess.dtype), Plain())


def _logs(
    model: Model, presence: OccupancyProbabilities, excess: Array, times: Array, settled: bool
) -> Array:
    """log P(1 + excess) for the arrivals since time 0."""
    arrivals, argument = arrivals_of(model), _argument(presence, excess)
    values = log_transform(arrivals, presence, argument, times, settled=settled).values
    endless = settled and not presence.places and arrivals.mean_intensity > 0
    return nan_unless(jnp.logical_not(endless), values)


def _samples(
    presence: OccupancyProbabilities, circle: Contour, logs: Array, t: Array, settled: bool
) -> Samples:
    """The generating function at one time, with the factor of those present at time 0."""
    if settled or (found := presence.occupants(t)) is None:
        return Samples(logs)
    angles, grown = circle.angles(), jnp.expm1(circle.log_radius)
    counts, chances = lax.stop_gradient((found.counts, found.chances[:, 0]))
    size = jnp.sum(counts * jnp.log1p(chances * grown))
    drift = jnp.sum(counts * chances * (1 + grown) / (1 + chances * grown))
    theirs = occupant_transform(found, _argument(presence, less_one(circle.log_radius, angles)))
    return Samples(logs + size, jnp.exp(theirs - size - 1j * drift * angles), drift)


@within_memory("Ask for fewer t at once, or a smaller size.")
@jax.jit(static_argnames="size")
@portable
def pmf_at(model: Model, t: Times, size: int) -> Array:
    """The kernel of `pmf`."""
    presence, circle, settled = (
        presence_of(model, "queue"),
        pmf_circle(size),
        isinstance(t, Settled),
    )

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def invert(row: tuple[Array, Array]) -> Array:
        return invert_pmf(circle, _samples(presence, circle, *row, settled), size)

    def at(times: Array) -> Array:
        logs = _logs(model, presence, less_one(circle.log_radius, circle.angles()), times, settled)
        return map_rows(invert, (logs, times))

    return over_times(at, model, t)


def _saddle(
    model: Model,
    presence: OccupancyProbabilities,
    t: Array,
    level: Array,
    settled: bool,
    *,
    skip: Array,
) -> Array:
    """The log radius s ≥ 0 that minimises (P(eˢ) − 1) / (eˢ − 1) / exp(level·s), by bisection.

    The function is convex, and a radius at which P is infinite counts as too large.
    """
    found, step = None if settled else presence.occupants(t), 0.5 / (level + 1)

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        excess = jnp.expm1(middle - jnp.array([0, step / 2]))
        logs = _logs(model, presence, excess, t[None], settled)[0]
        logs += 0 if found is None else occupant_transform(found, _argument(presence, excess))
        logs += jnp.log(-jnp.expm1(-logs) / excess)
        falling = jnp.isfinite(logs[0]) & (logs[0] - logs[1] < level * step / 2)
        return jnp.where(falling, middle, low), jnp.where(falling, high, middle)

    def wide(bounds: tuple[Array, Array]) -> Array:
        return bounds[1] - bounds[0] > step + 4 * jnp.finfo(step.dtype).eps * bounds[1]

    top = jnp.where(skip, jnp.zeros_like(step), 40 if step.dtype == jnp.float64 else 20)
    return while_loop(wide, halve, (jnp.zeros_like(step), top))[0]


@within_memory("Ask for fewer t and level at once, or use batch_map.")
@jax.jit
@portable
def tail_at(model: Model, t: Times, level: Array) -> Array:
    """The kernel of `tail_probability`."""
    presence, settled = presence_of(model, "queue"), isinstance(t, Settled)

    def at(time: Array, above: Array) -> Array:
        whole = jnp.maximum(lax.stop_gradient(above) - 1, 0)
        # With no arrivals there is a most that can be there, and no saddle point.
        arrivals, found = arrivals_of(model), None if settled else presence.occupants(time)
        most = 0 if found is None else jnp.sum(found.counts * (found.chances[:, 0] > 0))
        arriving = time * starting_intensity(arrivals) + baseline_of(arrivals)._integral(time)
        full = (not settled) & (arriving == 0) & (whole >= most)
        whole = jnp.where(full, 0, whole)
        held = lax.stop_gradient((model, presence, time))
        saddle = _saddle(*held, whole, settled, skip=full)
        circle = tail_circle(saddle, whole)
        excess = less_one(circle.log_radius, circle.angles())
        logs = _logs(model, presence, excess, time[None], settled)[0]
        tail = invert_tail(circle, _samples(presence, circle, logs, time, settled), whole)
        return jnp.where(above == 0, 1, jnp.where(full, 0, tail))

    # The number of levels that are left out is checked like a time.
    left_out = jnp.where(jnp.isfinite(level), jnp.maximum(jnp.floor(level) + 1, 0), jnp.nan)
    return at_times(at, model, t, left_out, late=False)
