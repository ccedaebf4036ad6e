import math

import jax
import numpy as np
import pytest

import hawkes_jax as hj
from tests.cases import assert_mean, assert_pmf, near
from tests.reference import reference_moments, reference_pmf

LEVELS, SERVICE = np.array([2.0, 4.75, 0.0]), hj.Exponential(rate=0.625)


def periodic(period):
    breaks = (np.arange(30 / period) / 3 - 0.125) * period
    baseline = hj.PeriodicBaseline(LEVELS, period, 0.125 * period)
    return baseline, lambda s: LEVELS[int((s / period + 0.125) * 3) % 3], breaks


def sinusoid(period):
    baseline = hj.SinusoidalBaseline(2.0, -1.75, period, 0.3)
    return baseline, lambda s: 2 - 1.75 * math.sin(2 * math.pi * s / period + 0.3), np.zeros(0)


PIECEWISE = hj.PiecewiseBaseline([-1, 1, 6.5], [9, *LEVELS])
KINDS = {
    "periodic": periodic(3.0),
    "piecewise": (PIECEWISE, lambda s: LEVELS[np.digitize(s, [1, 6.5])], np.array([1, 6.5])),
    "sinusoid": sinusoid(5.0),
}
FAST = {"fast periodic": periodic(0.06), "fast sinusoid": sinusoid(0.05)}


def queue(baseline, start=2.9):
    return hj.Queue(hj.Hawkes(baseline, 0.75, 1.5, start), SERVICE)


def survival(age):
    return math.exp(-0.625 * age)


@pytest.mark.parametrize(("baseline", "rate", "breaks"), (KINDS | FAST).values(), ids=KINDS | FAST)
def test_the_pmf_matches_scipy(baseline, rate, breaks):
    expected = [
        reference_pmf(survival, rate, 0.75, 1.5, 2.9, t, 40, t - breaks) for t in (0.7, 7.75)
    ]
    np.testing.assert_allclose(hj.pmf(queue(baseline), [0.7, 7.75], 40), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "method"), [("periodic", "exact"), ("piecewise", "thinning"), ("sinusoid", "exact")]
)
def test_simulation_matches_the_pmf_from_above_and_below_the_baseline(name, method, key):
    for start in (2.9, 2.0 if name != "sinusoid" else 0.5):
        model = queue(KINDS[name][0], start)
        draws = hj.simulate(model, key, [0.7, 7.75], paths=20_000, method=method).queue
        for column, chances in zip(draws.T, hj.pmf(model, [0.7, 7.75], 40), strict=True):
            assert_pmf(column, chances)


def test_moments_after_a_year_are_those_of_the_settled_cycle():
    baseline, rate, breaks = KINDS["periodic"]
    times = np.array([0.7, 7.75])
    actual = hj.cumulants(queue(baseline), np.r_[times, times + 8760], 2)
    expected = [reference_moments(survival, rate, 0.75, 1.5, 2.9, t, breaks) for t in times]
    np.testing.assert_allclose(actual[:2], expected, rtol=1e-9)
    np.testing.assert_allclose(
        hj.cumulants(queue(baseline), hj.Settled(times), 2), actual[2:], 1e-9
    )


def test_a_long_cycle_of_fast_bursts_is_accurate_in_float32():
    def cumulants():
        week = hj.PeriodicBaseline(np.arange(168) % 24, 168, 46.75)
        return hj.cumulants(hj.Hawkes(week, 8.0, 47.0), [1e-3, 12.0, 1000.0], 2)

    with jax.enable_x64(False):
        single = np.asarray(cumulants())
    np.testing.assert_allclose(single, cumulants(), rtol=2e-5)


def test_a_piecewise_baseline_settles_on_its_last_level():
    # The baseline ends at zero, so 2 + 5.5 × 4.75 + 0.9 / 1.5 families of mean size 2 ever come.
    actual = hj.steady_state(queue(PIECEWISE).arrivals)
    assert actual.count_mean == near(2 * (2 + 5.5 * 4.75 + 0.6), 1e-9)
    assert abs(actual.intensity_mean) < 1e-12


def test_a_sampled_log_follows_the_cycle(key):
    events = hj.sample_events(hj.Hawkes(periodic(3.0)[0], 0.0, 1.5), key, 3000.0)
    counts = np.bincount((events.times + 0.375).astype(int), minlength=3001)[3:3000].reshape(-1, 3)
    assert_mean(counts, LEVELS)


@pytest.mark.parametrize("name", KINDS)
def test_the_likelihood_matches_its_definition(name):
    baseline, rate, _ = KINDS[name]
    times = np.array([0.25, 0.5, 1.0, 1.25, 3.0, 4.5])
    ages = times[:, None] - times
    excitation = (2.9 - rate(0)) * np.exp(-1.5 * times) + 0.75 * np.sum(
        (ages > 0) * np.exp(-1.5 * ages), 1
    )
    grid = (np.arange(40_000) + 0.5) / 8000
    expected = 5 * np.mean([rate(s) for s in grid]) + (2.9 - rate(0)) * -np.expm1(-7.5) / 1.5
    expected += 0.5 * np.sum(-np.expm1(-1.5 * (5 - times)))
    expected = np.log([rate(t) for t in times] + excitation).sum() - expected
    actual = hj.log_likelihood(queue(baseline), hj.Events(times, start=0, end=5))
    assert actual == near(expected, 1e-8)


def test_the_club_takes_a_varying_baseline():
    money = {"cover": 1, "spend": 0, "target_flow": 0, "flow_penalty": 0, "rate_penalty": 0}
    model = queue(KINDS["periodic"][0])
    club = hj.Club(model.arrivals, leave_rate=1, horizon=7.75, **money)
    count, (waiting, _) = (
        hj.cumulants(model, 7.75, 1, of="count"),
        reference_moments(
            survival, KINDS["periodic"][1], 0.75, 1.5, 2.9, 7.75, KINDS["periodic"][2]
        ),
    )
    assert hj.club_profit(club, [0.625, 0.625]) == near(count[0] - waiting, 1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: hj.steady_state(queue(KINDS["periodic"][0])),
            r"no steady state.*Settled\(times\)",
        ),
        (lambda: hj.quantile(queue(KINDS["sinusoid"][0]), math.inf, 0.5), "no steady state"),
        (lambda: hj.moments(queue(PIECEWISE), 1.0, method="expm"), "needs a constant baseline"),
        (lambda: queue(PIECEWISE, start=1.0), "intensity turns negative.*Pass 2 or more"),
        (lambda: queue(hj.SinusoidalBaseline(2, 2, 5), start=1.9), "intensity turns negative"),
        (lambda: hj.PiecewiseBaseline([2, 1], [1, 1, 1]), "breaks must be finite and in rising"),
        (lambda: hj.PiecewiseBaseline([1], [1]), "Pass 2: one more than breaks"),
        (lambda: hj.PeriodicBaseline([1, -1], 24), "levels must be finite and not negative"),
        (lambda: hj.PeriodicBaseline([], 24), "levels is empty"),
        (lambda: hj.SinusoidalBaseline(1, -1.5, 24), "amplitude is -1.5"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_traced_amplitude_that_is_too_large_gives_nan():
    rates = jax.vmap(lambda swing: hj.SinusoidalBaseline(1.0, swing, 4.0)(1.0))(np.array([0.5, 2]))
    np.testing.assert_array_equal(rates, [1.5, np.nan])
