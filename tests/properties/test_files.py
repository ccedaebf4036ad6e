"""Damaged files give a clear error or a right result."""

import gzip
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

import hawkes_jax as hj
from tests.properties.strategies import for_all, generators

SAVED = sorted((Path(__file__).parents[1] / "saved/version_1").glob("*.json"))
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
pieces = st.sampled_from(
    [*(bytes([x]) for x in b"\0\r\n\t \"',;.:-+/#eTZ09\xff"), b"nan", b"inf", b"1e999", b"9" * 30]
)
edits = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 6), pieces | st.binary(max_size=4)),
    min_size=1,
    max_size=3,
)
values = st.recursive(
    st.sampled_from([None, True, "inf", "", "h", "NaT", 10**400, -1, 0])
    | st.floats()
    | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["class", "datetime", "zone"]), inner)
    ),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file"


def edited(data, changes):
    for share, length, piece in changes:
        place = int(share * len(data))
        data = data[:place] + piece + data[place + length :]
    return data


def outcome(read, path, data):
    path.write_bytes(data)
    try:
        return read(path)
    except ValueError as error:
        if type(error) is not ValueError or len(str(error).split()) < 6:
            raise
        return None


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


@for_all(st.sampled_from(SAVED), generators, values, edits | st.just([]))
def test_a_damaged_model_is_refused_or_is_what_the_file_says(path, source, rng, value, changes):
    part = document = json.loads(source.read_text())
    while not changes:
        key = list(part)[rng.integers(len(part))] if part is not document else "model"
        if not isinstance(part[key], dict) or rng.random() < 0.1:
            part[key] = value
            break
        part = part[key]
    data = edited(json.dumps(document).encode(), changes)
    if (model := outcome(hj.load, path, data)) is not None:
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(model))
        hj.save(model, path)
        assert says_the_same(json.loads(data)["model"], json.loads(path.read_text())["model"])


def says_the_same(read, written):
    if isinstance(read, dict) and "datetime" in read:
        return pd.Timestamp(read["datetime"]) == pd.Timestamp(written["datetime"])
    if isinstance(read, dict):
        return read.keys() == written.keys() and all(
            says_the_same(read[k], written[k]) for k in read
        )
    if read is None or isinstance(written, dict | str):
        return read == written or (read, written) == (np.inf, "inf")
    return np.allclose(np.array(read, float), np.array(written, float), 1e-15, 1e-300)
