"""The transform and the moments of marks, against plain sums over fine grids of their densities."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import hawkes_jax as hj
from hawkes_jax.models.marks import marks_of

slow = pytest.mark.slow


class Lomax(hj.Service):
    """A law known only by its survival function, with a power tail."""

    shape: float

    mean = property(lambda self: 1 / (self.shape - 1))
    variance = property(lambda self: self.mean**2 * self.shape / (self.shape - 2))

    def survival(self, x):
        return (1 + x) ** -self.shape

    def sample(self, key, shape=()):
        return jax.random.pareto(key, self.shape, shape) - 1


class Uniform(hj.Service):
    """One with kinks: uniform from half of `high` to `high`."""

    high: float

    mean = property(lambda self: 0.75 * self.high)
    variance = property(lambda self: self.high**2 / 48)

    def survival(self, x):
        return jnp.clip(2 - 2 * x / self.high, 0, 1)

    def sample(self, key, shape=()):
        return self.high * jax.random.uniform(key, shape, minval=0.5)


class TwoValues(hj.Service):
    """One with jumps: `high` or half of it."""

    high: float

    mean = property(lambda self: 0.75 * self.high)
    variance = property(lambda self: self.high**2 / 16)

    def survival(self, x):
        return 0.5 * (x < self.high) + 0.5 * (2 * x < self.high)

    def sample(self, key, shape=()):
        return self.high / (1 + jax.random.bernoulli(key, shape=shape))


def grid(density, low=-60, high=60):
    y = np.exp(np.linspace(low, high, 30_001))
    return y, density(y) * y * (high - low) / 30_000


def lognormal(variance):
    sigma = math.sqrt(math.log1p(variance))
    return grid(stats.lognorm(sigma, scale=math.exp(-(sigma**2) / 2)).pdf)


def uniform(high):
    nodes, weights = np.polynomial.legendre.leggauss(60)
    return high * (0.75 + nodes / 4), weights / 2


def sample(values):
    return hj.Empirical(values), (values, np.full(len(values), 1 / len(values))), math.inf


PARETO = np.random.default_rng(0).pareto(1.2, 100_000) + 1
# The slowest phase is never reached, and so does not bound the transform.
COXIAN = hj.Coxian([2.0, 0.5, 0.01], [1.0, 0.0])
LAWS = {
    "gamma": (hj.Gamma(shape=0.7, mean=1.4), grid(stats.gamma(0.7, scale=2).pdf), 0.5),
    "erlang": (hj.Erlang(3, mean=1.5), grid(stats.gamma(3, scale=0.5).pdf), 2),
    "fixed": (hj.Deterministic(1.5), (np.array([1.5]), np.ones(1)), math.inf),
    "coxian": (COXIAN, grid(lambda y: (np.exp(-y / 2) - np.exp(-2 * y)) / 1.5), 0.5),
    "lognormal": (hj.LogNormal(mean=1.0, variance=50.0), lognormal(50), 0),
    "heavy weibull": (hj.Weibull(shape=0.5, scale=1.0), grid(stats.weibull_min(0.5).pdf), 0),
    "light weibull": (hj.Weibull(shape=2.0, scale=1.0), grid(stats.weibull_min(2).pdf), math.inf),
    "power tail": (Lomax(jnp.array(2.5)), grid(stats.lomax(2.5).pdf), 0),
    "kinks": (Uniform(jnp.array(2.0)), uniform(2), math.inf),
    "short sample": sample(np.array([0.0, 1.0, 1.0, 5.0])),
    "long sample": sample(PARETO),
}


def exp_tail(z, y, weights):
    y, weights = y[weights > 0], weights[weights > 0]
    u = np.asarray(z)[..., None] * y
    return np.where(np.abs(u) < 1e-5, u * u / 2 * (1 + u / 3), np.expm1(u) - u) @ weights


@jax.jit
def evaluate(law, z, x):
    marks = marks_of(law).tabulated()
    return marks.exp_tail(z), marks.exp_tail(x), marks.abscissa, marks.raw_moments(4)


@pytest.mark.parametrize(
    "name", [x if x in ("gamma", "long sample") else pytest.param(x, marks=slow) for x in LAWS]
)
def test_the_transform_gives_the_law_of_the_offspring(name):
    law, (y, weights), abscissa = LAWS[name]
    mean, radius, counts = weights @ y, 1e-8 ** (1 / 1024), np.array([0, 1, 2, 5, 20, 60, 130, 255])
    z = 0.9 / mean * (radius * np.exp(2j * np.pi * np.arange(1024) / 1024) - 1)
    x = np.array([-1e-18, -0.3, -20, 1e-3, 3]) / mean
    on_circle, on_line, found, moments = evaluate(law, z, x)

    chances = np.fft.fft(on_circle + 1 + z * mean).real[counts] / 1024 / radius**counts
    rates, k = 0.9 * y / mean, counts[:, None]
    expected = np.exp(special.xlogy(k, rates) - rates - special.gammaln(k + 1)) @ weights
    np.testing.assert_allclose(chances, expected, rtol=0, atol=3e-9)

    assert found == pytest.approx(abscissa, rel=1e-12)
    assert np.all(on_line[x >= abscissa] == np.inf)
    finite = (x < abscissa) & (x * y[weights > 0].max() < 700)
    rtol = np.where(x == x[0], 1e-6, 1e-10)[finite]
    assert np.all(np.abs(on_line[finite] / exp_tail(x[finite], y, weights) - 1) < rtol)
    if name == "power tail":
        assert np.isnan(moments[3:]).all()
    else:
        np.testing.assert_allclose(moments, [weights @ y**k for k in range(5)], 1e-10)


@slow
@pytest.mark.parametrize(
    ("make", "reference"),
    [
        (lambda v: hj.LogNormal(mean=1.0, variance=v), lognormal),
        (
            lambda v: hj.Weibull(shape=v / 4, scale=1.0),
            lambda v: grid(stats.weibull_min(v / 4).pdf),
        ),
        (Uniform, uniform),
        (
            lambda v: hj.Empirical(PARETO[:300] ** (1 / v)),
            lambda v: sample(PARETO[:300] ** (1 / v))[1],
        ),
    ],
    ids=["lognormal", "weibull", "kinks", "sample"],
)
def test_gradients_in_the_law(make, reference):
    z = -0.3 + 0.5j
    up, down = (exp_tail(z, *reference(3 + step)).imag for step in (1e-4, -1e-4))
    for wide, rtol in ((True, 1e-7), (False, 1e-4)):
        with jax.enable_x64(wide):
            slope = jax.jit(jax.grad(lambda v: marks_of(make(v)).exp_tail(jnp.array(z)).imag))(3.0)
        np.testing.assert_allclose(slope, (up - down) / 2e-4, rtol)


@slow
def test_a_quadrature_that_cannot_tell_gives_nan():
    light = marks_of(LAWS["light weibull"][0])
    assert np.isnan(jax.jit(lambda z: light.exp_tail(z))(jnp.array([15.0, 300j]))).all()


@slow
def test_a_jump_of_the_survival_function_has_a_value_but_no_derivative():
    tail = jax.jit(jax.value_and_grad(lambda law: marks_of(law).exp_tail(jnp.array(-0.7))))
    value, slope = tail(TwoValues(jnp.array(3.0)))
    np.testing.assert_allclose(value, exp_tail(-0.7, np.array([1.5, 3]), np.full(2, 0.5)), 1e-10)
    assert np.isnan(slope.high)
