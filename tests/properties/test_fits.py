"""Fits of the richer models to short simulated logs: what must hold of a maximum."""

import numpy as np
import pytest
from hypothesis import strategies as st

import hawkes_jax as hj
from hawkes_jax.models.parameters import replaced
from tests.properties.logs import columns, in_real_time, terms
from tests.properties.richer_models import KINDS, in_shorter_unit, multivariates
from tests.properties.strategies import for_all, generators, rates

pytestmark = pytest.mark.slow
ratios = st.sampled_from([0, 0.9]) | st.floats(1e-6, 0.9)
MODELS = {name: kind(ratios) for name, kind in KINDS.items()}
MODELS["sum_exps"] = KINDS["sum_exps"](ratios, components=2)
OPTIONS = {
    "sum_exps": {"family": hj.SumExpHawkes, "components": 2},
    "power_laws": {"family": hj.PowerLawHawkes},
    "marked": {"family": hj.Hawkes},
    "seasonal": {"family": hj.Hawkes, "cycle": "multiplicative", "bins": 4},
    "multivariates": {"components": 2},
}


@st.composite
def simulated(draw, models):
    """A model whose decays its log can show, and a few hundred events of its branching process."""
    model, rng = draw(models), draw(generators)
    baselines, jumps, decays = map(np.asarray, terms(model))
    slowest = model.decay if isinstance(model, hj.PowerLawHawkes) else decays.min()
    horizon = 10 ** rng.uniform(0.5, 3.5) / float(slowest)
    if (cycle := model.seasonality) is not None:
        model = replaced(model, "seasonality.offset", np.asarray(0.0))
        horizon = float(np.ceil(horizon / cycle.period) * cycle.period)
    baselines = baselines * 200 * (1 - float(model.branching_ratio)) / (horizon * baselines.sum())
    name = "baselines" if len(baselines) > 1 else "baseline"
    model = replaced(model, name, baselines.squeeze())

    streams = np.repeat(range(len(baselines)), rng.poisson(baselines * horizon) + (baselines > 0))
    times, generations = rng.uniform(0, horizon, len(streams)), []
    while len(times):
        marks, law = np.ones(len(times)), model.marks
        marks = marks if law is None else rng.gamma(law.shape, law.mean / law.shape, len(times))
        generations.append((times, streams, marks))
        counts = rng.poisson(jumps[:, :, streams] * marks / decays[:, None, None])
        k, streams, parents = np.repeat(np.nonzero(counts), counts[counts > 0], axis=1)
        times = times[parents] + rng.exponential(1 / decays[k])
        times, streams = times[times < horizon], streams[times < horizon]
    times, streams, marks = map(np.concatenate, zip(*generations, strict=True))
    times = times if cycle is None else in_real_time(model.seasonality, times)
    marks = None if model.marks is None else marks
    return model, hj.Events(times, start=0, end=horizon, streams=streams, marks=marks)


def fitted(kind, model, log, **more):
    period = getattr(model.seasonality, "period", None)
    return hj.fit_arrivals(log, period=period, **OPTIONS[kind] | more)


@pytest.mark.parametrize("kind", MODELS)
@for_all(st.data())
def test_a_fit_is_as_likely_as_the_truth_and_as_a_smaller_model(kind, data):
    model, log = data.draw(simulated(MODELS[kind]))
    # The levels of a seasonality come from the counts, so only the rest is a maximum.
    held = {"fixed": {"seasonality": model.seasonality}} if kind == "seasonal" else {}
    fit = fitted(kind, model, log, **held)
    assert fit.converged or kind in ("marked", "seasonal")  # Those say so if the rate drifts.
    assert fit.log_likelihood == pytest.approx(float(hj.log_likelihood(fit.model, log)), abs=1e-4)
    assert fit.log_likelihood >= hj.log_likelihood(model, log) - 1e-6
    if kind in ("sum_exps", "multivariates"):
        assert fit.log_likelihood >= fitted(kind, model, log, components=1).log_likelihood - 1e-6
    if kind in ("sum_exps", "power_laws"):
        # A power law stops at an exponent of 1,000, just short of an exponential.
        allowed = 1e-6 if kind == "sum_exps" else 1e-3 * len(log) ** 0.5
        assert fit.log_likelihood >= hj.fit_arrivals(log, family=hj.Hawkes).log_likelihood - allowed


@pytest.mark.parametrize("kind", MODELS)
@for_all(st.data(), rates, st.integers(-5, 5))
def test_neither_the_unit_nor_the_origin_bears_on_a_fit(kind, data, factor, turns):
    model, log = data.draw(simulated(MODELS[kind]))
    marks, ends, streams = columns(log)
    # The window is a whole number of any cycles.
    start, ends = turns * factor * log.horizon, factor * (ends + turns * log.horizon)
    other = hj.Events(ends[:-1], start=start, end=ends[-1], streams=streams, marks=marks)
    fit, moved = fitted(kind, model, log), fitted(kind, in_shorter_unit(model, factor), other)
    value = moved.log_likelihood + len(log) * np.log(factor)
    assert value == pytest.approx(fit.log_likelihood, abs=1e-2)
    residuals = hj.residuals(moved.model, other), hj.residuals(fit.model, log)
    np.testing.assert_allclose(*residuals, rtol=0.02, atol=1e-3)


@for_all(simulated(multivariates(ratios)), st.permutations("abc"), rates, generators)
def test_renaming_the_streams_and_the_unit_permutes_and_scales_a_queue(case, names, factor, rng):
    _, log = case
    _, ends, streams = columns(log)
    stays = np.where(rng.random(len(log)) < 0.1, np.inf, rng.exponential(1 + streams))

    def fit_of(labels, factor):
        times, end = factor * ends[:-1], factor * ends[-1]
        own = hj.Events(times, start=0, end=end, streams=labels, durations=factor * stays)
        return hj.fit_queue(own, hj.Exponential, components=1).model

    fit, other = fit_of(streams, 1.0), fit_of(np.array(names)[streams], factor)
    order = [other.arrivals.stream_names.index(names[k]) for k in fit.arrivals.stream_names]
    matrix = np.asarray(other.arrivals.branching_matrix)[np.ix_(order, order)]
    np.testing.assert_allclose(matrix, fit.arrivals.branching_matrix, rtol=1e-2, atol=1e-4)
    if len(order) > 1:
        means = [other.service[k].mean / factor for k in order]
        np.testing.assert_allclose(means, [law.mean for law in fit.service], rtol=1e-9)
