"""The bins of a seasonality and of a `PeriodicService`, by their age at one time t.

Each edge of a bin ends a cell of the characteristic ODE, so a cell has one speed and one law. That
is so up to a horizon, an age that so few stay past that their bins no longer matter. Beyond it the
equation is averaged: the clock runs evenly, and the laws are mixed in equal parts.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hawkes_jax._utils.validation import constant
from hawkes_jax.exact.occupancy_probabilities import (
    OccupancyProbabilities,
    by_law,
    periodic_system,
)
from hawkes_jax.models.state_space import StateSpace

# The most bins of each cycle that one solve follows.
MOST_BINS = 8192


class _Cycle(NamedTuple):
    """What is known of each bin of a cycle, and where they lie."""

    values: Array
    period: Float[Array, ""]
    offset: Float[Array, ""]


class _Bins(NamedTuple):
    """A cycle seen from a time: the ages of its edges, and its values from that time's bin back."""

    edges: Float[Array, " edges"]
    values: Array

    def passed(self, age: Array) -> Int[Array, "..."]:
        """How many edges lie at or before each age."""
        return jnp.searchsorted(self.edges, age, side="right")

    def at(self, age: Array) -> Array:
        """The value just past each age."""
        return self.values[self.passed(age) % len(self.values)]


def _looking_back(cycle: _Cycle, t: Array, age: Array, nudge: int) -> _Bins:
    """The bins within `age` before `t`.

    Each edge is `nudge` roundings late, and one at `t` itself is just past age 0. So no edge ties
    with a break of another kind, and each keeps its own derivative.
    """
    count, eps = len(cycle.values), jnp.finfo(t.dtype).eps
    width, position = cycle.period / count, t % cycle.period + cycle.offset % cycle.period
    whole = lax.stop_gradient(jnp.floor(position / width * (1 + 2 * eps)))
    since, least = position - whole * width, lax.stop_gradient(eps**1.5 * width)
    since = jnp.where(since > least, since, since - lax.stop_gradient(since) + least)
    edges = since + width * constant(np.arange(float(MOST_BINS)))
    edges += lax.stop_gradient(nudge * eps * edges)
    order = (whole.astype(jnp.int32) - np.arange(count, dtype=np.int32)) % count
    return _Bins(jnp.where(edges < age, edges, jnp.inf), cycle.values[order])


class Timetable(eqx.Module):
    """The bins before one time.

    Attributes:
        speeds: The seasonality's, or `None`.
        laws: The service's, as positions in the results of `by_law`, or `None`.
        horizon: The age from which the equation is averaged.
        mean_speed: The mean speed beyond it.
    """

    speeds: _Bins | None
    laws: _Bins | None
    horizon: Float[Array, ""]
    mean_speed: Float[Array, ""]

    def speed(self, age: Array) -> Float[Array, ""]:
        """s(t − a) on the cell that starts at this age."""
        if self.speeds is None:
            return jnp.ones(())
        return jnp.where(age < self.horizon, self.speeds.at(age), self.mean_speed)

    def own(self, values: Float[Array, "laws ..."], age: Array) -> Float[Array, "..."]:
        """Among the results of `by_law`, that for the cell that starts at this age."""
        if self.laws is None:
            return values[0]
        return jnp.where(age < self.horizon, values[self.laws.at(age)], jnp.mean(values, axis=0))

    def breaks(
        self, occupancy: OccupancyProbabilities, end: Array, *, every_law: bool
    ) -> Float[Array, " breaks"]:
        """Where cells end. A law's breaks count only within its own bins, unless `every_law`."""
        ages = by_law(occupancy, lambda each: each.breaks())
        if self.laws is not None and not every_law:
            is_own = self.laws.at(ages) == np.arange(len(ages))[:, None]
            ages = jnp.where(is_own, ages, jnp.inf)
        edges = [bins.edges for bins in (self.speeds, self.laws) if bins is not None]
        return jnp.sort(jnp.concatenate([ages.ravel(), *edges, jnp.stack([self.horizon, end])]))


