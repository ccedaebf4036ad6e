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

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from hawkes_jax._utils.nan_propagation import nan_unless, undefined_slope
from hawkes_jax._utils.runtime import tuning
from hawkes_jax.exact.characteristic_field import Offspring, by_source
from hawkes_jax.exact.characteristic_step import (
    Argument,
    CharacteristicODE,
    Scales,
    State,
    from_start,
    is_blowing_up,
    is_early,
)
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
from hawkes_jax.numerics.loops import map_batches, map_rows
from hawkes_jax.numerics.ode import Span, solve
from hawkes_jax.numerics.power_series import Series

# The boundary layers of this many jumps of g fit into the steps of one solve.
_FEW_JUMPS = 48


class Transform(NamedTuple):
    """The cumulant generating function at each time. It is NaN where the solve failed.

    `diverged` marks the failures at which the expectation of some real component is infinite.
    """

    values: Inexact[Array, "times components"]
    diverged: Bool[Array, " times"]


def _span(form: StateSpace, occupancy: OccupancyProbabilities, ages: Array) -> Span:
    """The ages to solve over, with a first cell that resolves the shortest time scale."""
    scales = jnp.append(ages, 0.25 * jnp.stack([1 / fastest_rate(form), occupancy.mean_stay()]))
    first = lax.stop_gradient(jnp.min(jnp.where(scales > 0, scales, jnp.inf)))
    return Span(first, lax.stop_gradient(jnp.max(ages, initial=first)), occupancy.breaks())


def _error_floor(
    form: StateSpace, offspring: Offspring, forcing: Array, start: Array, first: Array
) -> Array:
    """A thousandth of what h could gain in the first cell, whose width is `first`.

    Errors are held to a share of this at least, since h may leave zero like a power of the age.
    """
    forcing, algebra = jnp.minimum(forcing, 1), offspring.algebra
    if isinstance(algebra, Series):
        exponent = jnp.max(by_source(form.jumps, start + first * forcing), axis=0)
        linear, tail = offspring.parts(exponent)
        forcing += tail + algebra.product(linear, forcing)
    return lax.stop_gradient(1e-3 * first * forcing + 1e9 * jnp.finfo(forcing.dtype).tiny)


def _skips_layers(occupancy: OccupancyProbabilities, timetable: Timetable | None) -> Array | None:
    """Whether steps may cross the boundary layers of fast decays, or `None` if g has no jump.

    After each jump of g, h settles within about 1 / β. Following many such layers would take too
    many steps, and in float32 one may be thinner than the rounding of its age. A step across a
    layer keeps its integral and, being L-stable, damps it.
    """
    breaks = lax.stop_gradient(occupancy.breaks())
    if breaks.dtype != jnp.float64:
        return jnp.array(True) if len(breaks) or timetable is not None else None
    return jnp.sum(jnp.diff(breaks) > 0) > _FEW_JUMPS if len(breaks) > _FEW_JUMPS else None


def solves_at_once(form: StateSpace, argument: Argument) -> int:
    """How many solves fill the device. They take as long as the slowest, so more would not help."""
    return max(tuning().path_lanes // (argument.components * len(form.decays) * form.streams), 1)


def log_transform(
    form: StateSpace,
    occupancy: OccupancyProbabilities,
    argument: Argument,
    times: Float[Array, " times"],
    *,
    steady: bool,
    accumulate: bool = False,
    rough: Array | None = None,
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
        rough: If given, a real argument is followed only to about this relative accuracy.
    """
    assert not occupancy.compartments or (occupancy.streams is None) == (form.streams == 1)
    offspring = Offspring(argument.algebra, form.marks)
    form = form.in_the_long_run() if steady else form
    if not has_bins(form, occupancy):
        if form.clock is not None and not steady:
            times = form.clock.operational_time(times)
        return _solved(form, occupancy, argument, offspring, steady, accumulate, rough, times, None)
    if not form.has_varying_baseline:  # Its steps lie inside the cells.
        top_speed = 1 if form.clock is None else jnp.max(form.clock.cycle.levels)
        occupancy = thinned(occupancy, top_speed * fastest_rate(form))
    solved = functools.partial(
        _solved, form, occupancy, argument, offspring, steady, accumulate, rough
    )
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
    rough: Array | None,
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
        in_reach = cycles.can_follow(ages[0])
        ages = jnp.where(in_reach, ages, 0)
        timetable = cycles.timetable(times[0], ages[0], steady=steady)
        system = periodic_system(occupancy)
        integral = jnp.tile(integral, (1 if system is None else len(system.positions), 1))
    span = _span(form, occupancy, ages)
    if steady:
        settled = 40 * form.relaxation_time + occupancy.truncation_age()
        span = span._replace(settled=lax.stop_gradient(settled))
    if timetable is not None:
        span = span._replace(breaks=timetable.breaks(occupancy, ages[0], every_law=accumulate))
    start = jnp.broadcast_to(argument.state, (*form.shape, argument.components))
    floor = _error_floor(form, offspring, argument.forcing(occupancy.streams), start, span.first)
    method = rough, _skips_layers(occupancy, timetable), accumulate
    problem = CharacteristicODE(
        form, occupancy, argument, times, ages, floor, offspring, timetable, *method
    )
    rates = form.baseline(times)
    if (early := is_early(form, ages)) is not None:
        rates = jnp.where(early, from_start(form, rates, jnp.ones_like(rates)), rates)
    zeros, values = jnp.zeros(start.shape), jnp.sum(rates[..., None] * start[0], axis=1)
    scales = Scales(jnp.zeros_like(start[0]), zeros, zeros[0])
    state, _, reached, stalled = solution = solve(
        problem, State(start, integral, values), span, scales
    )

    values = state.values
    if steady:
        rates, integral = form.mean_intensity[:, None], state.occupancy_integral
        if cycles is None:
            tail = occupancy.tail_integral(integral)
        else:
            tail = by_law(occupancy, lambda each, own: each.tail_integral(own), integral).mean(0)
        gained = argument.gained(tail, occupancy.streams)
        values += jnp.sum(jnp.where(rates > 0, gained, 0) * rates, axis=0)
    # Nothing was added if the first step failed, but time 0 needs no step.
    at_start = jnp.sum(form.initial_excitation[..., None] * start, axis=(0, 1))
    values += jnp.where(((ages == 0) & (reached == 0))[:, None], at_start, 0)

    # Ages that the solve did not reach matter only if somebody can be that old.
    seeded = form.initial_intensity + form.baseline_integral(ages - reached) > 0
    seeded |= steady & (form.mean_baseline > 0)
    failed = (ages > reached) & jnp.any(seeded, axis=-1)
    # Then the value stands, but not its derivative in what would bring somebody.
    values += undefined_slope(ages > reached, (form.baselines, form.initial_state))[:, None]
    blew_up = stalled & is_blowing_up(*lax.stop_gradient((problem, solution, span)))
    diverged = failed & blew_up & reaches_every_stream(form, seeded)
    if cycles is not None:
        values = nan_unless(in_reach, values, (form, occupancy, times))
    return Transform(values * jnp.where(failed, jnp.nan, 1)[:, None], diverged)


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
