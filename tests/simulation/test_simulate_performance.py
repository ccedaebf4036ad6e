"""`simulate_performance`, against the formulas of queueing theory and the exact results."""

import dataclasses

import jax
import numpy as np
import pytest

import hawkes_jax as hj

FIELDS = [field.name for field in dataclasses.fields(hj.Performance)]
BURSTS, STAYS = hj.Hawkes(3.0, 0.6, 1.0), hj.Exponential(rate=1.0)


def poisson(rate):
    return hj.Hawkes(rate, 0.0, 1.0)


def assert_agrees(found, precision=0.05, **expected):
    """Each estimate is within four of its standard errors, and those are small."""
    for name, value in expected.items():
        error = getattr(found.standard_errors, name)
        assert abs(getattr(found, name) - value) <= 4 * error + 1e-12, name
        assert error <= precision * value + 1e-12, name


def birth_and_death(rate, servers, quitting, room):
    """The measures of M/M/c/K+M with a mean stay of 1, from the law of the number present."""
    present = np.arange(servers + room + 1)
    busy, waiting = np.minimum(present, servers), np.maximum(present - servers, 0)
    chances = np.cumprod(np.r_[1, rate / (busy + quitting * waiting)[1:]])
    chances /= chances.sum()
    return dict(
        delay_probability=chances[servers:].sum(),
        abandon_probability=quitting * chances @ waiting / rate,
        blocking_probability=chances[-1],
        mean_wait=chances @ waiting / rate,
        utilization=chances @ busy / servers,
        queue_mean=chances @ present,
        waiting_mean=chances @ waiting,
    )


def test_erlang_c(key):
    found = hj.simulate_performance(
        hj.MultiServerQueue(poisson(8), STAYS, 10), key, 500, within=0.3
    )
    exact = birth_and_death(8, 10, 0, 400)
    assert_agrees(found, **exact, service_level=1 - exact["delay_probability"] * np.exp(-2 * 0.3))
    assert found.arrivals == pytest.approx(8 * 500 * 64, rel=0.01)
    assert f"warm-up of {found.warm_up:.4g}\n  delay_probability" in repr(found)


@pytest.mark.parametrize(("rate", "room"), [(12, 4), (12, 0), (30, 60)])
def test_erlang_a_and_b(rate, room, key):
    model = hj.MultiServerQueue(
        poisson(rate), STAYS, 10, patience=hj.Exponential(rate=0.3), waiting_room=room
    )
    assert_agrees(hj.simulate_performance(model, key, 150), **birth_and_death(rate, 10, 0.3, room))


@pytest.mark.slow
def test_a_short_horizon_counts_those_who_still_wait(key):
    found = hj.simulate_performance(
        hj.MultiServerQueue(poisson(0.7), STAYS, 1), key, 1, paths=64 * 80
    )
    assert_agrees(found, mean_wait=0.7 / 0.3, waiting_mean=0.49 / 0.3, utilization=0.7)


@pytest.mark.slow
@pytest.mark.parametrize("law", [hj.Deterministic(1.0), hj.LogNormal(mean=1.0, variance=2.0)])
def test_pollaczek_khinchine(law, key):
    found = hj.simulate_performance(hj.MultiServerQueue(poisson(0.7), law, 1), key, 10_000)
    assert_agrees(found, mean_wait=0.7 * (1 + law.variance) / 0.6, delay_probability=0.7)


@pytest.mark.slow
def test_erlang_b_holds_for_any_law_and_many_servers(key):
    model = hj.MultiServerQueue(poisson(310), hj.LogNormal(mean=1, variance=1), 300, waiting_room=0)
    assert_agrees(hj.simulate_performance(model, key, 50), **birth_and_death(310, 300, 0, 0))


@pytest.mark.slow
def test_a_schedule_by_hand(key):
    """Stays are all but instant, and the one server is away for 3 of every 4."""
    instant, options = hj.Exponential(rate=1e9), dict(step=1, repeat=True)
    model = hj.MultiServerQueue(poisson(5), instant, [0, 0, 0, 1], **options)
    found = hj.simulate_performance(model, key, 102, within=1)
    # The window holds 25 cycles, and then two steps whose arrivals wait for 2 on average.
    mean_wait = (25 * 3 * 1.5 + 2 * 2) / 102
    assert_agrees(found, delay_probability=77 / 102, service_level=50 / 102, mean_wait=mean_wait)
    assert found.warm_up == 4


@pytest.mark.slow
def test_a_schedule_that_does_not_repeat_starts_at_time_zero(key):
    model = hj.MultiServerQueue(poisson(5), STAYS, [60, 0], step=10)
    found = hj.simulate_performance(model, key, 20)
    assert (found.warm_up, found.mean_wait) == (0, np.inf)
    assert_agrees(found, service_level=0.5, waiting_mean=12.5, utilization=50 / 600)


CYCLE = hj.Seasonality([0, 1, 3], 6.0, 1.0)
BY_TIME = hj.PeriodicService([hj.Exponential(rate=2.0), hj.Exponential(rate=0.5)], 6.0)
RICHER = {
    "several decays": (hj.SumExpHawkes(1, [1, 0.1], [4, 0.3], initial_excitation=[3, 2]), STAYS),
    "power law": (hj.PowerLawHawkes(2, 0.6, 1.5, 1, marks=hj.Gamma(shape=2, mean=1)), STAYS),
    "seasonality": (hj.Hawkes(2, 0.5, 1, seasonality=CYCLE), BY_TIME),
    "sinusoid": (hj.Hawkes(hj.SinusoidalBaseline(2, 1.5, 5), 0.5, 1, 0.5), hj.Deterministic(2)),
    "arrivals that stop": (hj.Hawkes(hj.PiecewiseBaseline([4], [5, 0]), 0.5, 1), STAYS),
}


