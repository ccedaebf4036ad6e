import bz2
import csv
import gzip
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hawkes_jax as hj
from hawkes_jax.io.reader import source

TEXT = b"time,duration\n0,1800\n600,120\n"
STARTS = pd.to_datetime(["2024-03-14 00:00:00.000", "2024-03-14 00:10:00.250"])
STAYS = pd.to_timedelta([30, 1500], unit="min")


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_compression_is_told_from_the_content(tmp_path, packer):
    (path := tmp_path / "log.csv").write_bytes(packer.compress(TEXT))
    assert list(hj.read_events(path).durations) == [1800, 120]
    path.write_bytes(packer.compress(TEXT)[:-9])
    with pytest.raises(ValueError, match="cut short"):
        hj.read_events(path)


def test_an_archive_must_hold_one_file(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "log.zip", "w") as archive:
        archive.writestr("log.csv", TEXT)
    assert len(hj.read_events(path)) == 2
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("more.csv", TEXT)
    with pytest.raises(ValueError, match="holds 2 files"):
        hj.read_events(path)


@pytest.mark.parametrize("writer", ["to_excel", "to_parquet"])
@pytest.mark.parametrize(
    "columns",
    [
        {"start": STARTS, "end": STARTS + STAYS},
        {"date": STARTS.normalize(), "time": STARTS.time, "duration": STAYS.total_seconds()},
        {"id": [1, None], "start": STARTS, "duration_min": [30.0, 1500.0]},
    ],
)
def test_typed_files(tmp_path, writer, columns):
    path = tmp_path / ("log.xlsx" if writer == "to_excel" else "log.parquet")
    getattr(pd.DataFrame(columns), writer)(path)
    events = hj.read_events(path)
    np.testing.assert_array_equal([events.times, events.durations], [[0, 600.25], [1800, 90000]])
    assert (events.origin, events.notes) == (STARTS[0], ())


def test_parquet_keeps_offsets_and_lengths(tmp_path):
    starts = STARTS.tz_localize("Asia/Tokyo")
    pd.DataFrame({"start": starts, "stay": STAYS}).to_parquet(path := tmp_path / "log.parquet")
    events = hj.read_events(path, unit="min")
    assert events.origin.isoformat() == "2024-03-14T00:00:00+09:00"
    assert list(events.durations) == [30, 1500]


def test_other_sheets_are_noted(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "log.xlsx") as book:
        pd.DataFrame({"about": []}).to_excel(book, sheet_name="Cover")
        pd.DataFrame({"start": STARTS}).to_excel(book, sheet_name="Calls")
    assert hj.read_events(path).notes == ("The sheet 'Calls' is read. Left out: 'Cover'.",)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    (path := tmp_path / "log").write_bytes(b"PAR1")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"hawkes-jax\[parquet\]"):
        hj.read_events(path)


