import math

import jax
import numpy as np
import pytest
from hypothesis import assume
from hypothesis import strategies as st
from scipy import stats

import hawkes_jax as hj
from tests.properties.strategies import for_all, generators, queues, rates, ratios, rescaled

SIZE, PATHS = 64, 2000


def with_mean(case, field, mean):
    queue, t = case
    return rescaled(queue, load=mean / float(getattr(hj.moments(queue, t), field))), t


@for_all(queues(), st.floats(0.01, 8), rates)
def test_the_pmf_agrees_with_the_moments_the_mgf_and_the_tail(case, mean, factor):
    queue, t = with_mean(case, "queue_mean", mean)
    chances, sizes = np.asarray(hj.pmf(queue, t, SIZE)), np.arange(SIZE)
    assert chances @ 0.5**sizes == pytest.approx(
        float(hj.mgf(queue, t, queue=-math.log(2))), abs=1e-8
    )
    assert 1 - chances[:6].sum() == pytest.approx(float(hj.tail_probability(queue, t, 5)), abs=1e-8)
    if hj.moments(queue, t).queue_var < 1.2 * mean:
        assert chances @ sizes == pytest.approx(mean, abs=1e-3)
    other = hj.pmf(rescaled(queue, time=factor), t * factor, SIZE)
    np.testing.assert_allclose(other, chances, rtol=0, atol=1e-8)


@for_all(queues(cycles=False), st.floats(0.1, 20), st.sampled_from(["exact", "thinning"]))
def test_simulation_follows_the_pmf(case, mean, method):
    queue, t = with_mean(case, "count_mean", mean)
    assume(hj.moments(queue, t).count_var < 1e5)
    paths = hj.simulate(queue, jax.random.key(0), t, paths=PATHS, method=method)
    for of in ("queue", "count"):
        below = np.cumsum(hj.pmf(queue, t, SIZE, of=of).tolist())[[0, 1, 4, 15]].clip(
            1e-9, 1 - 1e-9
        )
        seen = np.sum(np.asarray(getattr(paths, of))[:, None] <= [0, 1, 4, 15], axis=0)
        chance = np.minimum(
            stats.binom.cdf(seen, PATHS, below), stats.binom.sf(seen - 1, PATHS, below)
        )
        assert chance.min() > 1e-7


@for_all(generators, ratios, rates, rates)
def test_a_fit_is_a_maximum_in_any_unit(rng, ratio, decay, factor):
    times = np.cumsum(rng.gamma(1 / (1 + 4 * ratio), size=200))
    logs = [hj.Events(unit * times, start=0) for unit in (1, factor)]
    fits = [hj.fit_arrivals(log) for log in logs]
    height = fits[0].log_likelihood
    assert fits[1].log_likelihood + 200 * math.log(factor) == pytest.approx(height, abs=1e-2)
    assert hj.log_likelihood(fits[0].model, logs[0]) == pytest.approx(height, abs=1e-8)
    decay = max(decay, 1 / times[-1])
    rival = hj.Hawkes(200 / times[-1] * max(1 - ratio, 0.01), min(ratio, 1) * decay, decay)
    assert hj.log_likelihood(rival, logs[0]) <= height + 1e-8
