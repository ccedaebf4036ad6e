"""`hawkes-jax fit`, and `forecast` on what it saves."""

import json
import math

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson
from typer.testing import CliRunner

import hawkes_jax as hj
from hawkes_jax.cli.app import app
from hawkes_jax.planning.exposure import between

NAMES = ["[red]$a^$", "_b\x1b[2J"]
TRUTH = hj.MultivariateHawkes([1.0, 0.4], [[0.6, 0.0], [1.0, 0.4]], 2.0, stream_names=NAMES)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hawkes_jax.cli.commands.set_up_jax", lambda: None)


def run(command):
    return CliRunner().invoke(app, command.split(), catch_exceptions=False)


def facts(command):
    result = run(command + " --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.fixture(scope="module")
def frame():
    queue = hj.Queue(TRUTH, [hj.Exponential(rate=2.0), hj.Exponential(rate=0.5)])
    log = hj.sample_events(queue, jax.random.key(0), 1500.0)
    columns = {"time": 3600 * log.times, "duration": 3600 * log.durations}
    sizes = np.random.default_rng(0).uniform(1, 3, len(log))
    return pd.DataFrame(columns | {"kind": np.array(log.stream_names)[log.streams], "size": sizes})


@pytest.mark.slow
def test_streams_go_from_a_file_to_a_fit_and_a_forecast(frame, tmp_path):
    frame.to_csv("log.csv", index=False)
    command = "fit log.csv --stream kind --components 1 --service exponential --penalty 9"
    report = facts(command + " --save model.json --plot page.png")
    values, errors = (report["arrivals"][key] for key in ("parameters", "standard_errors"))
    matrix = np.array(values["branching_matrix"])
    assert matrix[0, 1] == 0
    distances = (matrix - TRUTH.branching_matrix) / np.array(errors["branching_matrix"], float)
    assert np.abs(distances[matrix > 0]).max() < 4
    for stream, (name, rows) in zip(report["streams"], frame.groupby("kind"), strict=True):
        assert (stream["name"], stream["events"]) == (name, len(rows))
        assert stream["service"]["mean"] == pytest.approx(rows["duration"].mean() / 3600)
        assert stream["residual_test"]["p_value"] > 0.01
    assert (tmp_path / "page.png").stat().st_size > 10_000

    text = run(command).stdout
    assert "\x1b" not in text
    links = [line.split() for line in text.partition("sets off")[2].splitlines()]
    assert links[1][:3] == [NAMES[0], r"_b\x1b[2J", f"{matrix[1, 0]:.3g}"]

    assert "Pass --stream" in run("forecast model.json log.csv").output
    ahead = facts("forecast model.json log.csv --stream kind --hours 2")
    present = frame[frame["time"] + frame["duration"] > frame["time"].max()]
    for stream in ahead["streams"]:
        assert stream["capacity"]["0.5"][0] == np.sum(present["kind"] == stream["name"])
    totals = np.sum([stream["mean"] for stream in ahead["streams"]], axis=0)
    np.testing.assert_allclose(totals, [row["mean"] for row in ahead["forecast"]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--stream kind --family Hawkes", {"family": hj.Hawkes}),
        ("--mark size --components 2", {"family": hj.SumExpHawkes, "components": 2}),
        ("--period 1d --bins 4 --cycle multiplicative", {"period": 24, "cycle": "multiplicative"}),
    ],
)
def test_the_flags_give_the_fit_of_the_library(flags, options, frame):
    frame.drop(columns="duration").to_csv("log.csv", index=False)
    report = facts(f"fit log.csv {flags}")
    log = hj.read_events("log.csv", unit="h", mark="size" if "mark" in flags else None)
    fit = hj.fit_arrivals(log, bins=4, **options)
    assert (report["service"], report["streams"]) == (None, None)
    assert report["log_likelihood"] == pytest.approx(fit.log_likelihood)
    error = report["arrivals"]["standard_errors"]["baseline"]
    assert error == pytest.approx(fit.standard_errors.baseline)
    chance = hj.goodness_of_fit(fit.model, log).p_value
    assert report["residual_test"]["p_value"] == pytest.approx(chance)
    assert f"± {error:.2g}" in run(f"fit log.csv {flags}").stdout


@pytest.mark.slow
def test_a_forecast_matches_labels_by_how_they_are_written(tmp_path):
    jumps = [[0.0, 0.0], [3.0, 0.0]]
    hj.save(hj.MultivariateHawkes([0.0, 1.0], jumps, 1.0, stream_names=["7", "x"], unit="h"), "m")
    (tmp_path / "log.csv").write_text("time,kind\n0,7\n3600,7\n")
    command = "forecast m log.csv --stream kind --hours 1 --step 1h --show x"
    quiet, excited = facts(command)["streams"]
    assert quiet == {"name": "7", "mean": [0, 0], "capacity": None}
    assert excited["mean"][1] == pytest.approx(1 + 3 * (1 - math.exp(-2)))
    assert "That is 1 of the 2 streams" in run(command).stdout
    assert "--show is 'y'" in run(command + " --show y").output


@pytest.mark.slow
def test_the_capacities_of_many_streams_are_simulated(tmp_path):
    rates = np.linspace(0.1, 3, 21)
    hj.save(hj.MultivariateHawkes(rates, np.zeros((21, 21)), 1.0, unit="h"), "m")
    (tmp_path / "log.csv").write_text("time,kind\n0,3\n3600,7\n")
    report = facts("forecast m log.csv --stream kind --hours 1 --step 1h --level 0.7")
    assert "simulated paths" in report["notes"][-1]
    assert report["forecast"][1]["capacity"] == {"0.7": poisson.ppf(0.7, rates.sum())}
    shown = {x["name"]: x["capacity"]["0.7"] for x in report["streams"] if x["capacity"]}
    assert shown == {k: [0, poisson.ppf(0.7, rates[k])] for k in range(17, 21)}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--family etas", "--family is 'etas'"),
        ("--family MultivariateHawkes", "labels with --stream"),
        ("--family PowerLawHawkes --components 2", "no number of decays"),
        ("--penalty 4", "this model has one stream"),
        ("--stream kind --penalty -1", "--penalty is '-1'"),
        ("--stream type", "--stream is 'type'"),
        ("--cycle multiplicative", "no --period"),
        ("--period soon", "--period is 'soon'"),
        ("--period 1d --bins 0", "--bins "),
        ("--service gamma", "No finished stays"),
        ("--service normal", "--service is 'normal'"),
        ("--save log.csv", "would be overwritten"),
    ],
)
def test_a_wrong_flag_gets_one_line(flags, message, tmp_path):
    (tmp_path / "log.csv").write_text("time,kind\n0,a\n5,b\n9,a\n")
    result = run(f"fit log.csv {flags}")
    assert (result.exit_code, result.stdout) == (1, "")
    assert message in result.stderr.splitlines()[-1]


def test_a_part_of_a_log_keeps_its_streams():
    part = between(hj.Events([1, 2, 3, 4], start=0, streams=["c", "b", "a", "b"]), 1.5, 3.5)
    assert (part.streams.tolist(), part.stream_names) == ([1, 0], ("a", "b", "c"))


@pytest.mark.slow
def test_a_plan_and_a_schedule_pool_the_streams(frame):
    frame[:150].to_csv("log.csv", index=False)
    logs = [hj.read_events("log.csv", unit="h", stream=each) for each in ("kind", None)]
    first, second = (hj.plan(log, choose="hawkes") for log in logs)
    assert (type(first.model.arrivals), first.capacity) == (hj.Hawkes, second.capacity)
    first, second = (hj.schedule(log, 4.0, step=1.0) for log in logs)
    np.testing.assert_array_equal(first.capacity[0.99], second.capacity[0.99])
