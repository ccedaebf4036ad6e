"""Hawkes/D/∞ against Theorem 2.6, whose differences are harmless in 60 digits."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hawkes_jax as hj
from tests.cases import ARRIVALS, FIXED, assert_fields, assert_mean, near
from tests.generator import Process, mp

D = 1.5
STREAMS = [ARRIVALS, hj.Hawkes(1.2, 1.5, 1.5, 3.1), hj.Hawkes(0.0, 1.75, 1.5, 3.1)]


def count_covariance(arrivals, first, second):
    """Cov[N(first), N(second)], where N is 0 before time 0."""
    early, late = sorted([first, second])
    return Process.of(arrivals).autocovariance(late, late - early)[1, 1] if early > 0 else 0


def queue_covariance(arrivals, t, lag):
    now, then = mp.mpf(t), mp.mpf(t) - lag
    corners = [(1, now, then), (-1, now - D, then), (-1, now, then - D), (1, now - D, then - D)]
    return float(sum(sign * count_covariance(arrivals, *times) for sign, *times in corners))


@pytest.mark.parametrize("arrivals", STREAMS)
def test_moments_are_differences_of_counts(arrivals):
    process, queue = Process.of(arrivals), hj.Queue(arrivals, FIXED.service)
    for t in [1e-8, 0.75, D, 4.0, 1e9 if arrivals.baseline else 100.0]:
        earlier = max(mp.mpf(t) - D, 0)
        lagged = process.autocovariance(t, t - earlier)[0, 1]
        (mean, cov), before = process.mean_and_cov(t), process.mean_and_cov(earlier)[0]
        expected = {
            "queue_mean": mean[1] - before[1],
            "queue_var": queue_covariance(arrivals, t, 0),
            "intensity_queue_cov": cov[0, 1] - lagged,
        }
        assert_fields(hj.moments(queue, t), expected, rtol=1e-12)


@pytest.mark.parametrize("arrivals", STREAMS[:2])
def test_every_branch_of_the_autocovariance(arrivals):
    short = [(0.5, 0.75), (1.125, 0.75), (1.875, 0.75), (4.5, 0.75), (1e9, 0.75), (4.0, 0)]
    long = [(1.5, 2.25), (2.625, 2.25), (6.0, 2.25), (3.0, D), (1e9, 20.0)]
    actual = hj.autocovariance(hj.Queue(arrivals, FIXED.service), *np.array(short + long).T)
    expected = [queue_covariance(arrivals, *pair) for pair in short + long]
    np.testing.assert_allclose(actual, expected, rtol=1e-12)


def test_the_steady_autocovariance_is_the_limit():
    expected = [queue_covariance(ARRIVALS, 1e3, lag) for lag in (0.75, 2.25)]
    np.testing.assert_allclose(hj.autocovariance(FIXED, math.inf, [0.75, 2.25]), expected, 1e-12)


def test_the_ode_agrees():
    times = [0.75, D, 4.0, 1e9]
    actual, expected = hj.moments(FIXED, times, method="ode"), hj.moments(FIXED, times)
    np.testing.assert_allclose(actual.queue_var, expected.queue_var, rtol=1e-10)
    np.testing.assert_allclose(actual.intensity_queue_cov, expected.intensity_queue_cov, rtol=1e-10)


def test_simulation_agrees_with_the_moments_and_the_generating_function(key):
    times = np.array([0.75, 4.0])
    paths, exact = hj.simulate(FIXED, key, times, paths=40_000), hj.moments(FIXED, times)
    assert_mean(paths.queue, exact.queue_mean)
    assert_mean((paths.queue - exact.queue_mean) ** 2, exact.queue_var)
    expected = hj.mgf(FIXED, times, count=0.05, queue=-0.5)
    assert_mean(np.exp(0.05 * paths.count - 0.5 * paths.queue), expected)


scales = st.floats(-2, 2).map(lambda power: 10**power)


@given(baseline=scales, ratio=st.floats(0.01, 0.99), decay=scales, stay=scales)
def test_proposition_3_18_fixed_stays_vary_more_than_exponential(baseline, ratio, decay, stay):
    arrivals = hj.Hawkes(baseline, ratio * decay, decay)
    fixed = hj.steady_state(hj.Queue(arrivals, hj.Deterministic(stay)))
    memoryless = hj.steady_state(hj.Queue(arrivals, hj.Exponential(rate=1 / stay)))
    assert fixed.queue_mean == near(memoryless.queue_mean, 1e-12)
    assert fixed.queue_var > memoryless.queue_var
