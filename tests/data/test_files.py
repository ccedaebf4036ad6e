import bz2
import gzip
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj
from hawkes_jax.data.files import source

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
