"""Fits of sums of exponentials and power laws, with marks and cycles. The logs are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import hawkes_jax as hj
from hawkes_jax._utils.reporting import NoteKind, kind_of
from hawkes_jax.numerics.minimize import finite_difference_jacobian

slow = pytest.mark.slow
SUM, POWER = {"family": hj.SumExpHawkes}, {"family": hj.PowerLawHawkes}
HORIZON = 600.0


def clusters(seed, delay, *, ratio=0.6, horizon=HORIZON, marked=False, count=None):
    """Generation by generation, with no code of the library. `count` cuts the log to one shape."""
    rng, born = np.random.default_rng(seed), []
    times = rng.uniform(0, horizon, rng.poisson(horizon))
    while len(times):
        marks = rng.gamma(2.0, 1.5, len(times)) if marked else np.full(len(times), 3.0)
        born.append([times, marks])
        parents = np.repeat(times, rng.poisson(ratio * marks / 3))
        times = parents + delay(rng, len(parents))
        times = times[times < horizon]
    times, marks = np.hstack(born)
    order = np.argsort(times)[:count]
    end = horizon if count is None else times[order[-1]]
    return hj.Events(times[order], start=0, end=end, marks=marks[order] if marked else None)


def decays_of(*decays):
    return lambda rng, size: rng.exponential(size=size) / rng.choice(decays, size)


def omori(rng, size):
    return 0.1 * rng.pareto(0.8, size)


def short(seed, delay, **options):
    return clusters(seed, delay, horizon=2 * HORIZON, count=1000, **options)


def by_pairs(log, baseline, kernel, integral):
    """The log-likelihood from its definition."""
    ages, marks = log.times[:, None] - log.times, 1.0 if log.marks is None else log.marks
    excitation = np.sum(np.where(ages > 0, kernel(np.abs(ages)), 0) * marks, axis=1)
    compensator = baseline * log.horizon + np.sum(marks * integral(log.horizon - log.times))
    return np.sum(np.log(baseline + excitation)) - compensator


def says(fit, words):
    return any(words in note for note in fit.notes)


def assert_is_a_maximum(fit, logs, fixed=()):
    """The public likelihood has the fit's value, and no slope, at the fit's model."""
    assert fit.converged
    vector, rebuild = hj.unconstrain(fit.model, fixed=fixed)
    value, slope = jax.jit(jax.value_and_grad(lambda x: hj.log_likelihood(rebuild(x), logs)))(
        vector
    )
    assert fit.log_likelihood == pytest.approx(float(value), abs=1e-3)
    assert fit.log_likelihood == pytest.approx(float(hj.log_likelihood(fit.model, logs)), abs=1e-6)
    assert np.max(np.abs(slope)) < 2e-2


def test_two_decays_and_their_errors_are_those_of_the_definition():
    log = clusters(0, decays_of(100.0, 2.0), count=240)
    fit = hj.fit_arrivals(log, **SUM, components=2)

    def definition(x):
        parts = list(zip(x[1:3], x[3:], strict=True))
        return by_pairs(
            log,
            x[0],
            lambda t: sum(a * np.exp(-b * t) for a, b in parts),
            lambda t: sum(-a / b * np.expm1(-b * t) for a, b in parts),
        )

    def flat(model):
        return np.hstack([model.baseline, model.jumps, model.decays])

    best, steps = flat(fit.model), 1e-3 * np.eye(5)
    assert fit.log_likelihood == pytest.approx(definition(best), abs=1e-7)

    def score(x):
        return (
            np.array([definition(best * (x + h)) - definition(best * (x - h)) for h in steps])
            / 2e-3
        )

    assert np.max(np.abs(score(np.ones(5)))) < 1e-3
    covariance = np.linalg.inv(-finite_difference_jacobian(score, np.ones(5)))
    np.testing.assert_allclose(
        flat(fit.standard_errors), best * np.diag(covariance) ** 0.5, rtol=1e-2
    )
    assert str(fit).startswith("SumExpHawkes arrivals\n")
    assert "branching_ratio" in str(fit)


@slow
@pytest.mark.parametrize("seed", range(3))
def test_no_start_of_scipy_finds_a_better_sum(seed):
    log, rng = short(seed, decays_of(300.0, 10.0, 0.3)), np.random.default_rng(seed)
    fit = hj.fit_arrivals(log, **SUM, components=2)
    both = jax.jit(jax.value_and_grad(hj.log_likelihood))

    def loss(x):
        value, slope = both(hj.SumExpHawkes(np.exp(x[0]), *np.exp(x[1:]).reshape(2, 2)), log)
        return -value, -np.exp(x) * np.hstack([slope.baseline, slope.jumps, slope.decays])

    starts = (np.r_[0, x - 1.5, x] for x in rng.uniform(-4, 8, (8, 2)))
    bounds = [(-20, 20)] * 3 + [(-np.log(log.horizon), 20)] * 2
    best = -min(minimize(loss, x, jac=True, bounds=bounds).fun for x in starts)
    assert best - 1e-6 <= fit.log_likelihood <= best + 1e-2


@slow
@pytest.mark.parametrize("decays", [(2.0,), (50.0, 1.0), (3000.0, 50.0, 1.0)])
def test_bic_finds_the_number_of_decays(decays):
    fit = hj.fit_arrivals(short(1, decays_of(*decays), ratio=0.75), **SUM)
    np.testing.assert_allclose(fit.model.decays, decays, rtol=0.4)
    assert fit.aic == pytest.approx(2 + 4 * len(decays) - 2 * fit.log_likelihood)
    assert fit.notes == ()


@slow
@pytest.mark.parametrize("components", [2, 3])
def test_a_note_says_when_decays_cannot_be_told_apart(components):
    log = short(2, decays_of(2.0))
    fit = hj.fit_arrivals(log, **SUM, components=components)
    (note,) = (note for note in fit.notes if "told apart" in note)
    assert kind_of(note) is NoteKind.FIT_ADVICE
    assert fit.model.decays.shape == (components,)
    assert fit.log_likelihood >= hj.fit_arrivals(log).log_likelihood - 1e-6


@slow
def test_a_marked_power_law_is_that_of_the_definition():
    log = short(3, omori, marked=True)
    fit, mean = hj.fit_arrivals(log, **POWER), log.marks.mean()

    def loss(x):
        baseline, n, tail, c = np.exp(x)
        return -by_pairs(
            log,
            baseline,
            lambda t: n / mean * tail / c * (1 + t / c) ** (-1 - tail),
            lambda t: n / mean * (1 - (1 + t / c) ** -tail),
        )

    best, model = minimize(loss, np.log([1, 0.6, 0.8, 0.1]), options={"gtol": 1e-3}), fit.model
    found = model.baseline, model.branching_ratio, model.exponent - 1, model.cutoff
    np.testing.assert_allclose(found, np.exp(best.x), rtol=1e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-2)
    np.testing.assert_array_equal(model.marks.durations, log.marks)


@slow
def test_a_note_says_where_the_exponent_runs():
    light = hj.fit_arrivals(short(4, lambda rng, size: rng.uniform(0, 0.3, size)), **POWER)
    assert says(light, "runs to infinity")
    assert np.isnan(light.standard_errors.exponent)
    log = short(4, lambda rng, size: 1e-4 * (1 + 60 * rng.uniform(size=size)) ** 4, ratio=0.9)
    heavy = hj.fit_arrivals(log, **POWER)
    assert says(heavy, "runs to 1")
    assert says(heavy, "finite horizon")
    assert heavy.log_likelihood == pytest.approx(float(hj.log_likelihood(heavy.model, log)))


@slow
@pytest.mark.parametrize(
    ("options", "delay", "truth"),
    [
        (SUM | {"components": 2}, decays_of(30.0, 1.0), {"decays": [30, 1], "jumps": [9, 0.3]}),
        (POWER, omori, {"exponent": 1.8, "cutoff": 0.1}),
    ],
)
def test_the_intervals_cover_the_truth(options, delay, truth):
    truth, scores = truth | {"baseline": 1, "branching_ratio": 0.6}, []
    for seed in range(40):
        fit = hj.fit_arrivals(short(seed, delay), **options)
        pairs = (
            (getattr(fit.model, x) - np.array(y), getattr(fit.standard_errors, x))
            for x, y in truth.items()
        )
        scores.append(np.hstack([miss / error for miss, error in pairs]))
    assert np.all(np.mean(np.abs(scores) < 1.96, axis=0) >= 0.85)
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.25


@slow
@pytest.mark.parametrize("options", [{}, SUM | {"components": 2}, POWER])
@pytest.mark.parametrize("cycle", ["additive", "multiplicative"])
def test_windows_marks_and_a_cycle_together(options, cycle):
    logs = []
    for seed, start in enumerate([3.0, 1007.5]):
        log = clusters(seed, omori, marked=True, count=480)
        times = start + log.times + 0.8 * np.sin(2 * np.pi * (start + log.times) / 10)
        logs.append(hj.Events(times, start=start - 1, marks=log.marks))
    fit = hj.fit_arrivals(logs, **options, period=10, bins=4, cycle=cycle)
    is_additive = cycle == "additive"
    assert_is_a_maximum(fit, logs, [] if is_additive else ["seasonality"])
    part = fit.model.baseline if is_additive else fit.model.seasonality
    assert part.offset == pytest.approx(2)
    assert min(part.levels[1:3]) > max(part.levels[0], part.levels[3])


@slow
@pytest.mark.parametrize(
    ("options", "fixed"),
    [
        ({}, {"jump": 0.5}),
        (SUM, {"decays": [1.0, 30.0, 5.0]}),
        (SUM, {"jumps": [0.1, 1.0]}),
        (SUM | {"components": 2}, {"baseline": 0.4}),
        (POWER, {"branching_ratio": 0.9}),
        (POWER, {"exponent": 1.5, "cutoff": 0.2}),
        (POWER, {"marks": hj.Gamma(shape=2.0, mean=1.0)}),
    ],
)
def test_held_values_stay_and_the_rest_is_best(options, fixed):
    log = short(3, omori, marked=True)
    fit = hj.fit_arrivals(log, **options, fixed=fixed)
    assert_is_a_maximum(fit, log, list(fixed))
    for name, value in fixed.items():
        np.testing.assert_array_equal(
            *(np.hstack(jax.tree.leaves(x)) for x in (getattr(fit.model, name), value))
        )
        assert not np.any(getattr(fit.standard_errors, name, 0))


def seasonal(seed, levels, cycles, period=24.0):
    """A plain log, carried from operational time to the clock's."""
    log, speeds = clusters(seed, decays_of(2.0), horizon=period * cycles), np.tile(levels, cycles)
    edges = np.linspace(0, log.horizon, len(speeds) + 1)
    passed = np.append(0, np.cumsum(speeds)) * log.horizon / np.sum(speeds)
    return hj.Events(np.interp(log.times, passed, edges), start=0, end=log.horizon, unit="h")


