"""Fits of several streams, against a likelihood that visits every pair of events."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize, nnls

import hawkes_jax as hj
from hawkes_jax.inference.streams import grid, receiver
from hawkes_jax.inference.streams.merged import merged_log
from hawkes_jax.inference.streams.sums import Sums
from hawkes_jax.numerics.nonnegative import nonnegative_newton_point

LINKS = np.array([[0.3, 0.0, 0.2], [0.4, 0.2, 0.0], [0.0, 0.0, 0.3]])


def simulated(links, decays, horizon, seed=0, baseline=0.5):
    """A log by generations of offspring. `links` has a branching matrix for each decay."""
    rng, count = np.random.default_rng(seed), np.shape(links)[-1]
    means, decays = np.reshape(links, (-1, count)), np.atleast_1d(decays)
    streams = np.repeat(range(count), rng.poisson(baseline * horizon, count))
    generations = [(rng.uniform(0, horizon, len(streams)), streams)]
    while len(generations[-1][0]):
        times, streams = generations[-1]
        children = rng.poisson(means[:, streams])
        rows, parents = (np.repeat(x, children[children > 0]) for x in np.nonzero(children))
        times = times[parents] + rng.exponential(1 / decays[rows // count])
        generations.append((times[times < horizon], rows[times < horizon] % count))
    times, streams = map(np.concatenate, zip(*generations, strict=True))
    return hj.Events(times, start=0, end=horizon, streams=streams)


def changed(log, **columns):
    columns = {"times": log.times, "streams": log.streams, "end": log.horizon} | columns
    return hj.Events(start=0, **columns)


def with_stream(log, times):
    streams = np.append(log.streams, [len(log.stream_names)] * len(times)).astype(int)
    names = range(len(log.stream_names) + 1)
    return changed(log, times=np.append(log.times, times), streams=streams, stream_names=names)


def by_pairs(logs, levels, jumps, decays, period=None):
    """The log-likelihood from its definition. A cycle's windows hold whole periods."""
    count, total = len(levels), 0.0
    levels, jumps = np.reshape(levels, (count, -1)), np.reshape(jumps, (-1, count, count))
    for log in logs:
        streams, ages = log.streams, log.times[:, None] - log.times
        marks = 1 if log.marks is None else log.marks
        bins = 0 if period is None else (log.times % period / period * levels.shape[1]).astype(int)
        intensities = levels[streams, bins]
        total -= levels.mean(axis=1).sum() * log.horizon
        for own, decay in zip(jumps, np.atleast_1d(decays), strict=True):
            kernel = np.exp(-decay * np.abs(ages)) * (ages > 0) * marks
            intensities = intensities + np.sum(own[np.ix_(streams, streams)] * kernel, axis=1)
            faded = marks * -np.expm1(-decay * (log.horizon - log.times)) / decay
            total -= own.sum(axis=0)[streams] @ faded
        total += np.log(intensities).sum()
    return total


def parts(model):
    baselines = model.baselines
    levels = [x.levels for x in baselines] if isinstance(baselines, tuple) else baselines
    return [np.asarray(x, float) for x in (levels, model.jumps, model.decays)]


def as_function(logs, model, period=None):
    """`by_pairs` of one vector, and the model's own."""
    own = parts(model)
    cuts = np.cumsum([x.size for x in own])[:-1]

    def value(vector):
        pieces = (x.reshape(y.shape) for x, y in zip(np.split(vector, cuts), own, strict=True))
        return by_pairs(logs, *pieces, period)

    return value, np.concatenate([x.ravel() for x in own])


def assert_is_a_maximum(fit, logs, period=None, free=slice(None)):
    value, point = as_function(logs, fit.model, period)
    assert fit.converged
    assert_allclose(fit.log_likelihood, value(point), rtol=1e-10)
    for step in np.diag(1e-3 * np.maximum(point, 0.01))[free]:
        for moved in (point + step, np.maximum(point - step, 0)):
            assert value(moved) <= fit.log_likelihood + 1e-7


@pytest.fixture(scope="module")
def short():
    return simulated(LINKS, 2.0, 60.0)


@pytest.fixture(scope="module")
def long():
    return simulated(LINKS, 2.0, 3000.0)


@pytest.fixture(scope="module")
def long_fit(long):
    return hj.fit_arrivals(long)


