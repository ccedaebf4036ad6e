"""`log_pmf`, against laws that are known in closed form and against the tail probability."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import hawkes_jax as hj

pytestmark = pytest.mark.slow
TOLERANCES = {True: {"rtol": 1e-10, "atol": 1e-8}, False: {"rtol": 1e-5, "atol": 1e-3}}


def cluster_count(k, mean, ratio):
    """The generalised Poisson law: all descendants of a Poisson number of immigrants."""
    rate = mean + ratio * k
    return np.log(mean) + (k - 1) * np.log(rate) - rate - special.gammaln(k + 1)


@pytest.mark.parametrize("wide", [True, False])
@pytest.mark.parametrize(
    ("mean", "ratio", "most"),
    # Even tilted, the tail of a few clusters falls like k^−1.5, which limits float32.
    [
        (2.0, 0.6, (700, 3000)),
        (1e-3, 0.9, (31, 700)),
        (400, 0.3, (3000,) * 2),
        (30, 0, (3000,) * 2),
    ],
)
def test_both_tails_of_the_generalised_poisson_law(mean, ratio, most, wide):
    k = np.minimum([700, 0, 1, 2, 5, 30, 31, 30, 99, 560, 3000], most[wide])
    with jax.enable_x64(wide):
        model = hj.Hawkes(0.0, 2 * ratio, 2.0, 2 * mean)
        result = hj.log_pmf(model, math.inf, np.append(k, 3000))[:-1]
    np.testing.assert_allclose(result, cluster_count(k, mean, ratio), **TOLERANCES[wide])


@pytest.mark.parametrize("wide", [True, False])
def test_occupants_and_numbers_that_cannot_occur(wide):
    k, t = np.arange(0, 64, 7), np.array([0.0, 0.01, 2.0])[:, None]
    with jax.enable_x64(wide):
        results = [
            hj.log_pmf(hj.Queue(hj.Hawkes(rate, 0, 1), hj.Exponential(rate=1.0), [42]), t, k)
            for rate in (0.0, 3.0)
        ]
    stayed = stats.binom.logpmf(np.arange(43)[:, None, None], 42, np.exp(-t))
    for rate, result in zip((0.0, 3.0), results, strict=True):
        came = stats.poisson.logpmf(k - np.arange(43)[:, None, None], -rate * np.expm1(-t))
        np.testing.assert_allclose(result, special.logsumexp(stayed + came, 0), **TOLERANCES[wide])


def test_a_bursty_queue_agrees_with_the_pmf_and_with_differences_of_tails():
    queue, k = hj.Queue(hj.Hawkes(1.0, 0.5, 0.75), hj.LogNormal(mean=1, variance=1)), np.arange(90)
    result = np.exp(hj.log_pmf(queue, 10.0, k))
    np.testing.assert_allclose(result[:15], hj.pmf(queue, 10.0, 15), rtol=1e-8)
    tails = hj.tail_probability(queue, 10.0, k[:, None][29::20] - np.array([1, 0]))
    np.testing.assert_allclose(result[29::20], tails[:, 0] - tails[:, 1], rtol=1e-7)


def test_observed_numbers_are_a_loss_with_a_gradient():
    k = np.random.default_rng(0).poisson(9, 500) ** 2 // 9

    def loss(p):
        return jnp.sum(hj.log_pmf(hj.Hawkes(0.0, p[1], 1.0, p[0]), math.inf, k))

    rates = 3.0 + 0.6 * k
    wanted = [np.sum(1 / 3 + (k - 1) / rates - 1), np.sum(k * (k - 1) / rates - k)]
    np.testing.assert_allclose(jax.grad(loss)(np.array([3.0, 0.6])), wanted, rtol=1e-8)


def test_a_traced_value_that_is_no_whole_number_is_nan():
    k = np.array([700, 0, 1, 2.5, -5, 30, 31, np.nan, 99, 560, 2**21, 1])
    model = hj.Hawkes(0.0, 1.2, 2.0, 4.0)
    result = jax.jit(lambda k: hj.log_pmf(model, math.inf, k))(k)
    assert np.flatnonzero(np.isnan(result)).tolist() == [3, 4, 7, 10]
