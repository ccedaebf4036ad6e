"""Flags at the edge of what the commands take, and past it."""

from pathlib import Path

import pytest
from typer.testing import CliRunner

import hawkes_jax as hj
from hawkes_jax.cli.app import app
from hawkes_jax.cli.flags import seconds_of

SCHEDULE, FORECAST = "schedule log.csv --service-level 80", "forecast model.json log.csv"
FIT, STAFF = "fit log.csv", "staff --rate 9/h --mean-stay 3min --branching-ratio 0 --within 20s"
# The flags of each command that take only a positive number, length, rate or share.
POSITIVE = {
    SCHEDULE: "horizon step level service-level patience growth mean-stay",
    FORECAST: "hours step level",
    FIT: "components period",
    STAFF: "rate decay mean-stay patience service-level",
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hawkes_jax.cli.commands.set_up_jax", lambda: None)
    rows = "".join(f"2025-01-06 10:{minute:02}:00,30\n" for minute in range(60))
    Path("log.csv").write_text(f"started,duration_s\n{rows}")
    hj.save(hj.Queue(hj.Hawkes(3.0, 1.5, 1.0, unit="h"), hj.Exponential(rate=4.0)), "model.json")


def error_of(*arguments):
    result = CliRunner().invoke(app, list(arguments))
    assert isinstance(result.exception, SystemExit)
    assert not result.stdout
    return result.stderr.splitlines()[-1]


@pytest.mark.parametrize("command", POSITIVE, ids=lambda command: command.split()[0])
def test_a_value_that_is_not_positive_is_refused_under_its_flag(command):
    for name in POSITIVE[command].split():
        for value in ("", "nan", "inf", "-1", "0", "1e400", "x"):
            assert f"--{name}" in error_of(*command.split(), f"--{name}", value)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{SCHEDULE} --horizon 1e-320", "--horizon is "),
        (f"{SCHEDULE} --growth 999999999x", "--growth is "),
        (f"{SCHEDULE} --start 1800-01-01", "log.csv covers "),
        (f"{FORECAST} --hours 1e-323", "--hours is "),
        (f"{FORECAST} --hours 1e9 --step 5e8", "The forecast would end after the year 9999"),
        pytest.param(f"{FORECAST} --hours 100", "The quantile is above", marks=pytest.mark.slow),
    ],
)
def test_a_size_past_the_limits_is_refused(command, message):
    assert error_of(*command.split()).startswith(f"Error: {message}")


@pytest.mark.parametrize("text", ["0", "0.0", "0s", " 0 min", "0:00", "0:00:00"])
def test_a_wait_may_be_zero_in_any_spelling(text):
    assert seconds_of("--within", text, "s", may_be_zero=True) == 0
    with pytest.raises(ValueError, match="--step is .*positive length"):
        seconds_of("--step", text, "s")
