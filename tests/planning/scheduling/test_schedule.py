"""`schedule` on simulated logs whose truth is known."""

import datetime
import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.stats import poisson

import hawkes_jax as hj
from tests.planning.scheduling.logs import (
    MONDAY,
    WEEK,
    dated,
    exponential_stays,
    office,
    poisson_log,
    poisson_times,
)

STAFFED = dict(service_level=0.8, within=0.02)


def says(result, words):
    return any(words in note for note in result.notes)


def least_servers(rate, service_rate, leaving_rate, within):
    """For 80 % in M/M/c+M. One who finds k waiting moves up the line, unless they leave first."""
    line = np.arange(300)
    for servers in range(30, 100):
        moves = servers * service_rate + leaving_rate * line
        deaths = np.r_[service_rate * np.arange(1, servers + 1), moves[1:]]
        chances = np.cumprod(np.r_[1, rate / deaths])
        generator = np.diag(moves, -1) - np.diag(np.r_[0, moves + leaving_rate])
        in_time = np.r_[np.ones(servers), expm(within * generator)[1:, 0]]
        if chances @ in_time >= 0.8 * chances.sum():
            break
    return servers


@functools.cache
def office_schedule():
    return hj.schedule(poisson_log(office, 4 * WEEK, 0.2), **STAFFED)


def test_poisson_arrivals_get_poisson_quantiles_and_erlang_c():
    times = poisson_times(10, 1000)
    log = hj.Events(times + 50, start=50, end=1050, durations=exponential_stays(times, 1.0))
    result = hj.schedule(log, 40, step=10, service_level=0.8, within=1 / 9)
    assert result.times.tolist() == [1050, 1060, 1070, 1080]
    for level, capacity in result.capacity.items():
        assert (
            np.abs(np.r_[capacity[1:], result.overall[level]] - poisson.ppf(level, 10)).max() <= 1
        )
    assert result.erlang_c.tolist() == [14] * 4
    assert np.abs(result.servers - 14).max() <= 1
    assert result.period is None
    assert says(result, "no unit")
    assert says(result, "which need no model")


@pytest.mark.slow
@pytest.mark.parametrize(("load", "servers"), [(0.05, 1), (0.4, 2), (1.5, 4)])
def test_a_few_servers_are_rounded_up_as_erlang_c_does(load, servers):
    for seed in range(3):
        times = poisson_times(load, 6000 / load, seed)
        log = hj.Events(times, durations=exponential_stays(times, 1.0, seed + 10))
        result = hj.schedule(log, 400 / load, step=100 / load, service_level=0.85)
        assert result.servers.tolist() == result.erlang_c.tolist() == [servers] * 4


def test_the_default_is_a_week_in_hours():
    result = office_schedule()
    assert result.times.equals(
        pd.date_range(MONDAY + pd.Timedelta(weeks=4), periods=WEEK, freq="h")
    )
    assert (result.step, result.unit, result.period) == (1, "h", WEEK)
    assert result.past_times[-1] == result.times[0] - pd.Timedelta(hours=1)
    assert len(result.past_mean) == len(result.past_peak) == 2 * WEEK
    assert result.notes[0] in str(result).replace("\n  ", " ")
    assert max(map(len, str(result).splitlines())) <= 80


def test_closed_hours_get_no_servers():
    result, rates = office_schedule(), office(np.arange(WEEK) + 0.5)
    np.testing.assert_allclose(result.arrivals, rates, rtol=0.15)
    assert np.array_equal(result.servers > 0, rates > 0)
    assert np.array_equal(result.erlang_c > 0, rates > 0)
    assert not result.capacity[0.99][np.arange(WEEK) % 24 < 9].any()


@pytest.mark.slow
def test_the_servers_reach_the_target_on_new_weeks_and_few_wait_overnight():
    times = poisson_times(office, 30 * WEEK, seed=20)
    new, waits = hj.Events(times, start=0, durations=exponential_stays(times, 0.2, seed=21)), []
    # One more server in each hour adds 14 points here, so a single log's share is coarse.
    for seed in range(5):
        times = poisson_times(office, 4 * WEEK, seed)
        log = dated(times, exponential_stays(times, 0.2, seed + 10), 4 * WEEK)
        waits.append(hj.replay(new, hj.schedule(log, **STAFFED).servers, step=1, repeat=True).waits)
    assert 0.79 < np.mean(np.array(waits) <= STAFFED["within"]) < 0.88
    assert np.mean(np.array(waits) > 8) < 0.003


