"""Simulation by stream, against the moment equations solved by SciPy, and time-rescaling."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats
from scipy.integrate import quad, solve_ivp

import hawkes_jax as hj
from hawkes_jax.simulation.sorting import Drawn, in_time_order
from tests.cases import assert_mean
from tests.general import JUMPS

slow = pytest.mark.slow
TIMES, BASELINES, DECAYS = np.array([0.4, 1.5, 4.0]), [1.1, 0.4], [2.25, 0.5]
START, MARKS = [[0.7, 0.0], [0.2, 1.3]], hj.Weibull(shape=1.3, scale=1.0)
CYCLES = [hj.SinusoidalBaseline(1.1, 0.9, 3.0), hj.PiecewiseBaseline([1.0, 2.5], [0.8, 0.0, 2.0])]
SEASONS = hj.Seasonality([1.5, 0.0, 1.5], period=2.7)
COXIAN, EXPONENTIAL = (
    hj.Coxian(rates=[2.0, 0.5, 1.0], advance=[0.7, 0.4]),
    hj.Exponential(rate=0.625),
)
MIXTURE = hj.HyperExponential(probabilities=[0.3, 0.7], rates=[0.25, 2.0])


def streams(baselines=BASELINES, **keywords):
    return hj.MultivariateHawkes(baselines, JUMPS, DECAYS, **keywords)


def baselines_at(arrivals, t):
    if not isinstance(arrivals.baselines, tuple):
        return np.asarray(arrivals.baselines)
    return np.array([1.1 + 0.9 * np.sin(2 * np.pi * t / 3), 0.8 * (t < 1) + 2.0 * (t >= 2.5)])


def speed_at(arrivals, t):
    return 1.0 if arrivals.seasonality is None else 1.5 * (t % 2.7 // 0.9 != 1)


def integrated(arrivals, laws, occupants=None):
    """The means and covariances at TIMES of the intensities, counts, queues and phases by stream.

    The state is (x, counts, phases). Each kind of event moves it by a step, at a linear rate.
    """
    jumps, decays = np.reshape(JUMPS, (4, 2)), np.repeat(DECAYS, 2)
    generator = linalg.block_diag(*(law.generator for law in laws))
    initial = linalg.block_diag(*(np.asarray(law.initial)[:, None] for law in laws))
    owner = np.repeat([0, 1], [law.phases for law in laws])
    marks = arrivals.marks
    mark, spread = (1, 0) if marks is None else (float(marks.mean), float(marks.variance))
    size = 6 + len(owner)
    unit, output = np.eye(size), np.eye(size)[:2] + np.eye(size)[2:4]
    entries = np.vstack([mark * jumps[:, owner], np.eye(2)[:, owner], np.eye(len(owner))])
    of_marks, starts = np.vstack([jumps, np.zeros((size - 4, 2))]), initial
    moves = [(a, b) for a in range(len(owner)) for b in range(len(owner) + 1) if a != b]
    rates = np.c_[generator, -generator.sum(axis=1)]
    hops = np.array([np.r_[unit, [0 * unit[0]]][6 + b] - unit[6 + a] for a, b in moves]).T
    hop_rates = np.array([rates[a, b] * unit[6 + a] for a, b in moves])
    arriving = entries @ starts @ output - np.diag(np.r_[decays, np.zeros(size - 4)])

    def slopes(t, y):
        mean, cov, speed = y[:size], y[size:].reshape(size, size), speed_at(arrivals, t)
        baselines = speed * baselines_at(arrivals, t)
        intensity, drift = baselines + speed * output @ mean, speed * arriving + hops @ hop_rates
        noise = entries * (starts @ intensity) @ entries.T + hops * (hop_rates @ mean) @ hops.T
        noise += spread * of_marks * intensity @ of_marks.T
        change = drift @ cov + cov @ drift.T + noise
        return np.r_[drift @ mean + entries @ starts @ baselines, change.ravel()]

    first = np.zeros(size + size**2)
    first[:4] = 0 if arrivals.initial_excitation is None else np.ravel(START)
    first[6:size] = 0 if occupants is None else occupants
    y = solve_ivp(slopes, (0, TIMES[-1]), first, t_eval=TIMES, rtol=1e-7, atol=1e-9).y.T
    rest = np.vstack([unit[4:6], np.eye(2)[:, owner] @ unit[6:], unit[6:]])
    read = np.array([np.vstack([speed_at(arrivals, t) * output, rest]) for t in TIMES])
    mean = np.einsum("tij,tj->ti", read, y[:, :size])
    mean[:, :2] += [speed_at(arrivals, t) * baselines_at(arrivals, t) for t in TIMES]
    return mean, read @ y[:, size:].reshape(-1, size, size) @ read.mT


def assert_moments(draws, mean, cov):
    """The draws are the first of the quantities that `integrated` gives."""
    size = np.shape(draws)[-1]
    centred = draws - mean[:, :size]
    assert_mean(centred, 0)
    assert_mean(centred[..., None] * centred[..., None, :], cov[:, :size, :size])


def by_stream(paths):
    return np.concatenate([paths.stream_intensity, paths.stream_count, paths.stream_queue], -1)


ARRIVALS = {
    "marked": streams(initial_excitation=START, marks=MARKS),
    "varying": streams(CYCLES, initial_excitation=START),
    "seasonal": streams(seasonality=SEASONS),
}


@pytest.mark.parametrize(
    ("name", "method", "wide"),
    [
        ("marked", "exact", True),
        pytest.param("varying", "exact", False, marks=slow),
        pytest.param("seasonal", "thinning", False, marks=slow),
    ],
)
def test_a_law_for_each_stream_gives_the_moments_of_the_equations(name, method, wide, key):
    laws, occupants = [MIXTURE, COXIAN], [0, 2, 3, 0, 1]
    with jax.enable_x64(wide):
        queue = hj.Queue(ARRIVALS[name], laws, occupants)
        paths = jax.device_get(hj.simulate(queue, key, TIMES, paths=20_000, method=method))
    draws = np.concatenate([by_stream(paths), paths.phases], axis=-1)
    assert_moments(draws, *integrated(ARRIVALS[name], laws, occupants))
    np.testing.assert_array_equal(paths.stream_queue.sum(axis=-1), paths.queue)
    np.testing.assert_array_equal(paths.stream_count.sum(axis=-1), paths.count)
    np.testing.assert_allclose(paths.stream_intensity.sum(axis=-1), paths.intensity, rtol=1e-6)


@slow
def test_a_shared_law_sums_its_phases_over_the_streams_under_jit_and_vmap(key):
    occupants = [0, 2, 0, 3, 0, 1]
    queue = hj.Queue(streams(stream_names=["z", "a"]), COXIAN, occupants)
    run = jax.jit(
        jax.vmap(lambda queue, key: hj.simulate(queue, key, TIMES, paths=5000), (None, 0))
    )
    paths = jax.tree.map(np.concatenate, jax.device_get(run(queue, jax.random.split(key, 4))))
    mean, cov = integrated(queue.arrivals, [COXIAN] * 2, occupants)
    assert_moments(by_stream(paths), mean, cov)
    assert_mean(paths.phases, mean[:, 6:9] + mean[:, 9:])


@slow
def test_laws_without_phases_keep_to_their_streams(key):
    laws = [hj.PeriodicService([EXPONENTIAL] * 2, period=1.0), MIXTURE]
    paths = hj.simulate(hj.Queue(streams(), laws), key, TIMES, paths=20_000)
    assert paths.phases is None
    assert_moments(by_stream(paths), *integrated(streams(), [EXPONENTIAL, MIXTURE]))


@slow
@pytest.mark.parametrize("service", [[COXIAN, MIXTURE], [MARKS, MIXTURE], MIXTURE])
def test_occupants_of_a_given_age_leave_by_their_stream_s_law(service, key):
    ages, own, chances = np.array([0.5, 2.0, 1.0]), [1, 0, 1], [1.0, 0.8, 0.5]
    queue = hj.Queue(
        streams([0, 0]), service, initial_ages=ages, initial_streams=own, initial_chances=chances
    )
    laws, expected = service if isinstance(service, list) else [service] * 2, np.zeros((3, 2))
    for age, stream, chance in zip(ages, own, chances, strict=True):
        survival = np.asarray(laws[stream].survival(age + np.r_[0, TIMES]))
        expected[:, stream] += chance * survival[1:] / survival[0]
    assert_mean(hj.simulate(queue, key, TIMES, paths=20_000).stream_queue, expected)


@slow
def test_only_a_multivariate_model_has_results_by_stream(key):
    plain = hj.simulate(hj.Hawkes(1.0, 0.5, 1.0), key, TIMES)
    assert plain.stream_count is plain.stream_intensity is plain.stream_queue is None
    one = hj.simulate(hj.MultivariateHawkes([1.0], [[0.5]], 1.0), key, TIMES)
    np.testing.assert_array_equal(one.stream_count, plain.count[..., None])
    assert one.stream_queue is None


@slow
def test_many_streams_have_their_mean_counts_in_float32(key):
    rng = np.random.default_rng(0)
    baselines, jumps = rng.random(23), rng.random((23, 23)) / 20
    baselines[[3, 22]] = jumps[[3, 22]] = 0
    drift = np.zeros((47, 47))  # Of the excitation, the counts and a constant.
    drift[:46, :23] = np.vstack([jumps - 1.5 * np.eye(23), np.eye(23)])
    drift[:46, -1] = np.r_[jumps @ baselines, baselines]
    with jax.enable_x64(False):
        paths = hj.simulate(hj.MultivariateHawkes(baselines, jumps, 1.5), key, 2.0, paths=20_000)
    assert_mean(paths.stream_count, linalg.expm(2 * drift)[23:46, -1])
    assert not np.asarray(paths.stream_count)[:, [3, 22]].any()


def rescaled_gaps(arrivals, log, integral):
    """Each stream's gaps in the time of its compensator. `integral` is that of the baselines."""
    arrivals = jax.device_get(arrivals)
    decays, names = np.ravel(arrivals.decays)[:, None], list(arrivals.stream_names)
    jumps = np.reshape(arrivals.jumps, (len(decays), len(names), -1))
    own = np.array([names.index(name) for name in log.stream_names])[log.streams]
    marks = np.ones(len(log)) if log.marks is None else log.marks
    start = arrivals.initial_excitation
    excitation, added = np.zeros(jumps.shape[:2]) if start is None else np.asarray(start), []
    for gap, stream, mark in zip(log.gaps, own, marks, strict=False):
        added.append(np.sum(-excitation * np.expm1(-decays * gap) / decays, axis=0))
        excitation = excitation * np.exp(-decays * gap) + mark * jumps[:, :, stream]
    compensators = np.cumsum(added, axis=0) + integral(log.times[:, None])
    return [np.diff(compensators[own == i, i], prepend=0) for i in range(len(names))]