@slow
def test_a_seasonality_is_recovered_within_its_errors():
    levels, scores = np.array([0.2, 1.0, 2.0, 0.8]), []
    for seed in range(40):
        fit = hj.fit_arrivals(seasonal(seed, levels, 60), period=24, bins=4, cycle="multiplicative")
        model, errors = fit.model, fit.standard_errors
        of_levels = (model.seasonality.levels - levels) / errors.seasonality.levels
        scores.append([*of_levels, (model.decay - 2) / errors.decay])
    spreads = np.sqrt(np.mean(np.square(scores), axis=0))
    assert np.all((spreads > 0.7) & (spreads < 1.35))


@slow
def test_the_errors_of_the_levels_integrate_the_covariance_density():
    """A bin's share of the arrivals varies as Σ g(tᵢ), with g its indicator less its mean."""
    log = seasonal(0, np.array([0.2, 1.0, 2.0, 0.8]), 300, period=4.0)
    fit = hj.fit_arrivals(log, period=4, bins=4, cycle="multiplicative")
    jump, decay = float(fit.model.jump), float(fit.model.decay)
    lags = np.linspace(0, 80, 400_001)
    density = jump * (2 * decay - jump) / (2 * (decay - jump)) * np.exp((jump - decay) * lags)
    apart = np.abs((lags / 4 + 0.5) % 1 - 0.5)
    shares = np.asarray(fit.model.seasonality.levels)[:, None] / 4
    overlaps = np.maximum(shares - apart, 0) + np.maximum(shares - 1 + apart, 0) - shares**2
    variances = overlaps[:, 0] + 2 * np.trapezoid(overlaps * density, lags)
    expected = 4 * np.sqrt(variances / len(log))
    np.testing.assert_allclose(fit.standard_errors.seasonality.levels, expected, rtol=1e-3)


