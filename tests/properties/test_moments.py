import math

import jax
import numpy as np
import pytest
from hypothesis import assume
from hypothesis import strategies as st

import hawkes_jax as hj
from tests.cases import assert_fields
from tests.generator import Process, exact
from tests.properties.strategies import arrivals_and_time, for_all, queues, rates, rescaled

TOTALS = ("intensity_mean", "count_mean", "count_var", "queue_mean", "queue_var")


def totals(result):
    return {name: getattr(result, name) for name in TOTALS}


@for_all(queues())
def test_the_closed_form_is_the_generators(case):
    expected = Process.of(case[0]).moments(case[1])
    # The reference subtracts products of means, in sixty digits.
    noise = 1e-45 * float(expected["intensity_mean"] + expected["count_mean"]) ** 2
    assert_fields(hj.moments(*case), expected, 1e-10, noise)


@for_all(queues())
def test_the_moment_ode_and_the_cumulants_agree_with_it(case):
    exact = hj.moments(*case)
    assert_fields(hj.moments(*case, method="ode"), totals(exact), 1e-7)
    found = hj.cumulants(*case, 2)
    np.testing.assert_allclose(found, [exact.queue_mean, exact.queue_var], 1e-7)


@for_all(queues(phases=20))
def test_they_agree_with_twenty_phases(case):
    exact, found = hj.moments(*case), hj.cumulants(*case, 2)
    np.testing.assert_allclose(found, [exact.queue_mean, exact.queue_var], 1e-7)


@for_all(queues(), rates)
def test_the_unit_of_time_changes_nothing(case, factor):
    (queue, t), exact = case, hj.moments(*case)
    expected = totals(exact) | {"intensity_mean": exact.intensity_mean / factor}
    assert_fields(hj.moments(rescaled(queue, time=factor), t * factor), expected, 1e-8)


@for_all(arrivals_and_time(), rates, st.booleans())
def test_a_gamma_law_under_a_level_cycle_is_an_erlang_one(case, mean, steady):
    (h, t), levels = case, np.full(3, case[0].baseline)
    assume(not steady or h.jump < h.decay)
    exact = hj.moments(hj.Queue(h, hj.Erlang(3, mean=mean)), math.inf if steady else t)
    cycle = hj.Hawkes(hj.PeriodicBaseline(levels, t / 7.3), h.jump, h.decay, h.initial_intensity)
    queue = hj.Queue(cycle, hj.Gamma(shape=3, mean=mean))
    found = hj.cumulants(queue, hj.Settled(t) if steady else t, 2)
    np.testing.assert_allclose(found, [exact.queue_mean, exact.queue_var], 1e-7)


@jax.jit
@jax.grad
def variance_slopes(p):
    return hj.moments(hj.Queue(hj.Hawkes(*p[:4]), hj.Exponential(rate=p[4])), p[5]).queue_var


@for_all(arrivals_and_time(), rates)
@pytest.mark.slow
def test_gradients_match_differences_in_sixty_digits(case, rate):
    point = np.array([*jax.tree.leaves(case[0]), rate, case[1]])

    def variance(p):
        return Process(*p[:4], [1], [[-p[4]]]).moments(p[5])["queue_var"]

    steps = np.diag(exact(point)) * exact(1e-20)
    slopes = [(variance(point + step) - variance(point - step)) / 2e-20 for step in steps]
    expected, size = np.array(slopes, dtype=float), float(variance(exact(point)))
    np.testing.assert_allclose(point * variance_slopes(point), expected, 1e-8, 1e-8 * size)
