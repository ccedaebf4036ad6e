"""The club's mean queues, profit and costates under a given admission rate u(t).

With x the mean excitation, κ = β − α and λ = μ(t) + x the mean intensity, the state equations are

    x′ = α μ(t) − κ x,    Q_O′ = λ − u Q_O,    Q_I′ = u Q_O − μ_I Q_I.

With marks α is the mean jump. A seasonality s(t) multiplies λ and the right side for x.

The rate is linear between its nodes, and the grid divides each such piece into cells. A cell is
crossed in two steps. In a step u and λ are held at their values 1/6 or 5/6 of the way through the
cell, and the equations are solved exactly. This is the commutator-free Magnus method of order four
(Blanes and Moan, "Fourth- and sixth-order commutator-free Magnus integrators for linear and
non-linear dynamical systems", 2006). It is stable at any rate, and never negative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax.control.club import Club, excitation_of
from hawkes_jax.models.queue import state_space_of
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.linear_recurrence import exponential_recurrence, solve_linear_ode
from hawkes_jax.numerics.phi_functions import exp_divided_differences, exp_variance, phi1, phi2

# The fewest cells for a result, and for the iterations that lead to it.
FINE, COARSE = 1600, 400


class Grid(NamedTuple):
    """The width of a step, the mean intensity λ held in each, and any seasonality's mean there."""

    width: Float[Array, ""]
    intensity: Float[Array, " steps"]
    speed: Float[Array, " steps"] | None = None

    def times_speed(self, values: Array) -> Array:
        """The values times the seasonality in each step, if there is one."""
        return values if self.speed is None else self.speed * values


class Trajectory(NamedTuple):
    """The states and the profit under one rate. Only what the rate can change is here.

    Attributes:
        outside: Q_O at the ends of the steps.
        inside: Q_I there, of those admitted since time 0.
        profit: The profit less `fixed_profit`.
        profit_scale: The sum of the sizes of its terms, to which tolerances are relative.
    """

    outside: Float[Array, " steps+1"]
    inside: Float[Array, " steps+1"]
    profit: Float[Array, ""]
    profit_scale: Float[Array, ""]


def _held_values(averages: Array) -> Array:
    """From averages over the two halves of each cell to values at 1/6 and 5/6, none negative."""
    first, second = averages[::2], averages[1::2]
    middle = (first + second) / 2
    tilt = 2 / 3 * (second - first)
    tilt = jnp.where(jnp.abs(tilt) > middle, jnp.sign(tilt) * middle, tilt)
    pairs = jnp.stack([middle - tilt, middle + tilt], axis=1).ravel()
    return jnp.where(pairs < 0, 0, pairs)


