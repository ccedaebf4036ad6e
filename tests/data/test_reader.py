import math

import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj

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
    "a row of units": ("t,stay / [min],[h] / 5,0.5 / 15,0.033333333333333333", {"noted": 1}),
    "decimal commas": ("Zeit;Dauer (min) / 0,5;30,0 / 600,5;2", {"time": "zeit"}),
    "thousands": ('time,duration / 0,"1,800" / 600,120', {}),
    "thousands by a point": ("time;duration / 0;1.800,0 / 600;120", {}),
    "a decimal mark that is given": ("time\tduration / 0\t1.800 / 600\t120", {"decimal": ","}),
    "spaces": ("# time duration / 0 1800 / 600 120", {}),
    "one date for both": (
        f"date,started,answered,ended / {DAY},9 AM,9:01,9:30 AM / {DAY},9:10,9:11,9:12",
        {},
    ),
    "an end past midnight": (
        f"date,start,end / {DAY},23:40,00:10 / {DAY},23:50,23:52",
        {"noted": 1},
    ),
    "a date at midnight": (
        "Date,Time,dur / 03/14/2024 12:00:00 AM,9:00,1800 / 03/14/2024 12:00:00 AM,9:10,120",
        {},
    ),
    "year, month, day": ("Year,Month,Day,Time,dur / 2024,3,4,9:00,1800 / 2024,3,4,9:10,120", {}),
    "the end shows the order": (
        "start,end / 12/03/2024 23:40,13/03/2024 00:10 / 12/03/2024 23:50,12/03/2024 23:52",
        {},
    ),
    "a format for the date alone": (
        "d,c,dur / 240314,9:00,1800 / 240314,9:10:00,120",
        {"time": ("d", "c"), "time_format": "%y%m%d"},
    ),
    "a format that fits some rows": (
        "t,dur / 3/4/2024 9:00,1800 / 3/4/2024 9:10:00,120",
        {"time_format": "%d/%m/%Y %H:%M"},
    ),
    "a spreadsheet's days": ("t,dur / 45365.375,1800 / 45365.3819444444,120", {"time_unit": "d"}),
    "a spreadsheet's days and a clock": ("Date,Time,dur / 45365,9:00,1800 / 45365,9:10,120", {}),
    "Unix nanoseconds": ("ts_ns,dur / 1710406800000000001,1800 / 1710407400000000001,120", {}),
    "commas in a last comment": ("time,dur,comment / 0,1800,late, as ever / 600,120,ok", {}),
    "a Cyrillic name": (
        "Начало;Длина / 0;1800 / 600;120",
        {"time": "начало", "duration": "Длина", "encoding": "cp1251"},
    ),
    "titles": (
        f"Visits / Exported,{DAY} / ,, / Trip,Trip / when,dur / {DAY} 09:00,1800 / {DAY} 09:10,120",
        {"noted": 1},
    ),
    "a title and no header": ("Visits / 0,1800 / 600,120", {"time": 0, "duration": 1, "noted": 1}),
    "totals": ("id,time,dur / a,0,1800 / b,600,120 / Total,600,1920", {"noted": 1}),
    "a header twice": ("time,dur / 0,1800 / time,dur / 600,120", {"noted": 1}),
    "UTF-16 with no mark": ("time,dur / 0,1800 / 600,120", {"encoding": "utf-16-le"}),
    "blank rows, UTF-16": (
        " / time\tduration /  / 0\t1800 / \t / 600\t120",
        {"encoding": "utf-16"},
    ),
}


@pytest.mark.parametrize(("text", "options"), SAME.values(), ids=SAME)
def test_layouts_give_the_same_events(read, text, options):
    events = read(text, **{name: options[name] for name in options.keys() - {"noted"}})
    np.testing.assert_allclose([events.times, events.durations], [[0, 10], [30, 2]], rtol=1e-14)
    assert len(events.notes) == options.get("noted", 0)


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


def test_a_row_with_displaced_cells_is_left_out(read):
    events = read("place,time,dur / a,0,60 / b, c,60,60 / d,120,60")
    assert list(events.times) == [0, 2]
    assert events.notes == ("1 row with too many cells, left out (row 3).",)


