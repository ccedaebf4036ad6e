"""The characteristic ODE of the generating function, written in the age a of an arrival.

It is Theorem 3.17 of Daw and Pender ("Queues Driven by Hawkes Processes", 2018), for any service
law, baseline, marks Y, decays and streams. Let gⱼ(a) be the generating function of what one arrival
of age a in stream j adds to the quantities asked about. With h of the shape of the excitation x,

    hₖⱼ' = uⱼ − βₖ hₖⱼ,    uⱼ = gⱼ E[exp(Y eⱼ)] − 1,    eⱼ = Σₖᵢ Jₖᵢⱼ hₖᵢ,    h(0) = δ,

and the cumulant generating function is

    Σⱼ δ₀ⱼ μⱼ(t) + Σₖⱼ xₖⱼ(0) hₖⱼ(t) + Σⱼ ∫₀ᵗ μⱼ(t − a) uⱼ(a) da.

The ODE holds neither t nor the baseline μ, so one solve serves every time. But a seasonality s
multiplies h' and the integrand by s(t − a), and under a `PeriodicService` g has the law of the bin
of t − a. Then each time has a solve of its own, with a `Timetable`.

The last axis of h and u holds the components of the argument: independent values, or the
coefficients of a power series.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from hawkes_jax._utils.nan_propagation import nan_unless, undefined_slope
from hawkes_jax._utils.runtime import tuning
from hawkes_jax.exact.characteristic_field import Offspring, by_source, linear_part, newton_solver
from hawkes_jax.exact.occupancy_probabilities import (
    OccupancyProbabilities,
    by_law,
    periodic_system,
    thinned,
)
from hawkes_jax.exact.stability import fastest_rate, reaches_every_stream
from hawkes_jax.exact.timetable import Cycles, Timetable, has_bins
from hawkes_jax.models.occupants import Occupants
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.numerics import radau
from hawkes_jax.numerics.linalg import rough_size
from hawkes_jax.numerics.loops import map_batches, map_rows
from hawkes_jax.numerics.ode import Problem, Span, resolution, solve, tolerance
from hawkes_jax.numerics.power_series import Algebra, Series

# How far past the tolerance a cell may be if only its end is read.
_SLACK = 1e4


class Argument(eqx.Module):
    """The argument of the generating function. The streams share g, so results are their totals.

    Attributes:
        state: δ, the factor of the excitation with the baseline added to its first row. It
            broadcasts over decays and streams, so one value for all is the intensity's factor.
            With a seasonality, the caller multiplies that by s(t).
        count: exp(δ_N) − 1.
        compartments: exp(δ_Q) − 1 for each compartment in which an arrival may be.
        algebra: What the components are.
    """

    state: Inexact[Array, "... components"]
    count: Inexact[Array, " components"]
    compartments: Inexact[Array, "compartments components"]
    algebra: Algebra = eqx.field(static=True)

    def gains(self) -> Inexact[Array, "compartments components"]:
        """What a unit probability of each compartment adds to g."""
        return self.compartments + self.algebra.product(self.count, self.compartments)


class Transform(NamedTuple):
    """The cumulant generating function at each time. It is NaN where the solve failed.

    `diverged` marks the failures at which the expectation of some real component is infinite.
    """

    values: Inexact[Array, "times components"]
    diverged: Bool[Array, " times"]


class _State(NamedTuple):
    """The solution at an age, and what has accumulated up to it."""

    h: Inexact[Array, "decays streams components"]
    u: Inexact[Array, "streams components"]
    occupancy_integral: Float[Array, "*laws compartments"]
    h_peak: Float[Array, "decays streams components"]
    u_norm: Float[Array, "streams components"]
    values: Inexact[Array, "times components"]


class _CharacteristicODE(Problem):
    """The ODE and the integrals that give the result. The fields are those of `log_transform`.

    Attributes:
        ages: How far each of `times` looks back.
        floor: The least size against which the error of each component is measured.
        timetable: The bins before the one time, if the equation depends on them.
    """

    form: StateSpace
    occupancy: OccupancyProbabilities
    argument: Argument
    times: Float[Array, " times"]
    ages: Float[Array, " times"]
    floor: Float[Array, " components"]
    offspring: Offspring
    timetable: Timetable | None
    accumulate: bool = eqx.field(static=True)

    def _g_less_one(self, probabilities: Array) -> Array:
        return (self.argument.count + radau.apply(probabilities, self.argument.gains()))[:, None]

    def _sources(self, h: Array, probabilities: Array) -> tuple[Array, Array]:
        """v and u at the collocation points, from h and the compartments' probabilities there."""
        linear, tail = self.offspring.parts(by_source(self.form.jumps, h))
        g_less_one = self._g_less_one(probabilities)
        v = tail + g_less_one + self.argument.algebra.product(linear + tail, g_less_one)
        if len(self.form.decays) > 1:
            # XLA would work v out again for each decay. It fuses nothing into a matrix product.
            v = radau.apply(np.eye(len(v)), v)
        return v, v + linear

    def _collocate(
        self, start: Array, width: Array, probabilities: Array, fixed_mesh: bool
    ) -> tuple[Array, Array]:
        algebra = self.argument.algebra

        def field(h: Array) -> tuple:
            v, u = self._sources(h, probabilities)
            if isinstance(algebra, Series):  # It is linearised at its constant term.
                u = jnp.zeros((self.form.streams, 1))
            elif self.form.marks is None:
                u = u.mean(axis=0)
            else:
                offspring, mean = lax.stop_gradient((self.offspring, h.mean(axis=0)))
                slope = offspring.slope(lax.stop_gradient(by_source(self.form.jumps, mean)))
                u = (1 + self._g_less_one(probabilities).mean(axis=0)) * slope - 1
            slopes = v[:, None] + linear_part(self.form, h)
            return slopes, newton_solver(self.form, lax.stop_gradient(u), width)

        # Each iteration settles one more order of a series. Float32 needs one more for rounding.
        iterations = algebra.order + 2 if isinstance(algebra, Series) else 7
        iterations += width.dtype == jnp.float32
        rtol = None if fixed_mesh else tolerance() / 10
        return radau.collocate(field, start, width, iterations, rtol)

    def _increments(self, t0: Array, t1: Array, width: Array, h: Array, u_terms: Array) -> Array:
        """What the cell adds to the result at each time: its part of ∫μu, and x(0)·h.

        `width` is the cell's in operational time.
        """
        form = self.form
        inside, share = radau.locate(self.ages, t0, t1)
        weights = jax.vmap(form.baseline_moments, (0, None, None, 0))(
            self.times, t0, t1 - t0, share
        )
        if (early := _is_early(form, self.ages)) is None:
            return width * radau.apply(weights, u_terms, 2)
        # From a start far below the baseline, ∫u and h₀ nearly cancel. They differ by β₀∫h₀.
        start = form.initial_excitation
        unit = radau.integrals(share)[..., None] * early[:, None]
        weights = jnp.where(early[:, None], _from_start(form, weights, unit), weights)
        decayed = radau.apply(unit * start[0], radau.coefficients(h[:, 0]), 2)
        replaced = early[:, None] & (np.arange(len(start)) == 0)[:, None]
        start = jnp.where(inside[:, None, None] & ~replaced, start, 0)
        at_age = jnp.sum(start[..., None] * radau.interpolate(h, share), axis=(1, 2))
        return width * (radau.apply(weights, u_terms, 2) - form.decays[0] * decayed) + at_age

    def _cell(self, t0: Array, t1: Array, before: Array) -> tuple[Array, Array, Array, Array | int]:
        """A cell's operational width, its probabilities, their integrals so far and their error."""
        width, timetable = t1 - t0, self.timetable
        if timetable is None:
            probabilities = self.occupancy.on_cell(t0, t1)
            integral = before + width * radau.running_integral(probabilities)
            return width, integral if self.accumulate else probabilities, integral[-1], 0
        each = by_law(self.occupancy, lambda occupancy: occupancy.on_cell(t0, t1))
        integrals = before[:, None] + width * jax.vmap(radau.running_integral)(each)
        errors = width * rough_size(jax.vmap(radau.coefficients)(each)[:, -1])
        errors /= jnp.max(integrals[:, -1]) + 1e-3 * lax.stop_gradient(self.occupancy.mean_stay())
        own = timetable.own(integrals if self.accumulate else each, t0)
        error = jnp.max(jnp.where(errors > 0, lax.stop_gradient(errors), 0))
        return timetable.speed(t0) * width, own, integrals[:, -1], error

    def step(
        self, t0: Array, t1: Array, state: _State, *, fixed_mesh: bool
    ) -> tuple[_State, Array]:
        decays = self.form.decays[:, None, None]
        width, probabilities, integral, forcing_error = self._cell(t0, t1, state.occupancy_integral)
        h, newton_error = self._collocate(state.h, width, probabilities, fixed_mesh)
        _, u = self._sources(h, probabilities)
        u_terms = radau.coefficients(u)
        values = state.values + self._increments(t0, t1, width, h, u_terms)

        size = jnp.max(rough_size(h), axis=0)
        if len(decays) > 1:
            # `linear_part` gives every entry the rounding of β₀h₀.
            size = jnp.maximum(size, decays[0] * size[0].max(0) * jnp.minimum(width, 1 / decays))
        peak = lax.stop_gradient(jnp.maximum(state.h_peak, size))
        u_norm = state.u_norm + rough_size(width * u_terms[0])
        # Below this share of its peak, a fading h is no longer followed to relative accuracy.
        faint = 1e-6 if size.dtype == jnp.float64 else 1e-3
        h_error = rough_size(radau.coefficients(h)[-1])
        u_error = width * rough_size(u_terms[-1]) / (u_norm + peak.max(axis=0) + self.floor)
        if self.timetable is not None and size.dtype == jnp.float64:
            # Only the last cell's polynomial is read. The ends of cells are of twice the order.
            slack = jnp.where(t1 < self.ages[0], _SLACK, 1)
            h_error, u_error = h_error / slack, u_error / slack
        h_error += newton_error
        h_error /= size + faint * peak + self.floor
        u_error += forcing_error
        if (abscissa := self.offspring.abscissa) is not None:
            # Marks with no generating function allow e no more above 0 than its error.
            exponent = by_source(self.form.jumps, h.real).max(axis=0)
            is_past = exponent > faint * by_source(self.form.jumps, peak)
            u_error += jnp.where(
                (abscissa == 0) & is_past & _may_diverge(self.argument), jnp.inf, 0
            )
        # `max` may drop a NaN, so a failed component is made infinite first.
        error = jnp.max(jnp.nan_to_num(h_error + u_error, nan=jnp.inf, posinf=jnp.inf))
        return _State(h[-1], u[-1], integral, peak, u_norm, values), error / tolerance()


