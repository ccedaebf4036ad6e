"""The labels of streams stay as they are written, and with their rows, in every kind of file."""

import jax
import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "utf-16": lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "json": lambda frame, path: frame.to_json(path),
    "json lines": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "workbook": lambda frame, path: frame.to_excel(path, index=False),
}


def labels_of(events):
    return [events.stream_names[position] for position in events.streams]


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (["007", "NA", "7", "m²"], ["007", "NA", "7", "m²"]),
        ([10, 2, -1, 10], [10, 2, -1, 10]),
        ([10.0, np.nan, 2.0, 2.0], [10, "(blank)", 2, 2]),
        ([1e10, 123456789012.0, 2.0, 2.0], [10**10, 123456789012, 2, 2]),
        ([True, False, True, True], ["True", "False", "True", "True"]),
        (pd.Categorical(["b", "a", None, "null"]), ["b", "a", "(blank)", "null"]),
    ],
)
def test_every_format_gives_the_same_labels(kind, column, expected, tmp_path):
    frame = pd.DataFrame({"time": [40, 30, 20, 10], "kind": column})
    WRITERS[kind](frame, path := tmp_path / "log.xlsx")  # The content decides, not the name.
    labels = labels_of(hj.read_events(path, stream="kind"))
    assert [(x, type(x)) for x in labels] == [(x, type(x)) for x in reversed(expected)]
    assert hj.read_events(path).streams is None


def test_rows_that_are_left_out_take_their_labels_with_them(read):
    rows = "9,x / 4,40 / ,y /  / 3,30,7 / 2, 20  / 5,20 / total,140"
    events = read("Kinds / time,kind / " + rows, stream=1, start=2, end=5, unit="s")
    assert labels_of(events) == ["20", "40", "20"]  # Text, as in any other window of this file.
    assert events.stream_names == ("20", "40")


def test_blank_and_doubtful_labels_are_noted(read):
    events = read("time,kind / 1,Chat / 2, / 3,chat / 4,caf\u00e9 / 5,cafe\u0301", stream="kind")
    assert events.stream_names == ("(blank)", "Chat", "café", "chat")
    assert "1 row with no label, put in the stream '(blank)' (row 3)." in events.notes
    assert any("'Chat' and 'chat' differ only in case" in note for note in events.notes)
    events = read("time,kind / 1,5 € / 2,Köln", "cp1252", stream="kind")
    assert events.stream_names == ("5 €", "Köln")
    assert "not Unicode" in events.notes[-1]


def test_labels_that_differ_in_an_invisible_character_are_noted(read):
    assert "differ only in" in read("time,kind / 1,a\u200b / 2,a", stream="kind").notes[0]


def test_a_last_label_keeps_its_unquoted_delimiters(read):
    events = read("time,kind / 1,Lee,Ann / 2,Lee,Bo / 3,Lee,, / 4,Wu", stream="kind")
    assert labels_of(events) == ["Lee,Ann", "Lee,Bo", "Lee", "Wu"]


def test_a_printed_log_names_its_columns_and_shares_compiled_code(read):
    log = read("in,out,kind,size / 1,2,a,1 / 2,4,b,1", time="in", end_time=1, stream=2, mark=3)
    assert str(log).splitlines()[1:] == [
        "  Columns: arrivals from 'in', stays until 'out', marks from 'size', streams from 'kind'."
    ]
    one, other = read("time,duration / 1,2 / 2,4"), read("start,stay / 1,2 / 2,4")
    assert str(other).endswith("arrivals from 'start', stays from 'stay'.")
    assert jax.tree.structure(one) == jax.tree.structure(other)


def test_numbers_that_would_merge_stay_text(read):
    assert read("time,kind / 1,1 / 2,1.0", stream="kind").stream_names == ("1", "1.0")


def test_a_column_that_cannot_be_the_streams_is_refused(read):
    with pytest.raises(ValueError, match="Column 'kind' holds no label"):
        read("time,kind / 1, / 2,", stream="kind")
    with pytest.raises(ValueError, match=r"stream is 'type'.* the columns: 'time', 'kind'"):
        read("time,kind / 1,a / 2,b", stream="type")
    text = "time,id / " + " / ".join(f"{k},u{k}" for k in range(1001))
    with pytest.raises(ValueError, match="'id' has 1,001 different labels, such as 'u0'"):
        read(text, stream="id")
    assert len(read(text, stream="id", start=1).stream_names) == 1000


def test_a_workload_has_streams(read):
    text = "; Version: 2.2 / " + " / ".join(
        f"{job} {time} 0 5" + " -1" * 10 + f" {queue} -1 -1 -1"
        for job, time, queue in [(1, 7, 0), (2, 3, 1), (3, 9, -1)]
    )
    assert labels_of(read(text, stream="Queue Number")) == [1, 0, "(blank)"]