NOISE = np.random.default_rng(0).bytes(5000)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (NOISE, "binary"),
        (gzip.compress(bytes(10**6)), "binary"),
        (b"PAR1" + NOISE, "cannot be read as Parquet"),
        (b"\xd0\xcf\x11\xe0" + NOISE, "cannot be read as a workbook"),
        (b"PK\x03\x04" + NOISE, "damaged"),
        (b"a" * 2**23, "has a line of more than"),
        (gzip.compress(b"1\n" * 3 * 10**6), "too large"),
    ],
    ids=range(7),
)
def test_other_files_are_refused(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(source, "MOST_ROWS", 10**6)
    (path := tmp_path / "log.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        hj.read_events(path)


def test_a_file_past_the_limit_is_not_opened(tmp_path):
    with (path := tmp_path / "log.csv").open("wb") as file:
        file.truncate(source.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="limit is 4 GiB"):
        hj.read_events(path)


def test_a_hidden_sheet_yields_to_a_visible_one_and_errors_are_empty(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "log.xlsx") as book:
        pd.DataFrame({"time": range(9)}).to_excel(book, sheet_name="Old", index=False)
        pd.DataFrame({"time": [1, 2], "dur": [5, "#DIV/0!"]}).to_excel(book, sheet_name="New")
        book.sheets["Old"].sheet_state = "hidden"
    log = hj.read_events(path)
    np.testing.assert_array_equal(log.durations, [5, np.nan])
    assert "'Old' (hidden)" in log.notes[0]
    assert "error cells" in log.notes[1]


@pytest.mark.parametrize(("at", "value", "message"), [(10, 9, "method 9"), (8, 1, "password")])
def test_a_zip_that_is_not_supported_is_not_called_damaged(tmp_path, at, value, message):
    with zipfile.ZipFile(path := tmp_path / "log.zip", "w") as archive:
        archive.writestr("log.csv", TEXT)
    data = bytearray(path.read_bytes())
    data[data.index(b"PK\x01\x02") + at] = value
    path.write_bytes(data)
    with pytest.raises(ValueError, match=f"log.zip .*{message}.*Unpack it first"):
        hj.read_events(path)


def test_parquet_keeps_a_named_zone_unless_another_is_passed(tmp_path):
    starts = pd.date_range("2024-03-30", periods=3, freq="D", tz="Europe/London")
    pd.DataFrame({"start": starts}).to_parquet(path := tmp_path / "log.parquet")
    log = hj.read_events(path, unit="h", end="2024-04-01 01:00")
    assert (str(log.origin.tzinfo), list(log.times), log.horizon) == (
        str(starts.tz),
        [0, 24, 47],
        48,
    )
    assert str(hj.read_events(path, timezone="Asia/Tokyo").origin.tzinfo) == "Asia/Tokyo"


def test_unused_parquet_columns_may_have_any_type(tmp_path):
    others = [
        pa.array([b"\xff" * 16] * 2, kind)
        for kind in (pa.binary(16), pa.large_binary(), pa.binary())
    ]
    others += [others[2].dictionary_encode(), others[2].view(pa.string()), pa.nulls(2)]
    others += [pa.array([[1], [2]]), pa.array([{"a": 1}] * 2), pa.array(np.ones(2, "f2"))]
    others += [pa.array([2**62] * 2, pa.timestamp("ms", "Mars/Olympus"))]
    table = pa.table([*others, pa.array(STARTS)], ["other"] * len(others) + ["start"])
    pq.write_table(table, path := tmp_path / "log.parquet")
    assert list(hj.read_events(path).times) == [0, 600.25]


def test_int96_keeps_nanoseconds_and_reaches_the_year_9999(tmp_path):
    starts = np.array(["2024-03-14T09:00:00.000000001", "2024-03-14T09:00:00.000000003"], "M8[ns]")
    ends = np.array(["2024-03-14T09:00:00.000001", "9999-12-31"], "M8[us]")
    table, path = pa.table({"start": starts, "end": ends}), tmp_path / "log.parquet"
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    log = hj.read_events(path, unit="ns")
    np.testing.assert_array_equal([log.times, log.durations], [[0, 2], [999, np.inf]])


def test_the_standard_workload_format(read):
    jobs = [f"  {i}\t{t} -1  {run}" + " -1" * 14 for i, t, run in [(1, 0, 60), (2, 120, -1)]]
    header = ['; Note: "a; b', "; UnixStartTime: 1710406800", "; TimeZoneString: Asia/Tokyo"]
    log = read(" / ".join(header + ["; Queue: 1 2 3"] * 400 + jobs), end=180)
    np.testing.assert_array_equal([log.times, log.durations], [[0, 2], [1, np.nan]])
    assert (log.origin.isoformat(), log.horizon) == ("2024-03-14T18:00:00+09:00", 3)
    assert log.notes == ("1 row with no duration, kept with an unknown stay (row 405).",)


@pytest.mark.parametrize(
    "text",
    [
        '; Made by "us, 2024 / ; v: 1;2 / time,duration / 0,1800 / ; 300,5 / 600,120',
        "; A log / ; time duration / 0 1800 / 600 120",
        ";time;duration / ;0;1800 / ;600;120",
        "id;time;duration / ;0;1800 / ;600;120",
    ],
)
def test_a_semicolon_begins_a_comment_or_follows_an_empty_cell(read, text):
    assert list(read(text).durations) == [30, 2]


def test_a_quoted_cell_that_looks_like_rows_is_one_cell_with_a_note(read):
    log = read('time,dur,text / 0,60,"a / 5,60,b / 6,60,c" / 60,60,d')
    assert len(log) == 2
    assert "row 2" in log.notes[0]


def test_a_cell_may_have_any_length(read):
    limit = csv.field_size_limit()
    assert len(read(f'time,text / 0,"{"x" * 5 * 2**20}" / 60,b / 120,c')) == 3
    assert csv.field_size_limit() == limit
