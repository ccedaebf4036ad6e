"""`replay`, against cases solved by hand, a simulation of every tick of a clock, and ciw."""

import dataclasses
import datetime

import ciw
import jax
import numpy as np
import pytest

import hawkes_jax as hj

LOG = hj.Events([0, 1, 2, 3, 9], durations=[5, 3, 4, 1, 1], end=10)
FIELDS = [field.name for field in dataclasses.fields(hj.Performance)]


def measures(result):
    return [getattr(result, name) for name in FIELDS]


def test_two_servers_by_hand():
    result = hj.replay(LOG, 2, within=1)
    assert result.waits.tolist() == [0, 0, 2, 2, 0]
    assert measures(result) == pytest.approx([0.4, 0.6, 0, 0, 0.8, 14 / 20, 1.8, 0.4])


def test_nobody_is_cut_short_when_servers_go():
    log = hj.Events([0, 0, 1.5], durations=[3, 4, 1], end=4)
    result = hj.replay(log, [2, 1], step=1)
    assert result.waits.tolist() == [0, 0, 2.5]
    assert result.utilization == pytest.approx(7 / 5)


def test_patience_and_a_room_by_hand():
    result = hj.replay(LOG, 1, patience=hj.Deterministic(3), waiting_room=1, within=2)
    assert result.outcomes.tolist() == ["served", "abandoned", "blocked", "blocked", "served"]
    assert result.waits.tolist() == [0, 3, 0, 0, 0]
    assert measures(result) == pytest.approx([0.6, 0.4, 0.2, 0.4, 0.6, 0.6, 0.9, 0.3])


def by_ticks(times, stays, on_duty, patience, room, horizon):
    """Waits, outcomes and time averages, for whole times, from the state at every tick."""
    line, ends, tick, areas = [], [], 0, np.zeros(3)
    waits, outcomes = np.zeros(len(times)), ["blocked"] * len(times)

    def settle():
        while line and sum(end > tick for end in ends) < on_duty(tick):
            first = line.pop(0)
            waits[first], outcomes[first] = tick - times[first], "served"
            ends.append(tick + stays[first])
        while line and tick - times[line[0]] >= patience:
            first = line.pop(0)
            waits[first], outcomes[first] = patience, "abandoned"

    while tick < horizon or line:
        settle()
        for arrival in np.flatnonzero(times == tick):
            line.append(arrival)
            settle()
            del line[room:]
        if tick < horizon:
            areas += sum(end > tick for end in ends), len(line), on_duty(tick)
        tick += 1
    busy, waiting, servers = areas
    return waits, outcomes, [busy / servers, (busy + waiting) / horizon, waiting / horizon]


@pytest.mark.parametrize("limited", [False, True])
def test_tied_logs_agree_with_a_simulation_of_every_tick(limited):
    rng = np.random.default_rng(0)
    for _ in range(60):
        times = np.sort(rng.integers(0, 40, rng.integers(1, 120)))
        stays, step = rng.integers(0, rng.integers(2, 20), len(times)), int(rng.integers(1, 6))
        counts, repeat = np.r_[2, rng.integers(0, 12, rng.integers(0, 9)), 1], rng.random() < 0.5
        patience, room = (rng.integers(1, 9), rng.integers(0, 7)) if limited else (np.inf, 999)
        options = dict(patience=hj.Deterministic(patience), waiting_room=room) if limited else {}
        log = hj.Events(times, start=0, end=41, durations=stays)
        result = hj.replay(log, counts, step=step, repeat=repeat, **options)
        on_duty = np.resize(counts, 4000) if repeat else np.pad(counts, (0, 4000), "edge")
        waits, outcomes, averages = by_ticks(
            times, stays, on_duty.repeat(step).item, patience, room, 41
        )
        np.testing.assert_array_equal(result.waits, waits)
        assert result.outcomes.tolist() == outcomes
        assert measures(result)[5:] == pytest.approx(averages)


class OfEach(ciw.dists.Distribution):
    def __init__(self, values):
        self.values = values

    def sample(self, t=None, ind=None):
        return float(self.values[ind.id_number - 1])


# ciw copies an iterator, of which Python 3.12 and 3.13 warn.
@pytest.mark.filterwarnings("ignore:Pickle, copy, and deepcopy support:DeprecationWarning")
def test_every_customer_agrees_with_ciw(key):
    rng = np.random.default_rng(1)
    gaps, stays = rng.gamma(0.3, 0.1, 9000) + 1e-6, rng.lognormal(-0.7, 1, 9000)
    log = hj.Events(np.cumsum(gaps), start=0, durations=stays)
    result = hj.replay(log, 25, patience=hj.Deterministic(0.4), waiting_room=12)
    simulation = ciw.Simulation(
        ciw.create_network(
            arrival_distributions=[ciw.dists.Sequential([*gaps.tolist(), np.inf])],
            service_distributions=[OfEach(stays)],
            reneging_time_distributions=[ciw.dists.Deterministic(0.4)],
            number_of_servers=[25],
            queue_capacities=[12],
        )
    )
    simulation.simulate_until_max_time(1e4)
    records = sorted(simulation.get_all_records(), key=lambda record: record.id_number)
    names = {"service": "served", "renege": "abandoned", "rejection": "blocked"}
    assert result.outcomes.tolist() == [names[record.record_type] for record in records]
    assert set(result.outcomes) == set(names.values())
    waits = np.nan_to_num([record.waiting_time for record in records])
    np.testing.assert_allclose(result.waits, waits, atol=1e-10)


