"""Bad marks, labels and stacks get an error that names the argument."""

import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj

MASKED = np.ma.array([1.0, 2.0], mask=[False, True])
PLAIN, LABELLED = hj.Events([1, 2]), hj.Events([1, 2], streams=["a", "b"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({x: MASKED}, f"{x} has masked") for x in ("times", "durations", "marks", "streams")),
        ({"marks": [1]}, "marks has 1 entries"),
        ({"marks": 2}, "marks has shape"),
        ({"marks": pd.Series([1, None], dtype="Int64")}, "marks must be"),
        ({"marks": pd.to_timedelta([1, 2], unit="s")}, "marks must be made of real numbers"),
        ({"streams": "ab"}, "streams is 'ab'"),
        ({"streams": [[1], [2, 3]]}, "streams is .* keys of a dict"),
        ({"streams": np.ones((2, 2))}, "streams is .* list of labels"),
        ({"streams": pd.Series(["a", None], dtype="category")}, "streams has no label at .* 1"),
        ({"streams": np.array(["NaT", "2024"], "M8[ns]")}, "streams has no label at .* 0"),
        ({"streams": ["a", "b"], "stream_names": ["a"]}, "streams has the stream 'b'"),
        ({"streams": ["a", "b"], "stream_names": ["a", "b", "a"]}, "stream_names is .* different"),
        ({"streams": ["a", "b"], "stream_names": 2}, "stream_names is 2"),
        ({"times": np.arange(1001), "streams": np.arange(1001)}, "streams has 1,001 streams"),
    ],
)
def test_a_bad_column_is_refused(arguments, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        hj.Events(**{"times": [1, 2]} | arguments)


def test_a_mask_that_hides_nothing_is_accepted():
    assert hj.Events(np.ma.array([1.0, 3.0], mask=False)).times.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("logs", "size", "message"),
    [
        ([PLAIN, LABELLED], None, "logs has streams in some"),
        (PLAIN, None, "logs is Events"),
        ([PLAIN], 2.5, "size is 2.5"),
        ([PLAIN], True, "size is True"),
        ([PLAIN], 10**12, "This needs .* a smaller size"),
    ],
)
def test_a_bad_stack_is_refused(logs, size, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        hj.stack_events(logs, size=size)
