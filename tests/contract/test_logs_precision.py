"""Every function of a log gives in float32 what it gives in float64, directly and under jit.

The logs are simulated and last a year, in seconds. Their bursts run at rates from 1e-4 to 1e5.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj

pytestmark = pytest.mark.slow

COVERED = {"log_likelihood", "intensity", "residuals", "goodness_of_fit", "condition"}
COVERED |= {"stack_events", "calibrate", "unconstrain", "trainable", "save", "load", "plan"}
COVERED |= {"fit_arrivals", "fit_many", "fit_queue", "fit_service", "fit_counts", "fit_occupancy"}
COVERED |= {"schedule", "read_events"}

DAY, YEAR, UNIX = 86400.0, 365 * 86400.0, 1_700_006_400.0
RATES = [1e-4, 1e-1, 1e2, 1e5]
CLUSTERS = 4000


def rounded(values):
    """Parameters that both precisions hold exactly."""
    return np.float32(values).astype(float)


@functools.cache
def year_long(rate):
    """Bursts of three. Some arrive a millisecond before and exactly on the edges of bins."""
    rng = np.random.default_rng(0)
    edges = 3600.0 * rng.integers(1, 8700, 200)
    firsts = np.r_[rng.uniform(0, YEAR - 1e6, CLUSTERS - 400), edges, edges - 1e-3]
    times = (firsts[:, None] + np.c_[0 * firsts, rng.exponential(1 / rate, (CLUSTERS, 2))]).ravel()
    stays = np.where(times > times.max() - 3 / rate, np.inf, rng.gamma(2, 1 / rate, len(times)))
    end, marks = times.max() + 1 / rate, rng.gamma(2, 0.5, len(times))
    return hj.Events(times, start=0, end=end, durations=stays, marks=marks, unit="s")


def model(kind, rate):
    levels = rounded(1e-4 * np.random.default_rng(1).uniform(0.1, 3, 24))
    baseline = {
        "constant": lambda: levels[0],
        "seasonal": lambda: levels[0],
        "periodic": lambda: hj.PeriodicBaseline(levels, DAY, 7200),
        "piecewise": lambda: hj.PiecewiseBaseline(rounded(15 * DAY * np.arange(1, 24)), levels),
        "sinusoidal": lambda: hj.SinusoidalBaseline(*rounded([2e-4, 1.5e-4, DAY, 0.5])),
    }[kind]()
    jump, decay, mean = rounded([0.6 * rate, rate, 2 / rate])
    if kind == "seasonal":
        arrivals = hj.SumExpHawkes(
            baseline,
            [jump, 2.0**-24],
            [decay, 2.0**-20],
            initial_excitation=[jump, 2.0**-10],
            marks=hj.Gamma(shape=2.0, mean=1.0),
            seasonality=hj.Seasonality(levels, DAY, 7200),
            origin=0.0,
        )
        return hj.Queue(arrivals, hj.Gamma(shape=2.5, mean=mean))
    initial = None if kind in ("constant", "piecewise") else jump + 2.0**-10
    arrivals = hj.Hawkes(baseline, jump, decay, initial, origin=-UNIX * (initial is None))
    return hj.Queue(arrivals, hj.Gamma(shape=2.5, mean=mean))


def results(queue, events, t):
    value, gradient = jax.value_and_grad(hj.log_likelihood)(queue, events)
    names = ("jump", "decay") if isinstance(queue.arrivals, hj.Hawkes) else ("jumps", "decays")
    pairs = [(queue.arrivals, gradient.arrivals, name) for name in names]
    pairs.append((queue.service, gradient.service, "mean"))
    return {
        "log_likelihood": value,
        "elasticities": jnp.hstack([jnp.ravel(getattr(a, x) * getattr(b, x)) for a, b, x in pairs]),
        "residuals": hj.residuals(queue, events),
        "intensity at the events": hj.intensity(queue, events, events.times),
        "intensity": hj.intensity(queue, events, t),
    }


def assert_agree(got, expected, count):
    for name, wanted in expected.items():
        # Sums over the events are held to the rounding of their terms, and residuals to that of 1.
        atol = {"elasticities": 1e-5 * count, "residuals": 1e-5}.get(name, 0)
        values = np.asarray(got[name])
        values = values[: len(wanted)] if np.ndim(wanted) else values
        assert values.dtype == np.float32
        np.testing.assert_allclose(values, wanted, 2e-5, atol, equal_nan=False, err_msg=name)


@pytest.mark.parametrize("kind", ["constant", "periodic", "piecewise", "sinusoidal", "seasonal"])
def test_traceable_functions_agree(kind):
    # The times of `intensity` must be concrete to keep their digits, so all rates share them.
    t = np.concatenate([year_long(rate).times[:-300:97] + 0.5 / rate for rate in RATES])
    jitted = jax.jit(lambda queue, events: results(queue, events, t))
    mapped = jax.jit(jax.vmap(lambda queue, events: results(queue, events, t), (None, 0)))
    for rate in RATES:
        events = year_long(rate)
        expected = results(model(kind, rate), events, t)
        with jax.enable_x64(False):
            queue = model(kind, rate)
            assert_agree(results(queue, events, t), expected, len(events))
            assert_agree(jitted(queue, events), expected, len(events))
            stacked = mapped(queue, hj.stack_events([events, year_long(RATES[0])]))
            assert_agree(jax.tree.map(lambda x: x[0], stacked), expected, len(events))


def test_the_traceable_functions_of_streams_agree():
    t = np.concatenate([year_long(rate).times[:-300:97] + 0.5 / rate for rate in RATES])
    jitted = jax.jit(lambda queue, events: results(queue, events, t))

    def queue(rate):
        jumps = rounded(rate * np.array([[0.4, 0.1], [0.3, 0.2]]))
        arrivals = hj.MultivariateHawkes(
            rounded([1e-4, 3e-5]), jumps, rounded(rate), stream_names=["web", "fax"]
        )
        return hj.Queue(arrivals, hj.Gamma(shape=2.5, mean=rounded(2 / rate)))

    for rate in RATES:
        log = year_long(rate)
        labels = np.random.default_rng(2).choice(["web", "fax"], len(log))
        events = hj.Events(
            log.times, start=0, end=log.horizon, durations=log.durations, streams=labels, unit="s"
        )
        expected = results(queue(rate), events, t)
        with jax.enable_x64(False):
            assert_agree(results(queue(rate), events, t), expected, len(events))
            assert_agree(jitted(queue(rate), events), expected, len(events))


def test_a_log_and_a_model_that_are_constants_of_a_jit_agree():
    events, t = year_long(1e2), year_long(1e2).times[::97] + 0.005
    expected = results(model("periodic", 1e2), events, t)
    with jax.enable_x64(False):
        queue = model("periodic", 1e2)
        assert_agree(jax.jit(lambda: results(queue, events, t))(), expected, len(events))


def test_a_traced_time_that_float32_cannot_place_in_a_burst_is_nan():
    events = hj.Events([100.0, 86000.0, 86000.001, 86100.003], start=0, end=86400)
    with jax.enable_x64(False):
        t = np.array([50, 86000.002, 86100.003, 86100.007, 86200])
        got = jax.jit(hj.intensity)(hj.Hawkes(0.5, 400, 500), events, t)
    np.testing.assert_array_equal(got, [0.5, np.nan, 0.5, np.nan, 0.5])


@pytest.mark.parametrize("unit", ["s", "h", "w"])
def test_a_fitted_cycle_scores_its_own_log_whatever_the_offset(unit):
    """Calls come from 9 to 17, on the opening second and in the last millisecond too."""
    rng, midnights = np.random.default_rng(0), pd.date_range("2024-01-01", periods=365)
    seconds = np.c_[rng.uniform(9, 17, (365, 20)) * 3600, np.tile([32400, 61199.999], (365, 1))]
    times = midnights.repeat(22) + pd.to_timedelta(seconds.ravel().round(3), "s")
    events = hj.Events(times, start=times.min() - pd.Timedelta("1234.567s"), unit=unit)
    with jax.enable_x64(False):
        fit = hj.fit_arrivals(events, period=pd.Timedelta("1D"), fixed={"jump": 0.0})
        values = hj.log_likelihood(fit.model, events), jax.jit(hj.log_likelihood)(fit.model, events)
    # Where float32 rounds the period, an event on an edge may count in the neighbouring bin.
    np.testing.assert_allclose(values, fit.log_likelihood, rtol=2e-5)


def host_results(rate, tmp_path):
    marked, queue = year_long(rate), model("periodic", rate)
    events = hj.Events(
        marked.times, start=0, end=marked.horizon, durations=marked.durations, unit="s"
    )
    counts = np.histogram(events.times, 2000)[0]
    fits = [
        hj.fit_arrivals(events, period=DAY),
        hj.fit_arrivals(marked, period=DAY, cycle="multiplicative"),
        hj.fit_many([events]),
        hj.fit_queue(events, hj.Gamma),
        hj.fit_service(events.durations[:500], hj.LogNormal),
        hj.fit_counts(counts, 1 / rate),
    ]
    now, test = hj.condition(queue, events), hj.goodness_of_fit(queue, events)
    hj.save(now, tmp_path / "now.json")
    vector, rebuild = hj.unconstrain(queue)
    models = [fit.model for fit in fits], hj.load(tmp_path / "now.json"), rebuild(vector)
    return models, test.statistic, [fit.log_likelihood for fit in fits], hj.trainable(queue)


@pytest.mark.parametrize("rate", RATES)
def test_host_functions_agree(rate, tmp_path):
    expected = host_results(rate, tmp_path)
    with jax.enable_x64(False):
        got = host_results(rate, tmp_path)
    for values, wanted in zip(*map(jax.tree.leaves, (got, expected)), strict=True):
        np.testing.assert_allclose(values, wanted, rtol=1e-5, equal_nan=False)


def test_a_file_a_plan_and_a_fit_to_readings_agree(tmp_path):
    queue = hj.Queue(hj.Hawkes(2e-4, 5e-4, 1e-3), hj.Exponential(rate=2e-4))
    events = hj.sample_events(queue, jax.random.key(0), YEAR)
    rows = np.c_[UNIX + events.times, events.durations]
    np.savetxt(tmp_path / "log.csv", rows, "%.6f", ",", header="time,duration", comments="")
    grid = np.arange(1e5, YEAR, 3600)
    ends = np.sort(events.times + events.durations)
    readings = np.searchsorted(events.times, grid) - np.searchsorted(ends, grid)

    def answers():
        log = hj.read_events(tmp_path / "log.csv")
        plan, fit = hj.plan(log, choose="hawkes"), hj.fit_occupancy(readings, 3600, queue)
        return log.times, list(plan.capacity.values()), plan.model.arrivals, fit.model

    expected = answers()
    with jax.enable_x64(False):
        got = answers()
    for values, wanted in zip(*map(jax.tree.leaves, (got, expected)), strict=True):
        np.testing.assert_allclose(values, wanted, rtol=1e-5, equal_nan=False)


def test_a_schedule_agrees():
    def answer():
        patience = hj.LogNormal(mean=8.0, variance=32.0)
        return hj.schedule(year_long(0.1), 0.3 * DAY, service_level=0.8, patience=patience)

    expected = answer()
    with jax.enable_x64(False):
        got = answer()
    assert got.model.arrivals.jumps.dtype == np.float32
    for field in ("capacity", "overall", "servers", "erlang_c", "mean", "notes"):
        np.testing.assert_equal(getattr(got, field), getattr(expected, field))
    for values, wanted in zip(*map(jax.tree.leaves, (got.model, expected.model)), strict=True):
        np.testing.assert_allclose(values, wanted, rtol=1e-6)


@pytest.mark.parametrize("rate", RATES)
def test_calibrate_reaches_the_maximum_or_says_that_it_has_not(rate):
    events = hj.sample_events(hj.Hawkes(rate, rate / 2, rate), jax.random.key(0), 1e4 / rate)
    best = hj.fit_arrivals(events).log_likelihood
    for start, steps in [(1.0, 500), (3 * rate, 500), (3 * rate, 3)]:
        with jax.enable_x64(False):
            found = hj.calibrate(
                hj.Hawkes(start, start / 4, start),
                lambda arrivals: -hj.log_likelihood(arrivals, events),
                steps=steps,
            )
        shortfall = best - hj.log_likelihood(found.model, events)
        assert found.converged == (shortfall < 0.05), (start, steps, shortfall)
        assert found.converged or (start, steps) != (3 * rate, 500)
