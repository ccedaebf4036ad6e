"""Models and checks that several test files share. One shape of model compiles once."""

import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj

# The parameters avoid 1, at which a missing factor would go unseen.
ARRIVALS = hj.Hawkes(1.2, 0.75, 1.5, 3.1)
SERVICE = hj.PhaseType([0.5, 0.25, 0.25], [[-3, 1, 0.5], [0.4, -2, 0.7], [0.2, 0.9, -1.6]])
QUEUE = hj.Queue(ARRIVALS, SERVICE, [0, 0, 0])
OCCUPIED = hj.Queue(ARRIVALS, SERVICE, [3, 0, 5])
EXPONENTIAL = hj.Queue(ARRIVALS, hj.Exponential(rate=0.625))
FIXED = hj.Queue(ARRIVALS, hj.Deterministic(1.5))


def general(arrivals=ARRIVALS, service=SERVICE, occupants=(0, 0, 0)):
    """A three-phase queue with the pytree structure of QUEUE."""
    return hj.Queue(arrivals, hj.PhaseType(service.initial, service.generator), occupants)


def near(expected, rtol):
    """Equal to a scalar within a relative tolerance, with no absolute slack."""
    return pytest.approx(float(expected), rel=rtol, abs=0)


def assert_fields(result, expected, rtol, atol=0.0):
    for name, value in expected.items():
        wanted = np.asarray(value, dtype=float)
        np.testing.assert_allclose(getattr(result, name), wanted, rtol, atol, err_msg=name)


def assert_mean(draws, expected, z=4.5):
    """The mean over the first axis is within z standard errors of what is expected."""
    draws = np.asarray(draws, dtype=float)
    error = draws.std(axis=0) / np.sqrt(len(draws))
    scores = np.abs(draws.mean(axis=0) - np.asarray(expected, dtype=float)) / (error + 1e-9)
    assert np.all(scores < z), scores


def assert_pmf(draws, chances):
    """A chi-squared test at the 0.01 % level; rare values are pooled."""
    draws, cumulative = np.asarray(draws, dtype=int), np.cumsum(chances)
    edges = np.unique(np.searchsorted(cumulative, np.linspace(0, 1, len(draws) // 100)[1:-1]))
    edges = edges[cumulative[edges] < 1 - 50 / len(draws)]
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    expected = len(draws) * np.diff(np.r_[0, cumulative[edges], 1])
    assert stats.chisquare(counts, expected).pvalue > 1e-4