@slow
def test_an_hour_with_no_arrivals_is_not_impossible():
    levels = np.outer([1, 1, 1, 1, 1, 0.3, 0.3], np.repeat([0.0, 2, 1], 8)).ravel()
    log = seasonal(0, levels, 8, period=168.0)
    fit = hj.fit_arrivals(log, period=168, bins=168, cycle="multiplicative")
    fitted, levels = np.asarray(fit.model.seasonality.levels), levels / levels.mean()
    assert 0 < fitted[levels == 0].min() <= fitted[levels == 0].max() < 0.02
    assert says(fit, "56 of 168 bins have no arrivals")
    raw = np.bincount(log.times.astype(int) % 168, minlength=168) * 168 / len(log)
    assert np.mean((fitted - levels) ** 2) < np.mean((raw - levels) ** 2)
    assert fit.log_likelihood == pytest.approx(float(hj.log_likelihood(fit.model, log)))
    assert str(fit).startswith("Hawkes arrivals with seasonality (time in h)")


class TwoDecays(hj.KernelHawkes):
    fast: float = hj.bounded(above=0)
    slow: float = hj.bounded(above=0)

    def exponentials(self):
        decays = jnp.array([30.0, 1.0])
        return jnp.stack([self.fast, self.slow]) * decays, decays


