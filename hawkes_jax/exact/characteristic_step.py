"""One step of the ODE of `characteristic_ode.py`: the solution on a cell, and its error."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from hawkes_jax.exact.characteristic_field import CharacteristicField, Offspring, by_source
from hawkes_jax.exact.occupancy_probabilities import (
    OccupancyProbabilities,
    by_law,
)
from hawkes_jax.exact.timetable import Timetable
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.streams import Chosen
from hawkes_jax.numerics import radau
from hawkes_jax.numerics.collocation import collocate, largest_size
from hawkes_jax.numerics.linalg import rough_size
from hawkes_jax.numerics.ode import Problem, Solution, Span, resolution, tolerance
from hawkes_jax.numerics.power_series import Algebra, Series

# How far past the tolerance a cell may be if only its end is read.
_SLACK = 1e4
# A decay is fast at an age of more than this many of its time constants.
_FAST = 300


class Argument(eqx.Module):
    """The argument of the generating function.

    Attributes:
        state: δ, the factor of the excitation with the baseline added to its first row. It
            broadcasts over decays and streams, so one value for all is the intensity's factor.
            With a seasonality, the caller multiplies that by s(t).
        count: exp(δ_N) − 1, for all streams or with a row for each.
        compartments: exp(δ_Q) − 1 for each compartment in which an arrival may be.
        algebra: What the components are.
    """

    state: Inexact[Array, "... components"]
    count: Inexact[Array, "*streams components"]
    compartments: Inexact[Array, "compartments components"]
    algebra: Algebra = eqx.field(static=True)

    @property
    def components(self) -> int:
        return self.count.shape[-1]

    def of_streams(self, chosen: Chosen, streams: np.ndarray | None) -> "Argument":
        """The argument that asks only about the `chosen`, given the stream of each compartment."""
        if chosen is None:
            return self
        rows = chosen[:, None]
        own = 1 if streams is None else rows[streams]
        return Argument(rows * self.state, rows * self.count, own * self.compartments, self.algebra)

    def gains(self, streams: np.ndarray | None) -> Inexact[Array, "compartments components"]:
        """What a unit probability of each compartment adds to g, given the stream of each."""
        count = self.count
        if count.ndim > 1:
            count = count[:1] if streams is None else count[streams]
        return self.compartments + self.algebra.product(count, self.compartments)

    def gained(
        self, probabilities: Float[Array, "... compartments"], streams: np.ndarray | None
    ) -> Inexact[Array, "... streams components"]:
        """What these probabilities add to g of each stream, or of all if `streams` is `None`."""
        gains = self.gains(streams)
        if streams is None:
            return radau.apply(probabilities, gains)[..., None, :]
        terms = probabilities[..., None] * gains
        if len(streams) == streams.max() + 1 and np.all(np.diff(streams) > 0):
            return terms
        sums = jax.ops.segment_sum(jnp.moveaxis(terms, -2, 0), streams, streams.max() + 1)
        return jnp.moveaxis(sums, 0, -2)

    def forcing(self, streams: np.ndarray | None) -> Float[Array, " components"]:
        """A bound on |g − 1|."""
        count = jnp.max(jnp.abs(self.count).reshape(-1, self.components), axis=0)
        return count + jnp.max(jnp.abs(self.gains(streams)), axis=0, initial=0)


class State(NamedTuple):
    """The solution at an age, and what has accumulated up to it."""

    h: Inexact[Array, "decays streams components"]
    occupancy_integral: Float[Array, "*laws compartments"]
    values: Inexact[Array, "times components"]


class Scales(NamedTuple):
    """The last u, the peak of |h|, and the sum of |∫u| over the cells."""

    u: Inexact[Array, "streams components"]
    h_peak: Float[Array, "decays streams components"]
    u_norm: Float[Array, "streams components"]


class _Cell(NamedTuple):
    """The solution at the points of a cell of this operational width, and two of its errors."""

    width: Float[Array, ""]
    h: Inexact[Array, "points decays streams components"]
    u: Inexact[Array, "points streams components"]
    newton_error: Float[Array, "decays streams components"]
    forcing_error: Array | int


class CharacteristicODE(Problem):
    """The ODE and the integrals that give the result. Most fields are those of `log_transform`.

    Attributes:
        ages: How far each of `times` looks back.
        floor: The least size against which the error of each component is measured.
        offspring: What reads the marks.
        timetable: The bins before the one time, if the equation depends on them.
        rough: The accuracy of a rough solve, or `None`.
        skips_layers: Whether a step may cross a boundary layer of h, or `None` if g has no jump.
    """

    form: StateSpace
    occupancy: OccupancyProbabilities
    argument: Argument
    times: Float[Array, " times"]
    ages: Float[Array, " times"]
    floor: Float[Array, " components"]
    offspring: Offspring
    timetable: Timetable | None
    rough: Float[Array, ""] | None
    skips_layers: Bool[Array, ""] | None
    accumulate: bool = eqx.field(static=True)

    def _increments(self, t0: Array, t1: Array, width: Array, h: Array, u_terms: Array) -> Array:
        """What the cell adds to the result at each time: its part of ∫μu, and x(0)·h.

        `width` is the cell's in operational time.
        """
        form = self.form
        inside, share = radau.locate(self.ages, t0, t1)
        weights = jax.vmap(form.baseline_moments, (0, None, None, 0))(
            self.times, t0, t1 - t0, share
        )
        if (early := is_early(form, self.ages)) is None:
            return width * radau.apply(weights, u_terms, 2)
        # From a start far below the baseline, ∫u and h₀ nearly cancel. They differ by β₀∫h₀.
        start = form.initial_excitation
        unit = radau.integrals(share)[..., None] * early[:, None]
        weights = jnp.where(early[:, None], from_start(form, weights, unit), weights)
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

    def _is_read(self, t0: Array, t1: Array) -> Bool[Array, ""]:
        return jnp.any(radau.locate(self.ages, t0, t1)[0])

    def _fast_decays(self, t0: Array, t1: Array) -> Bool[Array, " decays"] | None:
        """The decays whose h is judged only through ∫u. That is not enough if x(0)·h is read."""
        if self.skips_layers is None:
            return None
        reads_h = self.form.initial_state is not None and self._is_read(t0, t1)
        return self.skips_layers & (self.form.decays * t0 > _FAST) & jnp.logical_not(reads_h)

    def _slack(self, t0: Array, t1: Array, fast: Array | None) -> Array | int:
        """How far past the tolerance a cell may be. Its end has twice its polynomial's order."""
        if t0.dtype != jnp.float64 or self.rough is not None:
            return 1
        is_smooth = self.occupancy.is_analytic and not self.form.has_varying_baseline
        only_ends = (is_smooth or self.timetable is not None) and ~self._is_read(t0, t1)
        return jnp.where(only_ends | (fast is not None and jnp.any(fast)), _SLACK, 1)

    @property
    def _tolerance(self) -> Array | float:
        return tolerance() if self.rough is None else jnp.clip(self.rough / 100, tolerance(), 1e-3)

    def step(self, t0: Array, t1: Array, state: State) -> tuple[State, _Cell]:
        width, probabilities, integral, forcing_error = self._cell(t0, t1, state.occupancy_integral)
        g_less_one = self.argument.count + self.argument.gained(
            probabilities, self.occupancy.streams
        )
        field = CharacteristicField(self.form, self.offspring, g_less_one, self._tolerance)
        h, newton_error = collocate(field, state.h, width)
        _, u = field.sources(h)
        values = state.values + self._increments(t0, t1, width, h, radau.coefficients(u))
        return State(h[-1], integral, values), _Cell(width, h, u, newton_error, forcing_error)

    def is_hopeless(self, t: Array, state: State, scales: Scales) -> Array:
        """Whether a rough solve is within about its accuracy of a blow-up."""
        if self.rough is None:
            return jnp.array(False)
        form, speed = self.form, 1 if self.timetable is None else self.timetable.speed(t)
        rise = speed * by_source(form.mean_jumps, scales.u - form.decays[:, None, None] * state.h)
        memory = jnp.where(form.is_stable, 40 * form.relaxation_time, jnp.inf)
        return jnp.max(rise) * jnp.minimum(t, memory) * self.rough > 30

    def judge(self, t0: Array, t1: Array, cell: _Cell, scales: Scales) -> tuple[Array, Scales]:
        width, h, u, newton_error, forcing_error = cell
        decays, u_terms = self.form.decays[:, None, None], radau.coefficients(u)
        size = largest_size(h)
        if len(decays) > 1:
            # `linear_part` gives every entry the rounding of β₀h₀.
            size = jnp.maximum(size, decays[0] * size[0].max(0) * jnp.minimum(width, 1 / decays))
        peak = jnp.maximum(scales.h_peak, size)
        u_norm = scales.u_norm + rough_size(width * u_terms[0])
        # Below this share of its peak, a fading h is no longer followed to relative accuracy.
        faint = 1e-6 if size.dtype == jnp.float64 else 1e-3
        h_error = rough_size(radau.coefficients(h)[-1])
        u_error = width * rough_size(u_terms[-1]) / (u_norm + peak.max(axis=0) + self.floor)
        if (fast := self._fast_decays(t0, t1)) is not None:
            h_error = jnp.where(fast[:, None, None], 0, h_error)
        slack = self._slack(t0, t1, fast)
        h_error, u_error = h_error / slack + newton_error, u_error / slack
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
        return error / self._tolerance, Scales(u[-1], peak, u_norm)


