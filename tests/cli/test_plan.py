import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from hawkes_jax.cli.app import app

EXAMPLE = Path(__file__).parents[2] / "examples" / "simulated_visits.csv"


def plan(*arguments):
    return CliRunner().invoke(app, ["plan", *map(str, arguments)], catch_exceptions=False)


def test_the_example_recovers_the_model_that_simulated_it():
    report = json.loads(plan(EXAMPLE, "--json").stdout)
    assert report["events"] == len(EXAMPLE.read_text().splitlines()) - 1
    assert report["arrivals"] == pytest.approx(
        {"baseline": 1.0, "jump": 2.5, "decay": 3.0, "branching_ratio": 2.5 / 3}, rel=0.15
    )
    spreads = report["in_system"]
    assert spreads["hawkes"] == pytest.approx(spreads["observed"], rel=0.2)
    assert spreads["poisson"]["variance"] < spreads["observed"]["variance"] / 2


def test_the_table_says_what_was_read_and_fitted():
    output = plan(EXAMPLE).stdout
    for text in (
        "rows",
        "window",
        "'started_at'",
        "'ended_at'",
        "per h",
        "jump",
        "branching ratio",
    ):
        assert text in output
    assert [line.split()[0] for line in output.split("variance\n")[1].splitlines()[:3]] == [
        "observed",
        "Poisson",
        "Hawkes",
    ]


def test_edinburgh_shows_the_point_of_the_paper(real_logs):
    report = json.loads(plan(real_logs / "edinburgh_bikes_2018_10.csv", "--json").stdout)
    variance = {name: spread["variance"] for name, spread in report["in_system"].items()}
    assert report["events"] == 3799
    assert variance["observed"] == pytest.approx(13.1, abs=0.1)
    assert variance["poisson"] < 3
    assert 9.5 < variance["hawkes"] < 12.5


def test_no_stays_gives_the_arrivals_and_a_hint(tmp_path):
    np.savetxt(path := tmp_path / "log.csv", np.random.default_rng(0).uniform(0, 50, 200))
    result = plan(path)
    assert result.exit_code == 0
    assert "--duration" in result.stdout


def test_an_unstable_fit_has_no_steady_state(tmp_path):
    times = np.log1p(np.random.default_rng(0).uniform(0, 200, 200))
    np.savetxt(path := tmp_path / "log.csv", np.c_[times, times / 9], delimiter=",")
    report = json.loads(plan(path, "--time", 0, "--duration", 1, "--json").stdout)
    assert report["in_system"]["hawkes"] is None
    assert any("no steady state" in note for note in report["notes"])


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("a,end_time\n1,2", [], "Pass --time, one of: 'a', 'end_time'"),
        ("time\n03/04/2024 10:00", [], "--time-format"),
        ("time\n5", [], "1 event"),
        ("time\n5\n6", ["--unit", "moons"], "--unit is 'moons'"),
        ("\x1b[2Ja,b\n1,2", [], r"\x1b[2Ja"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, text, flags, message):
    (path := tmp_path / "log.csv").write_text(text)
    result = plan(path, *flags)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert message in result.stderr


def test_the_installed_command_names_a_missing_file(tmp_path):
    command = [Path(sys.executable).with_name("hawkes-jax"), "plan", "none.csv"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert done.stderr == "Error: Cannot read none.csv: No such file or directory.\n"
