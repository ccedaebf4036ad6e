"""Marks and stiff kernels in the characteristic ODE, against SciPy and Bartlett's spectrum."""

import math

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import hawkes_jax as hj
from tests.cases import near
from tests.cyclic_reference import Cycle, Reference, speeds

pytestmark = pytest.mark.slow
SERVICE, LAWS = hj.Exponential(rate=0.8), Cycle([lambda age: np.exp(-0.8 * age)])


def test_gamma_marks_with_a_seasonality():
    levels, marks = [3.0, 1.0, 0.0, 4.0], hj.Gamma(shape=2.0, mean=1.5)
    arrivals = hj.Hawkes(1.2, 0.5, 1.25, marks=marks, seasonality=hj.Seasonality(levels, 3.0))
    queue = hj.Queue(arrivals, SERVICE)
    reference = Reference(
        1.2, 0.5, 1.25, LAWS, speeds(levels, 3.0), mgf=lambda e: (1 - 0.75 * e) ** -2
    )
    pmf, levels = reference.pmf(4.0, 128), np.arange(128)
    np.testing.assert_allclose(hj.pmf(queue, 4.0, 24), pmf[:24], rtol=0, atol=1e-10)
    expected = [*reference.moments(4.0, marks=(1.5, 3.375)), pmf @ (levels - pmf @ levels) ** 3]
    np.testing.assert_allclose(hj.cumulants(queue, 4.0, 3), expected, 1e-7)


def test_marks_with_no_generating_function():
    marks = hj.LogNormal(mean=1.5, variance=2.0)
    queue = hj.Queue(hj.Hawkes(1.2, 0.5, 1.25, marks=marks), SERVICE)
    sigma, scores = math.sqrt(math.log1p(2 / 2.25)), np.arange(-8, 8, 0.05)
    values, weights = 1.5 * np.exp(sigma * (scores - sigma / 2)), 0.05 * stats.norm.pdf(scores)

    def mgf(e):
        return 1 + np.expm1((e - np.maximum(e.real, 0))[:, None] * values) @ weights

    reference = Reference(1.2, 0.5, 1.25, LAWS, mgf=mgf)
    assert hj.tail_probability(queue, 4.0, 38) == near(1 - reference.pmf(4.0, 39).sum(), 1e-6)
    assert hj.cgf(queue, 4.0, queue=-0.3) == near(reference.log_pgf(4.0, np.exp([-0.3]))[0], 1e-8)
    assert hj.cgf(queue, 4.0, queue=1e-3) == np.inf


def by_spectrum(arrivals):
    """The steady mean and variance of the queue, from Bartlett's spectrum of the arrivals."""
    jumps, decays = (np.asarray(part, float) for part in arrivals.exponentials())
    rate = float(arrivals.baseline) / (1 - np.sum(jumps / decays))

    def density(log_frequency):
        w = math.exp(log_frequency)
        return w / (0.8**2 + w * w) / abs(1 - np.sum(jumps / (decays + 1j * w))) ** 2 / math.pi

    total = sum(quad(density, x, x + 5, epsabs=1e-14, epsrel=1e-12)[0] for x in range(-45, 40, 5))
    return [rate / 0.8, rate / 1.6 + rate * total]


@pytest.mark.parametrize(("is_double", "rtol"), [(True, 1e-9), (False, 5e-5)])
def test_steady_cumulants_of_stiff_kernels(is_double, rtol):
    with jax.enable_x64(is_double):
        for arrivals in (
            hj.PowerLawHawkes(1.2, 0.7, 1.05, 0.02),
            hj.PowerLawHawkes(1.2, 0.7, 3.0, 0.02),
            hj.SumExpHawkes(1.2, [300.0, 0.2, 0.004], [1000.0, 1.0, 0.01]),
            hj.SumExpHawkes(1.2, [0.004, 0.2, 300.0], [0.01, 1.0, 1000.0]),
            hj.SumExpHawkes(1.2, [0.25, 0.5, 0.0], [1.5, 1.5, 1.5]),
        ):
            result = hj.cumulants(hj.Queue(arrivals, SERVICE), math.inf, 2)
            np.testing.assert_allclose(result, by_spectrum(arrivals), rtol)
