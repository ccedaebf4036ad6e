"""Ends that are missing, and rows far from the rest. All the logs are simulated."""

import datetime

import numpy as np
import pandas as pd
import pytest

ORIGIN = pd.Timestamp("2024-03-14")


def text_of(starts, stays, absent="", unix=False):
    """A log in minutes from ORIGIN. A stay that is not finite has no end."""

    def cell(minutes):
        moment = ORIGIN + pd.Timedelta(seconds=round(60 * minutes))
        return f"{moment.timestamp():.0f}" if unix else str(moment)

    rows = zip(starts, stays, strict=True)
    lines = (f"{cell(t)},{cell(t + d) if np.isfinite(d) else absent}" for t, d in rows)
    return " / ".join(["start,end", *lines])


DATED = ["", "NULL", "9999-12-31 23:59:59", "2099-12-31", "1970-01-01 01:00:00", "1900-01-01"]
DATED += ["0001-01-01 00:00:00", "0000-00-00 00:00:00", "running"]


@pytest.mark.parametrize(
    ("absent", "unix"),
    [(x, False) for x in DATED] + [(x, True) for x in ("0", "-1", 2**63 - 1, 253402300799)],
)
def test_an_old_row_with_no_end_is_unknown_and_a_recent_one_in_service(read, absent, unix):
    stays = [np.nan, *[30] * 9, np.inf, 30]
    text = text_of([*range(0, 1000, 100), 990, 1000], stays, absent, unix)
    log = read(text, timezone="Europe/London")
    np.testing.assert_array_equal(log.durations, stays)
    assert "still in service (row 12" in log.notes[0]
    assert "up to 30 min), kept with an unknown stay (row 2" in log.notes[1]
    assert len(log.notes) == 2


@pytest.mark.parametrize("mean", [5, 300, 3000, 30_000])
def test_stays_that_truly_go_on_are_censored(read, mean):
    rng = np.random.default_rng(mean)
    starts = np.sort(rng.uniform(0, 3000, 300))
    stays = rng.exponential(mean, 300)
    running = starts + stays > 3000
    log = read(text_of(starts, np.where(running, np.inf, stays)))
    np.testing.assert_array_equal(np.isinf(log.durations), running)


@pytest.mark.parametrize(
    ("absent", "unix"),
    [("", False), ("9999-12-31", False), ("1970-01-01", False), ("running", False), ("0", True)],
)
def test_short_finished_stays_do_not_overrule_a_majority_that_goes_on(read, absent, unix):
    stays = np.where(np.arange(60) % 20, np.inf, 5)
    log = read(text_of(100 * np.arange(60), stays, absent, unix))
    np.testing.assert_array_equal(log.durations, stays)


def test_one_long_stay_does_not_excuse_many_lost_ends(read):
    stays = np.where(np.arange(200) % 10 == 1, np.nan, 5)
    stays[0] = 4000
    np.testing.assert_array_equal(read(text_of(100 * np.arange(200), stays)).durations, stays)


@pytest.mark.parametrize(("age", "stay"), [(119, np.inf), (121, np.nan)])
def test_ten_finished_stays_excuse_an_age_of_four_times_the_longest(read, age, stay):
    stays = [stay, *[30] * 10]
    log = read(text_of([0, *range(age - 9, age + 1)], stays))
    np.testing.assert_array_equal(log.durations, stays)


def test_a_window_does_not_make_an_old_row_recent(read):
    log = read(text_of(100 * np.arange(20), [5, np.nan, *[5] * 18]), end="2024-03-14 01:42")
    np.testing.assert_array_equal(log.durations, [5, np.nan])


def test_stray_rows_are_kept_and_the_dense_window_is_named(read):
    stays = [*[30] * 40, np.inf, 30, 30]
    log = read(text_of([-50_000, *range(0, 410, 10), 90_000], stays))
    np.testing.assert_array_equal(log.durations, stays)
    assert "2024-03-14 00:00 to 2024-03-14 06:40" in log.notes[-1]


def test_a_year_of_two_digits_in_four_places_is_noted(read):
    log = read("time / 0024-03-14 08:00 / 0024-03-14 09:00")
    assert log.origin.year == 24
    assert "2 rows with a year" in log.notes[0]


@pytest.mark.parametrize("kind", [datetime.timedelta, pd.Timedelta])
def test_a_window_on_numeric_times_takes_timedeltas(read, kind):
    log = read("time / 30 / 90 / 400", start=kind(minutes=1), end=np.timedelta64(5, "m"))
    assert (list(log.times), log.horizon) == ([0.5], 4)


@pytest.mark.parametrize("zero", [1710406800000000001, 50000000000000001])
@pytest.mark.parametrize("spelling", ["{}", "{}.0"])
def test_integer_nanoseconds_keep_every_digit(read, zero, spelling):
    rows = [f"{zero},{zero + 123}", f"{spelling.format(zero + 2)},{zero + 9}"]
    text = " / ".join(["start_ns,end_ns", *rows, f"{zero + 7},{2**64 - 1}"])
    log = read(text, unit="ns", start=zero - 1)
    np.testing.assert_array_equal([log.times, log.durations], [[1, 3, 8], [123, 7, np.inf]])
    assert getattr(log.origin, "value", log.origin) in (zero - 1, float(zero - 1))
