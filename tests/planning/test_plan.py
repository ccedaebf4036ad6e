import datetime
import json
import subprocess
import sys
import zoneinfo
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import hawkes_jax as hj
from hawkes_jax.cli import commands
from hawkes_jax.cli.app import app
from hawkes_jax.planning import candidates
from hawkes_jax.planning.exposure import Exposure
from hawkes_jax.planning.quantiles import queue_quantiles
from tests.planning.logs import OFFICE, arrivals, dated, present, simulated

LEVELS = np.array([0.5, 0.9, 0.95, 0.99])


@pytest.fixture(scope="module")
def office():
    return hj.plan(simulated(OFFICE, 24 * 15))


@pytest.mark.slow
def test_the_levels_of_a_cycle_are_those_of_a_long_simulation():
    rng, hours = np.random.default_rng(0), 24 * 20_000
    times, law = arrivals(rng, OFFICE, hours, ratio=0.5), rng.lognormal(-1, 1, 3000)
    moments = rng.uniform(240, hours, 2_000_000)
    numbers = present(times, rng.choice(law, len(times)), moments)
    model = hj.Hawkes(hj.PeriodicBaseline(OFFICE, 24, offset=5), 1.0, 2.0)
    found = queue_quantiles(hj.Queue(model, hj.Empirical(law)), LEVELS)
    shares = np.bincount(numbers, minlength=len(found.pmf)) / len(numbers)
    np.testing.assert_allclose(found.pmf.cumsum(), shares.cumsum(), atol=2e-3)
    for hour in range(24):
        own = numbers[moments.astype(int) % 24 == hour]
        assert all(np.mean(own[:, None] <= found.hourly[hour], axis=0) > LEVELS - 0.01)
        assert all(np.mean(own[:, None] < found.hourly[hour], axis=0) < LEVELS + 0.01)


def test_levels_past_the_first_size():
    queue = hj.Queue(hj.Hawkes(440.0, 0.0, 1.0), hj.Empirical([0.5, 1.5]))
    levels = np.array([0.5, 0.9999])
    assert list(queue_quantiles(queue, levels).overall) == list(stats.poisson.ppf(levels, 440))


def test_a_cycle_is_found_and_sized_by_the_hour(office):
    assert (office.chosen, office.holds) == ("poisson-daily", True)
    assert [each.name for each in office.candidates][2:] == [
        "poisson-daily",
        "hawkes-daily",
        "sumexp",
        "seasonal-daily",
    ]
    assert office.hourly[0.99][4] <= 3 < 10 <= office.hourly[0.99][14]
    assert "Poisson is enough once" in repr(office).replace("\n  ", " ")


def test_the_scores_are_those_of_random_moments_in_the_later_part(office):
    log, moments = office.events, np.linspace(0.7 * 360, 360, 400_001)
    numbers = present(log.times, log.durations, moments)[:, None]
    for candidate in (*office.candidates, office.observed_earlier):
        excess = numbers - list(candidate.capacity.values())
        np.testing.assert_allclose(
            list(candidate.exceeded.values()), np.mean(excess > 0, 0), atol=5e-4
        )
        loss = np.where(excess > 0, excess / (1 - LEVELS), -excess / LEVELS)
        assert candidate.score == pytest.approx(loss.mean(), rel=2e-3)
    assert office.observed == {
        level: np.quantile(present(log.times, log.durations, np.linspace(0, 360, 10**6)), level)
        for level in LEVELS
    }


@pytest.mark.slow
def test_nothing_after_the_split_reaches_a_candidate(office):
    log = office.events
    stays = np.where(log.times + log.durations > office.split, log.durations + 5, log.durations)
    changed = hj.plan(dated(log.times, 360, stays))
    assert [c.capacity for c in changed.candidates] == [c.capacity for c in office.candidates]
    assert changed.holds is False
    assert changed.verdict.startswith("No candidate holds")


def test_the_scored_stretch_has_no_say_in_the_choice(office):
    # The later part becomes flat and bursty, which the chosen model fits worst of all.
    rng, log = np.random.default_rng(0), office.events
    later = 252 + arrivals(rng, [0.4], 108, ratio=0.85, decay=4.0)
    times, kept = np.r_[log.times[log.times < 252], later], log.durations[log.times < 252]
    changed = hj.plan(dated(times, 360, np.r_[kept, rng.exponential(1.0, len(later))]))
    assert changed.chosen == office.chosen
    assert changed.chosen != min(changed.candidates, key=lambda each: each.score).name
    before, after = ([*p.candidates, p.observed_earlier] for p in (office, changed))
    for one, other in zip(before, after, strict=True):
        assert one.capacity == other.capacity
        assert one.earlier_score == pytest.approx(other.earlier_score, rel=1e-9)