def assert_exponential(gaps):
    assert stats.kstest(gaps, "expon").pvalue > 1e-4
    assert_mean(gaps, 1)


@pytest.mark.parametrize("marks", [None, MARKS], ids=["plain", "marked"])
def test_each_stream_of_a_log_has_exponential_rescaled_gaps(marks, key):
    arrivals = streams(initial_excitation=START, marks=marks, stream_names=["z", "a"])
    log = hj.sample_events(arrivals, key, 5000.0)
    for gaps in rescaled_gaps(arrivals, log, lambda t: t * np.array(BASELINES)):
        assert_exponential(gaps)
    if marks is not None:
        assert_mean(log.marks, marks.mean)
        assert len(np.unique(log.marks)) == len(log)


@slow
def test_a_log_of_a_sparse_network_with_a_hub_has_exponential_rescaled_gaps(key):
    rng = np.random.default_rng(0)
    jumps = rng.random((40, 40)) * (rng.random((40, 40)) < 0.05)
    jumps[:, 0], jumps[0], jumps[:, 7] = 1.0, 0, 0
    baselines = np.r_[1.0, rng.random(39) * 0.2]
    arrivals = hj.MultivariateHawkes(baselines, jumps, 2.0, stream_names=range(40))
    log = hj.sample_events(arrivals, key, 2000.0)
    gaps = rescaled_gaps(arrivals, log, lambda t: t * baselines)
    assert_exponential(np.concatenate(gaps))
    assert min(stats.kstest(each, "expon").pvalue for each in gaps) > 1e-5