@pytest.mark.parametrize("count", [3, 45])
@pytest.mark.parametrize("decay", [0.01, 2.0, 300.0])
def test_the_sums_are_those_over_all_earlier_events(count, decay):
    rng = np.random.default_rng(0)
    logs = [
        hj.Events(
            rng.uniform(0, 20, size).round(2),
            start=0,
            end=20,
            streams=rng.integers(count, size=size),
            stream_names=range(count),
            marks=rng.exponential(size=size),
        )
        for size in (900, 0, 40)
    ]
    log = merged_log(logs, count, None, 1.0)
    ages = np.where(log.windows[:, None] == log.windows, log.times[:, None] - log.times, 0)
    scaled, by_stream = decay * np.maximum(ages, 0), np.eye(count)[log.streams]
    wanted = [(ages > 0) * scaled**m * np.exp(-scaled) * log.weights @ by_stream for m in range(3)]
    for each in (log, log.thinned(0.1)):
        sums, jumps = Sums(each, decay, 2), rng.random(count) * (np.arange(count) % 3 > 0)
        for stream in np.flatnonzero(each.counts):
            events, (chunk,) = each.members[stream], each.checkpoints.chunks[stream]
            zeroth, first, second = (x[events] for x in wanted)
            factors, ours = rng.random(len(events)), sums.at(chunk)
            by_event, totals, curvature = sums.contracted(chunk, ours, jumps, factors)
            assert_allclose(ours.T, zeroth, rtol=1e-10, atol=1e-70)
            assert_allclose(by_event, first @ jumps, rtol=1e-10, atol=1e-70)
            assert_allclose(totals * jumps, factors @ first * jumps, rtol=1e-10, atol=1e-70)
            assert_allclose(curvature, factors @ second @ jumps, rtol=1e-10, atol=1e-70)


@pytest.mark.parametrize("rows", [3, 60])
def test_a_newton_point_solves_non_negative_least_squares(rows):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        matrix, target, point = rng.random((rows, 12)), rng.normal(1, 1, rows), rng.random(12)
        gradient = matrix.T @ (target - matrix @ point)
        best = nonnegative_newton_point(point, gradient, matrix.T @ matrix)
        assert best.min() == 0
        assert_allclose(np.linalg.norm(matrix @ best - target), nnls(matrix, target)[1], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "components"), [(0, 1), (1, 1), (2, 1), (3, 2)])
def test_no_start_of_scipy_finds_a_higher_likelihood(seed, components):
    log = simulated([[[0.3, 0], [0.2, 0]], [[0, 0.3], [0, 0.3]]], [20.0, 0.5], 50.0, seed)
    fit, rng = hj.fit_arrivals(log, components=components), np.random.default_rng(seed)
    assert_is_a_maximum(fit, [log])

    def loss(x):
        decays = np.exp(x[-components:])
        return -by_pairs([log], x[:2], x[2:-components] * np.repeat(decays, 4), decays)

    bounds = [(1e-9, None)] * 2 + [(0, None)] * 4 * components + [(-np.log(50), 12)] * components
    for _ in range(6):
        start = np.r_[0.5, 0.5, rng.uniform(0, 0.3, 4 * components), rng.uniform(-2, 6, components)]
        assert -minimize(loss, start, bounds=bounds).fun <= fit.log_likelihood + 1e-6


