import json

import numpy as np
import pandas as pd
import pytest

A = {"id": 1, "start": "2024-03-14T09:00:00Z", "duration": 1800}
B = {"id": 2, "start": "2024-03-14T09:10:00Z", "duration": 120, "tags": [{"a": 1}]}
ROWS = [[A["start"], 1800], [B["start"], 120]]
NESTED = [{"run": {"started_at": {"$date": x["start"]}, "duration": x["duration"]}} for x in (A, B)]
SAME = {
    "records": [[A, B]],
    "under a key": [{"made_at": "2024-05-01", "labels": [{"x": 1}] * 3, "runs": [A, B]}],
    "under two keys": [{"result": {"total": 2, "items": [A, B]}}],
    "under the only keys": [{"data": {"page": {"items": [A, B]}, "meta": {"n": 2}}}],
    "by id": [{"first": A, "second": B}],
    "nested": [NESTED],
    "columns": [{"start": [A["start"], B["start"]], "duration": [1800, 120], "name": "log"}],
    "rows": [[["start", "duration"], *ROWS]],
    "described rows": [{"meta": {"columns": [{"name": "start"}, {"name": "dur"}]}, "data": ROWS}],
    "lines": [A, B],
    "lines of rows": [["start", "duration"], *ROWS],
    "pages": [{"total": 2, "runs": [A]}, {"total": 2, "runs": [B]}],
    "pages of arrays": [[A], [B]],
}


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("documents", SAME.values(), ids=SAME)
def test_shapes_of_json_give_the_same_events(read, documents, indent):
    log = read("\n".join(json.dumps(each, indent=indent) for each in documents), "utf-8-sig")
    np.testing.assert_array_equal([log.times, log.durations], [[0, 10], [30, 2]])
    assert (log.origin, log.notes) == (pd.Timestamp(A["start"]), ())


@pytest.mark.parametrize("body", ["[\n{a},\n{b},\n]", "{a}\n{b}"])
def test_comments_and_trailing_commas_are_passed_over(read, body):
    a = json.dumps({"link": "http://x/*,]", **A})[:-1] + ",}"
    log = read("// made by hand\n" + body.format(a=a, b=json.dumps(B)))
    assert (list(log.durations), log.notes) == ([30, 2], ())


def test_one_record_is_a_log(read):
    assert read(json.dumps(B)).durations == [2]


def test_a_line_that_is_cut_short_is_noted(read):
    log = read("\n".join([json.dumps(A), "", json.dumps(B), '{"id": 3, "sta']))
    assert len(log) == 2
    assert log.notes[0].startswith("1 row of invalid JSON, left out (row 4")


def test_json_has_unix_milliseconds_but_no_usual_unit_for_durations(read):
    log = read('[{"start": 1710406800000, "end": 1710406860000}]')
    assert (log.origin, log.durations) == (pd.Timestamp(A["start"]), [1])
    text = '[{"timestamp": 1710406800000, "duration": 60000}]'
    with pytest.raises(ValueError, match="duration_unit"):
        read(text)
    assert read(text, duration_unit="ms").durations == [1]


def test_json_numbers_keep_every_digit(read):
    assert (
        read('[{"t_ns": 1710406800000000001}, {"t_ns": 1710406800000000004}]', unit="ns").horizon
        == 3
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[]", "no records"),
        ("{}", "no records"),
        ('[["\\u001f"]]', "is empty"),
        ("[" * 10**5, "not valid JSON"),
    ],
    ids=range(4),
)
def test_json_without_a_log_is_refused(read, text, message):
    with pytest.raises(ValueError, match=f"log.csv .*{message}"):
        read(text)


def test_a_key_with_two_values_is_noted(read):
    log = read('{"a": {"time": 1}, "a": {"time": 2}, "b": {"time": 8}}', unit="s")
    assert log.horizon == 6
    assert "the key 'a' more than once" in log.notes[0]
    assert read('[{"time": 1, "time": 1}, {"time": 2}]').notes == ()
    with pytest.raises(ValueError, match="'time column 0', 'time column 1'"):
        read('{"columns": ["time", "time"], "data": [[1, 10], [2, 30]]}')


def test_arrays_of_another_length_are_noted_and_not_taken_for_the_times(read):
    log = read('{"time": [1, 2, 7], "duration": [5, 6], "tags": [1, 2, 3, 4]}', unit="s")
    assert (log.times.tolist(), log.durations) == ([0, 1, 6], None)
    assert log.notes[0].endswith("left out: 'duration', 'tags'.")


@pytest.mark.parametrize("first", ["1", "[]", "[5]", "null"])
def test_an_odd_first_item_does_not_hide_the_records(read, first):
    log = read(f'[{first}, {{"time": 1}}, {{"time": 2}}, {{"time": 7}}]', unit="s")
    assert log.times.tolist() == [0, 1, 6]
    assert log.notes == ("1 row with no time, left out (row 1).",)


@pytest.mark.parametrize("edge", ["0001-01-01T00:00:00+01:00", "9999-12-31T23:59:59-05:00"])
def test_a_time_at_the_edge_of_the_calendar_is_left_out(read, edge):
    log = read(json.dumps([A, {"start": edge, "duration": 1}, B]))
    assert log.times.tolist() == [0, 10]
    assert "unreadable time" in log.notes[0]


@pytest.mark.parametrize("text", ["[1, 2, 3]", '{"log": {"time": [1, 2, 3]}}', '{"time": 1}' * 3])
def test_json_on_one_line_has_the_limit_on_rows(read, monkeypatch, text):
    assert len(read(text)) == 3
    monkeypatch.setattr("hawkes_jax.io.reader.source.MOST_ROWS", 2)
    with pytest.raises(ValueError, match="too large: the limit is .* 2 rows"):
        read(text)


def test_odd_keys_and_values_are_read(read):
    assert read('[{"": "2024-03-14 09:00"}, {"": "2024-03-14 09:10"}]').horizon == 10
    text = f'[{{"time": 1, "size": 0e{"9" * 30}}}, {{"time": 2, "size": 1e17}}]'
    assert read(text, mark="size").marks.tolist() == [0, 1e17]
    with pytest.raises(ValueError, match="too large for Unix times"):
        read("[1e308, 1e308]")
    text = '[{"time": 1, "kind": NaN}, {"time": 2, "kind": 1.0}]'
    assert read(text, stream="kind").stream_names == (1, "(blank)")
    text = r'[{"time": 1, "kind": "\u65e5"}, {"time": 2, "kind": "é"}]'
    assert read(text, "cp1252", stream="kind").stream_names == ("é", "日")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda n: '[{"time": 1},' + "/* " * n, "not valid JSON"),
        (lambda n: json.dumps({f"k{i}": [[1]] for i in range(n)}), "limit is 2,000"),
        (lambda n: json.dumps({f"time{i}": {"0": 1, i: 2} for i in range(n)}), "limit is 2,000"),
        (lambda n: json.dumps([{"x" * n: dict.fromkeys(range(n), 1)}]), "limit is 2,000"),
    ],
    ids=["open comments", "arrays", "sparse columns", "a long key"],
)
def test_json_whose_square_would_not_fit_is_refused(read, make, message):
    with pytest.raises(ValueError, match=message):
        read(make(30_000))
