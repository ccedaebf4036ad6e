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
    [("[]", "no records"), ("{}", "no records"), ("[" * 10**5, "not valid JSON")],
    ids=range(3),
)
def test_json_without_a_log_is_refused(read, text, message):
    with pytest.raises(ValueError, match=f"log.csv .*{message}"):
        read(text)
