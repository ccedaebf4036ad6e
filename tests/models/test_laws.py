import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj

X = np.array([-1, 0, 1e-9, 0.3, 1.0, 2.5, 40.0, np.inf])
LAWS = [
    (hj.LogNormal(mean=2, variance=12), stats.lognorm(np.log(4) ** 0.5)),
    (hj.Gamma(shape=0.05, mean=2), stats.gamma(0.05, scale=40)),
    (hj.Gamma(shape=1, mean=2), stats.expon(scale=2)),
    (hj.Gamma(shape=30, mean=2), stats.gamma(30, scale=1 / 15)),
    (hj.Weibull(shape=1.75, scale=2), stats.weibull_min(1.75, scale=2)),
]


@pytest.mark.parametrize(("law", "peer"), LAWS)
def test_a_law_matches_scipy(law, peer, key):
    np.testing.assert_allclose([law.mean, law.variance], peer.stats(), rtol=1e-12)
    np.testing.assert_allclose(law.log_survival(X), peer.logsf(X), rtol=1e-10, atol=1e-15)
    np.testing.assert_allclose(law.log_density(X[:-1]), peer.logpdf(X[:-1]), rtol=1e-11)
    assert stats.kstest(law.sample(key, 5000), peer.cdf).pvalue > 0.001


def test_the_gamma_tail_has_second_derivatives_in_its_shape():
    def log_tail(shape, x):
        return hj.Gamma(shape=shape, mean=shape).log_survival(x)

    curvature = jax.jit(jax.hessian(log_tail))
    for shape, x in [(0.05, 0.01), (0.75, 1.5), (0.75, 2.0), (30.0, 28.0), (2.0, 900.0)]:
        expected = mpmath.diff(
            lambda a, x=x: mpmath.log(mpmath.gammainc(a, x, regularized=True)), shape, 2
        )
        assert curvature(shape, x) == pytest.approx(float(expected), rel=1e-9)


def test_an_empirical_law_draws_its_own_values(key):
    law = hj.Empirical([2.0, 0.0, 0.5, 0.5])
    assert (law.mean, law.variance) == (0.75, 0.5625)
    values, counts = np.unique(law.sample(key, 4000), return_counts=True)
    assert values.tolist() == [0, 0.5, 2]
    assert stats.chisquare(counts, [1000, 2000, 1000]).pvalue > 0.001


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.LogNormal(mean=1, variance=0), "use Deterministic"),
        (lambda: hj.Gamma(shape=0, mean=1), "shape must be positive"),
        (lambda: hj.Weibull(shape=1, scale=jnp.inf), "scale must be positive"),
        (lambda: hj.Empirical([]), "durations is empty"),
        (lambda: hj.Empirical([1, np.nan]), "Leave out stays that are unknown"),
        (lambda: hj.Deterministic(-1), "duration must be"),
        (lambda: hj.Deterministic(1).log_density(1), "no density"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