@pytest.mark.slow
def test_a_timetable_gets_less_than_poisson_arrivals_would():
    times = np.arange(0, 8 * WEEK, 0.1) + np.random.default_rng(0).uniform(0, 0.1, 80 * WEEK)
    result = hj.schedule(dated(times, np.full(len(times), 1.0), 8 * WEEK))
    assert result.observed_weight > 0 > result.margin
    assert 11 <= result.overall[0.99] <= 12 < poisson.ppf(0.99, 10)


def test_the_same_log_gives_the_same_answer_in_any_unit():
    log, expected = poisson_log(office, 4 * WEEK, 0.2), office_schedule()
    moments = MONDAY + pd.to_timedelta(log.times, unit="h").round("us")
    seconds = hj.Events(
        moments, start=MONDAY, end=expected.times[0], durations=3600 * log.durations
    )
    result = hj.schedule(seconds, service_level=0.8, within=datetime.timedelta(seconds=72))
    assert result.times.equals(expected.times)
    np.testing.assert_equal(result.capacity, expected.capacity)
    np.testing.assert_equal(result.servers, expected.servers)


def test_the_backtest_does_not_see_the_future():
    times = poisson_times(3, 6 * 24)
    stays, cut = exponential_stays(times, 2.0), 4 * 24 + 12
    surge = np.sort(np.r_[times, cut + poisson_times(9, 6 * 24 - cut, seed=2)])
    # Stays that are under way at the cut grow longer too.
    longer = np.r_[stays[times < cut], np.full(np.sum(surge >= cut), 7.0)]
    longer[surge + longer > cut] += 5
    logs = dated(times, stays, 6 * 24), dated(surge, longer, 6 * 24)
    one, other = (hj.schedule(log, 12, **STAFFED).backtest for log in logs)
    assert one.times.equals(other.times)
    made = one.times < MONDAY + pd.Timedelta(hours=cut + 12)
    assert 4 * 12 < made.sum() < len(made)
    for field in ("servers", "erlang_c"):
        np.testing.assert_equal(getattr(one, field)[made], getattr(other, field)[made])
    for level, capacity in one.capacity.items():
        np.testing.assert_equal(capacity[made], other.capacity[level][made])
        assert np.all(capacity[~made] < other.capacity[level][~made])


def test_times_and_opening_hours_follow_a_change_of_the_clocks():
    times, zone = poisson_times(office, 3 * WEEK), "Europe/London"
    # The clocks go forward on 31 March: in the log, and then in the horizon.
    for monday, hours in (("2024-03-18", WEEK), ("2024-03-04", 2 * WEEK)):
        first = pd.Timestamp(monday)
        moments = (first + pd.to_timedelta(times, unit="h").round("us")).tz_localize(zone)
        end = (first + pd.Timedelta(weeks=3, minutes=-20)).tz_localize(zone)
        log = hj.Events(moments, end=end, durations=exponential_stays(times, 0.2), unit="h")
        result = hj.schedule(log, hours)
        local = result.times
        assert (str(local.tz), local[0]) == (zone, end + pd.Timedelta(minutes=20))
        assert np.all(np.diff(local) == pd.Timedelta(hours=1))
        assert np.array_equal(result.arrivals > 0, office(24 * local.day_of_week + local.hour) > 0)


def test_those_present_leave_by_what_is_left_of_their_stays():
    times = poisson_times(5, 60)
    log = hj.Events(times, start=0, end=60, durations=np.full(len(times), 10.0))
    result = hj.schedule(log, 10, step=1, growth=1e-9)
    remaining = np.clip(times[:, None] + 10 - np.arange(60, 70), 0, 1).sum(axis=0)
    np.testing.assert_allclose(result.mean, remaining, atol=0.3)
    np.testing.assert_allclose(result.model.initial_ages, 60 - times[times > 50])


