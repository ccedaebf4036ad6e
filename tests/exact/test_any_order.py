import math

import numpy as np
import pytest

import hawkes_jax as hj
from tests.cases import ARRIVALS, EXPONENTIAL, FIXED, QUEUE, general, near
from tests.generator import Process, cumulants_from_moments

TWO_PHASES = hj.PhaseType([0.75, 0.25], [[-2.0, 1.75], [0.5, -1.0]])


def generator_cumulants(model, t, variable, order):
    process = Process.of(model)
    powers = [process.monomial(*[variable] * k) for k in range(1, order + 1)]
    means = process.means(powers, t)
    return cumulants_from_moments([means[power] for power in powers])


@pytest.mark.parametrize(
    ("arrivals", "t"),
    [(ARRIVALS, 2.0), (hj.Hawkes(1.2, 1.5, 1.5, 0.0), 1e4), (hj.Hawkes(1.2, 2.5, 1.5, 3.1), 1e-6)],
)
def test_a_mixed_moment_matches_the_generator(arrivals, t):
    model, monomials = hj.Queue(arrivals, TWO_PHASES, [3, 1]), [(1, 1, 2, 0), (1, 1, 1, 1)]
    expected = float(sum(map(Process.of(model).means(monomials, t).get, monomials)))
    actual = hj.raw_moment(model, t, intensity=1, count=1, queue=1, phases=(1, 0))
    assert actual == near(expected, 1e-12)


def test_a_moment_beyond_the_linear_system_matches_it_on_an_equal_law():
    alike = hj.Queue(ARRIVALS, hj.HyperExponential(np.full(10, 0.1), np.full(10, 0.625)))
    expected = hj.raw_moment(EXPONENTIAL, [0.5, 2.0], intensity=1, count=1, queue=4)
    actual = hj.raw_moment(alike, [0.5, 2.0], intensity=1, count=1, queue=4)
    np.testing.assert_allclose(actual, expected, rtol=1e-10)


def test_steady_moments_and_the_empty_product():
    steady = hj.steady_state(QUEUE)
    expected = steady.queue_var + steady.queue_mean**2
    assert hj.raw_moment(QUEUE, math.inf, queue=2) == near(expected, 1e-12)
    assert hj.raw_moment(ARRIVALS, math.inf, count=1) == math.inf
    assert hj.raw_moment(hj.Hawkes(0, 0.75, 1.5, 3), math.inf, count=1) == pytest.approx(4)
    assert hj.raw_moment(QUEUE, [1.0, 2.0]).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("arrivals", "t"),
    [
        (ARRIVALS, 2.0),
        (hj.Hawkes(1e7, 0.75, 1.5, 0.0), 50.0),
        (hj.Hawkes(1.2, 0.875, 1.5, 3.1), 1e-6),
        (hj.Hawkes(1.2, 1.5, 1.5, 3.1), 1e3),
        (hj.Hawkes(1.2, 2.5, 1.5, 3.1), 10.0),
    ],
)
def test_six_cumulants_match_the_generator(arrivals, t):
    model = hj.Queue(arrivals, hj.Exponential(rate=0.625), [4])
    np.testing.assert_allclose(hj.cumulants(model, t, 6), generator_cumulants(model, t, 2, 6), 1e-7)


def test_cumulants_of_the_arrivals_match_the_generator():
    expected = generator_cumulants(ARRIVALS, 2.0, 1, 4)
    np.testing.assert_allclose(hj.cumulants(ARRIVALS, 2.0, 4), expected, rtol=1e-10)
    expected = generator_cumulants(ARRIVALS, 200.0, 0, 12)
    np.testing.assert_allclose(
        hj.cumulants(ARRIVALS, math.inf, 12, of="intensity"), expected, 1e-10
    )


def test_cumulants_of_phases_have_a_row_for_each():
    moments = hj.steady_state(QUEUE)
    expected = np.c_[moments.phase_mean, np.diag(moments.phase_cov)]
    np.testing.assert_allclose(hj.cumulants(QUEUE, math.inf, 2, of="phases"), expected, 1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.raw_moment(QUEUE, 1.0, queue=10**9), "limit is 24"),
        (lambda: hj.raw_moment(QUEUE, 1.0, phases=(8, 8, 8)), "728 terms.*limit is 256"),
        (lambda: hj.raw_moment(QUEUE, 1.0, count=-1), "count is -1"),
        (lambda: hj.raw_moment(QUEUE, 1.0, queue=1.5), "queue is 1.5"),
        (lambda: hj.raw_moment(QUEUE, 1.0, phases=(1, 1)), "Pass 3 powers"),
        (lambda: hj.raw_moment(FIXED, 1.0, phases=(1,)), "Deterministic service has none"),
        (lambda: hj.raw_moment(ARRIVALS, 1.0, queue=1), "needs a queue"),
        (lambda: hj.cumulants(QUEUE, 1.0, 25), "from 1 to 24"),
        (lambda: hj.cumulants(ARRIVALS, 1.0, 2, of="queue"), "needs a queue"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("baseline", [1.2, hj.PeriodicBaseline([1.2, 1.2], 3e-13)])
@pytest.mark.slow
def test_an_early_time_from_no_intensity_keeps_its_digits(baseline):
    model, times = general(hj.Hawkes(baseline, 0.75, 1.5, 0.0)), np.array([0, 1e-12, 6e-3, 7e-3])
    exact = hj.moments(general(hj.Hawkes(1.2, 0.75, 1.5, 0.0)), times)
    expected = np.stack([exact.queue_mean, exact.queue_var], axis=1)
    np.testing.assert_allclose(hj.cumulants(model, times, 2), expected, rtol=1e-9)
    level = hj.cumulants(model, times, 2, of="intensity")[:, 0]
    np.testing.assert_allclose(level, exact.intensity_mean, rtol=1e-9)
