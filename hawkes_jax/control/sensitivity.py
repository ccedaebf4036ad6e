"""Derivatives of a solution in the club's parameters, from its optimality conditions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax.control.club import Club
from hawkes_jax.control.dynamics import COARSE, Grid, fixed_profit, make_grid, run
from hawkes_jax.control.optimality import curvatures, plan_move, residual, tolerances
from hawkes_jax.control.variance import Limit


class Point(NamedTuple):
    """A solution, as constants.

    Attributes:
        rate: The admission rate.
        free: 1 where the rate is strictly within its bounds, else 0.
        capped: 1 where it is on `max_rate`, else 0.
        prices: The multipliers of the limit.
        excess: The limit's excess.
        stiffness: The weight of the penalty that holds the excess where the limit binds.
    """

    rate: Float[Array, " nodes"]
    free: Float[Array, " nodes"]
    capped: Float[Array, " nodes"]
    prices: Float[Array, " nodes"]
    excess: Float[Array, " nodes"]
    stiffness: Float[Array, " nodes"]
    profit: Float[Array, ""]
    residual: Float[Array, ""]
    converged: Bool[Array, ""]


def examine(club: Club, limit: Limit | None, grid: Grid, rate: Array, prices: Array) -> Point:
    """Judge a rate by autodiff, whichever method found it, and set it on bounds that it touches."""

    def lagrangian(rate: Array) -> tuple[Array, tuple]:
        course = run(club, grid, rate)
        excess = 0 * rate if limit is None else limit.excess(club, grid, rate, course)
        return course.profit - jnp.sum(prices * excess), (course, excess)

    slopes, (course, excess) = jax.grad(lagrangian, has_aux=True)(rate)
    tolerance, left = tolerances(), residual(plan_move(club, rate, course, slopes), course)
    slack = jnp.sum(prices * jnp.maximum(-excess, 0)) / course.turnover
    met = (jnp.max(excess) <= tolerance.excess) & (slack <= tolerance.excess)
    converged = (left <= tolerance.residual) & met

    near = tolerance.excess * jnp.max(rate)
    wanted = rate + jnp.clip(slopes / curvatures(club, rate, course), -near, near)
    shut, capped = (wanted <= 0) & (slopes <= 0), (wanted >= club.max_rate) & (slopes > 0)
    rate = jnp.where(shut, 0, jnp.where(capped, club.max_rate, rate))
    stiffness = (prices > 0) * course.turnover / tolerance.excess
    return Point(
        rate,
        1.0 * ~(shut | capped),
        1.0 * capped,
        prices,
        excess,
        stiffness,
        course.profit,
        left,
        converged,
    )


def _bounded(club: Club, rate: Array, point: Point) -> Array:
    return jnp.where(point.capped > 0, club.max_rate, point.free * rate)


def _lagrangian(club: Club, limit: Limit | None, rate: Array, point: Point) -> Array:
    rate, grid = _bounded(club, rate, point), make_grid(club, len(rate) - 1, COARSE)
    course = run(club, grid, rate)
    profit = course.profit + fixed_profit(club, grid)
    if limit is None:
        return profit
    moved = limit.excess(club, grid, rate, course) - point.excess
    return profit - jnp.sum(moved * (point.prices + point.stiffness * moved / 2))


def optimal_rate(club: Club, limit: Limit | None, point: Point) -> Float[Array, " nodes"]:
    """The rate of `point`, with the derivative that keeps the Lagrangian stationary."""
    return _bounded(club, _stationary(club, limit, point), point)


@jax.custom_jvp
def _stationary(club: Club, limit: Limit | None, point: Point) -> Array:
    return point.rate


@_stationary.defjvp
@portable
def _stationary_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (club, limit, point), rate = primals, _stationary(*primals)
    slopes = jax.grad(_lagrangian, 2)
    _, push = jax.jvp(lambda *given: slopes(*given, rate, point), (club, limit), tangents[:2])
    hessian = jax.jacfwd(slopes, 2)(club, limit, rate, point)
    # A rate that is on a bound, or has no effect, stays where it is.
    idle = lax.stop_gradient(jnp.diagonal(hessian) == 0)
    return rate, jnp.linalg.solve(jnp.diag(1.0 * idle) - hessian, push)


@jax.custom_jvp
def with_envelope(
    profit: Array, club: Club, limit: Limit | None, rate: Array, point: Point
) -> Array:
    """`profit`, with the derivative of the Lagrangian at a held rate."""
    return profit


@with_envelope.defjvp
@portable
def _with_envelope_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, club, limit, rate, point = primals
    _, change = jax.jvp(
        lambda club, limit: _lagrangian(club, limit, rate, point), (club, limit), tangents[1:3]
    )
    return with_envelope(*primals), change
