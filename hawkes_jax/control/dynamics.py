"""The club's mean queues, profit and costates under a given admission rate.

Each cell of the grid is crossed in two steps. In a step the admission rate and the intensity are
held at their values 1/6 or 5/6 of the way through the cell, and the equations are solved exactly.
This is a commutator-free Magnus method: of order four, stable at any rate, and never negative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax.control.club import Club
from hawkes_jax.models.hawkes import baseline_of, starting_excitation
from hawkes_jax.numerics.phi_functions import (
    accumulate,
    exp_divided_differences,
    exp_variance,
    phi1,
    phi2,
    relax,
)

# The fewest cells for a result, and for the iterations that lead to it.
FINE, COARSE = 1600, 400


class Grid(NamedTuple):
    """The steps between the times at which the rate is given: their width and mean intensity."""

    width: Float[Array, ""]
    intensity: Float[Array, " steps"]


class Course(NamedTuple):
    """The mean numbers at the ends of the steps, the profit, and the size of its terms.

    Only what the rate can change is here: `inside` counts those admitted since time 0, and `profit`
    leaves out `fixed_profit`.
    """

    outside: Float[Array, " steps+1"]
    inside: Float[Array, " steps+1"]
    profit: Float[Array, ""]
    turnover: Float[Array, ""]


def _tilted(averages: Array) -> Array:
    """From averages over the two halves of each cell to values at 1/6 and 5/6, none negative."""
    first, second = averages[::2], averages[1::2]
    middle = (first + second) / 2
    tilt = 2 / 3 * (second - first)
    tilt = jnp.where(jnp.abs(tilt) > middle, jnp.sign(tilt) * middle, tilt)
    pairs = jnp.stack([middle - tilt, middle + tilt], axis=1).ravel()
    return jnp.where(pairs < 0, 0, pairs)


def make_grid(club: Club, intervals: int, cells: int) -> Grid:
    """The grid for a rate with this many linear pieces. It has at least `cells` cells."""
    steps, arrivals = 2 * intervals * -(-cells // intervals), club.arrivals
    width, baseline = club.horizon / steps, baseline_of(arrivals)
    ends = width * np.arange(1, steps + 1)
    levels = jax.vmap(lambda end: baseline._weights(end, jnp.zeros(()), width, jnp.ones(()))[0])(
        ends
    )
    gap, fed = arrivals.decay - arrivals.jump, arrivals.jump * _tilted(levels)
    _, excitation = relax(gap, fed, width, starting_excitation(arrivals))
    return Grid(width, _tilted(levels + excitation))


def held_rates(grid: Grid, rate: Float[Array, " nodes"]) -> Float[Array, " steps"]:
    """The admission rate in each step."""
    cells = len(grid.intensity) // (len(rate) - 1) // 2
    shares = ((np.arange(cells)[:, None] + [1 / 6, 5 / 6]) / cells).ravel()
    # As a product this stays apart from what uses it, which XLA can then vectorise.
    ends = jnp.stack([rate[:-1], rate[1:]], axis=1)
    return jnp.matmul(ends, np.stack([1 - shares, shares]), precision="highest").ravel()


def _bend(held: Array, width: Array | float) -> Array:
    """What the method takes off the squared rate in a step, to keep its order.

    It fades once the line turns over within a cell, where an optimiser would profit from it.
    """
    other = jnp.matmul(held.reshape(-1, 2), 1 - np.eye(2), precision="highest").ravel()
    return (held - other) ** 2 / 16 / (1 + (width * (held + other)) ** 4)


class _Step(NamedTuple):
    """A step's results, for given numbers outside and inside at its start."""

    outside: Array
    inside: Array
    earned: Array
    penalty: Array


def _attainable_flow(club: Club, grid: Grid) -> Array:
    """The target flow, or the highest average flow that the line allows if that is less."""
    most = club.initial_outside / club.horizon + jnp.mean(grid.intensity)
    return jnp.minimum(club.target_flow, most)


def _step(
    club: Club, grid: Grid, held: Array, outside: Array | float, inside: Array | float
) -> _Step:
    width, arriving = grid
    x, y = held * width, club.leave_rate * width
    (last, mean, built), stays = exp_divided_differences(x, y), phi1(-x)
    waiting = outside * stays + width * arriving * phi2(-x)
    admitted, attainable = held * waiting, _attainable_flow(club, grid)
    present = inside * phi1(-y) + x * (width * arriving * built + outside * mean)
    # This is (admitted − target)² less the (attainable − target)² of `fixed_profit`.
    missed = (admitted - attainable) * (admitted - attainable - 2 * (club.target_flow - attainable))
    # The flow of admissions fades from `held × outside` towards `arriving`.
    missed += (held * outside - arriving) ** 2 * exp_variance(x) - _bend(held, width) * waiting**2
    penalty = club.flow_penalty * missed + club.rate_penalty * (held**2 - _bend(held, 0.0))
    joined = arriving * x * mean
    return _Step(
        outside * jnp.exp(-x) + width * arriving * stays,
        inside * jnp.exp(-y) + width * (joined + held * outside * last),
        width * (club.cover * admitted + club.spend * present),
        width * penalty,
    )