def _may_diverge(argument: Argument) -> Bool[Array, " components"]:
    """Whether some factor of a plain argument is outside the unit circle."""
    states = jnp.reshape(argument.state, (-1, len(argument.count))).real
    excess = jnp.concatenate([argument.count[None], argument.compartments])
    return jnp.any(states > 0, axis=0) | jnp.any(excess.real > 0, axis=0)


def _is_early(form: StateSpace, ages: Array) -> Bool[Array, "times streams"] | None:
    """Whether a start far below the baseline has hardly moved towards it by each positive age.

    It is `None` for a process that starts unexcited.
    """
    if form.initial_state is None:
        return None
    low = form.initial_excitation[0] < -form.initial_state[0]
    return low & ((ages > 0) & (form.decays[0] * ages < 1e-2))[:, None]


def _from_start(form: StateSpace, weights: Array, unit: Array) -> Array:
    """The baseline's `weights` if it began at the initial state. `unit` are those of 1."""
    assert form.initial_state is not None
    first = form.unexcited_state[0]
    change = weights - first * unit
    rounding = jnp.abs(change) <= 64 * jnp.finfo(change.dtype).eps * first * unit[:, :1]
    change -= lax.stop_gradient(jnp.where(rounding, change, 0))
    return change + form.initial_state[0] * unit


