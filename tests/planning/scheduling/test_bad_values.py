"""Logs and arguments at the edge of what can be scheduled, and past it."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj

LOG = hj.Events(np.arange(100), durations=np.ones(100), unit="h")


def dated(start, hours, zone):
    """An arrival every half hour, each for an hour."""
    start = pd.Timestamp(start, tz=zone)
    times = start + pd.to_timedelta(np.arange(0, hours + 0.25, 0.5), "h")
    return hj.Events(times, durations=np.ones(len(times)), unit="h")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(horizon=1e-12), "horizon is .* no digits for steps below"),
        (dict(horizon=1e-300), "horizon is .* no digits for steps below"),
        (dict(horizon=1, step=1e-320), "step is .* no digits for steps below"),
        (dict(horizon=0), "horizon must be .*positive"),
        (dict(horizon=[1, 2]), "horizon must be a scalar"),
        (dict(step=datetime.timedelta(seconds=1)), "step is 1 s, which cuts .* 5,000 at most"),
        (dict(step=datetime.timedelta(0)), "step must be .*positive"),
        (dict(levels=[50, 99]), "levels must lie from 0.001 to 0.999"),
        (dict(service_level=1), "service_level must lie"),
        (dict(service_level=0.8, patience=0), "patience must be .*positive"),
        (dict(service_level=0.8, patience=hj.Exponential), "patience"),
        (dict(patience=1), "patience is 1, but there is no service_level"),
        (dict(growth=0), "growth must be .*positive"),
        (dict(growth=1e308), "growth is .* at most 20,000,000 can be simulated"),
        (dict(growth=1e5, service_level=0.8), "growth is .* 1,000,000 can be simulated with serv"),
        (dict(events=hj.Events(1e10 * LOG.times, durations=LOG.durations, unit="h")), "100 years"),
        (dict(events=dated("2262-04-09", 48, "UTC"), horizon=48), "events begins in the year 2262"),
    ],
)
def test_a_bad_value_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        hj.schedule(**dict(events=LOG) | options)


def test_a_traced_value_is_refused():
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda growth: hj.schedule(LOG, growth=growth))(1.0)


@pytest.mark.parametrize(
    ("start", "zone", "step", "first", "moves"),
    [
        ("2025-03-29 00:30", "Europe/London", 24, "2025-03-31 00:00+01:00", False),
        ("2025-03-29 00:30", "Europe/London", 2, "2025-03-30 02:00+01:00", False),
        ("2025-10-25 00:30", "Europe/London", 24, "2025-10-27 00:00+00:00", False),
        ("2025-10-25 01:30", "Europe/London", 1, "2025-10-26 01:00+00:00", False),
        ("2025-03-27 05:00", "Europe/London", 24, "2025-03-29 00:00+00:00", True),
        ("2025-03-28 05:00", "Europe/London", 1, "2025-03-29 05:00+00:00", False),
        ("2025-04-04 05:00", "Australia/Lord_Howe", 1, "2025-04-05 05:00+11:00", True),
    ],
)
def test_steps_begin_at_a_round_time_and_a_note_says_if_the_clocks_move_them(
    start, zone, step, first, moves, monkeypatch
):
    monkeypatch.setattr("hawkes_jax.planning.scheduling.backtest.roll", lambda *_: [])
    result = hj.schedule(dated(start, 24, zone), 72, step=step)
    assert result.times[0] == pd.Timestamp(first)
    assert any("clocks change" in note for note in result.notes) == moves
