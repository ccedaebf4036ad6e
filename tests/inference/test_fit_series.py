import numpy as np
import pytest
from hawkes import univariate

import hawkes_jax as hj
from hawkes_jax.inference.moment_matching.fit import _count_statistics

TRUTH = {"baseline": 1.2, "jump": 0.75, "decay": 1.5}


def arrivals(seed, horizon):
    return univariate.simulate(univariate.Parameters(1.2, 0.5, 1.5), horizon, seed)


def counts(seed, horizon, width):
    return np.histogram(arrivals(seed, horizon), int(horizon / width), (0, horizon))[0]


def test_counts_have_the_covariances_of_windows():
    # The library's own closed form for the count, differenced at a late time.
    model, lags = hj.Hawkes(1.2, 0.75, 1.5, 2.4), np.arange(4)
    ends = (
        60 + 0.5 * np.stack([lags + 1, lags, lags + 1, lags]),
        60 + 0.5 * np.array([[1], [1], [0], [0]]),
    )
    corners = hj.autocovariance(model, np.maximum(*ends), abs(ends[0] - ends[1]))
    expected = np.array([1, -1, -1, 1]) @ corners
    np.testing.assert_allclose(_count_statistics(model, 0.5, lags)[1:], expected, rtol=1e-10)


def test_counts_recover_the_model_within_their_errors():
    fit = hj.fit_counts(counts(1, 30_000.0, 0.5), 0.5)
    assert (fit.converged, fit.notes, fit.log_likelihood) == (True, (), None)
    for name, truth in TRUTH.items():
        error = getattr(fit.standard_errors, name)
        assert abs(getattr(fit.model, name) - truth) < 3 * error < 0.15 * truth


def test_wide_intervals_cannot_identify_the_decay():
    fit = hj.fit_counts(counts(1, 30_000.0, 60.0), 60.0)
    assert "cannot identify jump, decay" in str(fit.notes)
    assert fit.model.branching_ratio == pytest.approx(0.5, abs=0.06)


def test_poisson_counts_are_called_poisson():
    assert "Poisson" in str(hj.fit_counts(np.random.default_rng(1).poisson(3, 2000), 1.0).notes)


def test_a_cycle_is_not_called_poisson():
    cyclic = np.random.default_rng(0).poisson(5 + 4 * np.sin(np.arange(2000) * np.pi / 12))
    notes = str(hj.fit_counts(cyclic, 1.0).notes)
    assert "cycle of about 24" in notes
    assert "Poisson" not in notes


def test_readings_recover_the_queue_within_their_errors():
    times, grid = arrivals(2, 30_000.0), np.arange(20, 30_000, 0.1)
    ends = np.sort(times + np.random.default_rng(0).exponential(1 / 3, len(times)))
    levels = np.searchsorted(times, grid) - np.searchsorted(ends, grid)
    fit = hj.fit_occupancy(
        levels, 0.1, hj.Queue(hj.Hawkes(9.0, 3.0, 1.0), hj.Exponential(rate=1.0))
    )
    assert (fit.converged, fit.notes) == (True, ())
    for name, truth in TRUTH.items():
        error = getattr(fit.standard_errors.arrivals, name)
        assert abs(getattr(fit.model.arrivals, name) - truth) < 3 * error < 0.25 * truth
    assert abs(fit.model.service.rate - 3) < 3 * fit.standard_errors.service.rate


@pytest.mark.parametrize(
    ("values", "message"),
    [([1, 2], "50 or more"), ([3] * 60, "not all alike"), ([0.5, np.nan] * 30, "whole numbers")],
)
def test_bad_readings_are_named(values, message):
    with pytest.raises(ValueError, match=message):
        hj.fit_counts(values, 1.0)
