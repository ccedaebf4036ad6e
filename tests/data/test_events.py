import datetime as dt
import math

import jax
import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj
from hawkes_jax.planning.exposure import Exposure

TEXT = ["2024-03-14 11:00", "2024-03-14 09:30", "2024-03-14 10:00"]
STAMPS = pd.to_datetime(TEXT)


@pytest.mark.parametrize(
    "times",
    [
        STAMPS,
        pd.Series(STAMPS, index=[7, 8, 9]),
        np.array(TEXT, dtype="datetime64[m]"),
        list(STAMPS.to_pydatetime()),
        list(STAMPS.to_numpy()),
        STAMPS.tz_localize("Asia/Tokyo"),
    ],
    ids=["index", "series", "numpy", "datetimes", "numpy scalars", "zoned"],
)
def test_datetimes_of_every_kind(times):
    stays = pd.to_timedelta([30, None, 90], unit="min")
    events = hj.Events(times, start="2024-03-14 09:00", durations=stays, unit="hours")
    np.testing.assert_array_equal(events.times, [0.5, 1, 2])
    np.testing.assert_array_equal(events.durations, [math.nan, 1.5, 0.5])
    assert (events.horizon, events.unit, events.origin.hour) == (2, "h", 9)


def test_the_window_defaults_to_the_first_and_last_event():
    events = hj.Events(pd.Series([7, 3, 4], dtype="Int64"))
    assert (len(events), events.origin, events.horizon, events.unit) == (3, 3, 4, None)
    np.testing.assert_array_equal(events.gaps, [0, 1, 3, 0])


def test_nanosecond_gaps_survive_a_long_window():
    events = hj.Events(np.array([0, 10**17, 10**17 + 1], dtype="datetime64[ns]"))
    assert events.gaps[2] == 1e-9


def test_mixed_zones_and_empty_dated_logs():
    zones = [dt.timezone(dt.timedelta(hours=h)) for h in (0, 2)]
    assert hj.Events([dt.datetime(2024, 1, 1, tzinfo=z) for z in zones], unit="h").horizon == 2
    assert hj.Events([], start="2024-01-01T00:00Z", end="2024-01-03", unit="d").horizon == 2


def test_the_input_is_neither_changed_nor_shared():
    times = np.array([2.0, 1.0])
    events = hj.Events(times, start=0, durations=times)
    times[0] = 9
    np.testing.assert_array_equal([events.times, events.durations], [[1, 2], [1, 2]])


def test_events_pass_through_jit():
    assert jax.jit(lambda events: events.gaps.sum() * len(events))(hj.Events([1, 4])) == 6


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([1, 9], {"end": 5}, "end is 5.*event at 9"),
        ([1, 9], {"start": 2}, "start is 2.*event at 1"),
        ([], {}, "start and end"),
        ([], {"start": 2, "end": 1}, "before start"),
        ([1, math.nan], {}, "nan at position 1"),
        (pd.to_datetime(["2024-01-01", None]), {}, "NaT at position 1"),
        ([[1, 2]], {}, "one-dimensional"),
        (3.0, {}, "one-dimensional"),
        (TEXT, {}, "text"),
        ([1, 2], {"durations": [1]}, "durations has 1"),
        ([1, 2], {"durations": [1, -1]}, "negative"),
        ([1, 2], {"durations": pd.to_timedelta([1, 2], unit="s")}, "unit"),
        ([1, 2], {"start": "2024-01-01"}, "start"),
        (STAMPS, {"start": 0}, "start is 0.*dates"),
        (STAMPS, {"start": "2024-01-01T00:00Z"}, "no time zone"),
        (STAMPS, {"unit": "m"}, "unit"),
    ],
)
def test_bad_input_is_named(times, options, message):
    with pytest.raises(ValueError, match=message):
        hj.Events(times, **options)


def test_occupancy_by_hand():
    # The level is 0, 1, 2, 1, 2 for 1, 1, 1, 1 and 4 units of time.
    events = hj.Events([1, 2, 4, 5], start=0, end=8, durations=[2, 100, math.inf, math.nan])
    (shares,) = Exposure(events).time_shares()
    assert [shares @ np.arange(len(shares)) ** k for k in range(3)] == pytest.approx(
        [1, 12 / 8, 22 / 8]
    )


@pytest.mark.parametrize(
    "kind", [np.array, list, pd.Series, np.uint64, lambda x: pd.Series(x, dtype="Int64")]
)
def test_integer_nanoseconds_keep_every_digit(kind):
    first = 1_700_000_000_000_000_003
    times = kind([first + step for step in (350, 0, 100, 1090)])
    events = hj.Events(times, start=first - 2, end=first + 1091, unit="ns")
    assert (events.times.tolist(), events.horizon) == ([2, 102, 352, 1092], 1093)
    assert events.gaps.tolist() == [2, 100, 250, 740, 1]
    assert events.origin == first - 2
    assert hj.condition(hj.Hawkes(1, 0.5, 1), events).origin == first + 1091


def test_jit_returns_the_zone_of_its_own_call():
    same, noon = jax.jit(lambda x: x), pd.Timestamp("2024-01-15 12:00", tz="UTC")
    for zone in ("UTC", "Asia/Tokyo", "Europe/London"):
        origin = noon.tz_convert(zone)
        for thing in (hj.Hawkes(1, 0, 1, origin=origin), hj.Events([origin])):
            assert str(same(thing).origin.tzinfo) == zone


def test_a_log_comes_back_from_a_float32_device_with_all_its_digits():
    events = hj.Events(3e7 + np.array([0.001, 0.002, 0.004]), start=0, end=3e7 + 0.005)
    model = hj.Hawkes(1.0, 400, 500)
    with jax.enable_x64(False):
        placed = jax.device_put(events)
    assert hj.condition(model, placed).initial_intensity == pytest.approx(
        1 + 400 * np.exp(-500 * np.array([0.004, 0.003, 0.001])).sum(), rel=1e-5
    )


@pytest.mark.parametrize(("unit", "scale"), [("ns", 1), ("s", 1e9), ("h", 3.6e12)])
def test_long_timedeltas_keep_their_nanoseconds(unit, scale):
    first, year = 2**60, 365 * 86400 * 10**9
    times = pd.to_timedelta([first + 3, first + year + 7, first, first + year], unit="ns")
    events = hj.Events(times, durations=[1, 3, 0, 2], unit=unit)
    assert events.gaps.tolist() == [x / scale for x in (0, 3, year - 3, 7, 0)]
    assert (events.durations.tolist(), events.origin) == ([0, 1, 2, 3], first / scale)
    start, end = np.timedelta64(first - 2, "ns"), pd.Timedelta(first + year + 12)
    events = hj.Events(times, start=start, end=end, unit=unit)
    assert events.gaps.tolist() == [x / scale for x in (2, 3, year - 3, 7, 5)]
    assert events.times[:2].tolist() == [2 / scale, 5 / scale]
    events = hj.Events(times, start=0, end=2 * first / scale, unit=unit)
    assert events.gaps[:2].tolist() == [first / scale, 3 / scale]
    np.testing.assert_allclose([events.horizon, events.gaps.sum()], 2 * first / scale, rtol=1e-15)
    with pytest.raises(ValueError, match="after the event"):
        hj.Events(times, start=pd.Timedelta(first + 1), unit=unit)