def test_windows_ties_marks_and_a_cycle_reach_a_maximum():
    rng, logs = np.random.default_rng(0), [simulated(LINKS, 2.0, 30.0, seed) for seed in (1, 2)]
    logs = [changed(x, times=x.times // 0.0625 / 16, marks=rng.gamma(3, size=len(x))) for x in logs]
    fit = hj.fit_arrivals(logs, components=1, period=2.5, bins=2)
    assert_is_a_maximum(fit, logs, period=2.5)
    assert isinstance(fit.model.marks, hj.Empirical)
    assert fit.standard_errors.baselines[2].levels.shape == (2,)


@pytest.mark.parametrize(
    ("fixed", "free"),
    [
        ({"decays": [5.0, 0.5]}, slice(-2)),
        ({"baselines": [0.4, 0.5, 0.6]}, slice(3, None)),
        ({"jumps": 2 * LINKS}, [0, 1, 2, -1]),
    ],
)
def test_what_is_held_stays_and_the_rest_is_best(short, fixed, free):
    fit = hj.fit_arrivals(short, fixed=fixed)
    assert_is_a_maximum(fit, [short], free=free)
    ((name, value),) = fixed.items()
    assert_array_equal(getattr(fit.model, name), value)
    assert not getattr(fit.standard_errors, name).any()


@pytest.mark.parametrize("links", [[[0.3, 0.3], [0.3, 0.3]], [[0.3, 0.7], [0.15, 0.3]]])
def test_the_errors_invert_the_hessian_with_the_decay_free(links):
    log = simulated(links, 2.0, 100.0, seed=2)
    fit = hj.fit_arrivals(log, components=1)
    value, point = as_function([log], fit.model)
    assert point.min() > 0
    steps = np.diag(1e-3 * point)
    signs = [(a, b) for a in (1, -1) for b in (1, -1)]
    hessian = [
        [sum(a * b * value(point + a * x + b * y) for a, b in signs) for x in steps] for y in steps
    ]
    covariance = np.linalg.inv(-np.array(hessian) / np.outer(2e-3 * point, 2e-3 * point))

    def reported(x):
        matrix = x[2:6].reshape(2, 2) / x[6]
        return np.r_[x, matrix.ravel(), np.abs(np.linalg.eigvals(matrix)).max()]

    jacobian = np.array(
        [(reported(point + x) - reported(point - x)) / (2 * x.sum()) for x in steps]
    )
    names = "baselines", "jumps", "decays", "branching_matrix", "branching_ratio"
    ours = np.hstack([np.ravel(getattr(fit.standard_errors, name)) for name in names])
    assert_allclose(ours, np.sqrt(np.diag(jacobian.T @ covariance @ jacobian)), rtol=5e-3)


@pytest.mark.slow
def test_two_standard_errors_cover_the_truth():
    links = LINKS + 0.2 * np.eye(3, k=-1)  # A repeated Perron root would have no standard error.
    truth = np.r_[
        [0.5] * 3, 2 * links.ravel(), 2, links.ravel(), max(abs(np.linalg.eigvals(links)))
    ]
    names, covered = ("baselines", "jumps", "decays", "branching_matrix", "branching_ratio"), []
    for seed in range(100):
        fit = hj.fit_arrivals(simulated(links, 2.0, 1000.0, seed), components=1)
        values, errors = (
            np.hstack([np.ravel(getattr(x, name)) for name in names])
            for x in (fit.model, fit.standard_errors)
        )
        covered.append(np.abs(values - truth) < 1.96 * errors)
    assert np.mean(covered, axis=0).min() >= 0.88
    assert np.mean(covered, axis=0)[truth > 0].mean() < 0.975


def test_one_decay_is_a_scalar_and_absent_links_can_be_exactly_zero(long_fit):
    model, errors = long_fit.model, long_fit.standard_errors
    assert model.decays.shape == ()
    assert model.jumps.shape == (3, 3)
    assert (np.abs(model.jumps - 2 * LINKS) < 4 * errors.jumps).all()
    assert (model.jumps == 0).any()
    assert model.jumps[model.jumps > 0].min() > 1e-5


def test_bic_finds_two_decays():
    links = [[[0.3, 0], [0.2, 0]], [[0, 0.3], [0, 0.3]]]
    fit = hj.fit_arrivals(simulated(links, [20.0, 0.5], 2000.0))
    assert (np.abs(fit.model.decays - np.array([20, 0.5])) < 4 * fit.standard_errors.decays).all()
    assert fit.model.jumps.shape == (2, 2, 2)


@pytest.mark.slow
@pytest.mark.parametrize("components", [1, None])
def test_thinning_finds_the_peak_of_the_whole_log(monkeypatch, components):
    links = np.array([0.1 * np.eye(16), 0.5 * np.roll(np.eye(16), 1, axis=0)])
    log = simulated(links, [300.0, 0.5], 1500.0)
    fit = hj.fit_arrivals(log, components=components)
    monkeypatch.setattr(grid, "_FEWEST_SCREENED", len(log))
    whole = hj.fit_arrivals(log, components=components)
    assert_allclose(fit.log_likelihood, whole.log_likelihood, atol=1e-3)
    assert fit.model.decays.size == (components or 2)


@pytest.mark.slow
@pytest.mark.parametrize("decays", [(3.0, 1.0), (40.0, 2.0), (900.0, 0.1), (5000.0, 30.0)])
@pytest.mark.parametrize("components", [1, None])
def test_skipped_decays_and_reused_hessians_change_no_fit(monkeypatch, decays, components):
    log = simulated([0.15 * np.eye(3), LINKS], decays, 2000.0)
    fit = hj.fit_arrivals(log, components=components)
    monkeypatch.setattr(grid, "_STRIDE", 1)
    monkeypatch.setattr(receiver, "_MOST_DRIFT", 0)
    plain = hj.fit_arrivals(log, components=components)
    assert len(log) > grid._SHORT_LOG
    assert_allclose(fit.log_likelihood, plain.log_likelihood, rtol=0, atol=1e-6)
    assert_array_equal(fit.model.jumps > 0, plain.model.jumps > 0)
    assert_allclose(fit.standard_errors.jumps, plain.standard_errors.jumps, rtol=1e-2)


@pytest.mark.parametrize("penalty", [9, "auto"])
def test_a_penalty_keeps_the_true_links_in_any_unit(long, penalty):
    fit = hj.fit_arrivals(long, components=1, penalty=penalty)
    assert (fit.model.jumps[LINKS > 0] > 0).all()
    assert (np.abs(fit.model.jumps - 2 * LINKS) < 4 * fit.standard_errors.jumps).all()
    slow = changed(long, times=3600 * long.times, end=3600 * long.horizon)
    other = hj.fit_arrivals(slow, components=1, penalty=penalty)
    assert_allclose(other.model.jumps * 3600, fit.model.jumps, rtol=1e-4)
    assert other.penalty == fit.penalty > 0


@pytest.mark.slow
def test_a_penalty_mostly_finds_the_very_network():
    logs = [simulated(LINKS, 2.0, 2000.0, seed) for seed in range(15)]

    def exactly_right(penalty):
        fits = (hj.fit_arrivals(log, fixed={"decays": 2.0}, penalty=penalty) for log in logs)
        return sum(np.array_equal(fit.model.jumps > 0, LINKS > 0) for fit in fits)

    assert exactly_right(None) <= 4
    assert min(exactly_right(9), exactly_right("auto")) >= 12


@pytest.mark.slow
def test_links_that_inflate_the_branching_ratio_get_a_note():
    log = simulated(0.4 * np.eye(30), 2.0, 100.0)
    fit, sparse = (hj.fit_arrivals(log, fixed={"decays": 2.0}, penalty=x) for x in (None, 9))
    assert fit.model.branching_ratio > 0.7 > sparse.model.branching_ratio
    assert any("probably too high" in note for note in fit.notes)


@pytest.mark.parametrize("times", [[], [1000.0], [3000.0], [7.0, 7 + 1e-9, 7 + 2e-9, 900.0]])
def test_a_rare_stream_spoils_no_other(long, long_fit, times):
    fit = hj.fit_arrivals(with_stream(long, times))
    errors, before = fit.standard_errors, long_fit.standard_errors
    assert fit.converged
    assert fit.model.decays.shape == ()
    assert abs(fit.model.decays - long_fit.model.decays) < 0.2 * before.decays
    assert (np.abs(fit.model.jumps[:3, :3] - long_fit.model.jumps) < 0.2 * before.jumps).all()
    assert_allclose(errors.jumps[:3, :3], before.jumps, rtol=0.05)
    assert_allclose(errors.baselines[:3], before.baselines, rtol=0.05)
    assert np.isfinite(errors.branching_ratio)
    assert any("the stream 3" in note for note in fit.notes)


def test_a_rare_stream_that_makes_the_process_unstable_is_named(long):
    fit = hj.fit_arrivals(with_stream(long, [2999.97, 2999.98, 2999.99]), components=1)
    assert fit.model.branching_ratio > 1
    assert any("makes the process unstable" in note for note in fit.notes)


def test_names_are_matched_and_the_clock_is_kept(short):
    names = np.array(["c", "a", "b"])[short.streams]
    dated = np.datetime64("2024-03-01", "us") + (short.times * 3.6e9).astype("m8[us]")
    log = hj.Events(dated, streams=names, unit="h")
    other = hj.Events(dated[names != "a"], streams=names[names != "a"], unit="h")
    fit = hj.fit_arrivals([log, other], components=1)
    assert (fit.model.stream_names, fit.model.origin) == (("a", "b", "c"), log.origin)
    assert fit.model.unit == "h"
    guess = hj.MultivariateHawkes([1, 1, 1], LINKS, 1.0, stream_names=["c", "a", "b"])
    turned = hj.fit_arrivals([log, other], guess=guess).model
    assert turned.stream_names == ("c", "a", "b")
    assert_allclose(turned.jumps, fit.model.jumps[np.ix_([2, 0, 1], [2, 0, 1])], atol=1e-4)


@pytest.mark.slow
def test_one_stream_is_a_hawkes_and_a_family_of_one_pools(long):
    pooled = hj.fit_arrivals(long, family=hj.Hawkes)
    fit = hj.fit_arrivals(changed(long, streams=0 * long.streams), components=1)
    assert_allclose(fit.log_likelihood, pooled.log_likelihood, atol=1e-6)
    for name in ("jumps", "decays", "baselines"):
        assert_allclose(getattr(fit.model, name), getattr(pooled.model, name[:-1]), rtol=1e-4)
        ours, theirs = (
            getattr(fit.standard_errors, name),
            getattr(pooled.standard_errors, name[:-1]),
        )
        assert_allclose(ours, theirs, rtol=1e-2)


@pytest.mark.slow
def test_a_seasonality_is_recovered():
    cycle = hj.Seasonality([0.4, 1.6, 1.0], 12.0)
    truth = hj.MultivariateHawkes([0.5] * 3, 2 * LINKS, 2.0, seasonality=cycle)
    log = hj.sample_events(truth, jax.random.key(0), 4000.0)
    fit = hj.fit_arrivals(log, period=12, bins=3, cycle="multiplicative", penalty="auto")
    errors = fit.standard_errors
    assert (
        np.abs(fit.model.seasonality.levels - cycle.levels) < 4 * errors.seasonality.levels
    ).all()
    assert (np.abs(fit.model.jumps - truth.jumps) < 4 * errors.jumps).all()
    assert_allclose(hj.log_likelihood(fit.model, log), fit.log_likelihood, rtol=1e-9)


@pytest.mark.slow
def test_a_guess_with_other_baselines_gets_a_local_search():
    log = simulated([[0.3, 0.2], [0.2, 0.3]], 2.0, 500.0)
    guess = hj.MultivariateHawkes([hj.PiecewiseBaseline([250], [1, 1]), 1.0], np.eye(2), 3.0)
    fit = hj.fit_arrivals(log, guess=guess)
    assert fit.converged
    assert "levels" in repr(fit)
    assert 0 <= fit.log_likelihood - hj.fit_arrivals(log, components=1).log_likelihood < 6


@pytest.mark.slow
def test_jitter_keeps_the_streams(long):
    log = changed(long, times=long.times // 0.0625 / 16)
    fit = hj.fit_arrivals(log, ties="jitter", components=1)
    assert_allclose(fit.model.branching_matrix, LINKS, atol=0.08)


@pytest.mark.parametrize("size", [1, 2, 3, 8])
def test_a_tiny_log_is_fitted(size):
    log = hj.Events(np.arange(size) // 2, start=0, end=4, streams=np.arange(size) % 3)
    fit = hj.fit_arrivals(log, penalty="auto")
    assert fit.converged
    assert_allclose(fit.log_likelihood, by_pairs([log], *parts(fit.model)))


@pytest.mark.slow
def test_each_stream_gets_its_law_and_a_rare_one_borrows(long):
    log = with_stream(long, [5.0, 50.0])
    stays = np.random.default_rng(0).exponential(1 + log.streams)
    log = changed(log, durations=stays)
    fit = hj.fit_queue(log, hj.Exponential, components=1)
    means = [*(stays[log.streams == k].mean() for k in range(3)), stays.mean()]
    assert_allclose([law.mean for law in fit.model.service], means, rtol=1e-6)
    assert_allclose(fit.log_likelihood, hj.log_likelihood(fit.model, log), rtol=1e-9)
    assert fit.standard_errors.service[1].rate > 0
    assert any("all streams together" in note for note in fit.notes)
    held = hj.fit_queue(log, hj.Exponential, components=1, fixed={"service.3.rate": 7.0})
    assert_allclose([law.mean for law in held.model.service], [*means[:3], 1 / 7], rtol=1e-6)
    shared = hj.fit_queue(log, guess=hj.Queue(fit.model.arrivals, hj.Exponential(rate=1.0)))
    assert_allclose(shared.model.service.mean, stays.mean(), rtol=1e-5)
    again = hj.fit_queue(log, guess=held.model, fixed=["service"])
    assert_allclose(again.log_likelihood, held.log_likelihood, atol=1e-5)


@pytest.mark.parametrize("count", [2, 5, 30])
def test_the_printed_fit_is_short(count):
    fit = hj.fit_arrivals(simulated(0.4 * np.eye(count), 2.0, 80.0), fixed={"decays": 2.0})
    lines = [line for line in repr(fit).splitlines() if not line.startswith("Note")]
    assert f"in {count} streams" in lines[0]
    assert len(lines) < 40
    assert max(map(len, lines)) <= 110


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda log: hj.fit_arrivals(log, penalty=-1), "penalty"),
        (lambda log: hj.fit_arrivals(log, penalty="lasso"), "penalty is 'lasso'"),
        (lambda log: hj.fit_arrivals(log, penalty=1, family=hj.Hawkes), "has one stream"),
        (lambda log: hj.fit_arrivals(log, penalty=1, fixed={"jumps": LINKS}), "holds the jumps"),
        (lambda log: hj.fit_arrivals([log, changed(log, streams=None)]), "no streams in 1 of"),
        (lambda log: hj.fit_arrivals(log, components=2, fixed={"decays": 1.0}), "unclear"),
        (lambda log: hj.fit_arrivals(log, fixed={"baselines": [0, 0, 0]}), "impossible"),
        (lambda log: hj.fit_arrivals(log, guess=hj.MultivariateHawkes([1], [[0]], 1)), "stream 1"),
        (lambda log: hj.fit_many([log]), "Call fit_arrivals"),
        (lambda log: hj.fit_counts(np.ones((60, 2)), 1.0), "call fit_arrivals"),
    ],
)
def test_bad_options_are_refused(short, call, message):
    with pytest.raises(ValueError, match=message):
        call(short)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"period": 24, "penalty": "auto"}])
