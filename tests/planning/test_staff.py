"""The command `staff`, and the picture that it draws."""

import json
import math
import shlex

import jax
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import hawkes_jax as hj
from hawkes_jax.cli.app import app
from hawkes_jax.planning.erlang import ErlangC
from tests import unborn_offspring

CENTRE = "--rate 150/h --mean-stay 3min --branching-ratio 0.6 --decay 1/3min --within 36s"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hawkes_jax.cli.commands.set_up_jax", lambda: None)


def staff(flags):
    return CliRunner().invoke(app, ["staff", *shlex.split(flags)])


def report_of(flags):
    result = staff(f"{flags} --json")
    assert result.exit_code == 0, result.output
    report = json.loads(result.stdout)
    return report, {row["servers"]: row for row in report["table"]}


@pytest.mark.parametrize(
    "flags",
    [
        CENTRE,
        "--rate 7.5 --mean-stay 1 --branching-ratio 0.6 --decay 1 --within 0.2",
        "--rate 75/30min --mean-stay 0.05 --branching-ratio 0.6 --decay 20 --within 36s --unit h",
        "seconds.json --within 36s --service-level 80",
        "arrivals.json --within 0.6 --mean-stay 3 --unit min",
    ],
)
def test_every_way_to_describe_a_system_gives_its_answer(flags):
    arrivals = hj.Hawkes(3 / 180, 0.6 / 180, 1 / 180, unit="s")
    hj.save(arrivals, "arrivals.json")
    hj.save(hj.Queue(arrivals, hj.Exponential(rate=1 / 180)), "seconds.json")
    report, rows = report_of(flags)
    exact = unborn_offspring.solve(3.0, 0.6, 1.0, 12, within=0.2, phases=70, levels=900)
    assert (report["servers"], report["erlang_c"]) == (12, 10)
    assert report["load"] == pytest.approx(7.5)
    assert rows[12]["service_level"] == pytest.approx(exact.service_level, rel=1e-8)
    assert rows[11]["service_level"] < 0.8 <= rows[10]["erlang_c_service_level"]


def test_the_keys_are_promises():
    report, rows = report_of(CENTRE)
    keys = "servers erlang_c service_level within unit rate mean_stay branching_ratio load"
    assert set(report) >= {*keys.split(), "table", "notes"}
    more = {"servers", "service_level_error", "erlang_c_service_level"}
    assert set(rows[12]) >= set(hj.Performance.__dataclass_fields__) | more


@pytest.mark.slow
def test_the_table_shows_who_leaves_and_the_picture_is_written(tmp_path):
    result = staff(f"{CENTRE} --patience 6min --waiting-room 4 --plot curve.png")
    assert "Servers needed for 80 % within 36 s: 10. Erlang C says the same." in result.stdout
    assert "leave  blocked" in result.stdout
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_model_with_no_exact_result_is_simulated():
    # With one server and Poisson arrivals, the delayed share is the load for any law of stays.
    hj.save(hj.Queue(hj.Hawkes(0.3, 0, 1, unit="h"), hj.Deterministic(1.0)), "model.json")
    report, rows = report_of("model.json --within 0s --service-level 60%")
    assert report["servers"] == 1
    assert abs(rows[1]["service_level"] - 0.7) < 4 * rows[1]["service_level_error"] < 0.01
    assert "simulated" in report["notes"][0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Pass a saved model, or describe one"),
        (CENTRE.replace("36s", "20"), "--within is '20', with no unit"),
        (CENTRE.replace("150/h", "150"), "--rate is '150', with no unit"),
        (CENTRE.replace("150/h", "150/parsec"), "--rate is '150/parsec'"),
        (CENTRE.replace("150/h", "1e308/1ms"), "--rate is '1e308/1ms'"),
        (CENTRE.replace("1/3min", "1e-320/h"), "--decay is '1e-320/h'"),
        (CENTRE.replace("36s", "0foo"), "--within is '0foo'"),
        (CENTRE.replace("1/3min", "3min"), "--decay is '3min'. Pass a positive rate"),
        (CENTRE.replace("0.6", "1"), "--branching-ratio is 1"),
        (CENTRE.replace("--decay 1/3min", ""), "--decay is missing"),
        (CENTRE.replace("--within 36s", ""), "--within is missing"),
        (CENTRE.replace("--mean-stay 3min", ""), "--mean-stay is missing"),
        (f"{CENTRE} --service-level 100%", "--service-level is '100%'"),
        (f"{CENTRE} --patience -1", "--patience is '-1'"),
        (f"{CENTRE} --waiting-room -1", "--waiting-room is -1"),
        (f"explosive.json {CENTRE}", "Leave out --rate"),
        ("explosive.json --within 1 --mean-stay 1", "branching ratio of 2"),
        ("explosive.json --within 1s --mean-stay 1", "has no unit of time"),
        ("explosive.json --within 1 --plot explosive.json", "would be overwritten"),
        ("missing.json --within 1", "Cannot open missing.json"),
    ],
)
def test_a_mistake_gets_one_line(flags, message):
    hj.save(hj.Hawkes(1, 2, 1), "explosive.json")
    result = staff(flags)
    assert result.exit_code == 1
    assert message in result.stderr.splitlines()[-1]


def test_the_picture_has_both_curves():
    calls, stay = hj.Hawkes(3.0, 0.6, 1.0), hj.Exponential(rate=1.0)
    ax = hj.plots.service_level(calls, stay, within=0.2, ax=Figure().subplots())
    curves = {line.get_label(): dict(line.get_xydata()) for line in ax.lines}
    ours = hj.performance(hj.MultiServerQueue(calls, stay, 11), within=0.2).service_level
    assert curves["this model: 12"][11] == pytest.approx(float(ours))
    waiting = 7.5**10 / math.factorial(10) / 0.25
    delayed = waiting / (waiting + sum(7.5**k / math.factorial(k) for k in range(10)))
    assert curves["Erlang C: 10"][10] == pytest.approx(1 - delayed * math.exp(-0.5))


def test_the_picture_of_the_pmf_takes_finite_servers():
    model = hj.MultiServerQueue(hj.Hawkes(0.5, 0.0, 1.0), hj.Exponential(rate=1.0), 1)
    ax = hj.plots.pmf(model, math.inf, 150, ax=Figure().subplots())
    ours, poisson = (patch.get_data().values[:2] for patch in ax.patches)
    assert [*ours, *poisson] == pytest.approx([0.5, 0.25, 1 / math.e, 1 / math.e])


@pytest.mark.slow
def test_calibrate_finds_the_service_rate_of_a_service_level():
    def loss(model):
        return (hj.performance(model).service_level - 0.75) ** 2

    with jax.enable_x64(False):
        model = hj.MultiServerQueue(hj.Hawkes(1.0, 0.0, 1.0), hj.Exponential(rate=3.0), 1)
        found = hj.calibrate(model, loss, fixed=["arrivals"]).model
    assert found.service.rate == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize("load", [0.3, 3.0, 4950.5])
def test_the_formula_of_erlang_c_agrees_with_the_chain(load):
    calls, stay, formula = hj.Hawkes(load, 0.0, 1.0), hj.Exponential(rate=1.0), ErlangC(load, 0.02)
    needed = hj.required_servers(calls, stay, service_level=0.9, within=0.02)
    exact = hj.performance(hj.MultiServerQueue(calls, stay, needed), within=0.02)
    assert formula.required(0.9) == needed
    assert formula.service_level(needed) == pytest.approx(float(exact.service_level), rel=1e-9)
    assert formula.service_level(int(load)) == 0