@pytest.mark.slow
@pytest.mark.parametrize(("arrivals", "service"), RICHER.values(), ids=RICHER)
def test_ample_servers_give_the_infinite_server_mean(arrivals, service, key):
    model = hj.MultiServerQueue(arrivals, service, 200)
    found = hj.simulate_performance(model, key, 7, paths=1000, warm_up=2)
    times = 2 + 7 * (np.arange(70) + 0.5) / 70
    exact = hj.moments(hj.Queue(arrivals, service), times).queue_mean.mean()
    assert_agrees(found, 0.03, queue_mean=exact, delay_probability=0)


@pytest.mark.slow
def test_a_power_law_starts_in_its_steady_state(key):
    """From no excitation its mean rate would be a tenth short even at a time of 200."""
    model = hj.MultiServerQueue(hj.PowerLawHawkes(1, 0.6, 1.3, 1), STAYS, 60)
    assert_agrees(hj.simulate_performance(model, key, 200), 0.02, queue_mean=2.5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, dict(patience=hj.Exponential(rate=0.5), waiting_room=5)])
def test_the_standard_errors_cover_the_exact_result(options, key):
    model = hj.MultiServerQueue(BURSTS, STAYS, 12, **options)
    exact = hj.performance(model, within=0.2)
    keys = jax.random.split(key, 200)
    # The delta method needs several bursts on each path, as docs/simulated_servers.md shows.
    found = jax.vmap(lambda key: hj.simulate_performance(model, key, 200, within=0.2))(keys)
    for name in FIELDS:
        if (value := getattr(exact, name)) > 0:
            scores = (getattr(found, name) - value) / getattr(found.standard_errors, name)
            assert 0.89 <= np.mean(abs(scores) < 2) <= 0.99, name
            estimates = getattr(found, name)
            assert abs(estimates.mean() - value) < 4 * estimates.std() / 200**0.5, name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("baseline", "scale", "horizon"), [(1e-7, 1, 3e10), (1, 1e6, 3e-3), (1, 1e-6, 3e9)]
)
def test_float32_resolves_short_stays_at_late_times(baseline, scale, horizon, key):
    def model(baseline, scale):
        arrivals = hj.Hawkes(baseline * scale, 3 * scale, 5 * scale)
        return hj.MultiServerQueue(arrivals, hj.Exponential(rate=2 * scale), 2)

    with jax.enable_x64(False):
        found = hj.simulate_performance(model(baseline, scale), key, horizon)
    assert found.mean_wait.dtype == np.float32
    wide = hj.simulate_performance(model(baseline, 1), jax.random.key(1), 8 * horizon * scale)
    assert_agrees(
        found,
        delay_probability=wide.delay_probability,
        utilization=1.25 * baseline / 2,
        mean_wait=wide.mean_wait / scale,
    )


def test_other_values_and_servers_compile_nothing(key, compilations):
    hj.simulate_performance(hj.MultiServerQueue(BURSTS, STAYS, 10), key, 5)
    compilations.clear()
    model = hj.MultiServerQueue(hj.Hawkes(1, 0.2, 3, unit="h"), hj.Exponential(rate=2), 30)
    hj.simulate_performance(model, key, np.timedelta64(7, "h"), within=0.5)
    assert not compilations


@pytest.mark.parametrize(
    ("arrivals", "servers", "options", "message"),
    [
        (BURSTS, 7, {}, "work for 7.5 servers and only 7 servers.*patience"),
        (poisson(7), 7, {}, "work for 7 servers"),
        (BURSTS, 7, dict(warm_up=10), "work for 7.5 servers"),
        (hj.Hawkes(1, 2, 1), 7, {}, "branching ratio of 2.*warm_up=0"),
        (poisson(6.9999), 7, {}, "warm_up is None.*Pass the warm_up"),
        (BURSTS, 9, dict(horizon=1e12), "horizon is 1e\\+12.*max_events"),
        (hj.Hawkes(1, 2, 1), 7, dict(warm_up=0, max_events=500), "passed max_events=500"),
    ],
)
def test_what_has_no_answer_is_refused(arrivals, servers, options, message, key):
    model = hj.MultiServerQueue(arrivals, STAYS, servers)
    with pytest.raises(ValueError, match=message):
        hj.simulate_performance(model, key, **dict(horizon=50) | options)


def test_an_overload_can_be_followed_from_empty(key):
    model = hj.MultiServerQueue(poisson(20), hj.Exponential(rate=1e-9), 1)
    found = hj.simulate_performance(model, key, 10, warm_up=0)
    assert_agrees(found, queue_mean=100)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arrivals",
    [
        hj.Hawkes(2, 50, 100, seasonality=hj.Seasonality([0, 1], 6.0)),
        hj.Hawkes(hj.PeriodicBaseline([0, 4], 6.0), 50, 100),
    ],
)
def test_long_stays_at_the_busy_time_are_an_overload(arrivals, key):
    with pytest.raises(ValueError, match="work for (8|7.9).* servers and only 6"):
        hj.simulate_performance(hj.MultiServerQueue(arrivals, BY_TIME, 6), key, 60)
