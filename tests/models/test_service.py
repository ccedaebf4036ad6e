import math

import jax
import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj
from tests.cases import SERVICE
from tests.generator import exact, mp

LAWS = [
    SERVICE,
    hj.Exponential(rate=0.7),
    hj.Erlang(3, mean=2.5),
    hj.HyperExponential([0.25, 0.75], [0.2, 3.0]),
    hj.Coxian([4, 0.5, 3], [0.75, 0.5]),
]
each_law = pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)


def _matrices(law):
    initial, generator = exact(law.initial.tolist()), exact(law.generator.tolist())
    return mp.matrix([initial.tolist()]), mp.matrix(generator.tolist()), mp.ones(law.phases, 1)


@each_law
def test_curves_match_the_matrix_exponential_far_into_the_tail(law):
    initial, generator, ones = _matrices(law)
    points = [1e-9, 0.3, 2.0, 40.0, 5000.0]
    rows = [initial * mp.expm(generator * x) for x in points]
    survival = [float(mp.log((row * ones)[0])) for row in rows]
    density = [float(mp.log(-(row * generator * ones)[0])) for row in rows]
    np.testing.assert_allclose(law.log_survival(points), survival, rtol=1e-12, atol=1e-15)
    np.testing.assert_allclose(law.log_density(points), density, rtol=1e-12, atol=1e-15)


@each_law
def test_curves_at_the_edges(law):
    points = [-1, 0, math.inf, math.nan, -math.inf]
    np.testing.assert_allclose(law.survival(points), [1, 1, 0, math.nan, 1], rtol=1e-15)
    at_zero = float(law.initial @ law.exit_rates)
    np.testing.assert_allclose(np.exp(law.log_density(points)), [0, at_zero, 0, math.nan, 0])


@each_law
def test_mean_and_variance(law):
    initial, generator, ones = _matrices(law)
    mean = -(initial * generator**-1 * ones)[0]
    variance = 2 * (initial * generator**-2 * ones)[0] - mean**2
    np.testing.assert_allclose([law.mean, law.variance], [float(mean), float(variance)], rtol=1e-13)


@each_law
def test_samples_follow_the_survival_function(law, key):
    draws = law.sample(key, (20_000,))
    assert stats.kstest(draws, lambda x: 1 - np.asarray(law.survival(x))).pvalue > 1e-3


def test_the_slope_of_survival_is_minus_the_density():
    points = np.array([0.0, 0.3, 2.0, 40.0])
    slope = jax.jvp(SERVICE.survival, (points,), (np.ones(4),))[1]
    np.testing.assert_allclose(-slope, np.exp(SERVICE.log_density(points)), rtol=1e-12)
