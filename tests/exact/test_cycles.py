"""Seasonality and periodic service in the characteristic ODE, against SciPy between all edges."""

import math

import jax
import numpy as np
import pytest
from scipy import special, stats

import hawkes_jax as hj
from tests.cases import near
from tests.cyclic_reference import Cycle, Reference, speeds

slow = pytest.mark.slow
LEVELS, JUMPS, DECAYS, START = [3.0, 1.0, 0.0, 4.0], [2.0, 0.12], [6.0, 0.4], np.array([1.5, 0.25])
AGES = np.array([0.2, 1.2, 3.0])
# In a closed bin, on an edge of both cycles, and several cycles late.
TIMES = np.array([0.01, 2.0, 3.0, 17.3])


def lognormal(mean, variance):
    sigma = math.sqrt(math.log1p(variance / mean**2))
    return lambda age: special.ndtr(-np.log(max(age, 1e-300) / mean) / sigma - sigma / 2)


def exponential(rate):
    return lambda age: np.exp(-rate * age)


def empirical(stays):
    return lambda age: np.mean(stays > age)


def queue_with(levels=LEVELS, stay=1.0, ages=AGES):
    """A queue with two cycles of different periods."""
    cycle = hj.Seasonality(levels, 3.0)
    arrivals = hj.SumExpHawkes(1.2, JUMPS, DECAYS, initial_excitation=START, seasonality=cycle)
    laws = [hj.LogNormal(mean=1, variance=0.5), hj.Deterministic(stay)]
    laws.append(hj.LogNormal(mean=0.5, variance=0.1))
    return hj.Queue(arrivals, hj.PeriodicService(laws, 6.0, 1.0), initial_ages=ages)


def reference_with(levels=LEVELS, stay=1.0):
    """Its reference, without the occupants."""
    laws = Cycle([lognormal(1, 0.5), lambda age: age < stay, lognormal(0.5, 0.1)], 6.0, 1.0)
    return Reference(1.2, JUMPS, DECAYS, laws, speeds(levels, 3.0), start=START, breaks=[stay])


QUEUE, REFERENCE = queue_with(), reference_with()


def still_there(t):
    """The occupants began in the first bin, the last, and on the first edge of the last."""
    laws = lognormal(1, 0.5), lognormal(0.5, 0.1), lognormal(0.5, 0.1)
    return np.array([law(age + t) / law(age) for law, age in zip(laws, AGES, strict=True)])


def reference_pmf(t, size):
    there = still_there(t)[:, None]
    return REFERENCE.pmf(t, size, factor=lambda z: np.prod(1 + there * (z - 1), axis=0))


def test_moments_under_two_cycles():
    result = hj.moments(QUEUE, TIMES)
    for i, t in enumerate(TIMES):
        there = still_there(t)
        expected = REFERENCE.moments(t) + np.array([there.sum(), there @ (1 - there)])
        np.testing.assert_allclose([result.queue_mean[i], result.queue_var[i]], expected, 1e-9)
    plain = hj.SumExpHawkes(1.2, JUMPS, DECAYS, initial_excitation=START)
    plain = hj.moments(plain, np.array([0.015, 1.5, 3.0, 16.6]))
    speed = np.array([1.5, 0.0, 1.5, 2.0])
    for seasonal in (result, hj.moments(QUEUE.arrivals, TIMES)):
        np.testing.assert_allclose(seasonal.count_var, plain.count_var, 1e-9)
        np.testing.assert_allclose(seasonal.intensity_mean, speed * plain.intensity_mean, 1e-9)
        np.testing.assert_allclose(seasonal.intensity_var, speed**2 * plain.intensity_var, 1e-9)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (QUEUE.arrivals, "Seasonality"),
        (hj.Queue(hj.Hawkes(1.0, 0.5, 1.0), QUEUE.service), "PeriodicService"),
    ],
)
def test_a_cycle_has_no_steady_state(model, name):
    with pytest.raises(ValueError, match=f"A {name} has no steady state.*Settled"):
        hj.steady_state(model)


def test_a_seasonal_queue_has_no_closed_form():
    with pytest.raises(ValueError, match="no seasonality"):
        hj.moments(hj.Queue(QUEUE.arrivals, hj.Exponential(rate=1.0)), 1.0, method="expm")


@slow
def test_distribution_under_two_cycles():
    expected = np.array([reference_pmf(t, 64) for t in TIMES])
    np.testing.assert_allclose(hj.pmf(QUEUE, TIMES, 24), expected[:, :24], rtol=0, atol=1e-10)
    chances = [0.05, 0.5, 0.99]
    quantiles = [np.searchsorted(np.cumsum(row), chances) for row in expected]
    np.testing.assert_array_equal(hj.quantile(QUEUE, TIMES[:, None], chances), quantiles)
    assert hj.tail_probability(QUEUE, 3.0, 15) == near(1 - expected[2, :16].sum(), 1e-7)


