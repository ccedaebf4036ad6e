import datetime
import math

import jax
import numpy as np
import pandas as pd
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


@pytest.mark.slow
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


@pytest.mark.slow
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
    fields = {name: value for name, value in vars(exact).items() if value is not None}
    assert_fields(hj.moments(queue, 0.25, method="ode"), fields, rtol=1e-9)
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


def rolled(start, middle, later, end, second_start):
    queue = hj.Queue(hj.Hawkes(1.0, 0.5, 0.25), hj.Exponential(rate=0.1))
    first = hj.Events([start] * 5, start=start, end=middle, durations=[np.inf] * 5, unit="h")
    second = hj.Events([later], start=second_start, end=end, durations=[np.inf], unit="h")
    return hj.condition(hj.condition(queue, first), second)


@pytest.mark.parametrize("gap", [0, 0.3])
@pytest.mark.parametrize("dated", [False, True])
def test_occupants_and_excitation_age_across_any_gap(gap, dated):
    hours = [6.2, 15.6 + 1e-10 / 3, 16.0, 17.0, 15.6 + 1e-10 / 3 + gap]
    midnight = pd.Timestamp("2024-05-01", tz="Europe/London")
    now = rolled(*(midnight + pd.Timedelta(hours=h) if dated else h for h in hours))
    np.testing.assert_allclose(now.initial_ages, [10.8] * 5 + [1], rtol=1e-9)
    np.testing.assert_allclose(now.initial_chances, [math.exp(-0.14)] * 5 + [1], rtol=1e-9)
    expected = 1 + 2.5 * math.exp(-2.7) + 0.5 * math.exp(-0.25)
    assert now.arrivals.initial_intensity == near(expected, 1e-9)


def test_a_later_log_is_scored_with_the_excitation_that_is_left():
    times = np.array([1.25, 1.5, 2.25, 4.0, 4.25])
    whole, later = hj.Events(times, start=0, end=4.5), hj.Events(times[3:], start=3.5, end=4.5)
    now = hj.condition(CYCLIC, hj.Events(times[:3], start=0, end=2.5))
    expected = hj.log_likelihood(CYCLIC, whole)
    expected -= hj.log_likelihood(CYCLIC, hj.Events(times[:3], start=0, end=3.5))
    assert hj.log_likelihood(now, later) == near(expected, 1e-12)
    assert hj.intensity(now, later, 0.75) == near(hj.intensity(CYCLIC, whole, 4.25), 1e-12)
    assert hj.residuals(now, later)[1] == near(hj.residuals(CYCLIC, whole)[4], 1e-12)


@pytest.mark.parametrize("function", [hj.condition, hj.log_likelihood, hj.residuals])
def test_a_log_that_starts_before_the_state_is_refused(function):
    now = hj.condition(ARRIVALS, hj.Events([1.0], start=0, end=5, unit="h"))
    with pytest.raises(ValueError, match="events starts at 4.5, 30 min before the model's state"):
        function(now, hj.Events([6.0], start=4.5))
    with pytest.raises(ValueError, match="initial state cannot be placed"):
        function(now, hj.Events(pd.to_datetime(["2024-05-01", "2024-05-02"]), unit="h"))


def test_occupants_in_phases_are_refused_until_they_have_all_left():
    queue = hj.Queue(hj.Hawkes(1.0, 0.5, 1.0, origin=0), SERVICE, [3, 0, 5])
    with pytest.raises(ValueError, match="has initial_phases"):
        hj.condition(queue, hj.Events([2.0], start=1, durations=[np.inf]))
    now = hj.condition(queue, hj.Events([1000.0], start=999, durations=[np.inf]))
    assert now.initial_ages.tolist() == [0]
