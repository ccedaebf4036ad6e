import datetime

import numpy as np
import pandas as pd
import pytest

from hawkes_jax._utils.time_units import describe_length, describe_moment, in_unit


@pytest.mark.parametrize(
    ("value", "hours"),
    [
        (datetime.timedelta(minutes=90), 1.5),
        (pd.Timedelta(0), 0.0),
        (pd.Timedelta(36, "ns"), 1e-11),
        (np.timedelta64(2, "D"), 48.0),
        (np.array([[30], [60]], "m8[m]"), [[0.5], [1.0]]),
        (pd.to_timedelta(["1h", None]), [1.0, np.nan]),
        (pd.Series(pd.to_timedelta(["15min"])), [0.25]),
        ([datetime.timedelta(days=1), np.inf], [24.0, np.inf]),
        (2.5, 2.5),
    ],
)
def test_timedeltas_are_measured_in_the_unit(value, hours):
    np.testing.assert_allclose(in_unit("t", value, "h"), hours, rtol=1e-15)


def test_a_timedelta_needs_a_unit_and_a_fixed_length():
    with pytest.raises(ValueError, match="t is a timedelta, but the unit"):
        in_unit("t", datetime.timedelta(hours=1), None)
    with pytest.raises(ValueError, match="t is .*no fixed length"):
        in_unit("t", np.timedelta64(1, "M"), "d")


def test_lengths_and_moments_are_described_as_people_write_them():
    assert describe_length(1 / 60, "h") == "1 min"
    assert describe_length(9420, "s") == "2.62 h"
    assert describe_length(6000, "d") == "6,000 d"
    assert describe_length(0.25, None) == "0.25 time units"
    assert describe_moment(datetime.datetime(2024, 3, 14), 9.5, "h") == "2024-03-14 09:30"
    assert describe_moment(1.7e9, 20, "s") == "1700000020"
