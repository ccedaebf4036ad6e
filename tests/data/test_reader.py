import math

import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(text.replace(" / ", "\n").encode(encoding))
        return hj.read_events(path, **{"unit": "min"} | options)

    return read


DAY = "2024-03-14"
SAME = {
    "ends": (f"started_at,ended_at / {DAY} 09:10,{DAY} 09:12 / {DAY} 09:00,{DAY} 09:30", {}),
    "durations": (f"id,When,Duration / 1,{DAY}T09:00:00,1800 / 2,{DAY}T09:10:00.000,120", {}),
    "unix": ("user_id,timestamp,duration / 171040680,1710406800,1800 / 5,1710407400,120", {}),
    "unix ends": ("start,end / 1710406800,1710408600 / 1710407400,1710407520", {}),
    "units in names": ("time_ms,Stay (minutes) / 1710406800000,30 / 1710407400000,2", {}),
    "plain numbers": ("t,dur / 5,30 / 15,2", {"time_unit": "min", "duration_unit": "min"}),
    "no header": ("0,1800 / 600,120", {"time": 0, "duration": 1}),
    "offsets": (f"time,duration / {DAY}T09:00Z,1800 / {DAY} 11:10:00+02:00,120", {}),
    "date and clock": (f"Date,Time,Duration / {DAY},09:00:00,0:30:00 / {DAY},9:10:00,0:02:00", {}),
    "date beside a time": (f"day,at,duration / {DAY},{DAY} 09:00,1800 / {DAY},{DAY} 09:10,120", {}),
    "ids that say start": (
        f"start_station_id,when,duration / 7,{DAY} 09:00,1800 / 8,{DAY} 09:10,120",
        {},
    ),
    "a format": (
        "Beginn;Dauer / 03.04.2024 09:00;30 / 03.04.2024 09:10;2",
        {"time_format": "%d.%m.%Y %H:%M", "duration": "dauer", "duration_unit": "min"},
    ),
    "blank rows, UTF-16": (
        " / time\tduration /  / 0\t1800 / \t / 600\t120",
        {"encoding": "utf-16"},
    ),
}


@pytest.mark.parametrize(("text", "options"), SAME.values(), ids=SAME)
def test_layouts_give_the_same_events(read, text, options):
    events = read(text, **options)
    np.testing.assert_allclose([events.times, events.durations], [[0, 10], [30, 2]], rtol=1e-14)
    assert events.notes == ()


def test_a_single_column_without_a_header_loses_no_row(read):
    assert len(read("1.5 / 2.5 / 4")) == 3


def test_unix_times_give_a_dated_origin_and_take_either_kind_of_bound(read):
    events = read("ts / 1710406800 / 1710407400", start=1710406740, end=f"{DAY}T10:00Z")
    assert (events.origin, events.horizon) == (pd.Timestamp(f"{DAY} 08:59Z"), 61)


def test_a_unit_that_is_passed_overrules_the_name(read):
    assert read("time,duration_ms / 0,60", duration_unit="s").durations == [1]


def test_every_row_left_out_is_noted(read):
    rows = [f"{DAY} {hour:02}:00,5" for hour in range(12)]
    text = " / ".join(["time,duration", *rows, ",5", "soon,5"])
    events = read(text, start=f"{DAY} 02:00", end=f"{DAY} 10:30")
    assert (len(events), events.horizon) == (9, 510)
    assert events.notes == (
        "1 row with no time, left out (row 14).",
        "1 row with an unreadable time, left out (row 15: 'soon').",
        f"2 rows before start, left out (the first is row 2: '{DAY} 00:00').",
        f"1 row after end, left out (row 13: '{DAY} 11:00').",
    )


def test_missing_and_impossible_stays(read):
    ends = read("start,end / 0,60 / 60, / 120,30")
    np.testing.assert_array_equal(ends.durations, [1, math.inf, math.nan])
    assert "still in service (row 3)" in ends.notes[0]
    assert "before its start" in ends.notes[1]
    stays = read("start,duration / 0,60 / 60, / 120,-30")
    np.testing.assert_array_equal(stays.durations, [1, math.nan, math.nan])
    assert len(stays.notes) == 2


def test_a_named_zone_counts_the_hour_that_the_clocks_skip(read):
    events = read("start,end / 2024-03-31 00:30,2024-03-31 03:30", timezone="Europe/London")
    assert events.durations == [120]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("time,duration", {}, "no rows"),
        ("\0\1\2", {}, "not a text file"),
        ("a,b / 1,2 / 1,2,3", {}, "not a table.*line 3"),
        ("a,b / 1,2", {}, "No column looks like.*'a', 'b'"),
        ("a,b / 1,2", {"time": "c"}, "time is 'c'.*'a', 'b'"),
        ("a,b / 1,2", {"time": 2}, "time is 2"),
        (f"a,b / {DAY} 09:00,{DAY} 10:00", {}, "could be 'a' or 'b'"),
        ("time,duration_a,duration_b / 1,2,3", {}, "duration could be"),
        ("a,b,c / 1,2,3", {"time": 0, "duration": 1, "end_time": 2}, "one of them"),
        ("time / 03/04/2024 10:00", {}, "time_format"),
        ("time / 1710406800000", {}, "time_unit"),
        ("time / 45365.375 / 45366.5", {}, "spreadsheet.*time_unit"),
        (f"time / {DAY} 09:00Z / {DAY} 10:00", {}, "timezone"),
        (f"start,end / {DAY} 09:00Z,{DAY} 10:00", {}, "not written like"),
        (f"time / {DAY} 09:00", {"timezone": "Mars"}, "timezone is 'Mars'"),
        ("time,duration / 1,1:30 / 2,2:30", {}, "h:mm:ss"),
        ("time / 1", {"start": "2024-01-01"}, "numbers"),
        ("time / 1", {"start": 5}, "No event"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_real_logs_are_read_unaided(real_logs):
    names = "edinburgh_bikes_2018_10", "azure_llm_conv", "japanese-earthquakes"
    logs = [hj.read_events(real_logs / f"{name}.csv") for name in names]
    assert [len(log) for log in logs] == [3799, 19366, 6054]
    assert [log.durations is not None for log in logs] == [True, False, False]
