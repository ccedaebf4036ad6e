"""The variances outside and inside the club, and a limit on the number inside.

Start the club empty, and let V_O = Var Q_O − E Q_O and V_I = Var Q_I − E Q_I be the variances
beyond a Poisson law's. With C for a covariance, the moment equations of the two-phase queue (Daw
and Pender, "Queues driven by Hawkes processes", 2018) at a varying rate u are triangular:

    C_λλ′ = α² λ − 2κ C_λλ                  V_O′  = 2 C_λO − 2u V_O
    C_λO′ = C_λλ + α λ − (κ + u) C_λO       C_OI′ = u V_O + C_λI − (u + μ_I) C_OI
    C_λI′ = u C_λO − (κ + μ_I) C_λI         V_I′  = 2u C_OI − 2μ_I V_I

With marks α is the mean jump and α² its mean square. With a seasonality s, C_λ· is a covariance of
the excitation, and s multiplies κ and each C_λ· that stands alone on a right side.

Each is solved in turn, with those before it held at their averages over a step. Those present at
time 0 move independently, and add binomial variances.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hawkes_jax._utils.validation import NON_NEGATIVE, POSITIVE
from hawkes_jax.control.club import Club, excitation_of
from hawkes_jax.control.dynamics import Grid, Trajectory, at_nodes, held_rates, mean_inside
from hawkes_jax.numerics.linear_recurrence import exponential_recurrence, solve_linear_ode
from hawkes_jax.numerics.phi_functions import exp_divided_differences


def _bernoulli_variance(hazard: Array) -> Array:
    """p (1 − p) for the chance p = exp(−hazard) of surviving a cumulative hazard."""
    return -jnp.exp(-hazard) * jnp.expm1(-hazard)


def variances(club: Club, grid: Grid, rate: Array, trajectory: Trajectory) -> tuple[Array, Array]:
    """The variances of the numbers outside and inside, at the nodes."""
    jump, square_jump, kappa, _ = excitation_of(club)
    (width, intensity, _), admit, leave = grid, held_rates(grid, rate), club.leave_rate
    sped, kappa = grid.times_speed, grid.times_speed(kappa)
    _, intensity_var = solve_linear_ode(2 * kappa, square_jump * intensity, width)
    _, with_outside = solve_linear_ode(kappa + admit, sped(intensity_var) + jump * intensity, width)
    _, with_inside = solve_linear_ode(kappa + leave, admit * with_outside, width)
    outside, outside_average = solve_linear_ode(2 * admit, 2 * sped(with_outside), width)
    _, between = solve_linear_ode(admit + leave, admit * outside_average + sped(with_inside), width)
    inside, _ = solve_linear_ode(2 * leave, 2 * admit * between, width)

    # One who is in the line at time 0 has met this cumulative hazard, and is inside by this chance.
    hazard = exponential_recurrence(jnp.zeros(()), width * admit)
    enters_and_stays = admit * width * exp_divided_differences(admit * width, leave * width)[0]
    is_inside = exponential_recurrence(leave * width, jnp.exp(-hazard[:-1]) * enters_and_stays)
    arrivals_outside, _ = solve_linear_ode(admit, intensity, width)
    outside += arrivals_outside + club.initial_outside * _bernoulli_variance(hazard)
    inside += trajectory.inside - club.initial_outside * is_inside**2
    inside += club.initial_inside * _bernoulli_variance(leave * width * np.arange(len(inside)))
    return jnp.maximum(at_nodes(outside, rate), 0), jnp.maximum(at_nodes(inside, rate), 0)


class Limit(eqx.Module):
    """A ceiling on the mean inside plus a number of standard deviations."""

    level: Float[Array, ""]
    deviations: Float[Array, ""]

    def constraint(
        self, club: Club, grid: Grid, rate: Array, trajectory: Trajectory
    ) -> Float[Array, " nodes"]:
        """g = (mean + deviations × sd) / level − 1 at each node. The limit is g ≤ 0."""
        variance = variances(club, grid, rate, trajectory)[1]
        spread = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
        return (mean_inside(club, rate, trajectory) + self.deviations * spread) / self.level - 1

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
