import jax
import numpy as np
import pytest
from scipy import stats

from hawkes_jax.numerics import fast_math

RNG = np.random.default_rng(0)


def test_the_logarithm_is_accurate_everywhere():
    x = np.r_[10 ** RNG.uniform(-307, 308, 9000), 1 + RNG.normal(size=999) * 1e-9, RNG.random(9000)]
    np.testing.assert_array_max_ulp(jax.jit(fast_math.log)(x), np.log(x), 2)
    edges = jax.jit(fast_math.log)(np.array([0, np.inf, -1, np.nan]))
    np.testing.assert_array_equal(edges, [-np.inf, np.inf, np.nan, np.nan])


def test_exponential_quantiles_and_one_minus_exp_keep_their_digits_near_zero():
    u = np.r_[0, 10 ** RNG.uniform(-300, 0, 5000), RNG.random(5000), 1 - 2.0**-52]
    np.testing.assert_array_max_ulp(jax.jit(fast_math.exponential)(u), -np.log1p(-u), 4)
    np.testing.assert_array_max_ulp(fast_math.one_minus_exp(u, np.exp(-u)), -np.expm1(-u), 8)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ((0, 0, 0), (0xFF1DAE59, 0x6CD10DF2)),
        ((2**32 - 1,) * 3, (0x2C3F628B, 0xAB4FD7AD)),
        ((0x13198A2E, 0x243F6A88, 0x85A308D3), (0xDD7CE038, 0xF62A4C12)),
    ],
)
def test_philox_gives_the_known_answers_of_random123(words, expected):
    assert tuple(map(int, fast_math.philox(*jax.numpy.array(words, "uint64")))) == expected


def test_uniforms_are_uniform_and_keys_give_unrelated_streams(key):
    draws = jax.vmap(lambda own: fast_math.uniform(own, (50_000,)))(jax.random.split(key, 4))
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3
    lagged = np.corrcoef(np.r_[draws[:, 1:], draws[:, :-1]])
    assert np.abs(lagged - np.eye(8)).max() < 4.5 / np.sqrt(50_000)