@slow
def test_generating_function_under_two_cycles():
    values = hj.cgf(QUEUE, TIMES, intensity=0.03, count=-0.05, queue=0.1)
    for value, t in zip(values, TIMES, strict=True):
        arrivals = REFERENCE.log_pgf(t, np.exp([0.1]), intensity=0.03, count=-0.05)[0]
        assert value == near(arrivals + np.log1p(still_there(t) * np.expm1(0.1)).sum(), 1e-9)
    diverging = hj.cgf(QUEUE, TIMES, intensity=0.0, count=0.0, queue=3.0)
    assert np.isfinite(diverging[0])
    assert np.all(diverging[1:] == np.inf)


@slow
def test_derivatives_where_edges_and_a_stay_meet():
    # At t = 3 both cycles have an edge at age 0, and at age 1.5 the stay ends on an edge.
    def variance(t, level, stay):
        return hj.cumulants(queue_with([3.0, 1.0, level, 4.0], stay, None), t, 2)[1]

    def expected(t, level, stay):
        return reference_with([3.0, 1.0, level, 4.0], stay).moments(t)[1]

    point, step = np.array([3.0, 0.0, 1.5]), 1e-5
    slopes = jax.jit(jax.grad(variance, (0, 1, 2)))(*point)
    for slope, move in zip(slopes, np.diag([step, step, -step]), strict=True):
        values = [expected(*(point + k * move)) for k in range(3)]
        assert slope == near(np.dot([-1.5, 2, -0.5], values) / move.sum(), 1e-5)


@slow
def test_a_week_of_hours_late_and_settled():
    levels = np.random.default_rng(0).uniform(size=168) * (np.arange(168) % 24 > 5)
    arrivals = hj.Hawkes(5.0, 0.3, 0.5, seasonality=hj.Seasonality(levels, 168.0, 31.0))
    queue = hj.Queue(arrivals, hj.LogNormal(mean=2.0, variance=3.0))
    reference = Reference(5.0, 0.3, 0.5, Cycle([lognormal(2.0, 3.0)]), speeds(levels, 168.0, 31.0))
    expected = reference.moments(40.5, begin=-700.0)
    np.testing.assert_allclose(hj.cumulants(queue, hj.Settled(40.5), 2), expected, 1e-9)
    np.testing.assert_allclose(hj.cumulants(queue, 40.5 + 168e3, 2), expected, 1e-9)
    # These stays outlast the bins that a solve can follow.
    queue = hj.Queue(arrivals, hj.LogNormal(mean=2e4, variance=3e8))
    assert np.isnan(hj.cumulants(queue, hj.Settled(40.5), 2)).all()


@slow
def test_empirical_laws_by_bin_under_a_varying_baseline_or_a_seasonality():
    rng = np.random.default_rng(1)
    samples = rng.lognormal(-1, 0.7, 600).round(2), rng.lognormal(0, 0.4, 90)
    service = hj.PeriodicService([hj.Empirical(stays) for stays in samples], 1.7)
    laws, breaks = Cycle([*map(empirical, samples)], 1.7), np.concatenate(samples)
    additive = hj.Hawkes(hj.PeriodicBaseline(LEVELS, 3.0), 0.5, 1.25)
    seasonal = hj.Hawkes(2.0, 0.5, 1.25, seasonality=hj.Seasonality(LEVELS, 3.0))
    for arrivals, baseline, speed in (
        (additive, Cycle(LEVELS, 3.0), None),
        (seasonal, 2.0, speeds(LEVELS, 3.0)),
    ):
        expected = Reference(baseline, 0.5, 1.25, laws, speed, breaks=breaks).moments(4.0)
        np.testing.assert_allclose(
            hj.cumulants(hj.Queue(arrivals, service), 4.0, 2), expected, 1e-8
        )


@slow
def test_a_seasonal_count_without_excitation_is_poisson():
    arrivals = hj.Hawkes(2.0, 0.0, 1.0, seasonality=hj.Seasonality(LEVELS, 3.0))
    expected = stats.poisson.pmf(np.arange(24), 2 * np.array([[0.015], [1.5], [3.0], [16.6]]))
    np.testing.assert_allclose(hj.pmf(arrivals, TIMES, 24), expected, rtol=0, atol=1e-11)


@slow
def test_float32_under_two_cycles():
    times = np.array([0.01, 2.0, 3.0, 6003.25])
    expected = hj.moments(QUEUE, times).queue_var
    with jax.enable_x64(False):
        np.testing.assert_allclose(hj.cumulants(queue_with(), times, 2)[:, 1], expected, 5e-5)


def test_beyond_the_bins_that_are_followed_the_clock_keeps_its_total():
    """By t = 10.25 the clock has run ten cycles, and a quarter at half speed."""
    arrivals = hj.Hawkes(1.2, 0.05, 0.1, seasonality=hj.Seasonality([1.0, 3.0], period=1.0))
    found = hj.moments(hj.Queue(arrivals, hj.Exponential(rate=20.0)), 10.25)
    plain = hj.moments(hj.Hawkes(1.2, 0.05, 0.1), 10.125)
    assert found.count_mean == pytest.approx(float(plain.count_mean), rel=1e-9)
    assert found.count_var == pytest.approx(float(plain.count_var), rel=1e-9)
