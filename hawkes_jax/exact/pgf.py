"""The probability generating function of the number in the system, or of the count of arrivals."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from hawkes_jax._utils.jax_settings import outside_shard_map
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import float_type
from hawkes_jax.exact.characteristic_ode import Argument, log_transform, occupant_transform
from hawkes_jax.exact.occupancy_probabilities import OccupancyProbabilities, occupancy_of
from hawkes_jax.exact.quantities import checked_quantity
from hawkes_jax.exact.stability import concrete_form, never_stops, reached_streams
from hawkes_jax.exact.times import (
    Settled,
    Times,
    checked_times,
    prepared_with,
)
from hawkes_jax.models.occupants import Occupants
from hawkes_jax.models.queue import Model, arrivals_of, state_space_of
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.streams import Chosen, chosen_streams
from hawkes_jax.numerics.loops import while_loop
from hawkes_jax.numerics.pgf_inversion import (
    Contour,
    Samples,
    z_minus_one,
)
from hawkes_jax.numerics.power_series import Plain


class Total(NamedTuple):
    """What a distribution is of: the number in a prepared `Queue`, or the count of arrivals."""

    model: Model
    chosen: Chosen


def checked_request(
    model: Model, t: Lengths | Settled, of: str | None, stream: Any
) -> tuple[Total, Times]:
    """The arguments of a distribution, for compiled code."""
    bare, t = prepared_with(model, t)
    # The total of several streams has weights too, so that it shares compiled code with each.
    is_chosen = chosen_streams(arrivals_of(model), stream)
    chosen: Any = is_chosen.astype(float_type()) if len(is_chosen) > 1 else None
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


class GeneratingFunction(NamedTuple):
    """The probability generating function P of a `Total`."""

    form: StateSpace
    occupancy: OccupancyProbabilities
    chosen: Chosen

    @classmethod
    def of(cls, total: Total) -> "GeneratingFunction":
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

    def samples(self, contour: Contour, log_values: Array, t: Array, steady: bool) -> Samples:
        """P on a contour at one time, from its logarithm for the arrivals since time 0."""
        if (occupants := self.occupants(t, steady)) is None:
            return Samples(log_values)
        angles, radius_excess = contour.angles(), jnp.expm1(contour.log_radius)
        counts, chances = lax.stop_gradient((occupants.counts, occupants.chances[:, 0]))
        size = jnp.sum(counts * jnp.log1p(chances * radius_excess))
        winding = jnp.sum(counts * chances * (1 + radius_excess) / (1 + chances * radius_excess))
        of_occupants = _of_occupants(occupants, z_minus_one(contour.log_radius, angles))
        return Samples(
            log_values + size, jnp.exp(of_occupants - size - 1j * winding * angles), winding
        )

    def on_contour(
        self, contour: Contour, t: Array, steady: bool, *, near_one: bool = False
    ) -> Samples:
        """P on a contour at one time.

        With `near_one`, occupants who are unlikely to be there go into the logarithm, since a
        `factor` would round away the digits of P − 1.
        """
        excess = z_minus_one(contour.log_radius, contour.angles())
        logs = self.of_arrivals(excess, t[None], steady)[0]
        apart = self.samples(contour, logs, t, steady)
        if not near_one or (occupants := self.occupants(t, steady)) is None:
            return apart
        counts, chances = occupants.counts, occupants.chances[:, 0]
        is_faint = jnp.sum(counts * chances) * (1 + jnp.exp(contour.log_radius)) < 0.25
        logs += _of_occupants(occupants, jnp.where(is_faint, excess, 0))
        return jax.tree.map(functools.partial(jnp.where, is_faint), Samples(logs, 1, 0), apart)  # pyright: ignore

    def has_arrivals(self, t: Array, steady: bool) -> Array:
        """Whether anybody can have come by `t` in the chosen streams."""
        form = self.form
        if steady:
            return jnp.array(True)
        elapsed = t if form.clock is None else form.clock.operational_time(t)
        seeded = elapsed * form.initial_intensity + form.baseline_integral(elapsed) != 0
        return jnp.any(
            seeded if self.chosen is None else reached_streams(form, seeded) * self.chosen
        )

    def occupant_range(self, t: Array, steady: bool) -> tuple[Array, Array]:
        """The fewest and the most of those present at time 0 who can be there at `t`."""
        if (occupants := self.occupants(t, steady)) is None:
            return jnp.zeros(()), jnp.zeros(())
        counts, chances = lax.stop_gradient((occupants.counts, occupants.chances[:, 0]))
        return jnp.sum(counts * (chances >= 1)), jnp.sum(counts * (chances > 0))

    @property
    def has_heavy_marks(self) -> Array | bool:
        """Whether the marks make P(z) infinite everywhere outside the unit circle."""
        marks = self.form.marks
        return marks is not None and (marks.abscissa == 0) & jnp.any(self.form.jumps > 0)

    def saddle_point(
        self, t: Array, steady: bool, level: Array, *, of_tail: bool, skip: Array | bool = False
    ) -> Array:
        """The log radius s that minimises F(eˢ) / exp(level·s), by bisection. It has no derivative.

        F is P, or for a tail (P(z) − 1) / (z − 1) with s ≥ 0. That ratio is log-convex, and
        a radius at which P is infinite counts as too large.
        """
        pgf, t, level = lax.stop_gradient((self, t, level))
        occupants, step = pgf.occupants(t, steady), 0.5 / (level + 1)

        def halve(bracket: _Bracket) -> _Bracket:
            # Radii near 1 are the likeliest, and far ones cost a solve that blows up.
            low, high = bracket
            middle = 4 * step * jnp.sinh(jnp.mean(jnp.arcsinh(jnp.stack(bracket) / (4 * step))))
            excess = jnp.expm1(middle - jnp.array([0, step / 2]))
            logs = pgf.of_arrivals(excess, t[None], steady, rough=step)[0]
            logs += 0 if occupants is None else _of_occupants(occupants, excess)
            logs += jnp.log(-jnp.expm1(-logs) / excess) if of_tail else 0
            falling = jnp.isfinite(logs[0]) & (logs[0] - logs[1] < level * step / 2)
            return _Bracket(jnp.where(falling, middle, low), jnp.where(falling, high, middle))

        def wide(bracket: _Bracket) -> Array:
            rounding = 64 * jnp.finfo(step.dtype).eps * jnp.abs(bracket.high)
            return bracket.high - bracket.low > step + rounding

        far = 40 if step.dtype == jnp.float64 else 20
        low = jnp.full_like(step, 0 if of_tail else -0.7 * far)
        high = jnp.where(skip, low, jnp.where(pgf.has_heavy_marks, 0, far))
        return while_loop(wide, halve, _Bracket(low, high)).low


class _Bracket(NamedTuple):
    low: Array
    high: Array


def _of_occupants(occupants: Occupants, excess: Array) -> Array:
    """log P(1 + excess) for those present at time 0."""
    zeros = jnp.zeros_like(excess)
    return occupant_transform(occupants, Argument(zeros, zeros, excess[None], Plain()))