def test_a_real_log_with_a_rare_stream(real_logs, options):
    path = real_logs / "panel" / "bike_pittsburgh.csv.gz"
    log = hj.read_events(path, stream="kind", unit="h")
    fit = hj.fit_arrivals(log, **options)
    assert fit.converged
    assert fit.model.branching_ratio < 1
    assert_allclose(hj.log_likelihood(fit.model, log), fit.log_likelihood, rtol=1e-9)
    assert any("'Daily'" in note for note in fit.notes)


def test_the_pairs_that_a_fit_keeps_count_towards_the_memory_limit(monkeypatch):
    # They take 0.7 × 200 bytes an event, and one stream's excitation only 8.
    log = hj.Events(np.arange(40_000.0), streams=np.arange(40_000) % 200)
    monkeypatch.setenv("HAWKES_JAX_MEMORY_GIB", str(100 * len(log) / 2**30))
    with pytest.raises(ValueError, match="0.7 bytes for each event and each stream"):
        hj.fit_arrivals(log, components=1)


def test_gaps_below_the_rounding_of_the_times_are_kept():
    """Pairs of stamps a few nanoseconds apart, in a log of twelve years."""
    rng = np.random.default_rng(0)
    firsts = rng.integers(0, 4 * 10**17, 200)
    stamps = np.sort(np.r_[firsts, firsts + rng.integers(1, 30, 200)]).astype("M8[ns]")
    log = hj.Events(stamps, unit="s", streams=np.arange(400) % 2)
    fit = hj.fit_arrivals(log, components=1)
    assert fit.log_likelihood == pytest.approx(float(hj.log_likelihood(fit.model, log)), abs=1e-5)
    assert 1 / float(fit.model.decays) == pytest.approx(log.gaps[1:-1:2].mean(), rel=0.01)


def test_a_period_may_repeat_that_of_a_float32_guess(short):
    cycle = hj.Seasonality([1, 2], np.float32(0.7))
    guess = hj.MultivariateHawkes([1, 1, 1], np.zeros((3, 3)), 1.0, seasonality=cycle)
    fit = hj.fit_arrivals(short, guess=guess, period=0.7, fixed=["jumps", "decays"])
    assert float(fit.model.seasonality.period) == pytest.approx(0.7)