def _span(form: StateSpace, occupancy: OccupancyProbabilities, ages: Array) -> Span:
    """The ages to solve over, with a first cell that resolves the shortest time scale."""
    scales = jnp.append(ages, 0.25 * jnp.stack([1 / fastest_rate(form), occupancy.mean_stay()]))
    first = lax.stop_gradient(jnp.min(jnp.where(scales > 0, scales, jnp.inf)))
    return Span(first, lax.stop_gradient(jnp.max(ages, initial=first)), occupancy.breaks())


def _error_floor(
    form: StateSpace, offspring: Offspring, argument: Argument, start: Array, first: Array
) -> Array:
    """A thousandth of what h could gain in the first cell, whose width is `first`.

    Errors are held to a share of this at least, since h may leave zero like a power of the age.
    """
    forcing = jnp.abs(argument.count) + jnp.max(jnp.abs(argument.gains()), axis=0, initial=0)
    forcing, algebra = jnp.minimum(forcing, 1), argument.algebra
    if isinstance(algebra, Series):
        exponent = jnp.max(by_source(form.jumps, start + first * forcing), axis=0)
        linear, tail = offspring.parts(exponent)
        forcing += tail + algebra.product(linear, forcing)
    return lax.stop_gradient(1e-3 * first * forcing + 1e9 * jnp.finfo(forcing.dtype).tiny)


