import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj
from hawkes_jax.exact.times import Settled
from hawkes_jax.planning.quantiles import queue_quantiles
from hawkes_jax.planning.settled_pmf import Discretised, Form
from tests.planning.logs import OFFICE

TIMES = np.array([0.3, 3.2, 4.7, 11.9, 12.6, 20.0])
STAYS = np.random.default_rng(0).lognormal(-1, 1, 300)


def pmfs(queue, size=512):
    return np.array(list(Discretised.of(Form.of(queue), TIMES).pmfs(size)))


@pytest.mark.parametrize(("jump", "decay"), [(0.5, 1.0), (40.0, 50.0), (0.0098, 0.01)])
def test_the_mean_and_variance_are_those_of_the_closed_form(jump, decay):
    chances = pmfs(hj.Queue(hj.Hawkes(0.5, jump, decay), hj.Exponential(rate=2.0)), 2048)[0]
    mean, gap = 0.5 * decay / (decay - jump) / 2, decay - jump
    variance = mean * (1 + jump * (2 * decay - jump) / (2 * gap * (2 + gap)))
    numbers = np.arange(len(chances))
    assert chances @ numbers == pytest.approx(mean, rel=1e-4)
    assert chances @ (numbers - mean) ** 2 == pytest.approx(variance, rel=1e-3)


def test_seasonal_poisson_arrivals_with_fixed_stays_by_the_time_of_arrival():
    # Those who come in the first half of the cycle stay 30 hours, and the others 2.
    stays = hj.PeriodicService([hj.Deterministic(30.0), hj.Deterministic(2.0)], 24, offset=5)
    arrivals = hj.Hawkes(2.0, 0.0, 1.0, seasonality=hj.Seasonality(OFFICE, 24, offset=5))
    ages = np.arange(0.0005, 30, 0.001)
    hours = (TIMES[:, None] + 5 - ages) % 24
    rates = 2 * OFFICE[hours.astype(int)] / OFFICE.mean()
    means = 0.001 * np.sum(rates * (ages < np.where(hours < 12, 30, 2)), axis=1)
    wanted = stats.poisson.pmf(np.arange(512), means[:, None])
    np.testing.assert_allclose(pmfs(hj.Queue(arrivals, stays)), wanted, atol=1e-7)


def test_a_large_load_and_a_level_far_out():
    levels = np.array([1e-6, 0.5, 0.999999])
    found = queue_quantiles(hj.Queue(hj.Hawkes(1e5, 0.0, 1.0), hj.Empirical([0.5, 1.5])), levels)
    assert list(found.overall) == list(stats.poisson.ppf(levels, 1e5))


def queues():
    cycle, season = hj.PeriodicBaseline(OFFICE, 24, 5), hj.Seasonality(OFFICE, 24, 5)
    seasonal = hj.SumExpHawkes(1.0, [10, 0.4, 0.01], [60, 1, 0.03], seasonality=season)
    by_arrival = hj.PeriodicService([hj.Empirical(STAYS), hj.Empirical(3 * STAYS)], 24, 5)
    return {
        "additive": hj.Queue(hj.Hawkes(cycle, 1.0, 2.0), hj.Empirical(STAYS)),
        "fixed stays": hj.Queue(hj.Hawkes(cycle, 30.0, 50.0), hj.Deterministic(2.5)),
        "seasonal": hj.Queue(seasonal, by_arrival),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["additive", "fixed stays", "seasonal"])
def test_the_tails_are_within_a_hundredth_of_the_exact_ones(name):
    queue = queues()[name]
    exact = 1 - np.cumsum(hj.pmf(queue, Settled(TIMES), 256), axis=1)
    found = 1 - np.cumsum(pmfs(queue, 256), axis=1)
    np.testing.assert_allclose(found[exact > 1e-3], exact[exact > 1e-3], rtol=0.01)