@slow
def test_a_kernel_of_ones_own_gets_a_local_fit():
    log, cycle = (
        short(0, decays_of(30.0, 1.0), marked=True),
        {"period": 10, "cycle": "multiplicative"},
    )
    own = hj.fit_arrivals(log, guess=TwoDecays(2.0, 0.01, 0.01), **cycle)
    known = hj.fit_arrivals(log, **SUM, fixed={"decays": [30.0, 1.0]}, **cycle)
    assert own.converged
    assert (own.log_likelihood, own.aic) == pytest.approx(
        (known.log_likelihood, known.aic), abs=1e-5
    )
    errors = (fit.standard_errors.branching_ratio for fit in (own, known))
    np.testing.assert_allclose(*errors, rtol=1e-3)


@slow
@pytest.mark.parametrize("options", [SUM, SUM | {"components": 3}, POWER])
@pytest.mark.parametrize(
    "times", [[1.0], [5.0], [2.0] * 4, [0.0, 1.0, 2.0, 3.0, 4.0], [0, 1e-40, 3]]
)
def test_tiny_logs_are_fitted(options, times):
    log = hj.Events(times, start=0, end=5)
    fit = hj.fit_arrivals(log, **options)
    assert fit.log_likelihood >= len(log) * (np.log(len(log) / 5) - 1) - 1e-6
    assert fit.log_likelihood == pytest.approx(float(hj.log_likelihood(fit.model, log)), abs=1e-5)


@slow
def test_another_length_or_origin_compiles_nothing(compilations):
    def fit(count, origin):
        log = clusters(0, omori, marked=True, count=count)
        log = hj.Events(origin + log.times, start=origin, marks=log.marks)
        for options in ({}, SUM | {"components": 2}, POWER):
            str(hj.fit_arrivals(log, **options, period=10, cycle="multiplicative"))

    fit(990, 0.0)
    compilations.clear()
    fit(970, 33.0)
    assert compilations == []


@slow
def test_fit_queue_passes_the_options_on_in_float32():
    times = short(0, decays_of(30.0, 1.0)).times
    log, options = (
        hj.Events(times, durations=np.ones(1000)),
        {"period": 10, "cycle": "multiplicative"},
    )
    expected = hj.fit_arrivals(log, **SUM, components=2, **options).model
    with jax.enable_x64(False):
        fit = hj.fit_queue(
            log, hj.Exponential, arrival_family=hj.SumExpHawkes, components=2, **options
        )
    assert fit.model.arrivals.decays.dtype == np.float32
    np.testing.assert_allclose(fit.model.arrivals.decays, expected.decays, rtol=1e-6)
    assert "arrivals.seasonality.levels" in str(fit)


