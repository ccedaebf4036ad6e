"""The mean wait for the next arrival, against SciPy's quadrature and hand-solved cases."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import hawkes_jax as hj


def by_quadrature(compensator, edges):
    cells = itertools.pairwise(edges)
    return sum(
        integrate.quad(lambda t: np.exp(-compensator(t)), *x, epsrel=1e-12)[0] for x in cells
    )


@pytest.mark.parametrize(
    ("baseline", "mass", "decay"), [(1.2, 0.7, 3.0), (1e-4, 9, 1e5), (5, 1e4, 1e-3)]
)
def test_one_decay_gives_a_confluent_hypergeometric_function(baseline, mass, decay):
    model = hj.Hawkes(baseline, 0.0, decay, baseline + mass * decay)
    wanted = special.hyp1f1(1, 1 + baseline / decay, -mass) / baseline
    assert_allclose(hj.time_to_next_arrival(model), wanted, rtol=1e-9)


def test_the_edges_and_the_gradient():
    assert hj.time_to_next_arrival(hj.Hawkes(0.0, 0.5, 1.0, 3.0)) == np.inf
    slope = jax.grad(hj.time_to_next_arrival)(hj.Hawkes(2.0, 0.5, 3.0, 2.0))
    # A little more excitation x shortens the wait by x / (μ (μ + β)).
    assert_allclose([slope.initial_intensity, slope.baseline], [-0.1, -0.25 + 0.1], rtol=1e-10)


@pytest.mark.parametrize("rate", [1e-7, 0.3, 1e4])
def test_a_closed_half_of_a_cycle(rate):
    """Closed for 1 and then open for 1, the wait is a geometric number of closed halves more."""
    model = hj.Hawkes(rate, 0.5, 1.0, seasonality=hj.Seasonality([0, 1], 2))
    assert_allclose(hj.time_to_next_arrival(model), 0.5 / rate - 1 / np.expm1(-2 * rate), rtol=1e-9)


@pytest.mark.slow
def test_varying_rates_with_excitation():
    decays, state = np.array([300.0, 0.02]), np.array([100.0, 0.03])

    def check(baseline, integral, edges, seasonality=None):
        def compensator(t):
            clock = t if seasonality is None else integral(t) / baseline
            return integral(t) - state / decays @ np.expm1(-decays * clock)

        model = hj.SumExpHawkes(
            baseline, [1, 0], decays, initial_excitation=state, seasonality=seasonality
        )
        edges = np.unique(np.r_[edges, 0.01, 0.1, 0.61, 0.7])
        assert_allclose(hj.time_to_next_arrival(model), by_quadrature(compensator, edges), 1e-9)

    edges = np.r_[0, 0.6 + np.arange(900)]
    totals = np.r_[0, np.cumsum(np.diff(edges) * np.tile([0, 0.02, 0.1], 300))]
    check(0.04, lambda t: np.interp(t, edges, totals), edges, hj.Seasonality([0, 1, 5], 3, 0.4))
    check(hj.PeriodicBaseline([0, 0.02, 0.1], 3, 0.4), lambda t: np.interp(t, edges, totals), edges)
    steps = [0, 2, 50, 60]
    check(
        hj.PiecewiseBaseline([2, 50], [0.3, 0, 7]),
        lambda t: np.interp(t, steps, [0, 0.6, 0.6, 70.6]),
        steps,
    )
    wave = hj.SinusoidalBaseline(0.2, 0.2, 2 * np.pi)
    check(wave, lambda t: 0.2 * (t + 1 - np.cos(t)), np.arange(200.0))
