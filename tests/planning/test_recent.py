import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.planning.exposure import Exposure
from hawkes_jax.planning.recent import Recent, recent_level
from tests.planning.logs import OFFICE, arrivals, dated

WORKING_WEEK = np.r_[np.tile(OFFICE, 5), np.tile(OFFICE, 2) / 5]


def level_of(rates, seed=0, ratio=0.0, outages=()):
    times = arrivals(np.random.default_rng(seed), rates, len(rates), ratio)
    return recent_level(Exposure(dated(times, len(rates), None), outages))


@pytest.mark.parametrize("days", [4, 7, 14, 28, 140])
def test_bursts_and_weekends_seldom_pass_for_a_move(days):
    rates = np.resize(WORKING_WEEK, 24 * days)
    assert sum(level_of(rates, seed, ratio=0.7) != Recent() for seed in range(50)) <= 1


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_a_step_is_found_and_the_level_lasts_whole_weeks(factor):
    rates = np.tile(WORKING_WEEK, 10)
    rates[-24 * 24 :] *= factor
    start, ratio = level_of(rates)
    assert start == pytest.approx(168 * 7)
    assert ratio == pytest.approx(rates[-168:].mean() / rates.mean(), rel=0.06)


def test_a_steady_rise_is_followed_to_near_its_end():
    rates = 5 * np.tile(WORKING_WEEK, 20) * np.linspace(1, 4, 168 * 20)
    assert 3.5 < 2.5 * level_of(rates).ratio < 4


def test_an_outage_and_a_quiet_evening_are_no_move():
    rates = np.tile(OFFICE, 30)
    rates[500:650] = 0
    assert level_of(rates, outages=((500.0, 650.0),)) == Recent()
    assert level_of(100 * OFFICE) == Recent()


@pytest.mark.parametrize("rates", [np.full(6, 200.0), np.tile(5 * OFFICE, 3)], ids=len)
def test_a_short_log_shows_a_rise_but_no_fall(rates):
    step = np.repeat([1, 1, 3], len(rates) // 3)
    assert level_of(rates * step) == pytest.approx((len(rates) * 2 / 3, 1.8), rel=0.07)
    assert level_of(rates / step) == Recent()


def test_a_log_without_dates_can_move():
    times = arrivals(np.random.default_rng(0), np.repeat([2.0, 6.0], [900, 300]), 1200)
    found = recent_level(Exposure(hj.Events(times, start=0, end=1200)))
    assert found == pytest.approx((900, 2), rel=0.05)
