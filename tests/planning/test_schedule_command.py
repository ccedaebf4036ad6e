"""`hawkes-jax schedule`: its flags, tables, CSV, JSON and picture."""

import csv
import datetime
import io
import itertools
import json
import math
import re
import zoneinfo
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import poisson
from typer.testing import CliRunner

import hawkes_jax as hj
from hawkes_jax._utils.reporting import table
from hawkes_jax.cli.app import app
from hawkes_jax.cli.step_tables import by_day, places_of, suits_days
from hawkes_jax.planning.assumed import with_exponential_stays
from tests.planning.logs import arrivals

# Open from 8 to 17 on the local clock.
SHOP = np.r_[np.zeros(8), np.full(9, 8.0), np.zeros(7)]
STAFFED = "--service-level", "80%", "--within", "20s"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hawkes_jax.cli.commands.set_up_jax", lambda: None)


def write_log(rates=SHOP, hours=96, start="2025-03-25", *, stays=True, extra=()):
    rng = np.random.default_rng(0)
    times = np.sort(np.r_[arrivals(rng, rates, hours), extra])
    columns = {"started": (pd.Timestamp(start) + pd.to_timedelta(times, "h")).round("s")}
    if stays:
        columns["duration_s"] = rng.exponential(900, len(times)).round() + 1
    pd.DataFrame(columns).to_csv("log.csv", index=False)


def run(*flags):
    return CliRunner().invoke(app, ["schedule", "log.csv", *flags])


def printed(*flags):
    result = run(*flags)
    assert result.exit_code == 0, result.output
    return result.stdout


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_the_json_and_the_files_hold_what_the_library_gives():
    write_log()
    flags = *STAFFED, "--patience", "5min", "--growth", "+50%", "--level", "90,99.5"
    report = json.loads(printed(*flags, "--json", "--csv", "out.csv", "--save", "model.json"))
    options = {"service_level": 0.8, "within": 20 / 3600, "patience": 5 / 60, "growth": 1.5}
    result = hj.schedule(hj.read_events("log.csv", unit="h"), levels=[0.9, 0.995], **options)
    steps, rows = report["schedule"], rows_of(Path("out.csv").read_text())
    assert set(report) >= {
        *("file", "rows", "events", "window", "used", "columns", "column_units", "unit"),
        *("timezone", "horizon", "step", "period", "growth", "mean_stay", "service_level"),
        *("within", "patience", "schedule", "overall", "standard_error", "backtest", "notes"),
    }
    assert set(report["backtest"]) >= {
        *("origins", "horizon", "exceeded", "observed_exceeded", "overall_exceeded", "holds"),
        *("loss", "observed_loss", "service_level", "erlang_c_service_level", "mean_servers"),
        "mean_erlang_c",
    }
    assert {name: report[name] for name in options} == pytest.approx(options)
    assert report["overall"] == {"0.9": result.overall[0.9], "0.995": result.overall[0.995]}
    assert report["backtest"]["service_level"] == result.backtest.service_level
    assert [x["start"] for x in steps] == [moment.isoformat() for moment in result.times]
    assert [x["end"] for x in steps[:-1]] == [x["start"] for x in rows[1:]]
    assert [x["capacity"]["0.995"] for x in steps] == result.capacity[0.995].tolist()
    assert [int(x["capacity_99.5"]) for x in rows] == result.capacity[0.995].tolist()
    for name in ("arrivals", "mean", "servers", "erlang_c"):
        assert [x[name] for x in steps] == getattr(result, name).tolist()
        assert [float(x[name]) for x in rows] == [round(x[name], 3) for x in steps]
    assert hj.load("model.json").arrivals.origin == result.model.arrivals.origin


def test_the_tables_show_the_rows_of_the_csv_and_are_the_same_twice():
    write_log()
    flags = *STAFFED, "--horizon", "2d", "--csv", "out.csv"
    text = printed(*flags)
    assert text == printed(*flags)
    assert max(map(len, text.splitlines())) <= 80
    noon = [row for row in rows_of(Path("out.csv").read_text()) if "T12" in row["start"]]
    capacities, servers = (re.findall(r"\d+", x) for x in re.findall(r"  12:00 (.*)", text))
    assert capacities == [row["capacity_99"] for row in noon]
    assert servers == [row[name] for row in noon for name in ("servers", "erlang_c")]
    assert "  03:00" not in text