def _may_diverge(argument: Argument) -> Bool[Array, " components"]:
    """Whether some factor of a plain argument is outside the unit circle."""
    states = jnp.reshape(argument.state, (-1, argument.components)).real
    excess = jnp.vstack([argument.count, argument.compartments])
    return jnp.any(states > 0, axis=0) | jnp.any(excess.real > 0, axis=0)


def is_early(form: StateSpace, ages: Array) -> Bool[Array, "times streams"] | None:
    """Whether a start far below the baseline has hardly moved towards it by each positive age.

    It is `None` for a process that starts unexcited.
    """
    if form.initial_state is None:
        return None
    low = form.initial_excitation[0] < -form.initial_state[0]
    return low & ((ages > 0) & (form.decays[0] * ages < 1e-2))[:, None]


def from_start(form: StateSpace, weights: Array, unit: Array) -> Array:
    """The baseline's `weights` if it began at the initial state. `unit` are those of 1."""
    assert form.initial_state is not None
    first = form.unexcited_state[0]
    change = weights - first * unit
    rounding = jnp.abs(change) <= 64 * jnp.finfo(change.dtype).eps * first * unit[:, :1]
    change -= lax.stop_gradient(jnp.where(rounding, change, 0))
    return change + form.initial_state[0] * unit


def is_blowing_up(problem: CharacteristicODE, solution: Solution, span: Span) -> Array:
    """Whether h is infinite within a small share of its age, or e at the limit of the marks."""
    form, argument, (state, scales, age, _) = problem.form, problem.argument, solution
    if isinstance(argument.algebra, Series):
        return jnp.array(False)
    # Before any step u is unknown, and overflow is the only way to fail there.
    forcing = argument.forcing(problem.occupancy.streams)
    exponent = by_source(form.jumps, state.h.real)
    slope = problem.offspring.slope(exponent)
    if (abscissa := problem.offspring.abscissa) is None:
        slope, at_limit = jnp.where(age > 0, 1 + scales.u.real, slope * (1 + forcing)), False
    else:
        slope *= 1 + forcing
        margin = 1e-2 * by_source(form.jumps, scales.h_peak)
        at_limit = (exponent + margin >= abscissa) & _may_diverge(argument)
    growth = by_source(form.mean_jumps, slope[None]) - jnp.max(form.decays)
    speed = 1 if problem.timetable is None else problem.timetable.speed(age)
    is_fast = growth * speed * resolution(span, age) > 100
    return jnp.any(~jnp.isfinite(forcing) | is_fast | at_limit)