class Cycles(eqx.Module):
    """The cycles of a model, and how far back a solve must follow their bins.

    Attributes:
        form: The arrivals.
        speeds: The levels of the seasonality, or `None`.
        laws: The position of each bin's law in the results of `by_law`, or `None`.
        reach: The age that `MOST_BINS` cover.
        horizon: As in `Timetable`. It is `inf` if that would be out of reach.
    """

    form: StateSpace
    speeds: _Cycle | None
    laws: _Cycle | None
    reach: Float[Array, ""]
    horizon: Float[Array, ""]

    def __init__(
        self, form: StateSpace, occupancy: OccupancyProbabilities, *, accumulate: bool
    ) -> None:
        self.form, self.speeds, self.laws = form, None, None
        if form.clock is not None:
            cycle = form.clock.cycle
            self.speeds = _Cycle(cycle.levels, cycle.period, cycle.offset)
        if (system := periodic_system(occupancy)) is not None:
            self.laws = _Cycle(system.positions, system.service.period, system.service.offset)
        cycles = [lax.stop_gradient(x) for x in (self.speeds, self.laws) if x is not None]
        width = jnp.min(jnp.stack([x.period / len(x.values) for x in cycles]))
        self.reach = (MOST_BINS - 2) * width
        if accumulate and self.laws is not None:
            # Time that was spent is never forgotten.
            self.horizon = jnp.full((), jnp.inf)
            return
        period = jnp.max(jnp.stack([x.period for x in cycles]))
        # Two cycles may keep step, and then the equal mixture of the laws has a lasting bias.
        in_step = self.laws is not None and form.has_cycle
        self.horizon = _horizon(lax.stop_gradient(occupancy), period, self.reach, in_step=in_step)

    def can_follow(self, age: Array) -> Bool[Array, "..."]:
        """Whether a solve can look back this far."""
        return jnp.minimum(age, self.horizon) <= self.reach

    def timetable(self, t: Array, age: Array, *, steady: bool) -> Timetable:
        """The bins before `t`, for a solve that looks back `age`."""
        followed, mean_speed = jnp.minimum(age, self.horizon), jnp.ones(())
        if self.form.clock is not None and not steady:
            rest = jnp.where(t > self.horizon, t - self.horizon, 1)
            mean_speed = self.form.clock.operational_time(rest) / rest
        speeds, laws = (
            None if cycle is None else _looking_back(cycle, t, followed, nudge)
            for cycle, nudge in ((self.speeds, 4), (self.laws, 8))
        )
        return Timetable(speeds, laws, self.horizon, mean_speed)


def _horizon(
    occupancy: OccupancyProbabilities, period: Array, reach: Array, *, in_step: bool
) -> Float[Array, ""]:
    """An age past which averaging moves the mean number present by about 1e-10 of itself.

    Past the last break the probabilities G only fall. Averaging from the age a misplaces about
    G(a) min(a, period) of the mean stay, or G(a) a if two cycles are `in_step`. At the end of the
    `reach`, 1e-6 is accepted.
    """
    mean, last = occupancy.mean_stay(), jnp.max(occupancy.breaks(), initial=0)
    room = jnp.maximum(reach - last, reach / MOST_BINS)
    spans = room * constant(np.geomspace(1 / (8 * MOST_BINS), 0.999, 64))

    def largest(age: Array) -> Array:
        return jnp.max(by_law(occupancy, lambda each: each.on_cell(age, 1.001 * age)))

    chances = jax.vmap(largest)(last + spans)
    errors = chances * (spans if in_step else jnp.minimum(spans, period))
    # Over the first two periods even tiny chances count, since the system may have been closed.
    small = (errors <= (1e-10 if mean.dtype == jnp.float64 else 1e-7) * mean) & (spans > 2 * period)
    is_enough = (small | (chances == 0)).at[-1].set(errors[-1] <= 1e-6 * mean)
    first = jnp.max(jnp.where(is_enough, 0, np.arange(1, len(spans) + 1)))
    return last + jnp.append(spans, jnp.inf)[first]


def has_bins(form: StateSpace, occupancy: OccupancyProbabilities) -> bool:
    """Whether the characteristic ODE depends on the time, so that each time needs its own solve."""
    is_seasonal = form.clock is not None and occupancy.compartments > 0
    return is_seasonal or periodic_system(occupancy) is not None
