"""Simulation with two decays and two streams, against the moment equations solved by SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import hawkes_jax as hj
from hawkes_jax.models.parameters import replaced
from tests.cases import assert_mean
from tests.general import JUMPS, TWO_BY_TWO, TWO_DECAYS, general

TIMES, RATE = np.array([0.4, 1.5, 4.0]), 0.625
CYCLES = hj.SinusoidalBaseline(1.1, 0.9, 3.0), hj.PiecewiseBaseline([1.0, 2.5], [0.8, 0.0, 2.0])
START = TWO_BY_TWO.initial_excitation
VARYING = general(CYCLES, JUMPS, [2.25, 0.5], START)


def starting_at(arrivals, excitation):
    """A start that may be below the baseline, which `general` itself would refuse."""

    class Below(hj.MultivariateHawkes):
        def _state_space(self):
            return replaced(arrivals, "initial_excitation", np.array(excitation))._state_space()

    return Below(arrivals.baselines, arrivals.jumps, arrivals.decays), excitation


def baselines_at(arrivals, t):
    if not isinstance(arrivals.baselines, tuple):
        return np.asarray(arrivals.baselines)
    return np.array([1.1 + 0.9 * np.sin(2 * np.pi * t / 3), 0.8 * (t < 1) + 2.0 * (t >= 2.5)])


def integrated(arrivals, start):
    """The means and covariances of (intensity, count, queue) at TIMES, for Exp(RATE) stays.

    The state is (x, count, queue), whose drift is linear and whose jumps have linear rates.
    """
    jumps, decays = np.asarray(arrivals.jumps), np.asarray(arrivals.decays)
    rows, streams, _ = jumps.shape
    size = rows * streams + 2
    steps = np.vstack([jumps.reshape(-1, streams), np.ones((2, streams))])
    output = np.hstack([np.tile(np.eye(streams), rows), np.zeros((streams, 2))])
    fading = np.diag(np.r_[np.repeat(decays, streams), 0, RATE])
    drift = steps @ output - fading

    def slopes(t, y):
        mean, cov = y[:size], y[size:].reshape(size, size)
        rates = baselines_at(arrivals, t) + output @ mean
        noise = steps * rates @ steps.T
        noise[-1, -1] += RATE * mean[-1]
        return np.r_[steps @ rates - fading @ mean, (drift @ cov + cov @ drift.T + noise).ravel()]

    first = np.r_[np.ravel(start), 0, 0, np.zeros(size**2)]
    y = solve_ivp(slopes, (0, TIMES[-1]), first, t_eval=TIMES, rtol=1e-8, atol=1e-10).y.T
    read = np.vstack([output.sum(axis=0), np.eye(size)[-2:]])
    mean = y[:, :size] @ read.T
    mean[:, 0] += [baselines_at(arrivals, t).sum() for t in TIMES]
    return mean, read @ y[:, size:].reshape(-1, size, size) @ read.T


def assert_moments(draws, mean, cov):
    centred = draws - mean
    assert_mean(centred, 0)
    assert_mean(centred[..., None] * centred[..., None, :], cov)


MODELS = {
    "constant": (TWO_BY_TWO, START),
    "varying": (VARYING, START),
    "one stream": (TWO_DECAYS, TWO_DECAYS.initial_excitation),
    "below the baseline": starting_at(TWO_BY_TWO, [[-1.1, 0.3], [0.0, 0.6]]),
    "below a varying baseline": starting_at(VARYING, [[-0.9, 0.3], [0.2, 0.6]]),
}
CORE = [("constant", "exact"), ("varying", "thinning")]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(name, method, marks=[] if (name, method) in CORE else pytest.mark.slow)
        for name in MODELS
        for method in ("exact", "thinning")
    ],
)
def test_a_queue_has_the_moments_of_its_equations(name, method, key):
    arrivals, start = MODELS[name]
    queue = hj.Queue(arrivals, hj.Exponential(rate=RATE))
    paths = hj.simulate(queue, key, TIMES, paths=40_000, method=method)
    draws = np.stack([paths.intensity, paths.count, paths.queue], axis=-1)
    assert_moments(draws, *integrated(arrivals, start))


@pytest.mark.slow
def test_single_paths_split_over_lanes_in_float32(key):
    keys = jax.random.split(key, 4000)
    with jax.enable_x64(False):
        paths = jax.lax.map(lambda own: hj.simulate(TWO_BY_TWO, own, TIMES), keys)
    mean, cov = integrated(TWO_BY_TWO, START)
    draws = np.stack([paths.intensity, paths.count], axis=-1)[:, 0]
    assert_moments(draws, mean[:, :2], cov[:, :2, :2])


@pytest.mark.slow
@pytest.mark.parametrize("arrivals", [TWO_BY_TWO, VARYING], ids=["constant", "varying"])
def test_short_logs_have_the_moments_of_the_count(arrivals, key):
    logs = (hj.sample_events(arrivals, own, TIMES[-1]) for own in jax.random.split(key, 300))
    counts = np.array([np.searchsorted(events.times, TIMES) for events in logs])
    mean, cov = integrated(arrivals, START)
    assert_moments(counts[..., None], mean[:, 1:2], cov[:, 1:2, 1:2])


@pytest.mark.slow
def test_a_long_log_with_two_decays_has_exponential_rescaled_gaps(key):
    jumps, decays = np.array([0.9, 0.125]), np.array([3.0, 0.4])
    # It is long enough for the branching method, which must not be chosen.
    events = hj.sample_events(general([1.2], jumps[:, None, None], decays), key, 15_000.0)
    excitation, rescaled = np.zeros(2), []
    for gap in events.gaps[:-1]:
        rescaled.append(1.2 * gap - excitation @ (np.expm1(-decays * gap) / decays))
        excitation = excitation * np.exp(-decays * gap) + jumps
    assert stats.kstest(rescaled, "expon").pvalue > 1e-3