def test_an_empty_column_of_ends_gives_no_stays(read):
    events = read("start,end / 0, / 60,")
    assert events.durations is None
    assert "'end' is empty" in events.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "25:01:30",
        "1 day, 1:01:30",
        "1 days 01:01:30",
        "1.01:01:30",
        "P1DT1H1M30S",
        "25h 1m 30s",
        "1501.5 min",
        "9.009e4",
        "90 090",
    ],
)
def test_spellings_of_a_duration(read, text):
    assert read(f'time,duration / 0,"{text}"').durations == [1501.5]


def test_a_clock_of_two_fields_takes_its_unit_from_the_name_or_the_caller(read):
    assert read("time,duration (mm:ss) / 0,1:30").durations == [1.5]
    assert read("time,duration / 0,1:30", duration_unit="h").durations == [90]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "log.csv is empty"),
        ("time,duration", {}, "log.csv has no rows"),
        ("\0\1\2", {}, "log.csv is binary"),
        ("time,b / 1,2 / 1,2,3 / 2,2,3", {}, "not a table.*row 3"),
        ('time,b / 1,"x / 2,y / 3,z', {}, "Row 2.*quote"),
        ('[{"time": 1}, / {"time": ', {}, "not valid JSON.*line 2"),
        ("time / 09:00 / 10:00", {"time": 0}, "no date. Pass time "),
        ("time;duration / 1;1.250 / 2;2.125", {}, "'1.250' in row 2.*decimal"),
        ("time,duration / 1,2", {"decimal": ";"}, "decimal is ';'"),
        (
            "time / 13/01/2024 10:00 / 01/13/2024 10:00",
            {},
            "more than one order.*row 2.*row 3.*time_format",
        ),
        ("time / 13/01/14 10:00 / 14/02/15 10:00", {}, "Day and year.*time_format"),
        (f"time / {DAY} 09:00", {"time_format": "%d/%m/%Y"}, "time_format that fits"),
        (f"time / {DAY} 09:00 EST / {DAY} 10:00 EDT", {}, "EDT, EST.*timezone"),
        ("a,b / 1,2", {}, "No column looks like.*Pass time, .*'a', 'b'"),
        ("a,b / 1,2", {"time": "c"}, "time is 'c'.*'a', 'b'"),
        ("a,b / 1,2", {"time": 2}, "time is 2"),
        (f"a,b / {DAY} 09:00,{DAY} 10:00", {}, "could be 'a' or 'b'. Pass time "),
        ("time,duration_a,duration_b / 1,2,3", {}, "duration could be.*Pass duration "),
        ("a,b,c / 1,2,3", {"time": 0, "duration": 1, "end_time": 2}, "Both duration and end_time"),
        ("time / 03/04/2024 10:00", {}, "time_format"),
        ("time / 1710406800000", {}, "time_unit"),
        ("time / 45365.375 / 45366.5", {}, "spreadsheet.*time_unit"),
        (f"time / {DAY} 09:00Z / {DAY} 10:00", {}, "timezone"),
        (f"start,end / {DAY} 09:00Z,{DAY} 10:00", {}, "not written like.*timezone.*end_time"),
        (f"time / {DAY} 09:00", {"timezone": "Mars"}, "timezone is 'Mars'"),
        ("time,duration / 1,1:30 / 2,2:30", {}, "h:mm:ss.*duration_unit"),
        ("time / 1", {"start": "2024-01-01"}, "start is '2024-01-01'.*numbers"),
        ("time / 1", {"start": 5}, "No event.*start and end"),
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


@pytest.mark.parametrize("stray", ["2024-03-14,1:10:50:39,5", "2024-03-14 09:00,,5"])
def test_a_stray_cell_does_not_part_a_date_from_its_clock(stray, tmp_path):
    rows = [f"2024-03-14,10:{minute:02}:00,5" for minute in range(30)]
    (tmp_path / "log.csv").write_text("\n".join(["date,time,duration", *rows, stray]))
    assert np.diff(hj.read_events(tmp_path / "log.csv").times)[-29:].tolist() == [60] * 29