def test_thousands_of_servers_take_turns():
    log = hj.Events(np.zeros(20_000), durations=np.ones(20_000))
    np.testing.assert_array_equal(hj.replay(log, 5000).waits, np.arange(20_000) // 5000)


def test_the_unit_does_not_decide_ties():
    rng = np.random.default_rng(2)
    minutes, stays = np.sort(rng.integers(0, 3000, 2000)), rng.integers(1, 9, 2000)
    results = [
        hj.replay(
            hj.Events(minutes / unit, start=0, durations=stays / unit),
            3,
            within=1 / unit,
            patience=hj.Deterministic(2 / unit),
            waiting_room=2,
        )
        for unit in (1, 60)
    ]
    np.testing.assert_array_equal(results[0].outcomes, results[1].outcomes)
    assert measures(results[0])[:4] == measures(results[1])[:4]


@pytest.mark.parametrize("unit", [60, 1440, 1000])
def test_rounding_does_not_build_up_along_back_to_back_appointments(unit):
    log = hj.Events(np.arange(1000) * 5 / unit, durations=np.full(1000, 5 / unit))
    assert hj.replay(log, 1).delay_probability == 0
    late = hj.Events(np.r_[0, log.times], durations=np.full(1001, 5 / unit))
    assert hj.replay(late, 1, within=5 / unit).service_level == 1


def test_an_arrival_on_an_edge_meets_the_later_step():
    log = hj.Events([0.3], start=0, durations=[1])
    assert hj.replay(log, [1, 1, 1, 0, 1], step=0.1).waits == pytest.approx([0.1])


def test_a_very_long_stay_skips_the_steps_that_it_covers():
    log = hj.Events([0, 1], durations=[1e12 + 1.5, 1])
    assert hj.replay(log, [1, 0], step=1, repeat=True).waits.tolist() == [0, 1e12 + 1]


def test_a_schedule_that_ends_with_no_servers_leaves_some_unserved():
    result = hj.replay(LOG, [2, 0], step=4.5)
    assert result.waits.tolist() == [0, 0, 2, np.inf, np.inf]
    assert result.outcomes.tolist() == ["served"] * 3 + ["unserved"] * 2
    assert (result.mean_wait, result.waiting_mean) == (np.inf, 1.0)
    assert "2 of the arrivals wait for ever" in repr(result)
    leaving = hj.replay(LOG, [2, 0], step=4.5, patience=hj.Deterministic(7), waiting_room=9)
    assert leaving.waits.tolist() == [0, 0, 2, 7, 7]


def test_an_unfinished_stay_outlasts_the_log():
    result = hj.replay(hj.Events([0, 1, 8], durations=[1, np.inf, 3], end=10), 1)
    assert result.waits.tolist() == [0, 0, 4]
    assert result.utilization == 1
    assert "unfinished" in result.notes[0]


def test_missing_stays_are_drawn_only_with_a_key(key):
    log = hj.Events([0, 1, 2], durations=[3, np.nan, 3])
    with pytest.raises(ValueError, match="1 missing durations among 3. Pass key="):
        hj.replay(log, 1)
    result = hj.replay(log, 1, key=key)
    assert result.waits.tolist() == [0, 2, 4]
    assert "Missing stays (1)" in result.notes[0]


def test_a_random_patience_follows_its_law(key):
    log = hj.Events(np.zeros(20_001), durations=np.full(20_001, 1e3))
    result = hj.replay(log, 1, patience=hj.Exponential(rate=0.5), waiting_room=4000, key=key)
    assert result.waits[1:4001].mean() == pytest.approx(2, abs=4 * 2 / 4000**0.5)
    assert result.blocking_probability == 16_000 / 20_001


def test_an_empty_log_has_no_shares():
    result = hj.replay(hj.Events([], start=0, end=5), 2)
    assert len(result.waits) == len(result.outcomes) == 0
    np.testing.assert_array_equal(measures(result), [np.nan] * 5 + [0] * 3)


def test_timedeltas_and_marks_are_taken():
    log = hj.Events(LOG.times, durations=LOG.durations, marks=[9, 1, 2, 3, 4], unit="min")
    minute = datetime.timedelta(minutes=1)
    result = hj.replay(log, [1, 3, 1], step=4 * minute, within=2 * minute)
    assert (result.waits.tolist(), result.service_level) == ([0, 3, 2, 2, 0], 0.8)


def test_it_keeps_every_digit_in_float32():
    log = hj.Events([0, 3e7, 3e7 + 0.001], durations=[1, 0.003, 1])
    with jax.enable_x64(False):
        assert hj.replay(log, 1).waits[2] == pytest.approx(0.002, abs=1e-8)


def test_other_logs_and_schedules_compile_nothing(compilations):
    hj.replay(LOG, [1, 2], step=1)
    compilations.clear()
    log = hj.Events(np.arange(10_000.0), durations=np.ones(10_000))
    hj.replay(log, np.arange(300), step=2.5, repeat=True, within=3)
    assert not compilations


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (hj.Events([1, 2]), {}, "no durations.*Pass durations.*simulate_performance"),
        (hj.Events([1, 2], durations=[np.nan, np.inf]), {}, "all missing or unfinished"),
        (LOG, dict(servers=0), "servers is 0"),
        (LOG, dict(servers=[1, 2]), "step is None"),
        (LOG, dict(patience=hj.Exponential(rate=1)), "key is None"),
        (LOG, dict(servers=[1, 2], step=1e-300, repeat=True), "step is .* 1e15 steps"),
    ],
)
def test_what_cannot_be_replayed_is_refused(events, options, message):
    with pytest.raises(ValueError, match=message):
        hj.replay(events, **dict(servers=1) | options)
