"""How far a rate is from optimal, and the move that would close the gap.

The move is the best one for a quadratic model of the profit, found by a Riccati equation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_jax._utils.validation import float_type
from hawkes_jax.control.club import Club
from hawkes_jax.control.dynamics import Course, at_nodes, node_widths
from hawkes_jax.numerics.loops import scan
from hawkes_jax.numerics.phi_functions import phi1


class Tolerances(NamedTuple):
    """The residual to aim at, the one that counts as converged, and a limit's slack."""

    goal: float
    residual: float
    excess: float


def tolerances() -> Tolerances:
    """The tolerances for JAX's precision."""
    return (
        Tolerances(1e-12, 1e-8, 1e-5)
        if float_type() == jnp.float64
        else Tolerances(1e-10, 1e-5, 1e-3)
    )


class Move(NamedTuple):
    """How to change the rate at each time: by `shift`, plus `feedback` times the change in Q_O.

    That change obeys `change ← kept × change + pushed × (the change in the rate)`. `gain` is the
    profit that the move promises, which is zero only at a solution.
    """

    shift: Float[Array, " nodes"]
    feedback: Float[Array, " nodes"]
    kept: Float[Array, " nodes"]
    pushed: Float[Array, " nodes"]
    gain: Float[Array, ""]


def _ceiling(club: Club, rate: Array) -> Array:
    """The highest rate that one move may reach."""
    return jnp.minimum(club.max_rate, 4 * rate + 4 / club.horizon)


def _line(rate: Array, course: Course) -> Array:
    """Q_O around each time. It may be zero at time 0, but the first rate acts on later arrivals."""
    outside = at_nodes(course.outside, rate)
    return outside.at[0].add((outside[1] - outside[0]) / 3)


def _flow_weights(club: Club, rate: Array) -> Array:
    widths = node_widths(club, rate)
    return 2 * club.flow_penalty * widths * phi1(-2 * rate * widths)


def curvatures(club: Club, rate: Array, course: Course) -> Float[Array, " nodes"]:
    """2w + 2c Q_O², the denominator of the paper's control, integrated around each time."""
    own = 2 * club.rate_penalty * node_widths(club, rate)
    own += _flow_weights(club, rate) * _line(rate, course) ** 2
    # Without penalties a move runs to its bound.
    return own + 1e-9 * course.turnover * club.horizon**2 / len(rate) * (own == 0) + 1e-30


def plan_move(club: Club, rate: Array, course: Course, slopes: Array) -> Move:
    """The move for these slopes of the Hamiltonian, which are (u* − u) × the denominator."""
    widths, outside = node_widths(club, rate), _line(rate, course)
    flow_weights, own = _flow_weights(club, rate), curvatures(club, rate, course)
    # A lasting change of the rate also changes Q_O, which triples the curvature of its penalty.
    slow = (
        4 * club.rate_penalty * widths * (rate / (outside + 1e-8 * jnp.max(outside) + 1e-10)) ** 2
    )
    kept, pushed = jnp.exp(-rate * widths), -outside * widths * phi1(-rate * widths)

    def backward(carry: tuple[Array, Array], row: tuple) -> tuple:
        (worth, bend), (slope, own, mixed, state, kept, pushed, low, high) = carry, row
        slope, own = slope + pushed * worth, own + bend * pushed**2
        mixed, state = mixed + bend * pushed * kept, state + bend * kept**2
        shift = jnp.clip(slope / own, low, high)
        feedback = jnp.where((low < shift) & (shift < high), -mixed / own, 0)
        carry = kept * worth - mixed * shift, jnp.maximum(state + mixed * feedback, 0)
        return carry, (shift, feedback, shift * (slope - own * shift / 2))

    rows = slopes, own, flow_weights * outside * rate, flow_weights * rate**2 + slow, kept, pushed
    bounds = -rate, _ceiling(club, rate) - rate
    zero = jnp.zeros(())
    _, (shift, feedback, gains) = scan(backward, (zero, zero), rows + bounds, reverse=True)
    return Move(shift, feedback, kept, pushed, jnp.sum(gains))


def residual(move: Move, course: Course) -> Float[Array, ""]:
    """The profit still to be gained, as a share of the sum of the sizes of its terms."""
    return move.gain / course.turnover


def moved(club: Club, rate: Array, move: Move, share: Array) -> Array:
    """The rate after this share of a move, within its bounds."""

    def forward(change: Array, row: tuple) -> tuple[Array, Array]:
        old, high, shift, feedback, kept, pushed = row
        new = jnp.clip(old + share * shift + feedback * change, 0, high)
        return kept * change + pushed * (new - old), new

    return scan(forward, jnp.zeros(()), (rate, _ceiling(club, rate), *move[:4]))[1]
