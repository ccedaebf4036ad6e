"""The exact steady state with finitely many servers, in any unit of time."""

import math

import jax
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.special import softmax

import hawkes_jax as hj
from tests.cases import assert_fields
from tests.exact.test_servers import centre
from tests.properties.strategies import for_all, rates

pytestmark = pytest.mark.slow


def powers(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


servers = powers(0, 3).map(round)
leaving = st.just(0.0) | powers(-1.5, 4)
rooms = st.none() | st.integers(0, 30)
# The branching ratio, and the decay in mean services.
bursts = st.tuples(st.just(0) | st.floats(1e-6, 0.7), powers(-1, 4))


def hawkes_rates(load, ratio, decay):
    return load * (1 - ratio), ratio * decay, decay


def birth_and_death(load, servers, leave, room):
    """The chances of each number in the system, with Poisson arrivals."""
    numbers = np.arange(1, servers + room + 1)
    down = np.minimum(numbers, servers) + leave * np.maximum(numbers - servers, 0)
    return softmax(np.r_[0, np.cumsum(np.log(load / down))])


@for_all(servers, powers(-3, 1), leaving, st.integers(0, 30), powers(-3, 2), rates, rates)
def test_no_jump_gives_the_chain_with_a_waiting_room(
    count, busy, leave, room, within, decay, speed
):
    chances = birth_and_death(busy * count, count, leave, room)
    # One who waits moves up the line, or leaves it. State 0 is the start of service.
    ahead = count + leave * np.arange(room)
    line = np.diag(ahead, -1) - np.diag(np.r_[0, ahead + leave])
    in_time = chances[:count].sum() + chances[count:-1] @ expm(line * within)[1:, 0]
    waiting = chances[count:] @ np.arange(room + 1)
    expected = {
        "delay_probability": chances[count:].sum(),
        "service_level": in_time,
        "blocking_probability": chances[-1],
        "abandon_probability": leave * waiting / (busy * count),
        "waiting_mean": waiting,
        "queue_mean": chances @ np.arange(len(chances)),
    }
    model = centre(busy * count, 0.0, decay, count, leave, room, speed)
    assert_fields(hj.performance(model, within=within / speed), expected, 1e-6, 1e-12)


@for_all(servers, st.floats(1e-6, 0.9999), leaving, rates, rates)
def test_no_jump_gives_erlang_c_and_erlang_a(count, busy, leave, decay, speed):
    load = busy * count * (2 if leave else 1)
    chances = birth_and_death(load, count, leave, 500_000)
    waiting = chances[count:] @ np.arange(500_001)
    found = hj.performance(centre(load, 0.0, decay, count, leave, None, speed))
    assert found.delay_probability == pytest.approx(chances[count:].sum(), rel=1e-6, abs=1e-12)
    assert found.mean_wait * speed == pytest.approx(waiting / load, rel=1e-6, abs=1e-12 / load)


@for_all(servers, st.floats(1e-4, 0.95), bursts, leaving, rooms, rates)
def test_the_flows_balance_and_the_waits_obey_littles_law(count, busy, burst, leave, room, speed):
    load = busy * count * (1 if room is None and not leave else 2)
    model = centre(*hawkes_rates(load, *burst), count, leave, room, speed)
    found = jax.tree.map(float, hj.performance(model, within=1e300))
    served = 1 - found.abandon_probability - found.blocking_probability
    assert found.utilization * count == pytest.approx(load * served, rel=1e-6)
    assert found.service_level == pytest.approx(served, rel=1e-6)
    assert found.queue_mean == pytest.approx(load * (served + found.mean_wait * speed), rel=1e-6)


@for_all(powers(-3, 2), bursts, st.booleans(), rates)
def test_very_many_servers_or_patience_like_service_never_hold_anybody(load, burst, many, speed):
    options = (1500, 0.0) if many else (math.ceil(load), 1.0)
    model = centre(*hawkes_rates(load, *burst), *options, None, speed)
    expected = hj.pmf(hj.Queue(model.arrivals, model.service), math.inf, 150)
    np.testing.assert_allclose(hj.pmf(model, math.inf, 150), expected, rtol=0, atol=1e-8)


@for_all(powers(-3, 2.5), bursts, leaving, rooms, st.floats(0.01, 0.999), st.floats(0, 3))
def test_required_servers_is_the_least_that_will_do(load, burst, leave, room, target, within):
    def model(count):
        return centre(*hawkes_rates(load, *burst), count, leave, room)

    arrivals, service, patience = model(1).arrivals, model(1).service, model(1).patience
    count = hj.required_servers(
        arrivals, service, service_level=target, within=within, patience=patience, waiting_room=room
    )
    assert hj.performance(model(count), within=within).service_level >= target
    if count > 1 and (leave or room is not None or count - 1 > load * (1 + 1e-6)):
        assert hj.performance(model(count - 1), within=within).service_level < target