def make_grid(club: Club, pieces: int, cells: int) -> Grid:
    """The grid for a rate with this many linear pieces. It has at least `cells` cells."""
    steps = 2 * pieces * -(-cells // pieces)
    width, (jump, _, relaxation_rate, initial) = club.horizon / steps, excitation_of(club)
    form = state_space_of(club.arrivals)
    if (clock := form.clock) is not None:
        starts, zeros = width * np.arange(steps), jnp.zeros(steps)
        ends = DoubleWord(width * np.arange(1, steps + 1), zeros)
        speed = clock.increments(DoubleWord(starts, zeros), ends, zeros + width) / width
        forcing = speed * jump * form.mean_baseline[0]
        _, excitation = solve_linear_ode(speed * relaxation_rate, forcing, width, initial)
        return Grid(width, _held_values(speed * (form.mean_baseline[0] + excitation)), speed)

    def average_baseline(end: Array) -> Array:
        return form.baseline_moments(end, jnp.zeros(()), width, jnp.ones(()))[0, 0]

    baseline = jax.vmap(average_baseline)(width * np.arange(1, steps + 1))
    _, excitation = solve_linear_ode(relaxation_rate, jump * _held_values(baseline), width, initial)
    return Grid(width, _held_values(baseline + excitation))


def held_rates(grid: Grid, rate: Float[Array, " nodes"]) -> Float[Array, " steps"]:
    """The admission rate that is held in each step."""
    cells = len(grid.intensity) // (len(rate) - 1) // 2
    shares = ((np.arange(cells)[:, None] + [1 / 6, 5 / 6]) / cells).ravel()
    # As a product this stays apart from what uses it, which XLA can then vectorise.
    ends = jnp.stack([rate[:-1], rate[1:]], axis=1)
    return jnp.matmul(ends, np.stack([1 - shares, shares]), precision="highest").ravel()


def _square_correction(held: Array, width: Array | float) -> Array:
    """(u₁ − u₂)² / 16 for the two rates of a cell: by how much their mean square overstates u²'s.

    Taking it off keeps the order four. It is damped once u·width nears 1, where an optimiser would
    profit from it.
    """
    other = jnp.matmul(held.reshape(-1, 2), 1 - np.eye(2), precision="highest").ravel()
    return (held - other) ** 2 / 16 / (1 + (width * (held + other)) ** 4)


def _attainable_flow(club: Club, grid: Grid) -> Array:
    """The target flow, or the highest average flow that the line allows if that is less."""
    most = club.initial_outside / club.horizon + jnp.mean(grid.intensity)
    return jnp.minimum(club.target_flow, most)


class _Step(NamedTuple):
    """Q_O and Q_I at the end of each step, and the revenue and penalty within it."""

    outside: Array
    inside: Array
    revenue: Array
    penalty: Array


def _step(
    club: Club, grid: Grid, held: Array, outside: Array | float, inside: Array | float
) -> _Step:
    """The exact solution of every step at once, from these states at their starts."""
    width, intensity, _ = grid
    x, y = held * width, club.leave_rate * width
    (first, second, third), still_outside = exp_divided_differences(x, y), phi1(-x)
    average_outside = outside * still_outside + width * intensity * phi2(-x)
    average_inside = inside * phi1(-y) + x * (width * intensity * third + outside * second)
    flow, attainable = held * average_outside, _attainable_flow(club, grid)
    # This is (flow − target)² less the (attainable − target)² of `fixed_profit`.
    square_error = (flow - attainable) * (flow - attainable - 2 * (club.target_flow - attainable))
    # Within the step the flow relaxes from `held × outside` towards `intensity`.
    flow_variance = (held * outside - intensity) ** 2 * exp_variance(x)
    square_error += flow_variance - _square_correction(held, width) * average_outside**2
    square_rate = held**2 - _square_correction(held, 0.0)
    return _Step(
        outside * jnp.exp(-x) + width * intensity * still_outside,
        inside * jnp.exp(-y) + width * (intensity * x * second + held * outside * first),
        width * (club.cover * flow + club.spend * average_inside),
        width * (club.flow_penalty * square_error + club.rate_penalty * square_rate),
    )


def integrate_states(club: Club, grid: Grid, rate: Float[Array, " nodes"]) -> Trajectory:
    """The states, forward in time. A step is affine in them, so each is a linear recurrence."""
    held = held_rates(grid, rate)
    joined = _step(club, grid, held, 0.0, 0.0).outside
    outside = exponential_recurrence(held * grid.width, joined, club.initial_outside)
    entered = _step(club, grid, held, outside[:-1], 0.0).inside
    inside = exponential_recurrence(club.leave_rate * grid.width, entered)
    *_, revenue, penalty = _step(club, grid, held, outside[:-1], inside[:-1])
    # This keeps the scale above rounding if the door is shut.
    least = 2e-13 * jnp.abs(club.spend) * club.horizon * grid.width * jnp.sum(grid.intensity)
    scale = jnp.sum(jnp.abs(revenue) + jnp.abs(penalty)) + least + 1e-30
    return Trajectory(outside, inside, jnp.sum(revenue - penalty), scale)


def fixed_profit(club: Club, grid: Grid) -> Float[Array, ""]:
    """What no rate changes: the spending of those inside at time 0, and a target out of reach.

    It is kept apart so that its size, which is arbitrary, sets no tolerance and hides no gain.
    """
    spending = club.spend * club.initial_inside * phi1(-club.leave_rate * club.horizon)
    shortfall = club.target_flow - _attainable_flow(club, grid)
    return club.horizon * (spending - club.flow_penalty * shortfall**2)


def mean_inside(club: Club, rate: Array, trajectory: Trajectory) -> Float[Array, " nodes"]:
    """Q_I at the nodes, with those who were inside at time 0."""
    survival = jnp.exp(-club.leave_rate * node_times(club, rate))
    return at_nodes(trajectory.inside, rate) + club.initial_inside * survival


def integrate_costates(
    club: Club, grid: Grid, rate: Array, trajectory: Trajectory
) -> Float[Array, "steps+1 3"]:
    """γ₁, γ₂ and γ₃: the derivatives of the profit still to come in Q_O, Q_I and λ.

    They solve the adjoint equations backward from zero at the horizon:

        γ₁′ = −u (r_O − 2c (u Q_O − k) − γ₁ + γ₂),    γ₂′ = μ_I γ₂ − r_I,    γ₃′ = κ γ₃ − γ₁.

    A seasonality multiplies the right side for γ₃. γ₁ and γ₂ are the exact adjoints of `_step`.
    """
    held, (width, intensity, _), outside = held_rates(grid, rate), grid, trajectory.outside[:-1]
    time_left = width * np.arange(len(held), -1, -1)
    of_inside = club.spend * time_left * phi1(-club.leave_rate * time_left)

    x = held * width
    first, second, _ = exp_divided_differences(x, club.leave_rate * width)
    still_outside = phi1(-x)
    flow_error = (intensity * x * still_outside / 2 - club.target_flow) * still_outside
    flow_error += held * outside * phi1(-2 * x)
    marginal = club.cover * still_outside - 2 * club.flow_penalty * flow_error
    marginal += of_inside[1:] * first + club.spend * width * second
    average_outside = outside * still_outside + width * intensity * phi2(-x)
    correction = 2 * club.flow_penalty * width * _square_correction(held, width)
    source = x * marginal + correction * average_outside * still_outside
    of_outside = exponential_recurrence(x, source, reverse=True)

    elapsed = grid.times_speed(width)
    z = excitation_of(club).relaxation_rate * elapsed
    source = elapsed * (of_outside[:-1] * phi2(-z) + of_outside[1:] * (phi1(-z) - phi2(-z)))
    of_intensity = exponential_recurrence(z, source, reverse=True)
    return jnp.stack([of_outside, of_inside, of_intensity], axis=1)


def hamiltonian(
    club: Club, grid: Grid, rate: Array, trajectory: Trajectory, costates: Array
) -> Float[Array, ""]:
    """The discrete Hamiltonian, summed over the steps: a step's profit plus γ · its end state.

    With the states and costates held, its gradient in `rate` is that of the profit.
    """
    step = _step(
        club, grid, held_rates(grid, rate), trajectory.outside[:-1], trajectory.inside[:-1]
    )
    end_value = costates[1:, 0] * step.outside + costates[1:, 1] * step.inside
    return jnp.sum(step.revenue - step.penalty + end_value)


def at_nodes(values: Array, rate: Array) -> Array:
    """Values at the ends of the steps, cut down to the nodes of the rate."""
    return values[:: (len(values) - 1) // (len(rate) - 1)]


def node_widths(club: Club, rate: Array) -> Float[Array, " nodes"]:
    """The weights of the trapezoid rule on the nodes."""
    return club.horizon / (len(rate) - 1) * np.r_[0.5, np.ones(len(rate) - 2), 0.5]


def node_times(club: Club, rate: Array) -> Float[Array, " nodes"]:
    """The times at which the rate is given."""
    return club.horizon * np.linspace(0, 1, len(rate))
