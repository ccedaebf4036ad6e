"""The Karush-Kuhn-Tucker conditions of a solution, and its derivatives in the club's parameters θ.

With g ≤ 0 the limit and ν ≥ 0 its multipliers, the Lagrangian is L = profit − Σ ν g. At a solution
∂L/∂u = 0 wherever the rate is within its bounds, g ≤ 0 and ν g = 0. So, by the envelope theorem and
the implicit function theorem (Fiacco, "Introduction to Sensitivity and Stability Analysis in
Nonlinear Programming", 1983),

    d profit / dθ = ∂L/∂θ,    du/dθ = −(∂²L/∂u²)⁻¹ ∂²L/∂u∂θ.

In the second, a heavy quadratic penalty holds g where the limit binds, in place of dν/dθ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax.control.club import Club
from hawkes_jax.control.dynamics import COARSE, Grid, fixed_profit, integrate_states, make_grid
from hawkes_jax.control.riccati import backward_pass, control_curvature, tolerances
from hawkes_jax.control.variance import Limit


class Evaluation(NamedTuple):
    """A rate, and what the conditions read there.

    Attributes:
        rate: The admission rate.
        multipliers: ν.
        constraint: g.
        gradient: ∂L/∂u.
        curvature: The `control_curvature`.
        profit: The `Trajectory`'s profit on the coarse grid.
        profit_scale: The `Trajectory`'s too.
        residual: That of `riccati`, for the Lagrangian.
    """

    rate: Float[Array, " nodes"]
    multipliers: Float[Array, " nodes"]
    constraint: Float[Array, " nodes"]
    gradient: Float[Array, " nodes"]
    curvature: Float[Array, " nodes"]
    profit: Float[Array, ""]
    profit_scale: Float[Array, ""]
    residual: Float[Array, ""]


class KKTPoint(NamedTuple):
    """A solution and its active set, as constants.

    Attributes:
        evaluation: The solver's last. Its rate may be within a tolerance of an active bound.
        free: 1 where the rate is strictly within its bounds, else 0.
        capped: 1 where it is on `max_rate`, else 0.
        penalty_weights: The weight of the penalty that holds g, or 0 where the limit is slack.
        converged: Whether all the conditions hold within their tolerances.
    """

    evaluation: Evaluation
    free: Float[Array, " nodes"]
    capped: Float[Array, " nodes"]
    penalty_weights: Float[Array, " nodes"]
    converged: Bool[Array, ""]


def evaluate(
    club: Club, limit: Limit | None, grid: Grid, rate: Array, multipliers: Array
) -> Evaluation:
    """The `Evaluation` by autodiff. The sweep has its own, from the costates."""

    def lagrangian(rate: Array) -> tuple[Array, tuple]:
        trajectory = integrate_states(club, grid, rate)
        constraint = 0 * rate if limit is None else limit.constraint(club, grid, rate, trajectory)
        return trajectory.profit - jnp.sum(multipliers * constraint), (trajectory, constraint)

    gradient, (trajectory, constraint) = jax.grad(lagrangian, has_aux=True)(rate)
    residual = backward_pass(club, rate, trajectory, gradient).residual
    curvature = control_curvature(club, rate, trajectory)
    totals = trajectory.profit, trajectory.profit_scale, residual
    return Evaluation(rate, multipliers, constraint, gradient, curvature, *totals)


def check_kkt(club: Club, evaluation: Evaluation) -> KKTPoint:
    """Test the conditions, and find the active set."""
    rate, multipliers, constraint, gradient, curvature, _, profit_scale, residual = evaluation
    tolerance = tolerances()
    complementarity = jnp.sum(multipliers * jnp.maximum(-constraint, 0)) / profit_scale
    limit_holds = jnp.maximum(jnp.max(constraint), complementarity) <= tolerance.violation

    # A bound is active if a short Newton step would cross it.
    reach = tolerance.violation * jnp.max(rate)
    stepped = rate + jnp.clip(gradient / curvature, -reach, reach)
    shut, capped = (stepped <= 0) & (gradient <= 0), (stepped >= club.max_rate) & (gradient > 0)
    return KKTPoint(
        evaluation=evaluation,
        free=1.0 * ~(shut | capped),
        capped=1.0 * capped,
        penalty_weights=(multipliers > 0) * profit_scale / tolerance.violation,
        converged=(residual <= tolerance.residual) & limit_holds,
    )


def _on_active_bounds(club: Club, rate: Array, point: KKTPoint) -> Array:
    """The rate, with 0 or `max_rate` wherever that bound is active at the point."""
    return jnp.where(point.capped > 0, club.max_rate, point.free * rate)


def _lagrangian(club: Club, limit: Limit | None, rate: Array, point: KKTPoint) -> Array:
    """L near a point, with its active set fixed and the penalty that holds g."""
    rate, grid = _on_active_bounds(club, rate, point), make_grid(club, len(rate) - 1, COARSE)
    trajectory = integrate_states(club, grid, rate)
    profit = trajectory.profit + fixed_profit(club, grid)
    if limit is None:
        return profit
    change = limit.constraint(club, grid, rate, trajectory) - point.evaluation.constraint
    weights = point.evaluation.multipliers + point.penalty_weights * change / 2
    return profit - jnp.sum(change * weights)


def optimal_rate(club: Club, limit: Limit | None, point: KKTPoint) -> Float[Array, " nodes"]:
    """The rate of `point`, with the derivative that keeps the Lagrangian stationary."""
    return _on_active_bounds(club, _stationary(club, limit, point), point)


@jax.custom_jvp
def _stationary(club: Club, limit: Limit | None, point: KKTPoint) -> Array:
    return point.evaluation.rate


@_stationary.defjvp
@portable
def _stationary_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (club, limit, point), rate = primals, _stationary(*primals)
    gradient = jax.grad(_lagrangian, 2)
    _, mixed = jax.jvp(lambda *given: gradient(*given, rate, point), (club, limit), tangents[:2])
    hessian = jax.jacfwd(gradient, 2)(club, limit, rate, point)
    # A rate that is on a bound, or has no effect, stays where it is.
    fixed = lax.stop_gradient(jnp.diagonal(hessian) == 0)
    return rate, jnp.linalg.solve(jnp.diag(1.0 * fixed) - hessian, mixed)


@jax.custom_jvp
def with_envelope(
    profit: Array, club: Club, limit: Limit | None, rate: Array, point: KKTPoint
) -> Array:
    """`profit`, with the derivative of the Lagrangian at a held rate: the envelope theorem."""
    return profit


@with_envelope.defjvp
@portable
def _with_envelope_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, club, limit, rate, point = primals
    _, change = jax.jvp(
        lambda club, limit: _lagrangian(club, limit, rate, point), (club, limit), tangents[1:3]
    )
    return with_envelope(*primals), change
