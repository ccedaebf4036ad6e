"""The update of the rate that is best for a linear-quadratic model of the club.

Let δu be the change in the rate at a node, and δQ the change that earlier nodes made in Q_O. With g
the gradient of the profit, the model is

    δQ ← A δQ + B δu,    δprofit = Σ g δu − ½ (R δu² + 2 N δu δQ + S δQ²).

The profit still to come is then p δQ − ½ P δQ², and the best update is δu = k + K δQ. With
R̃ = R + P B² and Ñ = N + P A B, a discrete Riccati equation gives them backward from p = P = 0:

    k = (g + B p) / R̃,    K = −Ñ / R̃,    p ← A p − Ñ k,    P ← S + P A² + Ñ K.

Where k meets a bound it is clipped and K is zero (Tassa, Mansard and Todorov, "Control-limited
differential dynamic programming", 2014). The gain that the model predicts vanishes only at a
stationary rate, so it is the residual of both solvers.

Once it is known which nodes are clipped, the step of P is a Möbius map, and those of p and δQ are
affine. That is how an accelerator takes them all at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.validation import float_type
from hawkes_jax.control.club import Club
from hawkes_jax.control.dynamics import Trajectory, at_nodes, node_widths
from hawkes_jax.numerics.parallel_scan import affine_states, piecewise_scan, riccati_states
from hawkes_jax.numerics.phi_functions import phi1


class Tolerances(NamedTuple):
    """The residual to aim at, the one that counts as converged, and a limit's allowed violation."""

    goal: float
    residual: float
    violation: float


def tolerances() -> Tolerances:
    """The tolerances for JAX's precision."""
    if float_type() == jnp.float64:
        return Tolerances(1e-12, 1e-8, 1e-5)
    return Tolerances(1e-10, 1e-5, 1e-3)


class Update(NamedTuple):
    """k, K, A and B at each node, and the predicted gain as a share of the `profit_scale`."""

    feedforward: Float[Array, " nodes"]
    feedback: Float[Array, " nodes"]
    state_jacobian: Float[Array, " nodes"]
    control_jacobian: Float[Array, " nodes"]
    residual: Float[Array, ""]


def _highest_rate(club: Club, rate: Array) -> Array:
    """The highest rate that one update may reach: the cap, or the edge of a trust region."""
    return jnp.minimum(club.max_rate, 4 * rate + 4 / club.horizon)


def _outside_near_nodes(rate: Array, trajectory: Trajectory) -> Array:
    """Q_O around each node. It may be zero at time 0, but the first rate acts on later arrivals."""
    outside = at_nodes(trajectory.outside, rate)
    return outside.at[0].add((outside[1] - outside[0]) / 3)


def _flow_weights(club: Club, rate: Array) -> Array:
    """2c ∫ exp(−2us) ds over each node's width: the curvature of the penalty in the flow u Q_O."""
    widths = node_widths(club, rate)
    return 2 * club.flow_penalty * widths * phi1(-2 * rate * widths)


def control_curvature(club: Club, rate: Array, trajectory: Trajectory) -> Float[Array, " nodes"]:
    """R: the Hamiltonian's −∂²H/∂u² = 2w + 2c Q_O², integrated around each node."""
    curvature = 2 * club.rate_penalty * node_widths(club, rate)
    curvature += _flow_weights(club, rate) * _outside_near_nodes(rate, trajectory) ** 2
    # Without penalties an update runs to its bound.
    least = 1e-9 * trajectory.profit_scale * club.horizon**2 / len(rate)
    return curvature + least * (curvature == 0) + 1e-30


def _side(value: Array, low: Array | float, high: Array) -> Array:
    """−1 at or below the lower bound, 1 at or above the upper, and 0 between them."""
    return jnp.where(value <= low, -1, jnp.where(value >= high, 1, 0))


def _values_on(sides: Array, rows: tuple) -> tuple[Array, Array]:
    """p and P before each step of the backward pass, if k is clipped on these `sides`."""
    (g, r, n, s, a, b, low, high), free = rows, sides == 0
    # Completing the square in δu removes the cross term N.
    cross = jnp.where(free, n / r, 0)
    curvature = riccati_states(
        a - b * cross, jnp.where(free, b**2 / r, 0), jnp.maximum(s - n * cross, 0)
    )
    r, n = r + curvature * b**2, n + curvature * b * a
    kept = jnp.where(free, a - n / r * b, a)
    added = -n * jnp.where(free, g / r, jnp.where(sides < 0, low, high))
    return affine_states(kept, added, reverse=True), curvature


def backward_pass(club: Club, rate: Array, trajectory: Trajectory, gradient: Array) -> Update:
    """The update for this gradient of the profit in the rate, by the Riccati equation."""
    widths, outside = node_widths(club, rate), _outside_near_nodes(rate, trajectory)
    a, b = jnp.exp(-rate * widths), -outside * widths * phi1(-rate * widths)
    weights, r = _flow_weights(club, rate), control_curvature(club, rate, trajectory)
    # A lasting change of the rate also changes Q_O, which triples the curvature of its penalty.
    rate_per_person = rate / (outside + 1e-8 * jnp.max(outside) + 1e-10)
    s = weights * rate**2 + 4 * club.rate_penalty * widths * rate_per_person**2

    def step(value: tuple[Array, Array], row: tuple) -> tuple:
        (slope, curvature), (g, r, n, s, a, b, low, high) = value, row
        g, r = g + b * slope, r + curvature * b**2
        n, s = n + curvature * b * a, s + curvature * a**2
        k = jnp.clip(g / r, low, high)
        feedback = jnp.where((low < k) & (k < high), -n / r, 0)
        value = a * slope - n * k, jnp.maximum(s + n * feedback, 0)
        return value, (_side(k, low, high), (k, feedback, k * (g - r * k / 2)))

    rows = gradient, r, weights * outside * rate, s, a, b, -rate, _highest_rate(club, rate) - rate
    k, feedback, gains = piecewise_scan(
        step,
        (jnp.zeros(()), jnp.zeros(())),
        rows,
        lambda sides: _values_on(sides, rows),
        reverse=True,
    )
    return Update(k, feedback, a, b, jnp.sum(gains) / trajectory.profit_scale)


def forward_pass(club: Club, rate: Array, update: Update, step_size: Array) -> Array:
    """The rate after δu = step_size·k + K δQ, within its bounds."""

    def step(change: Array, row: tuple) -> tuple:
        old, high, at = row
        new = jnp.clip(old + step_size * at.feedforward + at.feedback * change, 0, high)
        change = at.state_jacobian * change + at.control_jacobian * (new - old)
        return change, (_side(new, 0, high), new)

    def changes_on(sides: Array) -> Array:
        feedback = jnp.where(sides == 0, update.feedback, 0)
        to_bound = jnp.where(sides < 0, 0, highest) - rate
        move = jnp.where(sides == 0, step_size * update.feedforward, to_bound)
        a, b = update.state_jacobian, update.control_jacobian
        return affine_states(a + b * feedback, b * move)

    highest = _highest_rate(club, rate)
    rows = rate, highest, update._replace(residual=None)
    return piecewise_scan(step, jnp.zeros(()), rows, changes_on)
