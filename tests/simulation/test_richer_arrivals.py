"""Simulation with kernels, marks, seasonality and periodic service, against NumPy and SciPy."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj
from hawkes_jax.models.seasonality import Clock, clock_of
from tests.cases import assert_mean, assert_pmf

TIMES = np.array([0.4, 1.0, 1.3, 1.9, 4.0])
# The bins of both cycles have their edges on this grid, and so have the times.
STEP = 0.05
LEVELS, SEASON = np.array([1.5, 0.5, 0, 2]), hj.Seasonality([3, 1, 0, 4], 3.0, offset=0.5)
RATES = np.array([0.5, 4.0, 1.25])
STAYS = hj.PeriodicService([hj.Exponential(rate=rate) for rate in RATES], 1.5, offset=0.25)
MARKS, MARK_MOMENTS = hj.Empirical([0.0, 0.5, 0.5, 4.0]), (1.25, 4.125)
STEPPED = hj.PiecewiseBaseline([1.0, 2.5], [0.8, 0.0, 2.0])


def speed(t):
    return LEVELS[np.floor((t + 0.5) / 0.75).astype(int) % 4]


def operational(t):
    edges = np.arange(-0.5, np.max(t) + 1, 0.75)
    totals = np.r_[0, np.cumsum(0.75 * speed(edges[:-1] + 0.1))]
    return np.interp(t, edges, totals) - np.interp(0, edges, totals)


def stay_bin(t):
    return np.floor((t + 0.25) / 0.5).astype(int) % 3


def reference(arrivals):
    """Means and covariances of (intensity, count, queue) at TIMES, with STAYS.

    The state is (1, x, count, the queue from each bin). Its raw second moments solve a linear ODE,
    whose coefficients are constant on each STEP.
    """
    jumps, decays = map(np.asarray, arrivals.exponentials())
    first, second = (1, 1) if arrivals.marks is None else MARK_MOMENTS
    unit, own = np.eye(len(jumps) + 5), slice(1, len(jumps) + 1)
    start, kick, fading = (
        unit[0].copy(),
        np.r_[0, jumps, np.zeros(4)],
        np.r_[np.zeros(own.stop + 1), RATES],
    )
    if arrivals.initial_excitation is not None:
        start[own] = arrivals.initial_excitation
    square, found = np.outer(start, start), []
    for t in np.arange(STEP / 2, TIMES[-1] + STEP, STEP):
        level = 1 if arrivals.seasonality is None else speed(t)
        baseline = 0.8 * (t < 1) + 2.0 * (t > 2.5) if arrivals.baseline is STEPPED else 1.2
        rate = level * (baseline * unit[0] + unit[own].sum(axis=0))
        if np.isclose(TIMES, t - STEP / 2).any():
            read = np.stack([rate, unit[-4], unit[-3:].sum(axis=0)])
            mean = read @ square[0]
            found.append((mean, read @ square @ read.T - np.outer(mean, mean)))
        step, fading[own] = first * kick + unit[-4] + unit[stay_bin(t) - 3], level * decays
        drift = np.outer(step, rate) - np.diag(fading)
        noise = np.outer(step, step) + (second - first**2) * np.outer(kick, kick)

        def slope(m, drift=drift, noise=noise, rate=rate):
            leaving = np.diag(np.r_[np.zeros(len(m) - 3), RATES * m[0, -3:]])
            return drift @ m + m @ drift.T + noise * (rate @ m[0]) + leaving

        term = square
        for order in range(1, 40):
            term = slope(term) * STEP / order
            square = square + term
    return map(np.array, zip(*found, strict=True))


def two_decays(baseline=1.2, **options):
    return hj.SumExpHawkes(
        baseline, [0.9, 0.12], [3.0, 0.4], initial_excitation=[1.5, 0.25], **options
    )


MODELS = {
    "everything": two_decays(marks=MARKS, seasonality=SEASON),
    "varying baseline": two_decays(STEPPED, marks=MARKS),
    "power law": hj.PowerLawHawkes(1.2, 0.8, 1.4, 0.5, marks=MARKS, seasonality=SEASON),
    "power law, varying baseline": hj.PowerLawHawkes(STEPPED, 0.8, 2.5, 0.5),
}
CASES = [
    ("everything", "exact", True),
    *(
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [
            ("everything", "thinning", False),
            ("varying baseline", "thinning", True),
            ("power law", "exact", False),
            ("power law", "thinning", True),
            ("power law, varying baseline", "exact", True),
        ]
    ),
]


@pytest.mark.parametrize(("name", "method", "wide"), CASES)
def test_paths_have_the_moments_of_their_equations(name, method, wide, key):
    queue = jax.device_get(hj.Queue(MODELS[name], STAYS))
    with jax.enable_x64(wide):
        paths = hj.simulate(queue, key, TIMES, paths=20_000, method=method)
    mean, cov = reference(MODELS[name])
    centred = np.stack([paths.intensity, paths.count, paths.queue], axis=-1) - mean
    assert_mean(centred, 0)
    assert_mean(centred[..., None] * centred[..., None, :], cov)
    if MODELS[name].seasonality is not None:
        np.testing.assert_array_equal(paths.count[:, 1], paths.count[:, 2])


@pytest.mark.slow
def test_paths_have_the_exact_distribution(key):
    arrivals = two_decays(marks=hj.Gamma(shape=2.0, mean=1.25), seasonality=SEASON)
    laws = [hj.Deterministic(1.1), hj.Weibull(shape=0.7, scale=2.0)]
    queue = hj.Queue(arrivals, hj.PeriodicService(laws, 1.7, 0.2), initial_ages=[0.1, 0.5, 1.3])
    paths = hj.simulate(queue, key, 3.0, paths=40_000)
    assert_pmf(paths.queue, np.asarray(hj.pmf(queue, 3.0, 128)))


@pytest.mark.slow
def test_occupants_keep_the_law_of_the_bin_in_which_they_came(key):
    laws = [hj.Deterministic(1.0), hj.Exponential(rate=0.5), hj.Deterministic(3.0)]
    ages = np.array([0.1, 0.5, 1.0])  # They came in bins 0, 2 and 1.
    queue = hj.Queue(hj.Hawkes(0, 0, 1), hj.PeriodicService(laws, 1.5, 0.25), initial_ages=ages)
    expected = 1.0 * (TIMES < 0.9) + (TIMES < 2.5) + np.exp(-0.5 * TIMES)
    assert_mean(hj.simulate(queue, key, TIMES, paths=4000).queue, expected)


@pytest.mark.slow
def test_float32_keeps_the_cycles_at_late_times(key):
    # Float32 has steps of 1/16 here. The cycle has 4 open units of time, of which the last is slow.
    late, lags = 2.0**20, np.array([0.25, 2.875, 3.0, 3.875, 4.0])
    season = hj.Seasonality(np.r_[4.0, 4, 4, 1, np.zeros(60)], 64.0)
    stays = hj.PeriodicService([hj.Deterministic(0.0625), hj.Deterministic(0.03125)], 2.0)
    queue = hj.Queue(hj.Hawkes(2**-6, 8.0, 16.0, seasonality=season), stays)
    cycles = late - 64 * np.arange(2000.0)[:, None]
    with jax.enable_x64(False):
        paths = hj.simulate(queue, key, cycles + lags, paths=16)
    rates = np.array([256, 256, 64, 64, 0]) / 13 / 32
    assert_mean(paths.intensity.reshape(-1, 5), rates)
    present = np.array([256 / 16, 256 / 16, 256 / 16, 64 / 32, 64 / 32]) / 13 / 32
    assert_mean(paths.queue.reshape(-1, 5), present)


@pytest.mark.slow
def test_float32_crosses_the_edges_of_a_long_cycle_in_short_waits(key):
    # A week in seconds, which float32 resolves to 1/64 s, and a thousand arrivals a second.
    times = np.array([0.875, 1.0, 1.125, 2.0])
    for before, after in [(0.5, 1.5), (1.5, 0.5), (2.0, 0.0)]:
        season = hj.Seasonality([before, after] * 2, 604800.0, offset=151199.0)
        arrivals = hj.Hawkes(500.0, 500.0, 1000.0, 1000.0, seasonality=season)
        with jax.enable_x64(False):
            paths = hj.simulate(arrivals, key, times, paths=100, max_events=10_000)
        lengths = before * np.minimum(times, 1) + after * np.maximum(times - 1, 0)
        assert_mean(paths.count, 1000 * lengths)
        assert_mean(paths.intensity, 1000 * np.where(times < 1, before, after))


@pytest.mark.slow
def test_a_bad_traced_part_gives_nan(key):
    def count(levels):
        arrivals = hj.Hawkes(1.0, 0.5, 1.0, seasonality=hj.Seasonality(levels, 2.0))
        return hj.simulate(arrivals, key, 1.0, max_events=100).count[0]

    counts = jax.vmap(count)(np.array([[0.0, 0.0], [-1.0, 3.0], [0.0, 1.0]]))
    np.testing.assert_array_equal(counts, [np.nan, np.nan, 0])


@pytest.mark.slow
def test_closed_hours_do_not_count_against_the_limit(key):
    arrivals = hj.Hawkes(1e6, 0.5, 1.0, seasonality=hj.Seasonality([0.0, 1.0], 2.0))
    assert hj.simulate(arrivals, key, 0.9, max_events=100).count[0] == 0


def test_a_wait_inverts_the_operational_time():
    rng = np.random.default_rng(0)
    starts, amounts = rng.uniform(0, 9, 2000), 10 ** rng.uniform(-6, 1.5, 2000)
    starts[:12] = 0.25 + 0.75 * np.arange(12)
    ends = starts + np.asarray(jax.jit(Clock.wait)(clock_of(SEASON), starts, 0 * starts, amounts))
    np.testing.assert_allclose(operational(ends) - operational(starts), amounts, rtol=0, atol=1e-13)
    assert speed(ends).min() > 0


def rescaled_gaps(arrivals, events):
    """The compensator between events, by the recursion of Ozaki (1979)."""
    jumps, decays = map(np.asarray, arrivals.exponentials())
    times = events.times if arrivals.seasonality is None else operational(events.times)
    gaps, start = np.diff(times, prepend=0), arrivals.initial_excitation
    marks = np.ones(len(gaps)) if events.marks is None else events.marks
    steps = zip(np.exp(-np.outer(gaps, decays)), np.outer(marks, jumps), strict=True)
    first = 0 * jumps if start is None else np.asarray(start)
    after = np.array([*itertools.accumulate(steps, lambda x, s: x * s[0] + s[1], initial=first)])
    return 1.2 * gaps - np.sum(after[:-1] * np.expm1(-np.outer(gaps, decays)) / decays, axis=1)


def test_a_log_has_its_marks_its_closed_hours_and_the_stays_of_each_bin(key):
    laws = [hj.Deterministic(1.0), hj.Empirical([2.0, 3.0]), hj.Deterministic(4.0)]
    queue = hj.Queue(MODELS["everything"], hj.PeriodicService(laws, 1.5, offset=0.25))
    events = hj.sample_events(queue, key, 8000.0)
    assert len(events) > 2**15
    assert stats.kstest(rescaled_gaps(queue.arrivals, events), "expon").pvalue > 1e-3
    assert speed(events.times).min() > 0
    assert_mean(events.marks[:, None] == [0, 0.5, 4], [0.25, 0.5, 0.25])
    stays = [events.durations[stay_bin(events.times) == k] for k in range(3)]
    assert [set(each) for each in stays] == [{1}, {2, 3}, {4}]
    assert_mean(stays[1][1:] == stays[1][:-1], 0.5)
    assert hj.sample_events(queue, key, 0.0).marks.shape == (0,)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arrivals",
    [
        hj.PowerLawHawkes(1.2, 0.8, 1.2, 0.01, seasonality=SEASON),
        hj.PowerLawHawkes(1.2, 0.88, 1.5, 0.1),
        hj.PowerLawHawkes(1.2, 0.6, 1.5, 0.1, marks=hj.LogNormal(mean=2.0, variance=9.0)),
        hj.SumExpHawkes(1.2, [0.0, 300.0, 0.004], [1.0, 1000.0, 0.01], seasonality=SEASON),
    ],
    ids=["branching", "in sequence", "marked", "decays far apart"],
)
def test_a_long_log_has_exponential_rescaled_gaps(arrivals, key):
    gaps = rescaled_gaps(arrivals, hj.sample_events(arrivals, key, 15_000.0))
    assert stats.kstest(gaps, "expon").pvalue > 1e-3
    assert_mean(gaps, 1)
