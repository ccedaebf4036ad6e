"""Cycles, windows, held values, standard errors and notes of the arrivals' fit."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from hawkes import univariate
from scipy.optimize import minimize

import hawkes_jax as hj
from tests.cases import near


def peer_times(seed, horizon=100.0, baseline=1.2, ratio=0.5, decay=1.5):
    return univariate.simulate(univariate.Parameters(baseline, ratio, decay), horizon, seed)


LOG = hj.Events(peer_times(3, 80.0), start=0, end=80)


def by_definition(levels, jump, decay, windows, period=4.0):
    """The log-likelihood from all pairs of events. Each window is whole cycles."""
    total = 0
    for log in windows:
        ages = log.times[:, None] - log.times
        level = np.asarray(levels)[
            ((log.times + log.origin) / period * len(levels)).astype(int) % len(levels)
        ]
        total += np.log(level + jump * np.sum((ages > 0) * np.exp(-decay * abs(ages)), 1)).sum()
        total += jump / decay * np.expm1(-decay * (log.horizon - log.times)).sum()
        total -= np.mean(levels) * log.horizon
    return total


def curvature(function, point):
    steps = 1e-3 * np.diag(point)

    def entry(a, b):
        return sum(i * j * function(point + i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4

    return np.array([[entry(a, b) for a in steps] for b in steps]) / np.outer(*[np.diag(steps)] * 2)


@pytest.mark.parametrize("fixed", [{}, {"jump": 0.4}, {"decay": 3.0}, {"baseline.levels": [1, 2]}])
def test_a_cycle_over_two_windows_matches_a_plain_search(fixed):
    windows = [
        hj.Events(peer_times(seed, 40.0) + start, start=start, end=start + 40)
        for seed, start in [(1, 0), (2, 101)]
    ]
    fit = hj.fit_arrivals(windows, period=4, bins=2, fixed=fixed)
    point = np.r_[fit.model.baseline.levels, fit.model.jump, fit.model.decay]
    free = np.array([name not in fixed for name in ["baseline.levels"] * 2 + ["jump", "decay"]])

    def loss(values):
        full = point.copy()
        full[free] = values
        return -by_definition(full[:2], *full[2:], windows)

    assert fit.log_likelihood == near(-loss(point[free]), 1e-11)
    assert minimize(lambda x: loss(np.exp(x)), np.zeros(free.sum())).fun >= loss(point[free]) - 1e-8
    errors = fit.standard_errors
    errors = np.r_[errors.baseline.levels, errors.jump, errors.decay]
    np.testing.assert_allclose(
        errors[free], np.diag(np.linalg.inv(curvature(loss, point[free]))) ** 0.5, 1e-4
    )
    assert not errors[~free].any()
    assert fit.aic == near(2 * free.sum() - 2 * fit.log_likelihood, 1e-12)


def test_empty_and_unvisited_bins_are_named():
    times = np.r_[np.arange(0.05, 1, 0.1), np.arange(2.05, 3, 0.2)]
    fit = hj.fit_arrivals(hj.Events(times, start=0, end=3), period=4, bins=4)
    np.testing.assert_allclose(fit.model.baseline.levels, [10, 0, 5, 5])
    np.testing.assert_allclose(
        fit.standard_errors.baseline.levels, [10**0.5, np.nan, 5**0.5, np.nan]
    )
    assert "1 of 4 bins have a level of zero" in str(fit.notes)
    assert "never visits 1 of 4 bins" in str(fit.notes)


def test_a_dated_cycle_starts_on_monday_and_a_clock_change_is_noted():
    start = datetime.datetime(2026, 3, 25, 6, tzinfo=zoneinfo.ZoneInfo("Europe/London"))
    times = pd.Timestamp(start) + pd.to_timedelta(np.linspace(0, 170, 100), unit="h")
    fit = hj.fit_arrivals(hj.Events(times, unit="h"), period=168, bins=4)
    assert fit.model.baseline.offset == 2 * 24 + 6
    assert "clocks change" in str(fit.notes)


def test_a_guess_of_another_form_is_fitted_locally():
    guess = hj.Hawkes(hj.PiecewiseBaseline([40], [3, 3]), 0.1, 5.0)
    fit, twin = hj.fit_arrivals(LOG, guess=guess), hj.fit_arrivals(LOG, period=80, bins=2)
    assert fit.converged
    assert fit.log_likelihood == near(twin.log_likelihood, 1e-9)
    for name in ("jump", "branching_ratio"):
        assert getattr(fit.standard_errors, name) == near(getattr(twin.standard_errors, name), 1e-4)


def test_a_batch_has_the_single_optima_and_intervals_that_cover():
    logs = [hj.Events(peer_times(seed, 300.0), start=0, end=300) for seed in range(200)]
    fit = hj.fit_many([*logs, hj.Events([], start=0, end=5), LOG])
    assert fit.converged.tolist() == [True] * 200 + [False, True]
    assert np.isnan(fit.model.jump[200])
    assert "0 event(s)" in fit.notes[200][0]
    single = hj.fit_arrivals(LOG)
    assert fit.model.decay[-1] == near(single.model.decay, 1e-7)
    assert fit.standard_errors.jump[-1] == near(single.standard_errors.jump, 1e-7)
    for name, truth in {
        "baseline": 1.2,
        "jump": 0.75,
        "decay": 1.5,
        "branching_ratio": 0.5,
    }.items():
        misses = np.abs(getattr(fit.model, name) - truth) / getattr(fit.standard_errors, name)
        assert 0.9 <= np.mean(misses[:200] < 1.96) <= 0.99
    assert "202 fits: 201 converged" in str(fit)


def test_on_a_boundary_errors_do_not_apply():
    fit = hj.fit_arrivals(hj.Events(np.arange(250.0)))
    assert np.isnan([fit.standard_errors.jump, fit.standard_errors.decay]).all()
    assert "boundary" in str(fit.notes)
    errors = hj.fit_arrivals(hj.Events(np.arange(250.0)), fixed={"decay": 1.0}).standard_errors
    assert errors.decay == 0
    assert np.isnan([errors.jump, errors.branching_ratio]).all()


def test_jitter_recovers_what_rounding_hides():
    times = peer_times(3, 1000.0)
    rounded, truth = hj.Events(np.floor(times * 2) / 2), hj.fit_arrivals(hj.Events(times)).model
    strict, spread = hj.fit_arrivals(rounded), hj.fit_arrivals(rounded, ties="jitter")
    assert "rounded to 0.5" in str(strict.notes)
    errors = [abs(fit.model.branching_ratio - truth.branching_ratio) for fit in (strict, spread)]
    assert errors[1] < 0.03 < errors[0]


def test_an_outage_and_an_ignored_cycle_are_noted():
    times = peer_times(3, 1000.0)
    assert hj.fit_arrivals(hj.Events(times, unit="h")).notes == ()
    broken = hj.fit_arrivals(hj.Events(times[abs(times - 500) > 30], unit="h"))
    assert "empty stretch" in str(broken.notes)
    daily = hj.Events(times[times % 24 < 19], start=0, end=1000, unit="h")
    assert "daily cycle" in str(hj.fit_arrivals(daily).notes)
    assert "cycle" not in str(hj.fit_arrivals(daily, period=24).notes)


def test_residuals_are_integrals_of_the_intensity():
    model = hj.Hawkes(hj.PeriodicBaseline([1.0, 2.0], 4), 0.75, 1.5, 3.0)
    times = np.array([0.5, 1.0, 1.0, 3.0])
    ages = np.maximum(times[:, None] - times, 0)
    totals = times + np.maximum(times - 2, 0) - 2 / 1.5 * np.expm1(-1.5 * times)
    totals -= 0.5 * np.expm1(-1.5 * ages).sum(axis=1)
    found = hj.residuals(model, hj.Events(times, start=0, end=4))
    np.testing.assert_allclose(found, np.diff(totals, prepend=0), rtol=1e-12)


def test_goodness_of_fit_passes_the_truth_and_rejects_poisson():
    events = hj.Events(peer_times(3, 1000.0), start=0, end=1000)
    true, poisson = (
        hj.goodness_of_fit(hj.Hawkes(*p), events) for p in [(1.2, 0.75, 1.5), (2.4, 0, 1)]
    )
    assert min(true.p_value, true.serial_p_value) > 0.01
    assert max(poisson.p_value, poisson.serial_p_value) < 1e-6
    assert poisson.serial_correlation > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["decay"]}, "with no values"),
        ({"fixed": {"baseline": 0.0}}, "impossible"),
        ({"period": -1}, "period must be positive"),
        ({"ties": "drop"}, "'strict', 'jitter'"),
        ({"guess": 3}, "Pass a Hawkes"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        hj.fit_arrivals(LOG, **options)
