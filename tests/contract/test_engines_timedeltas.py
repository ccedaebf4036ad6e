"""Timedeltas stand for times and lengths wherever the model has a unit."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj
from hawkes_jax.exact.times import prepared_with
from tests.cases import EXPONENTIAL

KEY = jax.random.key(0)
MONEY = dict(leave_rate=1, cover=1, spend=1, target_flow=1, flow_penalty=1, rate_penalty=1)
HOURLY = hj.Queue(hj.Hawkes(1.2, 0.75, 1.5, 3.1, unit="h"), EXPONENTIAL.service)
ONE = [datetime.timedelta(minutes=90), np.timedelta64(5400, "s"), pd.Timedelta("90min")]
MANY = [ONE, np.array([90] * 3, "m8[m]"), pd.to_timedelta(ONE), pd.Series(pd.to_timedelta(ONE))]

# Each row has the argument's name, and a call with a model and a length.
CALLS = {
    "moments": ("t", lambda m, x: hj.moments(m, x).queue_var),
    "Settled": ("times", lambda m, x: hj.moments(m, hj.Settled(x)).queue_var),
    "autocovariance": ("t", lambda m, x: hj.autocovariance(m, x, 0.5)),
    "its lag": ("lag", lambda m, x: hj.autocovariance(m, 2.0, x)),
    "cumulants": ("t", lambda m, x: hj.cumulants(m, x, 2)),
    "raw_moment": ("t", lambda m, x: hj.raw_moment(m, x, queue=2)),
    "cgf": ("t", lambda m, x: hj.cgf(m, x, queue=-1)),
    "mgf": ("t", lambda m, x: hj.mgf(m, x, queue=-1)),
    "pmf": ("t", lambda m, x: hj.pmf(m, x, 4)),
    "log_pmf": ("t", lambda m, x: hj.log_pmf(m, x, 4)),
    "tail_probability": ("t", lambda m, x: hj.tail_probability(m, x, 4)),
    "quantile": ("t", lambda m, x: hj.quantile(m, x, 0.9)),
    "dwell_time": ("t", hj.dwell_time),
    "click_impact": ("t", lambda m, x: hj.click_impact(m, x).revenue),
    "simulate": ("times", lambda m, x: hj.simulate(m, KEY, x).intensity),
    "sample_events": ("horizon", lambda m, x: hj.sample_events(m, KEY, x).times),
    "Queue": ("initial_ages", lambda m, x: hj.Queue(m.arrivals, m.service, None, [x]).initial_ages),
    "Club": ("horizon", lambda m, x: hj.Club(m.arrivals, horizon=x, **MONEY).horizon),
}


@pytest.mark.parametrize("length", ONE + MANY)
def test_every_kind_is_converted(length):
    np.testing.assert_array_equal(prepared_with(HOURLY, length)[1], np.full(np.shape(length), 1.5))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "call"), CALLS.values(), ids=CALLS)
def test_a_timedelta_gives_what_its_number_does(name, call):
    for length in ONE:
        np.testing.assert_array_equal(call(HOURLY, length), call(HOURLY, 1.5))


@pytest.mark.parametrize(("name", "call"), CALLS.values(), ids=CALLS)
def test_without_a_unit_the_error_says_so(name, call):
    with pytest.raises(ValueError, match=f"^{name} is a timedelta, but the unit"):
        call(EXPONENTIAL, ONE[2])


@pytest.mark.parametrize(
    "call",
    [
        hj.Deterministic,
        lambda x: hj.Empirical([x]),
        lambda x: hj.Gamma(shape=2, mean=x),
        hj.Exponential(rate=1).survival,
        hj.Exponential(rate=1).log_density,
        hj.Deterministic(1).survival,
        hj.Empirical([1]).survival,
    ],
)
def test_a_law_says_that_it_has_no_unit(call):
    with pytest.raises(ValueError, match="a service law has no unit"):
        call(ONE[0])
