"""Arguments of `simulate_performance` that are wrong together, or past the limits."""

import datetime

import jax
import pytest

import hawkes_jax as hj

CALLS, STAY = hj.Hawkes(1.0, 0.5, 1.0), hj.Exponential(rate=1.0)
CENTRE = hj.MultiServerQueue(CALLS, STAY, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(model=hj.Queue(CALLS, STAY)), "model .*MultiServerQueue"),
        (dict(model=CALLS), "model .*MultiServerQueue"),
        (dict(key=0), "key is 0"),
        (dict(horizon=0), "horizon must be .*positive"),
        (dict(horizon=[1, 2]), "horizon must be a scalar"),
        (dict(horizon=datetime.timedelta(hours=1)), "unit of time is not known"),
        (dict(horizon=1e300), "horizon is 1e.300, by which a path would pass max_events"),
        (dict(warm_up=1e300), "warm_up is 1e.300, by which a path would pass max_events"),
        (dict(paths=0), "paths is 0"),
        (dict(paths=2.5), "paths is 2.5"),
        (dict(paths=True), "paths is True"),
        (dict(paths=10**8 + 1), "paths is .* to 100,000,000"),
        (dict(max_events=0.5), "max_events is 0.5"),
        (dict(max_events=2**31), "max_events is .* to 2,000,000,000"),
    ],
)
def test_a_bad_value_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        hj.simulate_performance(**dict(model=CENTRE, key=jax.random.key(0), horizon=1) | options)