@pytest.mark.parametrize(
    ("days", "period", "words"),
    [(5, 24, "gets a daily one"), (1, None, "gets none"), (0.02, None, "gets none")],
)
def test_a_short_log_gets_a_shorter_cycle(days, period, words):
    result = hj.schedule(poisson_log(8 / days, 24 * days, 0.05 * days))
    assert result.period == period
    assert 12 <= len(result.times) <= 30
    assert says(result, words)


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (hj.Events(np.arange(100)), {}, "events has no durations"),
        (hj.Events([], start=0, end=1, durations=[]), {}, "events is too short"),
        (hj.Events(np.arange(20), durations=np.ones(20)), {}, "events is too short"),
        (hj.Events(np.zeros(50), durations=np.ones(50)), {}, "events is too short"),
        (hj.Events(np.arange(50), durations=np.full(50, np.inf)), {}, "events is too short"),
        (hj.Events(np.arange(50), durations=np.zeros(50)), {}, "events is too short"),
        (None, dict(horizon=1e4), "horizon is .* the log covers only"),
        (None, dict(horizon=2, step=3), "step is 3 time units, longer"),
        (None, dict(step=1e-4), "step is .* steps"),
        (None, dict(horizon=datetime.timedelta(hours=1)), "unit of time is not known"),
        (None, dict(within=1), "within is 1, but there is no service_level"),
        (None, dict(service_level=80), "service_level must lie"),
        (None, dict(growth=1e9), "growth is .* can be simulated"),
    ],
)
def test_what_cannot_be_scheduled_is_refused(log, options, message):
    log = hj.Events(np.arange(100), durations=np.ones(100)) if log is None else log
    with pytest.raises(ValueError, match=message):
        hj.schedule(log, **options)


def test_a_log_too_short_to_backtest_says_so():
    result = hj.schedule(hj.Events(np.arange(32), durations=np.full(32, 1.5)), **STAFFED)
    assert result.backtest is None
    assert "untested" in result.notes[0]
    assert result.servers.min() >= 2


@pytest.mark.slow
def test_the_quantiles_of_bursty_arrivals_are_calibrated():
    cycle = hj.Seasonality(1.2 + np.sin(np.arange(24) * np.pi / 12), 24)
    arrivals = hj.Hawkes(3.0, 1.2, 2.0, seasonality=cycle, unit="h")
    truth, exceeded = hj.Queue(arrivals, hj.LogNormal(mean=1.0, variance=1.0)), []
    for seed in range(4):
        log = hj.sample_events(truth, jax.random.key(seed), 8 * WEEK)
        result = hj.schedule(log, 48)
        instants = np.arange(0.125, 48, 0.25)
        paths = hj.simulate(hj.condition(truth, log), jax.random.key(9), instants, paths=400)
        numbers = np.asarray(paths.queue).reshape(-1, 48, 4)
        # A whole number is exceeded less often than its level says, and one fewer more often.
        exceeded.append(
            [[np.mean(numbers > x[:, None] - k) for x in result.capacity.values()] for k in (0, 1)]
        )
    above, at_or_above = np.mean(exceeded, axis=0) / (1 - np.array(list(result.capacity)))
    assert np.all(above < 1.15)
    assert np.all(at_or_above > 0.75)