@pytest.mark.parametrize(
    ("start", "night"),
    [
        ("2025-03-25", ["00:00:00+00:00", "02:00:00+01:00", "03:00:00+01:00"]),
        ("2025-10-21", ["00:00:00+01:00", "01:00:00+01:00", "01:00:00+00:00", "02:00:00+00:00"]),
    ],
)
def test_the_rows_follow_a_change_of_the_clocks(start, night):
    write_log(start=start)
    flags = "--timezone", "Europe/London", "--horizon", "3d", "--service-level", "80", "--csv", "-"
    rows = rows_of(printed(*flags))
    starts, ends = ([datetime.datetime.fromisoformat(x[k]) for x in rows] for k in ("start", "end"))
    sunday = [x.isoformat()[11:] for x in starts if x.weekday() == 6]
    assert sunday[: len(night)] == night
    assert len(sunday) == (23 if len(night) == 3 else 25)
    assert starts[1:] == ends[:-1]
    assert {b - a for a, b in zip(starts, ends, strict=True)} == {datetime.timedelta(hours=1)}
    assert [int(row["servers"]) > 0 for row in rows] == [8 <= x.hour < 17 for x in starts]


@pytest.mark.parametrize(("first", "minutes"), [("2025-10-22 13:00", 15), ("2025-03-26 13:00", 60)])
@pytest.mark.parametrize("cell", ["{}", "{:,} (1,000)"])
def test_a_week_by_days_fits_and_holds_each_step_once_in_order(first, minutes, cell):
    count, zone = 7 * 24 * 60 // minutes, zoneinfo.ZoneInfo("Europe/London")
    starts = pd.date_range(first, periods=count, freq=f"{minutes}min", tz=zone)
    cells = [cell.format(1000 + i) for i in range(count)]
    blocks = list(by_day(places_of([x.isoformat() for x in starts], "h"), 60 * minutes, cells))
    assert max(len(line) for rows in blocks for line in table(rows, numeric=True)) <= 80
    found = [
        (f"{rows[0][k]} {rows[1][k]} {row[0]}", row[k])
        for rows in blocks
        for k, row in itertools.product(range(1, len(rows[0])), rows[2:])
        if row[k]
    ]
    names = [f"{x:%a} {x.day} {x:%b %H:%M}" + "*" * x.fold for x in starts]
    assert found == list(zip(names, cells, strict=True))


def test_only_steps_that_divide_several_days_are_laid_out_by_day():
    cases = (3600, 168), (900, 97), (3600, 24), (86400, 7), (7 * 3600, 24)
    assert [suits_days(*case) for case in cases] == [True, True, False, False, False]


def test_an_undated_log_keeps_its_own_numbers_in_the_csv():
    times = 1000 + 3600 * arrivals(np.random.default_rng(0), [10.0], 20)
    pd.DataFrame({"time": times, "duration": 600}).to_csv("log.csv", index=False)
    text = printed("--horizon", "2", "--step", "30min", "--csv", "out.csv")
    starts = [float(row["start"]) for row in rows_of(Path("out.csv").read_text())]
    assert starts == pytest.approx(times[-1] + 1800 * np.arange(4))
    assert f"day 1 {times[-1] // 3600:02.0f}:{times[-1] % 3600 // 60:02.0f}" in text


def test_a_mean_stay_gives_the_poisson_quantile_of_a_poisson_log():
    write_log([60.0], 40, stays=False)
    assert "pass --mean-stay" in run().output
    report = json.loads(printed("--mean-stay", "10min", "--json"))
    assert report["overall"]["0.95"] == pytest.approx(poisson.ppf(0.95, 10), abs=1)
    assert "tests only the arrivals" in report["notes"][-1]


def test_assumed_stays_have_the_mean_and_the_spread_of_the_law_and_no_order():
    stays = with_exponential_stays(hj.Events(np.arange(5000.0)), 3.0).durations
    assert stays.mean() == pytest.approx(3, rel=1e-12)
    assert np.mean(stays > 3) == pytest.approx(math.exp(-1), abs=1e-3)
    assert abs(np.corrcoef(stays[1:], stays[:-1])[0, 1]) < 0.05


def test_stray_rows_are_left_out_unless_an_edge_is_set_on_them():
    write_log([10.0], 30, extra=[-200, 250])
    flags = "--horizon", "2h", "--step", "1h", "--json"
    report = json.loads(printed(*flags))
    assert report["used"]["events"] == report["events"] - 2
    assert report["schedule"][0]["start"] == "2025-03-26T06:00:00"
    window = report["window"]
    kept = json.loads(printed(*flags, "--start", window["start"], "--end", window["end"]))
    assert kept["used"]["events"] == kept["events"]
    assert kept["schedule"][0]["start"] == window["end"]
    assert not any("They are left out" in note for note in kept["notes"])


