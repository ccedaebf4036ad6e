"""The characteristic ODE of Theorem 3.17, written in the age a of an arrival.

Let g(a) be the generating function of what one arrival of age a adds to the quantities asked about.
Then h' = u − βh with u = g·exp(αh) − 1 and h(0) = δ_λ, and the cumulant generating function is

    δ_λ baseline(t) + (λ₀ − baseline(0)) h(t) + ∫₀ᵗ baseline(t − a) u(a) da.

The ODE holds neither t nor the baseline, so one solve serves every time. It is solved as
h' = v − κh, with κ = β − α and v = u − αh formed without cancellation near criticality.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from hawkes_jax._utils.nan_propagation import undefined_slope
from hawkes_jax._utils.validation import constant
from hawkes_jax.exact.occupancy_probabilities import OccupancyProbabilities
from hawkes_jax.models.hawkes import (
    Hawkes,
    baseline_of,
    in_the_long_run,
    starting_excitation,
    starting_intensity,
)
from hawkes_jax.models.occupants import Occupants
from hawkes_jax.numerics import radau as cells
from hawkes_jax.numerics.linalg import rough_size
from hawkes_jax.numerics.loops import map_rows
from hawkes_jax.numerics.ode import Problem, Span, resolution, solve, tolerance
from hawkes_jax.numerics.power_series import Algebra, Series


class Argument(eqx.Module):
    """The argument of the generating function: a lane for each value, or for each term of a series.

    Attributes:
        intensity: δ_λ.
        count: exp(δ_N) − 1.
        places: exp(δ) − 1 for each place in which an arrival may be.
        algebra: What the lanes are.
    """

    intensity: Inexact[Array, " lanes"]
    count: Inexact[Array, " lanes"]
    places: Inexact[Array, "places lanes"]
    algebra: Algebra = eqx.field(static=True)

    def gains(self) -> Inexact[Array, "places lanes"]:
        """What a unit chance of each place adds to g."""
        return self.places + self.algebra.product(self.count, self.places)


class Transform(NamedTuple):
    """The cumulant generating function at each time. It is NaN where the solve failed.

    `diverged` marks the failures at which the expectation of some real lane is infinite.
    """

    values: Inexact[Array, "times lanes"]
    diverged: Bool[Array, " times"]


class _State(NamedTuple):
    h: Inexact[Array, " lanes"]
    u: Inexact[Array, " lanes"]
    covered: Float[Array, " places"]
    peak: Float[Array, " lanes"]
    area: Float[Array, " lanes"]
    values: Inexact[Array, "times lanes"]


class _Characteristic(Problem):
    arrivals: Hawkes
    presence: OccupancyProbabilities
    argument: Argument
    times: Float[Array, " times"]
    ages: Float[Array, " times"]
    floor: Float[Array, " lanes"]
    accumulate: bool = eqx.field(static=True)

    def source(self, h: Array, chances: Array) -> Array:
        """v, from h and the chances of the places."""
        algebra, x = self.argument.algebra, self.arrivals.jump * h
        excess = self.argument.count + cells.apply(chances, self.argument.gains())
        tail = algebra.exp_tail(x)
        return tail + excess + algebra.product(x + tail, excess)

    def _collocate(
        self, start: Array, width: Array, chances: Array, replay: bool
    ) -> tuple[Array, Array]:
        jump, algebra = self.arrivals.jump, self.argument.algebra
        gap, eigenvalues = self.arrivals.decay - jump, constant(cells.EIGENVALUES)[:, None]

        def field(h: Array) -> tuple:
            v, slope = self.source(h, chances), -gap
            if not isinstance(algebra, Series):
                slope += lax.stop_gradient(jump * jnp.mean(v + jump * h, axis=0))
            return v - gap * h, lambda rows: rows / (1 - width * slope * eigenvalues)

        # Each sweep settles one more order of a series. Float32 needs one more for rounding.
        sweeps = algebra.order + 2 if isinstance(algebra, Series) else 7
        sweeps += width.dtype == jnp.float32
        return cells.collocate(field, start, width, sweeps, None if replay else tolerance() / 10)

    def step(
        self, young: Array, old: Array, state: _State, *, replay: bool
    ) -> tuple[_State, Array]:
        width, baseline = old - young, baseline_of(self.arrivals)
        chances = self.presence.on_cell(young, old)
        covered = state.covered + width * cells.running_integral(chances)
        chances = covered if self.accumulate else chances
        h, unsettled = self._collocate(state.h, width, chances, replay)
        u = self.source(h, chances) + self.arrivals.jump * h
        h_terms, u_terms = cells.coefficients(h), cells.coefficients(u)

        inside, share = cells.locate(self.ages, young, old)
        weights = jax.vmap(baseline._weights, (0, None, None, 0))(self.times, young, width, share)
        values, start = state.values, starting_excitation(self.arrivals)
        if (early := _is_early(self.arrivals, self.ages)) is not None:
            # From a start far below the baseline, ∫u and h nearly cancel. They differ by β∫h.
            plain = cells.integrals(share) * early[:, None]
            weights = jnp.where(early[:, None], _from_start(self.arrivals, weights, plain), weights)
            values -= start * self.arrivals.decay * width * cells.apply(plain, h_terms)
            inside &= ~early
        values += width * cells.apply(weights, u_terms)
        values += jnp.where(inside, start, 0)[:, None] * cells.interpolate(h, share)

        size = jnp.max(rough_size(h), axis=0)
        peak = jnp.maximum(state.peak, size)
        area = state.area + rough_size(width * u_terms[0])
        h_error = (rough_size(h_terms[-1]) + unsettled) / (size + _faint(size) * peak + self.floor)
        u_error = width * rough_size(u_terms[-1]) / (area + peak + self.floor)
        # `max` may drop a NaN, so a failed lane is made infinite first.
        errors = jnp.nan_to_num(h_error + u_error, nan=jnp.inf, posinf=jnp.inf)
        return _State(h[-1], u[-1], covered[-1], peak, area, values), jnp.max(errors) / tolerance()


def _is_early(arrivals: Hawkes, ages: Array) -> Array | None:
    """Whether a start far below the baseline has hardly moved towards it by each positive age."""
    if arrivals.initial_intensity is None:
        return None
    low = starting_excitation(arrivals) < -arrivals.initial_intensity
    return low & (ages > 0) & (arrivals.decay * ages < 1e-2)


def _from_start(arrivals: Hawkes, weights: Array, plain: Array) -> Array:
    """Weights of the baseline, as if it began at the initial intensity. `plain` are those of 1."""
    first = baseline_of(arrivals)._rate(jnp.zeros(()))
    change = weights - first * plain
    rounding = jnp.abs(change) <= 64 * jnp.finfo(change.dtype).eps * first * plain[:, :1]
    change -= lax.stop_gradient(jnp.where(rounding, change, 0))
    return change + starting_intensity(arrivals) * plain


def _faint(like: Array) -> float:
    """The share of its peak below which a fading h is no longer followed to relative accuracy."""
    return 1e-6 if like.dtype == jnp.float64 else 1e-3


def _span(arrivals: Hawkes, presence: OccupancyProbabilities, ages: Array) -> Span:
    scales = jnp.append(
        ages, 0.25 * jnp.stack([1 / (arrivals.jump + arrivals.decay), presence.mean()])
    )
    first = lax.stop_gradient(jnp.min(jnp.where(scales > 0, scales, jnp.inf)))
    return Span(first, lax.stop_gradient(jnp.max(ages, initial=first)), presence.breaks())


def _floor(argument: Argument, jump: Array, first: Array) -> Array:
    """A thousandth of what h could gain in the first cell.

    Errors are held to a share of this at least, since h may leave zero like a power of the age.
    """
    pull = jnp.abs(argument.count) + jnp.max(jnp.abs(argument.gains()), axis=0, initial=0)
    pull, algebra = jnp.minimum(pull, 1), argument.algebra
    if isinstance(algebra, Series):
        x = jump * (argument.intensity + first * pull)
        pull += algebra.exp_tail(x) + algebra.product(x, pull)
    return 1e-3 * first * pull + 1e9 * jnp.finfo(pull.dtype).tiny


def log_transform(
    arrivals: Hawkes,
    presence: OccupancyProbabilities,
    argument: Argument,
    times: Float[Array, " times"],
    *,
    settled: bool,
    accumulate: bool = False,
) -> Transform:
    """The cumulant generating function of the arrivals since time 0, at each time.

    Args:
        arrivals: The arrival process.
        presence: The places whose numbers are asked about.
        argument: Where to evaluate.
        times: When to evaluate.
        settled: Start in the infinite past instead. Lanes that grow with the count are then large
            numbers that the caller must replace.
        accumulate: Replace each chance by its integral over age, which integrates a mean over time.
    """
    ages = times
    if settled:
        arrivals = in_the_long_run(arrivals)
        memory = 1e6 / (arrivals.decay - arrivals.jump) + 2 * presence.reach()
        ages = jnp.full_like(times, lax.stop_gradient(jnp.where(memory > 0, memory, 0)))
    span = _span(arrivals, presence, ages)
    start, gains = argument.intensity, argument.gains()
    floor = lax.stop_gradient(_floor(argument, arrivals.jump, span.first))
    problem = _Characteristic(arrivals, presence, argument, times, ages, floor, accumulate)
    zeros, baseline = jnp.zeros_like(floor), baseline_of(arrivals)
    rates = baseline._rate(times)[:, None]
    if (early := _is_early(arrivals, ages)) is not None:
        rates = jnp.where(early[:, None], _from_start(arrivals, rates, jnp.ones_like(rates)), rates)
    values = rates * start
    state = _State(start, jnp.zeros_like(start), jnp.zeros(presence.places), zeros, zeros, values)
    state, reached, stalled = solve(problem, state, span)

    values = state.values
    if settled:
        rate = arrivals.mean_intensity
        tail = cells.apply(presence.beyond(state.covered), gains)
        values += jnp.where(rate > 0, tail, 0) * rate
    # Nothing was added if the first step failed, but time 0 needs no step.
    at_start = ((ages == 0) & (reached == 0))[:, None]
    values += jnp.where(at_start, starting_excitation(arrivals) * start, 0)

    blew_up = lax.stop_gradient(stalled & _is_blowing_up(problem, state, span, reached))
    # Ages that the solve did not reach matter only if somebody can be that old.
    exposed = starting_intensity(arrivals) + baseline._integral(ages - reached) > 0
    failed = (ages > reached) & (exposed | settled & (arrivals.mean_intensity > 0))
    # Then the value stands, but not its derivative in what would bring somebody.
    sources = arrivals.baseline, arrivals.initial_intensity
    values += undefined_slope(ages > reached, sources)[:, None]
    return Transform(values * jnp.where(failed, jnp.nan, 1)[:, None], failed & blew_up)


def _is_blowing_up(problem: _Characteristic, state: _State, span: Span, age: Array) -> Array:
    """Whether h grows so fast that it is infinite within a small share of its age."""
    if isinstance(problem.argument.algebra, Series):
        return jnp.array(False)
    problem, state, span = lax.stop_gradient((problem, state, span))
    jump, scale = problem.arrivals.jump, resolution(span, age)
    u = state.u.real
    # Before any step u is unknown, and overflow is the only way to fail there.
    pull = jnp.abs(problem.argument.count) + jnp.sum(jnp.abs(problem.argument.gains()), axis=0)
    u = jnp.where(age > 0, u, jnp.exp(jump * state.h.real) * (1 + pull))
    return jnp.any(~jnp.isfinite(pull) | ((jump * (1 + u) - problem.arrivals.decay) * scale > 100))


def occupant_transform(occupants: Occupants, argument: Argument) -> Inexact[Array, " lanes"]:
    """The cumulant generating function of these occupants."""
    excess = cells.apply(occupants.chances, argument.places)
    # An empty group adds nothing, even where its logarithm is not finite.
    excess = jnp.where(occupants.counts[:, None] > 0, excess, 0)
    return cells.apply(occupants.counts, argument.algebra.log1p(excess))


def with_occupants(
    values: Array, presence: OccupancyProbabilities, argument: Argument, times: Array
) -> Array:
    """`values` of `log_transform`, plus the part of those who were present at time 0."""

    def part(t: Array) -> Array | None:
        found = presence.occupants(t)
        return None if found is None else occupant_transform(found, argument)

    parts = map_rows(part, times)
    return values if parts is None else values + parts