@pytest.mark.slow
def test_growth_multiplies_the_arrivals_and_patience_saves_servers():
    log = poisson_log(20, 3 * WEEK, 0.5)
    options = dict(horizon=24, service_level=0.8, within=0.1)
    plain, grown = (hj.schedule(log, growth=growth, **options) for growth in (1, 5))
    np.testing.assert_allclose(grown.arrivals, 5 * plain.arrivals)
    assert grown.backtest.loss == plain.backtest.loss
    assert np.median(grown.servers) == pytest.approx(least_servers(100, 2, 0, 0.1), abs=3)
    for patience in (hj.Exponential(rate=4.0), 0.25):
        servers = hj.schedule(log, growth=5, patience=patience, **options).servers
        assert np.median(servers) == pytest.approx(least_servers(100, 2, 4, 0.1), abs=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "kept", "words"),
    [
        (office, lambda t: (t // 24 != 9) & (t // 24 != 32), "closures"),
        (office, lambda t: (t < 200) | (t > 550), "closures"),
        (lambda t: 10 + 0 * t, lambda t: (t < 200) | (t > 550), "outage"),
    ],
)
def test_holidays_and_outages_do_not_lower_the_level(rate, kept, words):
    result = hj.schedule(poisson_log(lambda t: rate(t) * kept(t), 5 * WEEK, 0.2))
    np.testing.assert_allclose(result.arrivals, rate(np.arange(WEEK) + 0.5), rtol=0.15)
    assert says(result, words)
    assert not says(result, "has moved")


@pytest.mark.slow
def test_a_level_that_has_moved_is_followed_and_not_feared_again():
    result = hj.schedule(
        poisson_log(lambda t: 10 + 10 * (t > 7.2 * WEEK), 8 * WEEK, 1.0), **STAFFED
    )
    assert result.mean.mean() == pytest.approx(20, rel=0.15)
    assert 23 < result.servers.mean() < 33
    assert says(result, "The level has moved")
    assert not result.backtest.holds[0.99]
    assert "not every level held" in result.notes[0]


@pytest.mark.slow
def test_two_working_weeks_show_the_weekend():
    times = poisson_times(office, 2 * WEEK)
    moments = MONDAY + pd.to_timedelta(times, unit="h").round("us")
    result = hj.schedule(hj.Events(moments, durations=exponential_stays(times, 0.2), unit="h"))
    assert len(result.times) == WEEK
    assert not result.arrivals[result.times.day_of_week >= 5].any()


@pytest.mark.slow
def test_coarse_stamps_and_unknown_stays_are_not_taken_for_bursts_or_absence():
    times = poisson_times(40, 3 * WEEK)
    stays = np.where(np.arange(len(times)) % 3, exponential_stays(times, 0.25), np.nan)
    result = hj.schedule(dated(times // 0.25 * 0.25, stays, 3 * WEEK), 24)
    assert result.overall[0.99] == pytest.approx(poisson.ppf(0.99, 10), abs=1)
    assert says(result, "stamped to 15 min")
    assert says(result, "stays are unknown")


@pytest.mark.slow
def test_a_very_high_rate():
    times = poisson_times(2000, 150)
    log = hj.Events(times, start=0, end=150, durations=exponential_stays(times, 1.0), unit="s")
    result = hj.schedule(log)
    assert result.overall[0.99] == pytest.approx(poisson.ppf(0.99, 2000), abs=25)


@pytest.mark.slow
def test_a_real_log_beats_its_observed_quantiles(real_logs):
    result = hj.schedule(hj.read_events(real_logs / "edinburgh_bikes_2018_10.csv"))
    assert result.backtest.loss < result.backtest.observed_loss
    assert result.capacity[0.99][result.times.hour == 14].min() > 2 * result.capacity[0.5].min()


def test_the_last_coarse_stamp_stands_for_its_whole_period():
    rng = np.random.default_rng(0)
    hours = np.sort(rng.integers(0, 96, 96 * 50))
    stamps = pd.Timestamp(MONDAY) + pd.to_timedelta(hours, unit="h")
    log = hj.Events(stamps, durations=rng.exponential(0.1, len(hours)), unit="h")
    result = hj.schedule(log, 6)
    assert result.times[0] == stamps[-1] + pd.Timedelta(hours=1)
    np.testing.assert_allclose(result.mean, 5, rtol=0.1)


def test_bursts_are_not_taken_for_a_cycle():
    result = hj.schedule(hj.read_events("examples/simulated_visits.csv", unit="h"), 6)
    np.testing.assert_array_equal(result.model.arrivals.seasonality.levels, 1)


def test_closed_hours_do_not_dilute_the_backtest():
    # At so low a level the capacity is the least count, so most of the open time is above it.
    result = hj.schedule(poisson_log(office, 4 * WEEK, 0.2), levels=0.01)
    assert np.mean(result.arrivals > 0) < 0.5 < result.backtest.exceeded[0.01]


def test_a_row_with_a_mistyped_year_is_left_out():
    rng, start = np.random.default_rng(0), datetime.datetime(2025, 3, 3)
    stamps = [start + datetime.timedelta(hours=x) for x in np.sort(rng.uniform(0, 96, 500))]
    log = hj.Events([start.replace(year=25), *stamps], durations=np.ones(501), unit="h")
    result = hj.schedule(log, 6)
    assert result.times[0].round("s") == pd.Timestamp(2025, 3, 7)


def test_the_frame_has_a_row_for_each_step():
    week = office_schedule()
    frame = week.to_frame()
    assert list(frame)[:4] + list(frame)[-2:] == [
        "start",
        "end",
        "arrivals",
        "mean",
        "servers",
        "erlang_c",
    ]
    assert list(frame.start) == list(week.times)
    assert list(frame.end[:-1]) == list(frame.start[1:])
    np.testing.assert_array_equal(frame.capacity_99, week.capacity[0.99])
    np.testing.assert_array_equal(frame.servers, week.servers)


def test_the_verdict_says_that_the_servers_missed_their_target():
    def doubling_in_the_last_week(t):
        return 10.0 * (1 + (t > 3 * WEEK + 24))

    week = hj.schedule(poisson_log(doubling_in_the_last_week, 4 * WEEK, 0.5), **STAFFED)
    assert week.backtest.service_level < 0.75
    assert "the servers missed their target" in week.notes[0]
    assert "missed" not in office_schedule().notes[0]