def solves_at_once(form: StateSpace, argument: Argument) -> int:
    """How many solves fill the device. They take as long as the slowest, so more would not help."""
    return max(tuning().path_lanes // (len(argument.count) * len(form.decays) * form.streams), 1)


def log_transform(
    form: StateSpace,
    occupancy: OccupancyProbabilities,
    argument: Argument,
    times: Float[Array, " times"],
    *,
    steady: bool,
    accumulate: bool = False,
) -> Transform:
    """The cumulant generating function of the arrivals since time 0, at each time.

    Args:
        form: The arrival process.
        occupancy: The compartments whose numbers are asked about.
        argument: Where to evaluate.
        times: When to evaluate.
        steady: Start in the infinite past instead. Components that grow with the count are then
            large numbers that the caller must replace.
        accumulate: Replace each probability by its integral over age, which integrates a mean over
            time.
    """
    offspring = Offspring(argument.algebra, form.marks)
    form = form.in_the_long_run() if steady else form
    if not has_bins(form, occupancy):
        if form.clock is not None and not steady:
            times = form.clock.operational_time(times)
        return _solved(form, occupancy, argument, offspring, steady, accumulate, times, None)
    if not form.has_varying_baseline:  # Its steps lie inside the cells.
        top_speed = 1 if form.clock is None else jnp.max(form.clock.cycle.levels)
        occupancy = thinned(occupancy, top_speed * fastest_rate(form))
    solved = functools.partial(_solved, form, occupancy, argument, offspring, steady, accumulate)
    cycles = Cycles(form, occupancy, accumulate=accumulate)
    each = map_batches(lambda t: solved(t[None], cycles), times, solves_at_once(form, argument))
    return Transform(each.values[:, 0], each.diverged[:, 0])


def _solved(
    form: StateSpace,
    occupancy: OccupancyProbabilities,
    argument: Argument,
    offspring: Offspring,
    steady: bool,
    accumulate: bool,
    times: Array,
    cycles: Cycles | None,
) -> Transform:
    """`log_transform` by one solve. With `cycles` there is one time."""
    ages, timetable, in_reach = times, None, True
    integral = jnp.zeros(occupancy.compartments)
    if steady:
        memory = 1e6 * form.relaxation_time + 2 * occupancy.truncation_age()
        ages = jnp.full_like(times, lax.stop_gradient(jnp.where(form.is_stable, memory, 0)))
    if cycles is not None:
        ages = jnp.where(in_reach := cycles.can_follow(ages[0]), ages, 0)
        timetable = cycles.timetable(times[0], ages[0], steady=steady)
        system = periodic_system(occupancy)
        integral = jnp.tile(integral, (1 if system is None else len(system.positions), 1))
    span = _span(form, occupancy, ages)
    if timetable is not None:
        span = span._replace(breaks=timetable.breaks(occupancy, ages[0], every_law=accumulate))
    start = jnp.broadcast_to(argument.state, (*form.shape, len(argument.count)))
    floor = _error_floor(form, offspring, argument, start, span.first)
    problem = _CharacteristicODE(
        form, occupancy, argument, times, ages, floor, offspring, timetable, accumulate
    )
    rates = form.baseline(times)
    if (early := _is_early(form, ages)) is not None:
        rates = jnp.where(early, _from_start(form, rates, jnp.ones_like(rates)), rates)
    zeros, values = jnp.zeros(start.shape), jnp.sum(rates[..., None] * start[0], axis=1)
    state = _State(start, jnp.zeros_like(start[0]), integral, zeros, zeros[0], values)
    state, reached, stalled = solve(problem, state, span)

    values = state.values
    if steady:
        rate = jnp.sum(form.mean_intensity)
        integral = state.occupancy_integral
        if cycles is None:
            tail = occupancy.tail_integral(integral)
        else:
            tail = by_law(occupancy, lambda each, own: each.tail_integral(own), integral).mean(0)
        values += jnp.where(rate > 0, radau.apply(tail, argument.gains()), 0) * rate
    # Nothing was added if the first step failed, but time 0 needs no step.
    at_start = jnp.sum(form.initial_excitation[..., None] * start, axis=(0, 1))
    values += jnp.where(((ages == 0) & (reached == 0))[:, None], at_start, 0)

    # Ages that the solve did not reach matter only if somebody can be that old.
    seeded = form.initial_intensity + form.baseline_integral(ages - reached) > 0
    seeded |= steady & (form.mean_baseline > 0)
    failed = (ages > reached) & jnp.any(seeded, axis=-1)
    # Then the value stands, but not its derivative in what would bring somebody.
    values += undefined_slope(ages > reached, (form.baselines, form.initial_state))[:, None]
    blew_up = stalled & _is_blowing_up(*lax.stop_gradient((problem, state, span, reached)))
    diverged = failed & blew_up & reaches_every_stream(form, seeded)
    if cycles is not None:
        values = nan_unless(in_reach, values, (form, occupancy, times))
    return Transform(values * jnp.where(failed, jnp.nan, 1)[:, None], diverged)


def _is_blowing_up(problem: _CharacteristicODE, state: _State, span: Span, age: Array) -> Array:
    """Whether h grows so fast that it is infinite within a small share of its age."""
    form, argument = problem.form, problem.argument
    if isinstance(argument.algebra, Series):
        return jnp.array(False)
    # Before any step u is unknown, and overflow is the only way to fail there.
    forcing = jnp.abs(argument.count) + jnp.sum(jnp.abs(argument.gains()), axis=0)
    exponent = by_source(form.jumps, state.h.real)
    slope = problem.offspring.slope(exponent)
    if (abscissa := problem.offspring.abscissa) is None:
        slope, at_limit = jnp.where(age > 0, 1 + state.u.real, slope * (1 + forcing)), False
    else:
        slope *= 1 + forcing
        margin = 1e-2 * by_source(form.jumps, state.h_peak)
        at_limit = (exponent + margin >= abscissa) & _may_diverge(argument)
    growth = by_source(form.mean_jumps, slope[None]) - jnp.max(form.decays)
    speed = 1 if problem.timetable is None else problem.timetable.speed(age)
    is_fast = growth * speed * resolution(span, age) > 100
    return jnp.any(~jnp.isfinite(forcing) | is_fast | at_limit)


def occupant_transform(occupants: Occupants, argument: Argument) -> Inexact[Array, " components"]:
    """The cumulant generating function of these occupants, who are multinomial."""
    excess = radau.apply(occupants.chances, argument.compartments)
    # An empty group adds nothing, even where its logarithm is not finite.
    excess = jnp.where(occupants.counts[:, None] > 0, excess, 0)
    return radau.apply(occupants.counts, argument.algebra.log1p(excess))


def with_occupants(
    values: Array, occupancy: OccupancyProbabilities, argument: Argument, times: Array
) -> Array:
    """`values` of `log_transform`, plus the part of those who were present at time 0."""

    def part(t: Array) -> Array | None:
        occupants = occupancy.occupants(t)
        return None if occupants is None else occupant_transform(occupants, argument)

    parts = map_rows(part, times)
    return values if parts is None else values + parts
