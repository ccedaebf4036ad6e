"""The club with marks and a seasonality. At a constant rate it is a queue with two phases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.control.dynamics import FINE, integrate_costates, integrate_states, make_grid
from hawkes_jax.control.variance import variances
from tests.cases import near
from tests.control.clubs import PAPER

MARKS = hj.Gamma(shape=0.5, mean=2.0)
SEASON = hj.Seasonality([3.0, 1.0, 0.0, 4.0], 3.0, offset=0.25)


def club(start=9.0):
    return hj.Club(hj.Hawkes(7.0, 0.25, 1.5, start, marks=MARKS, seasonality=SEASON), **PAPER)


def test_the_profit_reads_the_mean_mark_of_one_exponential():
    marked = hj.SumExpHawkes(7.0, [0.25], [1.5], marks=hj.Empirical([1.0, 3.0]))
    plain = hj.club_profit(hj.Club(hj.Hawkes(7.0, 0.5, 1.5), **PAPER), [0.5, 1.5])
    assert hj.club_profit(hj.Club(marked, **PAPER), [0.5, 1.5]) == near(plain, 1e-13)


def test_a_power_law_is_refused():
    with pytest.raises(ValueError, match=r"40 decay.*Pass a Hawkes"):
        hj.club_profit(hj.Club(hj.PowerLawHawkes(7.0, 0.5, 1.4, 0.02), **PAPER), [0.5, 1.5])


@pytest.mark.slow
def test_means_variances_and_the_costate_at_a_constant_rate():
    @jax.jit
    def solve(given, rate):
        grid = make_grid(given, 1, FINE)
        path = integrate_states(given, grid, rate)
        spreads = jnp.stack(variances(given, grid, rate, path))[:, -1]
        costate = integrate_costates(given, grid, rate, path)[0, 2]
        return [path.outside[-1], path.inside[-1]], spreads, costate, path.profit

    rate = np.array([1.25, 1.25])
    means, spreads, costate, profit = solve(club(), rate)
    queue = hj.moments(hj.Queue(club().arrivals, hj.Coxian([1.25, 0.7], [1.0])), 10.0)
    np.testing.assert_allclose(means, queue.phase_mean, 1e-8)
    np.testing.assert_allclose(spreads, np.diagonal(queue.phase_cov), 1e-5)
    assert costate == near((solve(club(9 + 1e-6), rate)[3] - profit) / 1e-6, 1e-4)


@pytest.mark.slow
def test_no_perturbation_beats_the_seasonal_optimum():
    best = hj.solve_club(club())
    assert best.converged
    for wave in (1, -1, 3, -7):
        tried = best.rate * (1 + 0.03 * np.sin(wave * best.times))
        assert hj.club_profit(club(), tried) < best.profit
