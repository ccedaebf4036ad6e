import math

import numpy as np
import pytest

import hawkes_jax as hj
from tests.cases import ARRIVALS, FIXED, OCCUPIED, QUEUE, SERVICE, general, near


def integral_of_mean(queue, edges):
    nodes, weights = np.polynomial.legendre.leggauss(20)
    halves = np.diff(edges)[:, None] / 2
    means = hj.moments(queue, np.array(edges[:-1])[:, None] + halves * (nodes + 1)).queue_mean
    return np.sum(halves * weights * means)


@pytest.mark.parametrize("queue", [OCCUPIED, general(hj.Hawkes(1.2, 1.5, 1.5, 0.0)), FIXED])
def test_dwell_time_integrates_the_mean(queue):
    assert hj.dwell_time(queue, 4.0) == near(integral_of_mean(queue, [0, 1.5, 4]), 1e-11)


@pytest.mark.parametrize("jump", [0.75, 1.5, 2.5])
def test_a_click_is_one_more_occupant_and_one_more_jump(jump):
    before = general(hj.Hawkes(1.2, jump, 1.5, 3.1))
    after = [general(hj.Hawkes(1.2, jump, 1.5, 3.1 + jump), occupants=row) for row in np.eye(3)]
    impact = hj.click_impact(before, 4.0, revenue_rate=3.0)
    dwell = np.dot(SERVICE.initial, np.array([hj.dwell_time(queue, 4.0) for queue in after]))
    assert impact.revenue == near(3 * (dwell - hj.dwell_time(before, 4.0)), 1e-11)
    counts = [hj.moments(queue, 4.0).count_mean for queue in (before, after[0])]
    assert impact.arrivals == near(1 + counts[1] - counts[0], 1e-11)


def test_a_click_with_a_fixed_stay():
    gap = 0.75
    inside = 1.5 - (math.exp(-gap * 2.5) - math.exp(-gap * 4)) / gap
    actual = hj.click_impact(FIXED, [0.0, 4.0]).revenue
    np.testing.assert_allclose(actual, [0, 1.5 + 0.75 / gap * inside], rtol=1e-10)


def test_long_run_limits():
    limit, late = hj.click_impact(QUEUE, math.inf), hj.click_impact(QUEUE, 500.0)
    assert limit.arrivals == near(late.arrivals, 1e-12)
    assert limit.revenue == near(late.revenue, 1e-12)
    assert hj.click_impact(ARRIVALS, math.inf).revenue is None
    assert hj.dwell_time(QUEUE, math.inf) == math.inf
    fading = general(hj.Hawkes(0.0, 0.75, 1.5, 3.1), occupants=[3, 0, 5])
    assert hj.dwell_time(fading, math.inf) == near(hj.dwell_time(fading, 500.0), 1e-12)


def test_dwell_time_needs_a_queue():
    with pytest.raises(ValueError, match="dwell_time needs a queue"):
        hj.dwell_time(ARRIVALS, 1.0)
