"""The column of marks stays with its rows, in every kind of file."""

import gzip

import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj

FRAME = pd.DataFrame(
    {"time": [30, 10, 20, 10], "duration": [3, 1, 2, 4], "size": [0.5, 1250.0, 0.0, 1e-7]}
)
WRITERS = {
    "csv": lambda path: FRAME.to_csv(path, index=False),
    "semicolons": lambda path: FRAME.to_csv(path, index=False, sep=";", decimal=","),
    "gzip": lambda path: path.write_bytes(gzip.compress(FRAME.to_csv(index=False).encode())),
    "json": lambda path: FRAME.to_json(path),
    "json lines": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "parquet": lambda path: FRAME.to_parquet(path),
    "workbook": lambda path: FRAME.to_excel(path, index=False),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_marks_are_sorted_with_their_rows(kind, tmp_path):
    WRITERS[kind](path := tmp_path / "log.xlsx")  # The content decides, not the name.
    events = hj.read_events(path, mark="size")
    assert events.marks.tolist() == [1250, 1e-7, 0, 0.5]
    assert events.durations.tolist() == [1, 4, 2, 3]
    assert hj.read_events(path).marks is None


def test_rows_that_are_left_out_take_their_marks_with_them(read):
    rows = "9,x / 4,40 / ,-1 /  / 1, / 3,30,7 / soon,5 / 2,20 / 5,50 / total,140"
    events = read("Sizes / time,size / " + rows, mark=1, start=2, end=5, unit="s")
    assert events.times.tolist() == [0, 2, 3]
    assert events.marks.tolist() == [20, 40, 50]


def test_marks_follow_the_ends_and_unknown_stays(read):
    events = read("start,end,size / 5,,1 / 1,3,2 / 4,2,3", mark="Size", unit="s")
    np.testing.assert_array_equal(
        [events.durations, events.marks], [[2, np.nan, np.inf], [2, 3, 1]]
    )
    assert read("time,duration,size / 2,,1 / 1,,2", mark="size").marks.tolist() == [2, 1]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "", "NA"], "no mark in 2 rows, such as row 3. Every arrival"),
        (["1", "2", "-0.5"], "a negative mark in row 4: '-0.5'"),
        (["big", "2", "3"], "an unreadable mark in row 2: 'big'"),
        (["1", "inf", "1e999"], "an unreadable mark in 2 rows"),
    ],
)
def test_a_bad_mark_is_located(cells, message, read):
    rows = " / ".join(f"{time},{cell}" for time, cell in enumerate(cells))
    with pytest.raises(ValueError, match=f"Column 'size' has {message}"):
        read("time,size / " + rows, mark="size")


@pytest.mark.parametrize("mark", ["weight", 2, True, ["size", "time"]])
def test_a_mark_must_name_one_column(mark, read):
    with pytest.raises(ValueError, match=r"mark .* the columns: 'time', 'size'"):
        read("time,size / 1,2 / 2,3", mark=mark)


def test_the_column_of_marks_is_the_stays_only_if_asked(read):
    text = "time,duration / 1,60 / 2,120"
    events = read(text, mark="duration")
    assert events.durations is None
    assert "is read as the marks alone" in events.notes[0]
    events = read(text, mark="duration", duration="duration")
    assert (events.durations.tolist(), events.marks.tolist()) == ([1, 2], [60, 120])


def test_rows_outside_the_window_settle_the_decimal_mark(read):
    events = read("time;size / 1;2.5 / 2;1.250 / 3;1.500", mark="size", start=2)
    assert events.marks.tolist() == [1.25, 1.5]


def test_a_workload_has_marks_and_its_unknown_ones_are_refused(read):
    text = "; Version: 2.2 / " + " / ".join(
        f"{job} {time} 0 5 {size}" + " -1" * 13 for job, time, size in [(1, 7, 8), (2, 3, 64)]
    )
    assert read(text, mark=4).marks.tolist() == [64, 8]
    with pytest.raises(ValueError, match="mark in 2 rows"):
        read(text, mark=5)


@pytest.mark.parametrize("write", ["to_json", "to_excel", "to_parquet"])
def test_a_decimal_comma_does_not_apply_to_numbers_that_are_stored_as_such(write, tmp_path):
    frame = pd.DataFrame({"time": [1.125, 2.5, 4], "duration": 1.125, "size": [1.125, 2.5, 1e-7]})
    getattr(frame, write)(path := tmp_path / "log.xlsx", index=False)
    events = hj.read_events(path, mark="size", decimal=",")
    assert (events.times.tolist(), events.durations[0]) == ([0, 1.375, 2.875], 1.125)
    assert events.marks.tolist() == [1.125, 2.5, 1e-7]
    if write != "to_parquet":
        getattr(frame.assign(size=["1,5", 1.125, "2.000,5"]), write)(path, index=False)
        assert hj.read_events(path, mark="size").marks.tolist() == [1.5, 1.125, 2000.5]
