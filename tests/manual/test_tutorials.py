"""Each tutorial runs, its committed page is up to date, and what its prose claims is so."""

import functools
import re

import jax
import numpy as np
import pytest
from scipy.stats import skew

import hawkes_jax as hj
from docs_build import tutorials
from docs_build.pictures import IMAGES, MAX_BYTES

run = functools.cache(tutorials.run)


def variables(name, wanted):
    return [run(name).variables[variable] for variable in wanted.split()]


def without_output(page):
    return re.sub(r"^```text\n.*?^```", "```text```", page, flags=re.M | re.S)


@pytest.mark.parametrize("name", tutorials.NAMES)
def test_the_committed_page_has_the_prose_and_code_of_its_script(name):
    page, figures, _ = run(name)
    committed = (tutorials.PAGES / f"{name}.md").read_text("utf-8")
    remedy = f"Run python -m docs_build.tutorials {name}"
    assert without_output(committed) == without_output(page), remedy
    assert not re.search(r"\bnan\b", page + committed)
    assert {file.name for file in IMAGES.glob(f"tutorial_{name}_*")} == set(figures), remedy
    assert all((IMAGES / file).stat().st_size < MAX_BYTES for file in figures)
    assert jax.config.jax_enable_x64


def test_every_page_has_a_script():
    assert sorted(page.stem for page in tutorials.PAGES.glob("*.md")) == tutorials.NAMES


def test_an_unknown_name_is_refused():
    with pytest.raises(ValueError, match=r"names has \['clubs'\]. Choose from \['club', "):
        tutorials.build(["clubs"])


def test_a_picture_needs_a_description(tmp_path, monkeypatch):
    script = "# %%\nimport matplotlib.pyplot as plt\nplt.plot([1, 2])\nplt.show()\n"
    (tmp_path / "bare.py").write_text(script)
    monkeypatch.setattr(tutorials, "SCRIPTS", tmp_path)
    with pytest.raises(ValueError, match="cell 1 of bare.py shows 1 pictures"):
        tutorials.run("bare")


def test_next_week_is_served_in_time_where_erlang_c_falls_short():
    dispersion, week, busier, served = variables("next_week", "dispersion week busier served")
    assert dispersion > 3
    assert week.times[0].day_name() == "Saturday"
    assert week.backtest.service_level == pytest.approx(0.8, abs=0.03)
    assert week.backtest.erlang_c_service_level < 0.7
    assert served["Erlang C"] < 0.7 < served["schedule"]
    assert week.erlang_c.sum() < week.servers.sum() < busier.servers.sum()
    assert busier.servers.sum() < 1.2 * week.servers.sum()


def test_next_week_replays_a_week_that_its_schedule_has_not_seen():
    log, known, unseen, earlier = variables("next_week", "log known unseen earlier")
    assert len(known) + len(unseen) == len(log)
    assert earlier.times[0] == unseen.origin


def test_poisson_sizing_fails_and_the_model_gains_at_high_levels():
    steady, short, typical = variables("poisson_sizing", "steady short typical")
    assert steady.queue_var / steady.queue_mean == pytest.approx(
        1 + 3 * (8 - 3) / (2 * 1 * (2 + 1))
    )
    assert 0.08 < short["Poisson"][0.99] < 0.095
    assert short.loc[0.99, ["Hawkes", "observed"]].max() < 0.03
    gain = typical["observed"] - typical["Hawkes"]
    assert abs(gain[0.9]) < 0.3
    assert gain[0.9] < gain[0.99] < gain[0.999]
    assert (typical["Poisson"] > 2 * typical["Hawkes"]).all()


def test_gradient_descent_finds_the_power_law():
    names, truth, descended, fit = variables("gradient_descent", "names truth descended fit")
    for name in names:
        best, error = getattr(fit.model, name), getattr(fit.standard_errors, name)
        assert getattr(descended, name) == pytest.approx(float(best), abs=0.1 * error)
        assert getattr(truth, name) == pytest.approx(float(best), abs=3 * error)
    gradient, scores, models = variables("gradient_descent", "gradient scores models")
    assert max(gradient.baseline, gradient.cutoff) < 0
    assert scores["power law"] > scores["exponential"]
    assert models["exponential"].branching_ratio < descended.branching_ratio


def test_gradient_descent_has_a_posterior_about_the_fit_with_two_long_tails():
    draws, fit, low, high = variables("gradient_descent", "draws fit low high")
    for name, values in draws.items():
        error = getattr(fit.standard_errors, name)
        assert np.median(values) == pytest.approx(float(getattr(fit.model, name)), abs=error)
    assert min(skew(draws["exponent"]), skew(draws["cutoff"])) > 0.4
    assert np.corrcoef(draws["exponent"], draws["cutoff"])[0, 1] > 0.7
    assert low < 21**-0.6 < high


def test_erlang_c_is_the_case_without_bursts():
    formula, level, calls, talk = variables("erlang_c", "erlang_c service_level calls talk")
    assert level(0.0, 55) == pytest.approx(float(formula(55)), rel=1e-6)
    assert level(0.7, 56) == pytest.approx(0.62, abs=0.005)
    needed = functools.partial(hj.required_servers, service=talk, service_level=0.8, within=1 / 3)
    assert [needed(calls(ratio)) for ratio in [0.0, 0.3, 0.7]] == [56, 57, 60]
    assert needed(calls(0.7), patience=hj.Exponential(rate=0.5)) < 56


def test_erlang_c_falls_short_in_simulation_and_replay():
    level, simulated, replayed, needed = variables(
        "erlang_c", "service_level simulated replayed needed"
    )
    exact, found = float(level(0.7, 60)), simulated["exponential"]
    error = float(found.standard_errors.service_level)
    assert found.service_level == pytest.approx(exact, abs=3 * error)
    assert simulated["lognormal"].service_level == pytest.approx(exact, abs=0.03)
    assert abs(needed - 60) <= 2
    assert replayed[56].service_level < 0.7
    assert replayed[needed].service_level == pytest.approx(0.8, abs=0.06)


def test_the_club_gains_by_its_rate_and_pays_for_a_limit():
    profits, best, climbed, predicted, solved = variables(
        "club", "profits best climbed predicted solved"
    )
    assert best.converged
    assert climbed.profit == pytest.approx(float(best.profit), rel=1e-6)
    assert 1.2 < best.profit / profits.max() < 1.25
    assert predicted == pytest.approx(solved, rel=0.03)
    assert round(predicted[0] / predicted[1]) == 3
    safe, peak, costs = variables("club", "safe peak costs")
    assert safe.converged
    assert peak(safe) == pytest.approx(16, rel=1e-3)
    assert 0 < costs[20] < costs[18] - costs[20] < costs[16] - costs[18]


def test_a_million_models_have_slopes_and_the_normal_law_falls_short():
    rooms, slope, difference, advantage, checks = variables(
        "million_models", "rooms slope difference advantage checks"
    )
    assert (rooms.shape, rooms.dtype) == ((1_000_000,), np.float32)
    assert np.isfinite(rooms).all()
    assert np.argmax(rooms) == 999  # The highest ratio, with the shortest delay.
    assert slope["ratio"] == pytest.approx(float(difference), rel=0.01)
    assert advantage.min() > 1
    single, double, exact = np.array(checks, float).T
    assert single == pytest.approx(double, rel=1e-4)
    assert exact[0] == pytest.approx(double[0], abs=1)
    assert exact[-1] > 1.5 * double[-1]
