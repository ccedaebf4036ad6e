"""The variances outside and inside the club, from the moment equations with a varying rate."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hawkes_jax._utils.validation import NON_NEGATIVE, POSITIVE
from hawkes_jax.control.club import Club
from hawkes_jax.control.dynamics import Course, Grid, at_nodes, held_rates, mean_inside
from hawkes_jax.numerics.phi_functions import accumulate, exp_divided_differences, relax


def _bernoulli(fade: Array) -> Array:
    """p (1 − p) for p = exp(−fade)."""
    return -jnp.exp(-fade) * jnp.expm1(-fade)


def variances(club: Club, grid: Grid, rate: Array, course: Course) -> tuple[Array, Array]:
    """The variances of the numbers outside and inside, at the times of the rate.

    Each is the mean, plus an excess that bursts feed, less a binomial term for those present at
    time 0. The excesses form a chain, in which each gets the averages of those before it.
    """
    jump, gap = club.arrivals.jump, club.arrivals.decay - club.arrivals.jump
    (width, arriving), admit, leave = grid, held_rates(grid, rate), club.leave_rate
    _, intensity = relax(2 * gap, jump**2 * arriving, width)
    _, with_outside = relax(gap + admit, intensity + jump * arriving, width)
    _, with_inside = relax(gap + leave, admit * with_outside, width)
    outside, outside_average = relax(2 * admit, 2 * with_outside, width)
    _, between = relax(admit + leave, admit * outside_average + with_inside, width)
    inside, _ = relax(2 * leave, 2 * admit * between, width)

    waited = accumulate(jnp.zeros(()), width * admit)
    enters = (
        jnp.exp(-waited[:-1])
        * admit
        * width
        * exp_divided_differences(admit * width, leave * width)[0]
    )
    is_in = accumulate(leave * width, enters)
    stayed = leave * width * np.arange(len(inside))
    outside += relax(admit, arriving, width)[0] + club.initial_outside * _bernoulli(waited)
    inside += course.inside - club.initial_outside * is_in**2
    inside += club.initial_inside * _bernoulli(stayed)
    return jnp.maximum(at_nodes(outside, rate), 0), jnp.maximum(at_nodes(inside, rate), 0)


class Limit(eqx.Module):
    """A ceiling on the mean inside plus a number of standard deviations."""

    level: Float[Array, ""]
    deviations: Float[Array, ""]

    def excess(self, club: Club, grid: Grid, rate: Array, course: Course) -> Float[Array, " nodes"]:
        """By what share of the ceiling it is passed at each time."""
        variance = variances(club, grid, rate, course)[1]
        spread = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
        return (mean_inside(club, rate, course) + self.deviations * spread) / self.level - 1

    def least_level(self, inside: Array, leave_rate: Array, horizon: Array) -> Float[Array, ""]:
        """The peak with the door shut, when each of those inside is still there with a chance p."""
        peak = (1 + jnp.sqrt(inside / (inside + self.deviations**2 + 1e-30))) / 2
        p = jnp.maximum(peak, jnp.exp(-leave_rate * horizon))
        return inside * p + self.deviations * jnp.sqrt(inside * p * (1 - p))

    def is_attainable(self, club: Club) -> Bool[Array, ""]:
        """Whether the ceiling is valid, and some rate meets it."""
        least = self.least_level(club.initial_inside, club.leave_rate, club.horizon)
        valid = POSITIVE.holds(self.level) & NON_NEGATIVE.holds(self.deviations)
        return valid & (least <= self.level)