@slow
def test_a_float32_guess_keeps_stamps_on_the_edges_of_its_bins():
    minutes = np.round(800 + 60 * short(0, decays_of(30.0, 1.0)).times).astype("timedelta64[m]")
    log = hj.Events(
        np.datetime64("2024-03-06") + minutes, start=np.datetime64("2024-03-06T13:20"), unit="h"
    )
    with jax.enable_x64(False):
        fit = hj.fit_arrivals(log, period=24, cycle="multiplicative")
        again = hj.fit_arrivals(log, guess=fit.model, fixed=["seasonality"])
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)


@slow
def test_two_decays_describe_the_edinburgh_trips(real_logs):
    log = hj.read_events(real_logs / "edinburgh_bikes_2018_10.csv", unit="h")
    fit = hj.fit_arrivals(log, **SUM)
    assert len(fit.model.decays) == 2
    assert fit.log_likelihood > hj.fit_arrivals(log).log_likelihood + 80


PLAIN, MARKED = hj.Events([1.0, 2.0, 4.0]), hj.Events([1.0, 2.0, 4.0], marks=[1, 2, 3])


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (PLAIN, {"family": "power"}, "family is 'power'"),
        (PLAIN, {"family": TwoDecays}, "as guess"),
        (PLAIN, POWER | {"guess": hj.Hawkes(1, 1, 2)}, "but guess is a Hawkes"),
        (PLAIN, {"components": 2}, "family=SumExpHawkes"),
        (PLAIN, SUM | {"components": 0}, "components"),
        (PLAIN, SUM | {"components": 13}, "hold the decays"),
        (PLAIN, SUM | {"components": 3, "fixed": {"decays": [1, 2]}}, "fixed decays gives 2"),
        (PLAIN, POWER | {"fixed": {"exponent": 1.0}}, "exponent"),
        (PLAIN, {"cycle": "both"}, "cycle"),
        (PLAIN, {"cycle": "multiplicative"}, "no period"),
        (
            PLAIN,
            {"cycle": "multiplicative", "guess": hj.Hawkes(hj.PeriodicBaseline([1], 2), 1, 2)},
            "constant baseline",
        ),
        (
            PLAIN,
            {
                "guess": hj.Hawkes(1, 1, 2, seasonality=hj.Seasonality([0, 1], 9)),
                "fixed": ["seasonality"],
            },
            "level of zero",
        ),
        (PLAIN, {"guess": hj.Hawkes(1, 1, 2, marks=hj.Deterministic(1))}, "events has none"),
        ([PLAIN, MARKED], {}, "1 of its 2 logs"),
        (hj.Events([1.0, 2.0], marks=[0, 0]), {}, "all zero"),
    ],
)
def test_bad_combinations_are_named(events, options, message):
    with pytest.raises(ValueError, match=message):
        hj.fit_arrivals(events, **options)


def test_the_other_fits_refuse_what_they_would_ignore():
    with pytest.raises(ValueError, match="fit_many fits none"):
        hj.fit_many([PLAIN, MARKED])
    with pytest.raises(ValueError, match="arrival_family"):
        hj.fit_queue(hj.Events([1.0, 2.0], durations=[1, 1]), hj.SumExpHawkes)
    with pytest.raises(ValueError, match="fixed names 'marks'"):
        hj.fit_counts(np.arange(60) % 3, 1.0, fixed={"marks": hj.Deterministic(2)})
    for arrivals in (
        hj.SumExpHawkes(1, [1], [2]),
        hj.Hawkes(1, 1, 2, marks=hj.Deterministic(1)),
        hj.Hawkes(1, 1, 2, seasonality=hj.Seasonality([1, 2], 9)),
    ):
        with pytest.raises(ValueError, match="call fit_queue"):
            hj.fit_occupancy(np.arange(60) % 3, 1.0, hj.Queue(arrivals, hj.Exponential(rate=1.0)))


def test_a_note_says_when_the_long_run_is_far_from_the_log():
    events = hj.Events(np.sort(np.random.default_rng(0).uniform(0, HORIZON, 600)), end=HORIZON)
    for decay, is_far in ((0.5 / HORIZON, True), (1.0, False)):
        fit = hj.fit_arrivals(events, fixed={"jump": 0.8 * decay, "decay": decay})
        notes = [note for note in fit.notes if "long-run rate" in note]
        assert len(notes) == is_far
        for note in notes:
            rise = float(fit.model.mean_intensity) * events.horizon / len(events)
            assert float(note.split()[6]) == pytest.approx(rise, rel=0.1)
