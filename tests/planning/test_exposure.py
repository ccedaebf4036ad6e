import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.data.coverage import coverage_notes, find_coverage
from hawkes_jax.planning.exposure import Exposure
from tests.planning.logs import MONDAY, OFFICE, arrivals, dated, present

DAY = np.r_[np.zeros(8), np.full(9, 20.0), np.zeros(7)]


def log_of(hours):
    return hj.Events(MONDAY + (hours * 3.6e9).astype("m8[us]"), unit="h")


@pytest.mark.parametrize(
    ("early", "late"),
    [
        ([-150], []),
        ([], [1e6]),
        ([-1e5, -1e5 + 0.1, -1e5 + 0.2, -900, -899.9], [900, 5000]),
        (np.linspace(-2000, -100, 20), []),
        (-80 * 2.0 ** np.arange(8), [800, 800, 800]),
    ],
)
def test_strays_are_found_at_any_distance(early, late):
    times = arrivals(np.random.default_rng(0), OFFICE, 400, ratio=0.5)
    found = find_coverage(log_of(np.r_[early, times, late]))
    assert (found.early, found.late, found.outages) == (len(early), len(late), ())
    assert found.end - found.start == pytest.approx(np.ptp(times))


def test_the_notes_give_dates_and_lengths():
    hours = np.r_[-120, np.arange(200) / 10, 60 + np.arange(201) / 10]
    strays, outage = coverage_notes(log_of(hours))
    assert "2024-01-01 00:00 to 2024-01-04 08:00 (3.33 d)" in strays
    assert "1 up to 5 d before" in strays
    assert "2024-01-01 19:54 to 2024-01-03 12:00 (1.67 d)" in outage


def test_an_edge_that_was_set_stays():
    times = np.r_[0, 500 + np.arange(100), 2000]
    assert find_coverage(hj.Events(times, start=-1)) == (0, 600, 0, 1, ())
    assert find_coverage(hj.Events(times, end=2001)) == (500, 2001, 1, 0, ())
    assert find_coverage(hj.Events(times), parts=()) == (0, 2000, 0, 0, ())


def test_a_few_events_do_not_end_an_outage():
    times = np.r_[np.arange(500), 600, 600.5, 700 + np.arange(500), 1400 + np.arange(500)]
    assert find_coverage(hj.Events(times)).outages == ((499, 700), (1199, 1400))


@pytest.mark.parametrize(
    ("rates", "ratio"),
    [
        (DAY, 0),
        (np.r_[np.tile(DAY, 5), np.zeros(48)], 0),
        (np.r_[np.full(120, 10.0), np.zeros(48)], 0),
        (np.linspace(0.5, 10, 700), 0),
        ([1.0], 0.97),
    ],
    ids=["nights", "weekends", "weekends alone", "growth", "bursts"],
)
def test_ordinary_quiet_is_not_remarked_on(rates, ratio):
    rng = np.random.default_rng(0)
    for hours in (33, 57, 130, 169, 177, 300, 345, 700):
        assert coverage_notes(log_of(arrivals(rng, rates, hours, ratio))) == []


def test_the_time_shares_are_those_of_random_covered_moments():
    rng = np.random.default_rng(0)
    times = arrivals(rng, OFFICE, 100)
    stays = rng.exponential(1, len(times))
    log = Exposure(dated(times, 100, stays), ((10.5, 20), (80, 85.25)))
    moments = np.arange(0.0005, 100, 0.001)
    moments = moments[(abs(moments - 15.25) > 4.75) & (abs(moments - 82.625) > 2.625)]
    numbers = present(times, stays, moments)
    for shares, block in zip(log.time_shares(0.5, 2), np.array_split(numbers, 4)[2:], strict=True):
        wanted = np.bincount(block, minlength=len(shares)) / len(block)
        np.testing.assert_allclose(shares, wanted, atol=1e-3)
    spent = log.hourly_times(24)
    wanted = np.zeros_like(spent)
    np.add.at(wanted, (moments.astype(int) % 24, numbers), 0.001)
    np.testing.assert_allclose(spent, wanted, atol=1e-2)
