import datetime
import math

import jax
import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj
from tests.cases import ARRIVALS, OCCUPIED, SERVICE, assert_fields, assert_mean, assert_pmf, near

STAY = hj.LogNormal(mean=1.5, variance=2.0)
CYCLIC = hj.Queue(hj.Hawkes(hj.PeriodicBaseline([0.0, 4.75, 1.0], 3.0), 0.75, 1.5), STAY)


def test_the_state_at_the_end_of_a_log():
    times, durations = [0.5, 1, 2, 3, 4, 5], [4.5, np.nan, 1, np.inf, 9, 0.25]
    now = hj.condition(
        hj.Queue(ARRIVALS, STAY), hj.Events(times, start=0, end=5, durations=durations)
    )
    expected = 1.2 + 1.9 * math.exp(-7.5) + 0.75 * np.exp(-1.5 * (5 - np.array(times))).sum()
    assert now.arrivals.initial_intensity == near(expected, 1e-14)
    assert now.initial_ages.tolist() == [4, 2, 1, 0]
    np.testing.assert_allclose(now.initial_chances, [STAY.survival(4.0), 1, 1, 1])
    assert now.arrivals.origin == 5


def test_conditioning_in_two_steps_is_conditioning_once():
    times = np.array([0.5, 1.5, 2.25, 4.0, 4.25])
    once = hj.condition(CYCLIC, hj.Events(times, start=0, end=4.5))
    halfway = hj.condition(CYCLIC, hj.Events(times[:3], start=0, end=2.5))
    twice = hj.condition(halfway, hj.Events(times[3:], start=2.5, end=4.5))
    assert jax.tree.structure(once) == jax.tree.structure(twice)
    for left, right in zip(jax.tree.leaves(once), jax.tree.leaves(twice), strict=True):
        np.testing.assert_allclose(left, right, rtol=1e-13)


def test_forecasts_are_calibrated(key):
    rng, scores = np.random.default_rng(0), []
    for member in jax.random.split(key, 200):
        whole = hj.sample_events(CYCLIC, member, 8.5)
        past, ends = whole.times <= 7.25, whole.times + whole.durations
        known = np.where(ends > 7.25, np.inf, whole.durations)[past]
        now = hj.condition(CYCLIC, hj.Events(whole.times[past], start=0, end=7.25, durations=known))
        chances, outcome = np.asarray(hj.pmf(now, 1.25, 64)), np.sum(ends > 8.5)
        scores.append(chances[:outcome].sum() + rng.random() * chances[outcome])
    assert stats.kstest(scores, "uniform").pvalue > 0.001


def test_thousands_of_occupants_match_simulation(key):
    rng = np.random.default_rng(0)
    ages, chances = rng.lognormal(0, 1, 3000), np.minimum(rng.uniform(0, 2, 3000), 1)
    queue = hj.Queue(ARRIVALS, STAY, initial_ages=ages, initial_chances=chances)
    draws = hj.simulate(queue, key, [0.0, 2.0], paths=1000).queue
    assert_mean(draws[:, 0], chances.sum())
    assert_pmf(draws[:, 1], hj.pmf(queue, 2.0, 1024))


def test_ages_give_the_phases_their_chances(key):
    queue = hj.Queue(
        ARRIVALS, SERVICE, initial_ages=[0.0, 0.5, 2000.0], initial_chances=[1, 0.5, 1]
    )
    exact = hj.moments(queue, 0.25)
    assert_fields(hj.moments(queue, 0.25, method="ode"), vars(exact), rtol=1e-9)
    draws = hj.simulate(queue, key, 0.25, paths=20_000).phases
    assert_mean(draws, exact.phase_mean)
    assert_mean((draws - exact.phase_mean) ** 2, np.diag(exact.phase_cov))


def test_an_age_that_the_law_rules_out_leaves_at_once():
    queue = hj.Queue(hj.Hawkes(0, 0, 1), hj.Deterministic(1.5), initial_ages=[1.0, 1.5, 7.0])
    assert hj.moments(queue, [0, 1e-9, 0.4, 0.6]).queue_mean.tolist() == [3, 1, 1, 0]
    assert hj.dwell_time(queue, math.inf) == 0.5


def test_a_cycle_moves_to_the_clock_of_the_log():
    midnight, hour = datetime.datetime(2026, 3, 1), datetime.timedelta(hours=1)
    days = hj.PeriodicBaseline(np.arange(1.0, 25), 24)
    model = hj.Hawkes(days, 0.0, 1.0, origin=midnight, unit="h")
    start = midnight + (24 * 300 + 12.5) * hour
    events = hj.Events([start + hour], start=start, end=start + 2 * hour, unit="h")
    assert hj.log_likelihood(model, events) == near(math.log(14) - 28, 1e-12)
    now = hj.condition(model, events)
    assert (now.origin, float(now.baseline(0.0))) == (start + 2 * hour, 15)
    with pytest.raises(ValueError, match="baseline cannot be placed"):
        hj.log_likelihood(model, hj.Events([1.0, 2.0]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.condition(OCCUPIED, hj.Events([1.0, 2.0])), "has initial_phases"),
        (lambda: hj.Queue(ARRIVALS, SERVICE, [1, 0, 0], [1.0]), "Pass one of them"),
        (lambda: hj.Queue(ARRIVALS, STAY, initial_ages=[-1.0]), "initial_ages must be"),
        (lambda: hj.Queue(ARRIVALS, STAY, initial_chances=[1.0]), "one to each initial age"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