def test_the_rival_is_the_quantile_observed_in_the_earlier_part(office):
    log = office.events
    numbers = present(log.times, log.durations, np.linspace(0, office.split, 10**6))
    assert [*office.observed_earlier.capacity.values()] == [*np.quantile(numbers, LEVELS)]
    assert f"a loss of {office.observed_earlier.score:.2f} against" in office.verdict


def test_growth_multiplies_the_baseline_and_leaves_the_backtest():
    log = simulated([2.5], 360)
    plain, grown = hj.plan(log), hj.plan(log, growth=1.5)
    wanted = stats.poisson.ppf(LEVELS, 1.5 * log.durations.sum() / 360)
    assert [*grown.capacity.values()] == [*grown.poisson.values()] == [*wanted]
    assert grown.model.arrivals.baseline == pytest.approx(1.5 * plain.model.arrivals.baseline)
    assert grown.fit.model.baseline == plain.fit.model.baseline
    for name in ("candidates", "observed", "verdict"):
        assert getattr(grown, name) == getattr(plain, name)
    assert "what-if for 1.5 times" in grown.notes[1]


@pytest.mark.parametrize(("before", "after"), [(2.0, 6.0), (6.0, 2.0)])
def test_a_level_that_has_moved_is_sized_as_it_is_now(before, after):
    plan = hj.plan(simulated(np.repeat([before, after], [264, 96]), 360))
    log = plan.events
    load = np.sum(log.times > 264) / 96 * float(plan.model.service.mean)
    assert (
        [*plan.capacity.values()] == [*plan.poisson.values()] == [*stats.poisson.ppf(LEVELS, load)]
    )
    numbers = present(log.times, log.durations, np.linspace(264, 360, 10**5))
    assert [*plan.observed_recent.values()] == [*np.quantile(numbers, LEVELS)]
    assert (plan.recent_start, plan.holds) == (pytest.approx(264), after < before)
    assert all(words in plan.verdict for words in ("level has moved", "hawkes-jax schedule"))


@pytest.mark.slow
def test_a_cycle_longer_than_the_recent_level_is_scaled_to_it():
    rates = np.tile(OFFICE, 42) * np.repeat([1, 3], [24 * 35, 24 * 7])
    plan = hj.plan(simulated(rates, len(rates)), choose="poisson-weekly")
    assert plan.recent_start == pytest.approx(24 * 35)
    assert plan.model.arrivals.mean_intensity == pytest.approx(3 * OFFICE.mean(), rel=0.1)
    assert np.mean(plan.hourly[0.5][15::24]) == pytest.approx(18, rel=0.15)