def test_a_mistyped_year_and_an_outage_are_left_out_with_one_note_each():
    write_log(np.r_[np.full(30, 10.0), np.zeros(100), np.full(30, 10.0)], 160)
    with Path("log.csv").open("a") as file:
        file.write("0025-03-25 10:00:00,60\n")
    report = json.loads(printed("--json"))
    assert report["used"]["length"] == pytest.approx(60, abs=1)
    assert [sum(word in note for note in report["notes"]) for word in ("stray", "outage")] == [1, 1]
    expected = sum(step["arrivals"] for step in report["schedule"])
    assert expected / report["horizon"] == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--horizon soon", "--horizon is 'soon'"),
        ("--step 0", "--step is '0'"),
        ("--step 2d --horizon 1d", "--step is '2d', longer than the --horizon of '1d'"),
        ("--level 99.99", "--level is 99.99 %"),
        ("--service-level 100%", "--service-level is '100%'"),
        ("--service-level 99.95", "--service-level is 99.95 %"),
        ("--within 20s", "--within is '20s', but there is no --service-level"),
        ("--patience 2min", "--patience is '2min', but there is no --service-level"),
        ("--service-level 80 --within -1s", "--within is '-1s'"),
        ("--service-level 80 --patience 0", "--patience is '0'"),
        ("--growth 20%", "--growth is '20%'"),
        ("--mean-stay x", "--mean-stay is 'x'"),
        ("--csv log.csv", "log.csv would be overwritten"),
        ("--csv a.json --save a.json", "a.json would be overwritten"),
        ("--csv nowhere/a.csv", "Cannot open nowhere"),
        ("--csv - --json", "--csv is '-'"),
        ("--csv --json", "--csv is '--json'"),
        ("--plot a.doc", "--plot is 'a.doc'"),
    ],
)
def test_a_bad_flag_is_refused_in_one_line_before_the_log_is_opened(flags, message):
    result = run(*flags.split())
    assert (result.exit_code, result.stdout) == (1, "")
    (line,) = result.stderr.splitlines()
    assert line.startswith(f"Error: {message}")


@pytest.mark.parametrize(
    ("hours", "flags", "message"),
    [
        (9, "", "log.csv is too short"),
        (48, "--horizon 52w", "--horizon is 364 d, but the log covers only"),
        (48, "--step 0.1s", "--step is 100 ms, which cuts"),
        (96, "--horizon 30w", "--horizon is 210 d"),
        (48, "--start 2030-01-01 --end 2031-01-01", "log.csv has no event"),
    ],
)
def test_what_the_log_cannot_answer_is_refused_in_terms_of_flags(hours, flags, message):
    write_log(hours=hours)
    result = run(*flags.split())
    assert result.exit_code == 1
    assert result.stderr.splitlines()[-1].startswith(f"Error: {message}")


def test_the_log_is_not_overwritten_under_another_name():
    Path("log.csv").write_text("time\n1\n")
    Path("link.csv").hardlink_to("log.csv")
    assert "link.csv would be overwritten" in run("--csv", "link.csv").stderr


def test_the_page_draws_the_numbers_of_the_schedule():
    write_log()
    log = hj.read_events("log.csv", unit="h", timezone="Asia/Tokyo")
    result = hj.schedule(log, service_level=0.8)
    page = hj.plots.schedule_page(result, title=r"$\bad{$", figure=Figure())
    page.savefig("page.svg")
    ahead, servers, earlier, exceeded, served = page.axes

    def drawn(ax, label):
        (patch,) = (each for each in ax.patches if each.get_label().startswith(label))
        return patch.get_data().values.tolist()

    assert drawn(ahead, "peak") == result.past_peak[-48:].tolist()
    assert drawn(ahead, "95 %") == result.capacity[0.95].tolist()
    assert drawn(servers, "servers") == result.servers.tolist()
    assert drawn(servers, "Erlang C") == result.erlang_c.tolist()
    assert drawn(earlier, "99 %") == result.backtest.capacity[0.99].tolist()
    shares = [*result.backtest.exceeded.values(), *result.backtest.observed_exceeded.values()]
    assert [bar.get_height() / 100 for bar in exceeded.patches] == pytest.approx(shares)
    assert served.patches[1].get_width() / 100 == pytest.approx(
        result.backtest.erlang_c_service_level
    )
    # The axis shows Tokyo's clock.
    formatter = servers.xaxis.get_major_formatter()
    assert formatter.format_data_short(servers.get_xlim()[0]) == f"{result.times[0]:%F %T}"
    with pytest.raises(ValueError, match="^schedule is "):
        hj.plots.schedule_page(log)


def test_a_log_too_short_to_backtest_still_gets_a_table_and_a_page():
    write_log([0.0], 1, extra=np.arange(30.0) / 2)
    assert "untested" in printed("--plot", "page.png")
    assert Path("page.png").read_bytes().startswith(b"\x89PNG")
