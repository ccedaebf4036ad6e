"""Valid files are read rightly. Damaged files give a clear error or a right result."""

import bz2
import csv
import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

import hawkes_jax as hj
from tests.properties.damage import edited, edits, outcome
from tests.properties.strategies import for_all, generators

STARTS = pd.Timestamp("2024-03-13") + pd.to_timedelta(np.arange(40) ** 2 * 97, unit="s")
STAYS = 30.5 + np.arange(40)
LAYOUTS = [
    ("start,end", lambda t, d: f"{t},{t + pd.Timedelta(seconds=d)}"),
    ("Time;Duration", lambda t, d: f"{t:%d.%m.%Y %H:%M:%S};{d}".replace(".5", ",5")),
    ("timestamp\tduration_ms", lambda t, d: f"{t.timestamp():.0f}\t{1000 * d:.0f}"),
    (
        "date,time,duration",
        lambda t, d: f"{t:%m/%d/%Y,%I:%M:%S %p},0:{d // 60:02.0f}:{d % 60:04.1f}",
    ),
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file"


def zipped(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log", data)
    return file.getvalue()


def delimited(frame, rng):
    return frame.to_csv(
        index=bool(rng.integers(2)),
        sep=rng.choice(list(",;\t|")),
        quoting=[csv.QUOTE_MINIMAL, csv.QUOTE_ALL][rng.integers(2)],
        lineterminator="\r\n",
    )


def as_json(frame, rng):
    orient = rng.choice(["records", "columns", "index", "split", "table"])
    return frame.to_json(orient=orient, date_format="iso", indent=int(rng.integers(3)))


def json_lines(frame, rng):
    return frame.to_json(orient="records", lines=True, date_format="iso", force_ascii=False)


def workload(frame, rng):
    starts = frame["start"].dt.as_unit("s").astype(int)
    stays = frame["duration"] if "duration" in frame else (frame["end"] - frame["start"]).dt.seconds
    jobs = (f"1 {t - starts.min()} 0 {d}" + " -1" * 14 for t, d in zip(starts, stays, strict=True))
    return "\n".join([f"; UnixStartTime: {starts.min()}", *jobs])


def workbook(frame, rng):
    frame.to_excel(file := io.BytesIO(), index=False)
    return file.getvalue()


def parquet(frame, rng):
    return frame.to_parquet(use_deprecated_int96_timestamps=bool(rng.integers(2)))


PACKERS = [bytes, gzip.compress, lzma.compress, zipped, lambda data: bz2.compress(data, 1)]
remarks = st.lists(
    st.sampled_from([*'",;|\t\n #{é', "\r\n", '""', "word", "14", "1,2,3,4", "2024-03-14 09:00"]),
    max_size=12,
).map("".join)


@pytest.mark.parametrize(
    "write",
    [
        delimited,
        as_json,
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in (json_lines, workload, workbook, parquet)
        ),
    ],
)
@for_all(generators, st.lists(remarks, min_size=1, max_size=30), remarks)
def test_a_valid_file_is_read_with_the_right_values(path, write, rng, texts, label):
    seconds = rng.choice(10**6, len(texts), replace=False)
    stays = rng.integers(1, 10**4, len(texts))
    starts = STARTS[0] + pd.to_timedelta(seconds, unit="s")
    stay = {"end": starts + pd.to_timedelta(stays, unit="s")} if rng.random() < 0.5 else {}
    # Remarks begin with a word, since dates alone would be a second column of times.
    columns = {"start": starts, f"remark {label}": [f"see {text}" for text in texts]}
    frame = pd.DataFrame(columns | (stay or {"duration": stays}))
    data = write(frame[rng.permutation(frame.columns)], rng)
    if isinstance(data, str):
        data = PACKERS[rng.integers(5)](data.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
    path.write_bytes(data)
    log, order = hj.read_events(path), np.argsort(seconds)
    assert log.origin.replace(tzinfo=None) == starts.min()
    np.testing.assert_array_equal(log.times, seconds[order] - seconds.min())
    np.testing.assert_array_equal(log.durations, stays[order])


labels = st.lists(
    st.sampled_from([*'",;|\t\n #=-é東', "007", "1.0", "NA", "None", "True", "14", "x"]), max_size=4
).map(lambda parts: "".join(parts).strip() or "null")


@pytest.mark.slow
@for_all(
    st.sampled_from([delimited, as_json, json_lines, parquet]),
    generators,
    st.lists(labels, min_size=1, max_size=30),
)
def test_labels_and_marks_stay_with_their_rows(path, write, rng, kinds):
    kinds = rng.permutation([*kinds, "text"])
    order, sizes = rng.permutation(len(kinds)), (10 ** rng.uniform(-3, 6, len(kinds))).round(3)
    data = write(pd.DataFrame({"start": STARTS[order], "size": sizes, "kind": kinds}), rng)
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    log = hj.read_events(path, mark="size", stream="kind", decimal=".")
    assert [log.stream_names[k] for k in log.streams[order]] == kinds.tolist()
    np.testing.assert_allclose(log.marks[order], sizes, 1e-12)


@pytest.mark.slow
@for_all(st.sampled_from([as_json, json_lines, workload]), generators, edits)
def test_damaged_records_give_an_error_or_a_sound_log(path, write, rng, changes):
    text = write(pd.DataFrame({"start": STARTS[:5], "duration": STAYS[:5]}), rng)
    if (log := outcome(hj.read_events, path, edited(text.encode(), changes))) is not None:
        assert np.isfinite(log.horizon)
        assert log.durations is None or not np.any(log.durations < 0)


@for_all(st.sampled_from(LAYOUTS), st.integers(0, 39), edits)
def test_one_damaged_row_never_changes_or_hides_the_others(path, layout, row, changes):
    rows = [layout[1](*each).encode() for each in zip(STARTS, STAYS, strict=True)]
    rows[row] = edited(rows[row], changes)
    log = outcome(hj.read_events, path, b"\n".join([layout[0].encode(), *rows, b""]))
    if log is not None:
        origin = (
            log.origin if isinstance(log.origin, float) else pd.Timestamp(log.origin).timestamp()
        )
        kept = np.arange(40) != row
        wanted = np.array([moment.timestamp() for moment in STARTS[kept]])
        # A damaged time far away costs the others digits, as it would in any float.
        slack = 1e-3 + 1e-15 * log.horizon
        same = np.abs(origin + log.times - wanted[:, None]) <= slack
        assert np.all(np.any(same & np.isclose(log.durations, STAYS[kept, None]), axis=1))
        assert len(log) >= 40 or log.notes or not rows[row].strip(b' \t\r\n,;"\0')


@for_all(st.sampled_from(LAYOUTS), st.sampled_from(["utf-8", "utf-16", "gzip"]), edits)
def test_damage_anywhere_gives_an_error_or_a_sound_log(path, layout, packing, changes):
    text = "\n".join([layout[0], *map(layout[1], STARTS[:5], STAYS[:5])])
    data = gzip.compress(text.encode(), mtime=0) if packing == "gzip" else text.encode(packing)
    if (log := outcome(hj.read_events, path, edited(data, changes))) is not None:
        assert np.all(log.gaps >= 0)
        assert np.isfinite(log.horizon)
        assert log.durations is None or not np.any(log.durations < 0)


scalars = st.sampled_from(
    [
        *(None, True, 0, -1, 7, 2.5, 1e308, 10**400, 1710406800000, np.nan, np.inf),
        *("", "x", "1,5", "2024-03-14", "2024-03-14T09:00Z", "9:15", "\ud800", "\x1b[2J", "\0"),
    ]
)
keys = st.sampled_from(
    ["start", "end", "duration", "size", "kind", "columns", "data", "index", "0", "", "\udfff\n"]
)
documents = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(keys, inner, max_size=4),
    max_leaves=20,
)


@for_all(
    st.lists(documents | st.lists(st.dictionaries(keys, scalars)), min_size=1, max_size=3),
    st.sampled_from([{}, {}, {"mark": "size"}, {"stream": "kind"}, {"time": 0, "decimal": ","}]),
)
def test_any_json_gives_an_error_or_a_sound_log(path, lines, options):
    data = "\n".join(map(json.dumps, lines)).encode()
    if (log := outcome(lambda file: hj.read_events(file, **options), path, data)) is not None:
        assert np.isfinite(log.horizon)
        assert log.durations is None or not np.any(log.durations < 0)
        assert all(line.isprintable() for line in str(log).split("\n"))


def nested_records(rows):
    return json.dumps({"meta": {"count": len(rows)}, "page": {"items": rows}}, indent=1)


def lines_of(rows):
    return "\n".join(map(json.dumps, rows))


@for_all(st.sampled_from([nested_records, lines_of]), st.integers(0, 39), keys, documents)
def test_one_odd_member_never_changes_the_other_records(path, write, row, key, value):
    rows = [
        {"start": str(start), "duration": stay, "job": {"size": k / 8, "kind": f"0{k % 3}"}}
        for k, (start, stay) in enumerate(zip(STARTS, STAYS, strict=True))
    ]
    (rows[row]["job"] if key in ("size", "kind") else rows[row])[key] = value
    options = {"duration": "duration", "mark": "job.size", "stream": "job.kind"}
    log = outcome(lambda file: hj.read_events(file, **options), path, write(rows).encode())
    if log is None:
        assert key in ("start", "size")
        return
    labels = [log.stream_names[k] for k in log.streams]
    starts = pd.Timestamp(log.origin) + pd.to_timedelta(log.times, unit="s")
    read = set(zip(starts, log.durations, log.marks, labels, strict=True))
    assert {(STARTS[k], STAYS[k], k / 8, f"0{k % 3}") for k in range(40) if k != row} <= read
    assert len(log) == 40 or log.notes


@pytest.mark.slow
@for_all(st.sampled_from([as_json, json_lines]), generators, st.floats(0, 1))
def test_json_that_is_cut_short_gives_an_error_or_its_whole_records(path, write, rng, share):
    text = write(pd.DataFrame({"start": STARTS, "duration": STAYS}), rng)
    text = text[: int(share * len(text))]
    if (log := outcome(hj.read_events, path, text.encode())) is not None:
        assert len(log) == (text.count("}") if write is json_lines else 40)
        np.testing.assert_array_equal(log.durations, STAYS[: len(log)])
        assert log.notes or text.rstrip()[-1] in "}]"
