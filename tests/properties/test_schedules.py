"""Replays against a simulation of every tick, and what must not change a schedule."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

import hawkes_jax as hj
from tests.properties.strategies import for_all, generators
from tests.simulation.test_replay import by_ticks, measures

# How many ticks of a log's clock make its unit of time.
units = st.sampled_from([60, 1, 10, 1440, 86400, 7, 1000, 1 / 60, 1e-3, 1e6])


def whole_log(rng):
    """Times and stays with ties and zeros, and a schedule with steps that have no server."""
    times = np.sort(rng.integers(0, 200, rng.integers(1, 150)))
    stays = rng.integers(0, rng.integers(2, 12), len(times))
    return times, stays, np.r_[2, rng.integers(0, 5, rng.integers(0, 9)), 1]


@for_all(generators, units, st.booleans(), st.booleans())
def test_a_replay_is_that_of_every_tick_in_any_unit(rng, unit, repeat, limited):
    (times, stays, counts), step, within = whole_log(rng), *rng.integers(1, 6, 2)
    patience, room = (rng.integers(1, 9), rng.integers(0, 7)) if limited else (np.inf, 999)
    options = dict(patience=hj.Deterministic(patience / unit), waiting_room=room) if limited else {}
    log = hj.Events(times / unit, start=0, end=201 / unit, durations=stays / unit)
    result = hj.replay(
        log, counts, step=step / unit, repeat=repeat, within=within / unit, **options
    )
    on_duty = np.resize(counts, 9000) if repeat else np.pad(counts, (0, 9000), "edge")
    waits, outcomes, averages = by_ticks(
        times, stays, on_duty.repeat(step).item, patience, room, 201
    )
    np.testing.assert_allclose(result.waits * unit, waits, atol=1e-9)
    assert result.outcomes.tolist() == outcomes
    served = np.array(outcomes) == "served"
    assert result.delay_probability == np.mean((waits > 0) | ~served)
    assert result.service_level == np.mean(served & (waits <= within))
    assert result.mean_wait * unit == pytest.approx(waits.mean())
    assert measures(result)[5:] == pytest.approx(averages)


@for_all(generators, st.booleans())
def test_more_servers_never_lengthen_a_wait(rng, repeat):
    (times, stays, counts), step = whole_log(rng), rng.uniform(0.1, 9)
    log = hj.Events(times + rng.choice([0, 1]) * rng.random(len(times)), start=0, durations=stays)
    more = counts + rng.integers(0, 2, len(counts))
    before, after = (hj.replay(log, x, step=step, repeat=repeat).waits for x in (counts, more))
    assert np.all(after <= before + 1e-9)


def scheduled(seed, unit="h", weeks=0, aim=0.8):
    """The next six hours after a simulated log of bursts, from two hours to three weeks long."""
    rng, hour = np.random.default_rng(seed), pd.Timedelta(hours=1)
    hours = rng.choice([2, 30, 100, 400]) * rng.uniform(1, 1.3)
    firsts = rng.uniform(0, hours, rng.integers(40, 200))
    times = np.repeat(firsts, rng.geometric(rng.uniform(0.3, 1), len(firsts)))
    times = np.minimum(times + rng.exponential(hours / 1000, len(times)), hours)
    stays = rng.exponential(hours * 10 ** rng.uniform(-3, -1.5), len(times))
    start = pd.Timestamp("2024-01-03 07:20") + pd.Timedelta(weeks=weeks)
    times, stays = (pd.to_timedelta(x, "h").round(rng.choice(["ms", "s"])) for x in (times, stays))
    log = hj.Events(start + times, durations=stays, unit=unit)
    return hj.schedule(log, 6 * hour, service_level=aim, within=hour / 60)


@pytest.mark.slow
@for_all(st.integers(0, 2**32), st.sampled_from(["s", "min", "d"]), st.integers(-2000, 2000))
def test_a_schedule_ignores_the_unit_and_the_week_and_a_higher_aim_takes_no_fewer(
    seed, unit, weeks
):
    one, other = scheduled(seed), scheduled(seed, unit, weeks)
    assert (other.times - pd.Timedelta(weeks=weeks)).equals(one.times)
    np.testing.assert_allclose(other.arrivals, one.arrivals, rtol=1e-4)
    np.testing.assert_equal(other.capacity, one.capacity)
    np.testing.assert_equal((other.servers, other.erlang_c), (one.servers, one.erlang_c))
    higher = scheduled(seed, aim=np.random.default_rng(seed).uniform(0.8, 0.95))
    assert np.all(higher.servers >= one.servers)
    assert np.all(higher.erlang_c >= one.erlang_c)
    assert np.all(np.diff(list(one.capacity.values()), axis=0) >= 0)
