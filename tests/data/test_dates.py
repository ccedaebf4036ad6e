import datetime
import math
import re

import numpy as np
import pandas as pd
import pytest

FORMATS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y/%m/%d %H:%M:%S",
    "%Y%m%dT%H%M%S",
    "%Y%m%d%H%M%S",
    "%d/%m/%Y %H:%M:%S",
    "%m/%d/%Y %I:%M:%S %p",
    "%d.%m.%Y, %H.%M.%S",
    "%m/%d/%y %H:%M:%S",
    "%d/%m/%y %H:%M:%S",
    "%y-%m-%d %H:%M:%S",
    "%d-%b-%y %I.%M.%S.%f %p",
    "%d %B %Y %H:%M:%S",
    "%A, %B %d, %Y at %I:%M:%S\u202f%p",
    "%a %b %d %H:%M:%S %Y",
    "%H:%M:%S %d/%m/%Y",
    "%Y年%m月%d日 %H:%M:%S",
    "%Y-%m-%d %H:%M:%S,%f",
    "%Y-%m-%dT%H:%M:%S%z",
    "%a, %d %b %Y %H:%M:%S %z",
    "[%d/%b/%Y:%H:%M:%S %z]",
    "%a %b %d %Y %H:%M:%S GMT%z (Some Zone)",
]


@pytest.mark.parametrize("style", [str, str.lower, str.upper])
@pytest.mark.parametrize("spelling", FORMATS)
def test_what_strftime_writes_is_read_back(read, spelling, style):
    seconds = np.sort(np.random.default_rng(0).integers(0, 70 * 86400, 300))
    zone = datetime.timezone(-datetime.timedelta(hours=3, minutes=30)) if "%z" in spelling else None
    start = datetime.datetime(2024, 1, 20, tzinfo=zone)
    moments = [start + datetime.timedelta(seconds=int(second)) for second in seconds]
    events = read(
        "time / " + " / ".join(f'"{style(m.strftime(spelling))}"' for m in moments), unit="s"
    )
    assert events.origin.isoformat() == moments[0].isoformat()
    np.testing.assert_array_equal(events.times, seconds - seconds[0])


@pytest.mark.parametrize(
    "text", ["3/4/2024 9:05 PM", "03.04.24 21:05:07.25", "3-4-2024 21:05+01:00"]
)
def test_the_formats_that_an_ambiguous_date_suggests_both_work(read, text):
    with pytest.raises(ValueError, match="time_format") as error:
        read(f"time / {text}")
    formats = re.findall(r"'(%[^']*)'", str(error.value))
    origins = [read(f"time / {text}", time_format=each).origin for each in formats]
    assert [(origin.month, origin.day) for origin in origins] == [(4, 3), (3, 4)]


def test_dates_that_do_not_exist_are_left_out(read):
    good = [f"2023-02-{day} 10:00" for day in range(1, 29)]
    events = read(" / ".join(["time", *good, "2023-02-29 10:00", "2023-02-03 25:00"]))
    assert len(events) == 28
    assert events.notes[0].startswith("2 rows with an unreadable time")


def test_nanoseconds_and_old_years_are_kept(read):
    assert read("t / 2024-03-14 09:00:00.000000001 / 2024-03-14 09:00:00", unit="ns").horizon == 1
    assert read("t / 1500-01-01 09:00 / 1500-01-02 09:00", unit="h").horizon == 24


def test_the_year_9999_is_still_in_service(read):
    text = "start,end / 2024-03-14 09:00,9999-12-31 00:00 / 2024-03-14 09:01,2024-03-14 09:02"
    assert list(read(text).durations) == [math.inf, 1]


def test_dates_without_clocks_are_noted(read):
    assert "midnight" in read("date / 2024-03-14 / 2024-03-15").notes[0]


LONDON = {"timezone": "Europe/London"}


def test_a_named_zone_counts_the_hour_that_the_clocks_skip(read):
    assert read("start,end / 2024-03-31 00:30,2024-03-31 03:30", **LONDON).durations == [120]


@pytest.mark.parametrize("step", [1, -1])
def test_the_order_of_the_rows_tells_the_two_passes_of_an_hour_apart(read, step):
    moments = pd.date_range("2024-10-27", periods=12, freq="20min", tz="Europe/London")
    events = read(" / ".join(["time", *moments.strftime("%Y-%m-%d %H:%M")[::step]]), **LONDON)
    np.testing.assert_array_equal(events.times, 20 * np.arange(12))
    assert events.notes == ()


def test_times_that_a_zone_leaves_open_are_noted(read):
    events = read("start,end / 2024-10-27 01:50,2024-10-27 01:10 / 2024-03-31 01:30,", **LONDON)
    assert events.durations == [20]
    assert "first pass (row 2" in events.notes[0]
    assert events.notes[1:] == (
        "1 row at a time that the clocks skip, left out (row 3: '2024-03-31 01:30').",
    )


def test_a_zone_gives_its_abbreviations_their_offsets(read):
    text = "t / 2024-11-03 01:30 EDT / 2024-11-03 01:30 EST"
    assert read(text, timezone="America/New_York").horizon == 60


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M%z", "%z %Y|%j|%H%M"])
def test_a_format_with_offsets_keeps_that_of_the_earliest(read, spelling):
    moments = pd.date_range("2024-03-30 09:00", periods=3, freq="D", tz="Europe/Paris")[::-1]
    events = read(
        " / ".join(["time", *(f'"{x}"' for x in moments.strftime(spelling))]),
        time_format=spelling,
        time=0,
    )
    assert events.origin.isoformat() == "2024-03-30T09:00:00+01:00"
    assert list(events.times / 60) == [0, 23, 47]