@pytest.fixture(scope="module")
def rush():
    """Those who come from 15:00 to 18:00 stay three times as long."""
    rng = np.random.default_rng(0)
    times = arrivals(rng, np.repeat([5.0, 30.0], 12), 360)
    return dated(times, 360, rng.exponential(np.where(times % 24 // 3 == 5, 0.6, 0.2)))


@pytest.mark.slow
def test_stays_that_are_longer_at_rush_hour_raise_its_capacity(rush):
    plan = hj.plan(rush)
    assert (plan.chosen, plan.holds) == ("seasonal-daily", True)
    wanted = stats.poisson.ppf(0.99, [1.0, 6.0, 18.0])
    np.testing.assert_allclose(plan.hourly[0.99][[8, 14, 17]], wanted, atol=2)


@pytest.mark.slow
@pytest.mark.parametrize("spec", candidates.SPECIFICATIONS[:4], ids=lambda spec: spec.name)
def test_the_fits_that_are_compared_are_those_of_fit_arrivals(spec):
    # Stamps of whole minutes give ties, and the outage gives two windows.
    times = np.floor(60 * arrivals(np.random.default_rng(0), OFFICE / 2, 360, ratio=0.5)) / 60
    exposure = Exposure(dated(times[(times < 100) | (times > 150)], 360, None), ((100.0, 150.0),))
    quick, full = (
        fit(spec, exposure) for fit in (candidates.fit_for_comparison, candidates.fit_in_full)
    )
    assert quick.bic == pytest.approx(full.bic, abs=1e-4)
    found, wanted = (np.hstack(jax.tree.leaves(x.arrivals)) for x in (quick, full))
    np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-4)


def test_poisson_is_enough_for_poisson_arrivals():
    plan = hj.plan(simulated([2.5], 360))
    assert (plan.chosen, plan.hourly, plan.capacity) == ("poisson", None, plan.poisson)
    assert plan.verdict.startswith("Poisson is enough")


def test_a_calm_later_part_is_not_trusted():
    rng = np.random.default_rng(0)
    times = arrivals(rng, np.r_[np.full(100, 2.0), np.full(25, 14.0), np.full(235, 1.5)], 360)
    plan = hj.plan(hj.Events(times, durations=rng.exponential(1, len(times))), choose="poisson")
    assert plan.holds is False
    assert "a calm one" in plan.verdict
    assert any("times as fast" in note for note in plan.notes)


def test_a_short_log_is_not_backtested_and_an_unstable_fit_is_left_out():
    times = np.log1p(np.random.default_rng(0).uniform(0, 200, 200))
    plan = hj.plan(hj.Events(times, durations=times / 9), levels=0.9)
    assert (plan.chosen, plan.holds, list(plan.capacity)) == ("poisson", None, [0.9])
    assert "too short" in plan.verdict
    assert any(note.startswith("hawkes is left out. Its fit is unstable") for note in plan.notes)


def test_a_log_without_stays_takes_a_mean_stay(office):
    bare = dated(office.events.times, 360, None)
    plan = hj.plan(bare)
    assert (plan.chosen, plan.capacity, type(plan.model)) == ("poisson-daily", {}, hj.Hawkes)
    assert "Pass mean_stay" in plan.verdict
    plan = hj.plan(bare, mean_stay=np.timedelta64(60, "m"), service=hj.Deterministic)
    np.testing.assert_array_equal(plan.events.durations, 1)
    assert plan.capacity[0.99] == pytest.approx(office.capacity[0.99], abs=1)
    assert any("simulated stays" in note for note in plan.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": [99]}, "levels must lie"),
        ({"levels": []}, "levels is empty"),
        ({"service": "gamma"}, "service is 'gamma'"),
        ({"mean_stay": -1}, "mean_stay must be positive"),
        ({"mean_stay": 1, "service": hj.Gamma}, "mean_stay alone fixes"),
        ({"choose": "best"}, "choose is 'best'"),
        ({"choose": "hawkes-weekly"}, "choose is .* two weeks"),
        ({"growth": 0}, "growth must be positive"),
        ({"growth": 1e9}, "growth is 1e\\+09. Its levels are above"),
        ({"whole_window": "no"}, "whole_window is 'no'"),
    ],
)
def test_a_bad_argument_is_named(office, options, message):
    with pytest.raises(ValueError, match=message):
        hj.plan(office.events, **options)


def with_strays(log, hours):
    return hj.Events(
        log.origin + pd.to_timedelta(np.r_[log.times, hours], "h"),
        durations=np.r_[log.durations, np.ones(len(hours))],
        unit="h",
    )


@pytest.mark.slow
def test_strays_are_left_out_unless_the_whole_window_is_asked_for(office):
    log = with_strays(office.events, [-9000, -200, -199.9, 500])
    plan = hj.plan(log)
    assert (plan.chosen, plan.capacity) == (office.chosen, office.capacity)
    assert len(plan.events) == len(office.events)
    assert np.abs(plan.hourly[0.99] - office.hourly[0.99]).max() <= 1
    assert "dense only from 2024-01-01" in plan.notes[1]
    whole = hj.plan(with_strays(office.events, [500]), whole_window=True, choose="poisson")
    assert whole.events.horizon == pytest.approx(500 - office.events.times[0])


def test_an_outage_counts_nowhere(office):
    # Seven days without a record are put in after the fifth midnight.
    log = office.events
    times = log.times + 168 * (log.times > 120)
    plan = hj.plan(dated(times, 528, log.durations))
    ((start, end),) = plan.outages
    assert (start, end) == pytest.approx((times[times < 120][-1], times[times > 120][0]))
    assert plan.split == pytest.approx(0.7 * (528 - end + start) + end - start)
    for name in ("capacity", "observed", "poisson"):
        np.testing.assert_allclose(*([*getattr(p, name).values()] for p in (plan, office)), atol=1)
    load = len(log) / (528 - end + start) * log.durations.mean()
    assert [*plan.poisson.values()] == [*stats.poisson.ppf(LEVELS, load)]
    assert plan.model.arrivals.mean_intensity == pytest.approx(len(log) / 360, rel=0.02)
    assert (plan.holds, "2024-01-13" in plan.notes[1]) == (True, True)
    assert not any("times as fast" in note for note in plan.notes)


@pytest.mark.slow
def test_the_hours_follow_the_local_clock_when_it_changes(office):
    # The clocks go forward on the seventh day.
    walls = pd.Timestamp("2024-03-04") + pd.to_timedelta(office.events.times, "h")
    zone = zoneinfo.ZoneInfo("America/New_York")
    start, end = (datetime.datetime(2024, 3, day, tzinfo=zone) for day in (4, 19))
    times = walls.tz_localize(zone, nonexistent="shift_forward")
    log = hj.Events(times, start=start, end=end, durations=office.events.durations, unit="h")
    plan = hj.plan(log, choose=office.chosen)
    levels, wanted = (each.model.arrivals.baseline.levels for each in (plan, office))
    np.testing.assert_allclose(levels[4:], wanted[4:], rtol=1e-6)
    now = hj.condition(plan.model, log).arrivals.baseline
    np.testing.assert_allclose(now(np.array([7.5, 8.5])), wanted[7:9], rtol=1e-6)


@pytest.mark.slow
def test_a_plan_and_its_page_need_no_implicit_promotion(office):
    from matplotlib.figure import Figure

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        plan = hj.plan(office.events, mean_stay=1.0)
        hj.plots.plan_page(plan, figure=Figure())
    assert plan.capacity[0.99] == pytest.approx(office.capacity[0.99], abs=1)


def test_the_page_shows_the_levels_and_keeps_text_plain(office):
    from matplotlib.figure import Figure

    figure = hj.plots.plan_page(office, title=r"$\bad{$", figure=Figure())
    figure.draw_without_rendering()
    assert len(figure.axes) == 5
    assert figure.axes[2].get_yticklabels()[-1].get_text() == "observed"
    assert [line.get_ydata()[0] for line in figure.axes[0].lines[:4]] == [*office.capacity.values()]


# The commands are tested here, where the kernels that they need are already compiled.


@pytest.fixture
def run(monkeypatch, tmp_path, office):
    monkeypatch.setattr(commands, "set_up_jax", lambda: None)
    monkeypatch.chdir(tmp_path)
    starts = office.events.origin + pd.to_timedelta(office.events.times, "h")
    pd.DataFrame({"start": starts, "stay_h": office.events.durations}).to_csv("log.csv")
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.mark.slow
def test_the_commands_plan_save_draw_and_forecast(run, office):
    window = "--start", "2024-01-01", "--end", "2024-01-16"
    done = run("plan", "log.csv", *window, "--json", "--save", "m.json", "--plot", "page.png")
    report = json.loads(done.stdout)
    assert report["capacity"] == {str(level): k for level, k in office.capacity.items()}
    assert report["hourly"]["0.99"] == office.hourly[0.99].tolist()
    assert "Fitting poisson" in done.stderr
    assert Path("page.png").read_bytes().startswith(b"\x89PNG")

    flags = "--end", "2024-01-15 12:00", "--level", "99%", "--hours", 24, "--step", "12h"
    rows = json.loads(run("forecast", "m.json", "log.csv", *flags, "--json").stdout)["forecast"]
    assert [row["time"][8:13] for row in rows] == ["15T12", "16T00", "16T12"]
    assert rows[0]["mean"] == present(office.events.times, office.events.durations, 348)
    assert rows[1]["mean"] < 1 < 5 < rows[2]["mean"]
    assert rows[2]["capacity"] == {"0.99": stats.poisson.ppf(0.99, rows[2]["mean"])}
    assert "2024-01-16 12:00:00" in run("forecast", "m.json", "log.csv", *flags).stdout


@pytest.mark.slow
def test_a_seasonal_winner_keeps_the_keys_and_is_saved_and_drawn(run, rush):
    starts = rush.origin + pd.to_timedelta(rush.times, "h")
    pd.DataFrame({"start": starts, "stay_h": rush.durations}).to_csv("log.csv")
    flags = "--growth", "+50%", "--save", "m.json", "--plot", "page.png"
    report = json.loads(run("plan", "log.csv", *flags, "--json").stdout)
    assert (report["chosen"], report["growth"], report["recent"]) == ("seasonal-daily", 1.5, None)
    assert {"baseline", "jump", "decay", "branching_ratio"} <= set(report["arrivals"])
    assert report["service"]["mean"] == pytest.approx(rush.durations.mean(), rel=0.02)
    assert report["observed_earlier"].keys() == report["candidates"][0].keys()
    assert hj.load("m.json").arrivals.mean_intensity == pytest.approx(1.5 * 17.5, rel=0.03)
    assert "by the time of arrival" in run("plan", "log.csv").stdout


def test_the_table_has_the_backtest_the_hours_and_the_verdict(run):
    output = run("plan", "log.csv", "--level", "0.9", "--level", "99.9").stdout
    for text in (
        "'stay_h', numbers in h",
        "Backtest",
        "99.9 %",
        "23:00",
        "observed",
        "need no model",
        "unseen data",
    ):
        assert text in output


@pytest.mark.slow
def test_the_commands_leave_strays_out_but_obey_each_edge(run, office):
    rows = Path("log.csv").read_text()
    Path("log.csv").write_text(f"{rows}0,2023-12-25 00:00:00.0,1\n0,2024-01-22 00:00:00.0,1\n")
    first, last = "2023-12-25", "2024-01-22"

    def used(*words):
        report = json.loads(run(*words, "--json").stdout)
        assert [report["window"][edge][:10] for edge in ("start", "end")] == [first, last]
        assert sum("dense only" in note for note in report["notes"]) <= 1
        return report, [report["used"][edge][:10] for edge in ("start", "end")]

    report, window = used("plan", "log.csv", "--save", "m.json")
    assert (window, report["used"]["events"]) == (["2024-01-01", "2024-01-15"], len(office.events))
    assert "Pass --start and --end" in report["notes"][1]
    assert used("plan", "log.csv", "--start", first)[1] == [first, "2024-01-15"]
    assert used("forecast", "m.json", "log.csv")[0]["forecast"][0]["time"][:10] == "2024-01-15"
    assert used("forecast", "m.json", "log.csv", "--end", last)[1] == [first, last]


def test_a_log_without_stays_is_told_before_the_fits(run):
    pd.read_csv("log.csv").rename(columns={"stay_h": "score"}).to_csv("log.csv", index=False)
    done = run("plan", "log.csv")
    early = done.stderr.partition("Fitting")[0]
    assert all(text in early for text in ("--duration", "--end-time", "--mean-stay", "'score'"))
    assert (done.exit_code, "Pass --mean-stay," in " ".join(done.stdout.split())) == (0, True)


@pytest.mark.slow
def test_stray_taxi_trips_do_not_move_the_capacity(run, real_logs):
    report = json.loads(run("plan", real_logs / "taxi_green_2025_11.parquet", "--json").stdout)
    assert report["capacity"]["0.99"] == pytest.approx(report["observed"]["0.99"], rel=0.15)
    assert not any("Some hours needed more" in note for note in report["notes"])
    hourly = np.reshape(report["hourly"]["0.5"], (-1, 24)).mean(axis=0)
    assert (np.argmin(hourly) in range(3, 6), np.argmax(hourly) in range(16, 19)) == (True, True)


@pytest.mark.slow
def test_edinburgh_holds_where_poisson_fails(run, real_logs):
    report = json.loads(run("plan", real_logs / "edinburgh_bikes_2018_10.csv", "--json").stdout)
    exceeded = {each["name"]: each["exceeded"]["0.99"] for each in report["candidates"]}
    assert (report["events"], report["holds"], len(exceeded)) == (3799, True, 9)
    assert report["observed_earlier"]["capacity"]["0.99"] == 17
    assert exceeded["hawkes"] < 0.02 < 0.05 < exceeded["poisson"]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("a,end_time\n1,2", [], "Pass --time, one of: 'a', 'end_time'"),
        ("time,timestamp\n1,2", [], "Pass --time to name one. The columns are 'time', "),
        ("time\n03/04/2024 10:00", [], "--time-format"),
        ("time\n5", [], "1 event"),
        ("time\n5", [], "pass --start and --end"),
        ("time\n5\n6", ["--unit", "moons"], "--unit is 'moons'"),
        ("time\n5\n6", ["--level", "100"], "--level is '100'"),
        ("time\n5\n6", ["--mean-stay", "soon"], "--mean-stay is 'soon'"),
        ("time\n5\n6", ["--growth", "20%"], "--growth is '20%'"),
        ("time\n5\n6", ["--save", "bad.csv"], "would be overwritten"),
        ("time\n5\n6", ["--plot", "no/page.png"], "No such file"),
        ("time\n5\n6", ["--plot", "page.doc"], ".png"),
        ("\x1b[2Ja,b\n1,2", [], r"\x1b[2Ja"),
    ],
)
def test_a_mistake_gets_one_line(run, text, flags, message):
    Path("bad.csv").write_text(text)
    result = run("plan", "bad.csv", *flags)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert message in result.stderr


def test_the_installed_command_names_a_missing_file(tmp_path):
    command = [Path(sys.executable).with_name("hawkes-jax"), "plan", "none.csv"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert done.stderr == "Error: Cannot open none.csv: No such file or directory.\n"
