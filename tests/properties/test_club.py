"""The club with marks and a seasonality, in any unit of time."""

import numpy as np
import pytest
from hypothesis import strategies as st

import hawkes_jax as hj
from tests.cases import near
from tests.properties.strategies import for_all, generators, rates

pytestmark = pytest.mark.slow


def random_club(seed, unit=1.0, *, richer=True, level=False):
    """Its rates are times `unit`. If it is `level`, its marks and seasonality change nothing."""
    rng = np.random.default_rng(seed)
    baseline, decay, leave, flow, period = 10 ** rng.uniform(-1, 1, 5)
    cover, spend, of_flow, of_rate = 10 ** rng.uniform(0, 2, 4)
    levels, marks = np.append(1, rng.random(3) * (rng.random(3) < 0.8)), rng.uniform(0.5, 1, 2)
    jump, extras = rng.uniform(0, 0.95) * decay, {}
    if richer:
        extras["marks"] = hj.Empirical(marks**0 if level else marks)
        extras["seasonality"] = hj.Seasonality(levels**0 if level else levels, period / unit)
    return hj.Club(
        hj.Hawkes(baseline * unit, jump * unit, decay * unit, **extras),
        leave_rate=leave * unit,
        cover=cover,
        spend=spend * unit,
        target_flow=flow * unit,
        flow_penalty=of_flow / unit,
        rate_penalty=of_rate / unit,
        horizon=10 / unit,
    )


seeds = st.integers(0, 2**32)


@for_all(seeds, rates)
def test_the_unit_of_time_does_not_change_the_best_rate(seed, unit):
    best, other = hj.solve_club(random_club(seed)), hj.solve_club(random_club(seed, unit))
    assert best.converged
    assert other.converged
    assert other.profit == near(best.profit, 1e-8)
    np.testing.assert_allclose(other.rate / unit, best.rate, atol=1e-3 * best.rate.max())


@for_all(seeds, generators)
def test_marks_of_one_and_a_level_seasonality_do_not_change_the_profit(seed, rng):
    rate = rng.uniform(0, 3, 5)
    plain = hj.club_profit(random_club(seed, richer=False), rate)
    assert hj.club_profit(random_club(seed, level=True), rate) == near(plain, 1e-10)