def run(club: Club, grid: Grid, rate: Float[Array, " nodes"]) -> Course:
    """The states, forward in time."""
    held = held_rates(grid, rate)
    joined = _step(club, grid, held, 0.0, 0.0).outside
    outside = accumulate(held * grid.width, joined, club.initial_outside)
    entered = _step(club, grid, held, outside[:-1], 0.0).inside
    inside = accumulate(club.leave_rate * grid.width, entered)
    *_, earned, penalty = _step(club, grid, held, outside[:-1], inside[:-1])
    # The last term keeps the turnover above rounding if the door is shut.
    least = 2e-13 * jnp.abs(club.spend) * club.horizon * grid.width * jnp.sum(grid.intensity)
    turnover = jnp.sum(jnp.abs(earned) + jnp.abs(penalty)) + least + 1e-30
    return Course(outside, inside, jnp.sum(earned - penalty), turnover)


def fixed_profit(club: Club, grid: Grid) -> Float[Array, ""]:
    """What no rate changes: the spending of those inside at time 0, and a target out of reach.

    It is kept apart so that its size, which is arbitrary, sets no tolerance and hides no gain.
    """
    spent = club.spend * club.initial_inside * phi1(-club.leave_rate * club.horizon)
    shortfall = club.target_flow - _attainable_flow(club, grid)
    return club.horizon * (spent - club.flow_penalty * shortfall**2)


def mean_inside(club: Club, rate: Array, course: Course) -> Float[Array, " nodes"]:
    """Q_I at the times of the rate, with those who were inside at time 0."""
    fades = club.leave_rate * node_times(club, rate)
    return at_nodes(course.inside, rate) + club.initial_inside * jnp.exp(-fades)


def costates(club: Club, grid: Grid, rate: Array, course: Course) -> Float[Array, "steps+1 3"]:
    """γ₁, γ₂ and γ₃, backward from zero at T: the worth of a unit of Q_O, Q_I and intensity.

    They solve γ₁' = −u (r_O − 2c (u Q_O − k) − γ₁ + γ₂), γ₂' = μ_I γ₂ − r_I and γ₃' = κ γ₃ − γ₁.
    """
    held, (width, arriving), outside = held_rates(grid, rate), grid, course.outside[:-1]
    left = width * np.arange(len(held), -1, -1)
    second = club.spend * left * phi1(-club.leave_rate * left)

    x = held * width
    (last, mean, _), stays = exp_divided_differences(x, club.leave_rate * width), phi1(-x)
    missed = (arriving * x * stays / 2 - club.target_flow) * stays + held * outside * phi1(-2 * x)
    gained = club.cover * stays - 2 * club.flow_penalty * missed
    gained += second[1:] * last + club.spend * width * mean
    waiting = outside * stays + width * arriving * phi2(-x)
    bent = 2 * club.flow_penalty * width * _bend(held, width) * waiting * stays
    first = accumulate(x, x * gained + bent, reverse=True)

    z = (club.arrivals.decay - club.arrivals.jump) * width
    fed = width * (first[:-1] * phi2(-z) + first[1:] * (phi1(-z) - phi2(-z)))
    return jnp.stack([first, second, accumulate(z, fed, reverse=True)], axis=1)


def hamiltonian(club: Club, grid: Grid, rate: Array, course: Course, worths: Array) -> Array:
    """The Hamiltonian summed over the steps, as a function of `rate` with the states held."""
    step = _step(club, grid, held_rates(grid, rate), course.outside[:-1], course.inside[:-1])
    carried = worths[1:, 0] * step.outside + worths[1:, 1] * step.inside
    return jnp.sum(step.earned - step.penalty + carried)


def at_nodes(values: Array, rate: Array) -> Array:
    """Values at the ends of the steps, cut down to the times at which the rate is given."""
    return values[:: (len(values) - 1) // (len(rate) - 1)]


def node_widths(club: Club, rate: Array) -> Float[Array, " nodes"]:
    """The share of the horizon that each value of the rate stands for."""
    return club.horizon / (len(rate) - 1) * np.r_[0.5, np.ones(len(rate) - 2), 0.5]


def node_times(club: Club, rate: Array) -> Float[Array, " nodes"]:
    """The times at which the rate is given."""
    return club.horizon * np.linspace(0, 1, len(rate))
