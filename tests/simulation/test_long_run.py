"""The time on duty and the default warm-up, against sums and the exact moments."""

import jax
import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.models.queue import prepared, state_space_of
from hawkes_jax.simulation.servers import server_time, servers_of
from hawkes_jax.simulation.warm_up import _work_variance


@pytest.mark.parametrize("repeat", [False, True])
def test_the_time_on_duty_is_the_sum_over_any_window(repeat):
    counts, compiled = (1, 7, 0, 3), jax.jit(server_time)
    ticks = (np.resize(counts, 40) if repeat else np.pad(counts, (0, 36), "edge")).repeat(3)
    for start, length in np.ndindex(14, 28):
        found = compiled(servers_of(counts, 1.5, repeat, None), start / 2, length / 2)
        assert found == pytest.approx(ticks[start : start + length].sum() / 2)


@pytest.mark.slow
def test_the_variance_of_the_work_is_that_of_the_exact_counts():
    marks, jumps = hj.Gamma(shape=2.0, mean=0.8), [[0.2, 0.9], [0.05, 0.3]]
    arrivals = hj.MultivariateHawkes([1.0, 0.4], jumps, 1.0, marks=marks)
    means = np.array([3.0, 0.5])
    exact = hj.moments(arrivals, np.array([100.0, 101.0]))
    covariance, rates = np.diff(exact.stream_count_cov, axis=0)[0], exact.stream_intensity_mean[0]
    laws = tuple(hj.Exponential(rate=1 / mean) for mean in means)
    found = _work_variance(state_space_of(prepared(arrivals)), laws)
    np.testing.assert_allclose(found, means @ covariance @ means + rates @ means**2, rtol=1e-6)