@slow
def test_a_log_with_cycles_has_exponential_rescaled_gaps(key):
    cycles = [CYCLES[0], hj.PeriodicBaseline([1.0, 0.0], period=2.0)]
    arrivals = streams(cycles, stream_names=["z", "a"])

    def integral(t):
        wave = 1.1 * t + 0.9 * 3 / (2 * np.pi) * (1 - np.cos(2 * np.pi * t / 3))
        return np.hstack([wave, t // 2 + np.minimum(t % 2, 1)])

    for gaps in rescaled_gaps(arrivals, hj.sample_events(arrivals, key, 6000.0), integral):
        assert_exponential(gaps)


@slow
@pytest.mark.parametrize("name", ARRIVALS)
def test_short_logs_have_the_moments_of_the_counts(name, key):
    logs = [hj.sample_events(ARRIVALS[name], own, 4.0) for own in jax.random.split(key, 300)]
    counts = [[np.searchsorted(x.times[x.streams == i], TIMES) for i in range(2)] for x in logs]
    mean, cov = integrated(ARRIVALS[name], [EXPONENTIAL] * 2)
    assert_moments(np.swapaxes(counts, 1, 2), mean[:, 2:], cov[:, 2:, 2:])


def test_a_log_has_every_name_and_each_stream_s_stays(key):
    jumps = [[0.5, 0, 0], [0, 0, 0], [0.5, 0, 0]]
    arrivals = hj.MultivariateHawkes([1, 0, 0], jumps, 1.0, stream_names=["web", "fax", "app"])
    shifts = hj.PeriodicService([hj.Deterministic(3.0), hj.Deterministic(4.0)], period=2.0)
    laws = {"web": hj.Deterministic(1.0), "fax": hj.Deterministic(2.0), "app": shifts}
    log = hj.sample_events(hj.Queue(arrivals, laws), key, 100.0)
    assert log.stream_names == ("app", "fax", "web")
    assert set(log.streams) == {0, 2}
    expected = np.where(log.streams == 2, 1, 3 + log.times % 2 // 1)
    np.testing.assert_array_equal(log.durations, expected)
    pooled = hj.Events(log.times, start=0, end=100, durations=log.durations)
    np.testing.assert_array_equal(hj.replay(log, 6).waits, hj.replay(pooled, 6).waits)
    empty = hj.sample_events(hj.Queue(arrivals, laws), key, 0.0)
    assert (len(empty), empty.stream_names) == (0, log.stream_names)


@pytest.mark.parametrize(("baseline", "jump"), [(1, 2.0), (1e300, 0.1)])
def test_an_explosion_ends_at_max_events(baseline, jump, key):
    arrivals = hj.MultivariateHawkes([baseline, 1], np.full((2, 2), jump), 1.0)
    with pytest.raises(ValueError, match="max_events"):
        hj.sample_events(arrivals, key, 100.0, max_events=50_000)


def test_sorting_tells_apart_times_that_differ_in_their_last_bits():
    rng = np.random.default_rng(0)
    times = rng.permutation(np.r_[0, rng.random(20_000), 0.5 + np.arange(20_000) * 2.0**-53])
    found = in_time_order(Drawn(times.copy(), np.arange(len(times)), -times))
    np.testing.assert_array_equal(found.times, np.sort(times))
    np.testing.assert_array_equal(times[found.streams], found.times)
    np.testing.assert_array_equal(found.marks, -found.times)


@slow
def test_poisson_streams_at_one_server_wait_as_pollaczek_and_khinchine_say(key):
    rates, laws = np.array([0.1, 0.8]), [hj.Deterministic(3.0), hj.Exponential(rate=2.0)]
    arrivals = hj.MultivariateHawkes(rates, np.zeros((2, 2)), 1.0)
    found = hj.simulate_performance(hj.MultiServerQueue(arrivals, laws, 1), key, 5000.0)
    errors = found.standard_errors
    assert abs(found.utilization - 0.7) < 4.5 * errors.utilization
    assert abs(found.mean_wait - rates @ [9, 0.5] / (2 * 0.3)) < 4.5 * errors.mean_wait


def test_the_load_weighs_each_law_by_its_stream_s_rate(key):
    branching = np.sum(np.array(JUMPS) / np.reshape(DECAYS, (2, 1, 1)), axis=0)
    load = np.linalg.solve(np.eye(2) - branching, BASELINES) @ [0.5, 3.0]
    centre = hj.MultiServerQueue(streams(), [hj.Deterministic(0.5), hj.Deterministic(3.0)], 2)
    with pytest.raises(ValueError, match=f"work for {load:.6g} servers"):
        hj.simulate_performance(centre, key, 10.0)


@slow
def test_the_load_weighs_a_periodic_law_by_its_stream_s_cycle(key):
    # Stream 1 only echoes stream 0, whose baseline is 2 + 1.5 sin(t).
    cycles = [hj.SinusoidalBaseline(2.0, 1.5, 2 * np.pi), 0.0]
    arrivals = hj.MultivariateHawkes(cycles, [[0, 0], [2.0, 0]], 2.0)
    shifts = hj.PeriodicService([hj.Deterministic(4.0), hj.Deterministic(0.0625)], 2 * np.pi)
    early = quad(lambda t: 2 + 1.5 * 2 * (2 * np.sin(t) - np.cos(t)) / 5, 0, np.pi)[0] / (2 * np.pi)
    load = 2 * 0.5 + 4 * early + 0.0625 * (2 - early)
    centre = hj.MultiServerQueue(arrivals, [hj.Deterministic(0.5), shifts], 6)
    with pytest.raises(ValueError, match=f"work for {str(load)[:5]}"):
        hj.simulate_performance(centre, key, 10.0)
