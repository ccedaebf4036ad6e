"""The functions of a log of several streams, against sums over all pairs of events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj
from hawkes_jax._utils import runtime
from hawkes_jax.inference import likelihood
from tests.general import JUMPS

slow = pytest.mark.slow
HORIZON, RNG = 30.0, np.random.default_rng(1)
# Rounding makes ties within and across the streams. One instant spans a whole block of slots.
TIMES = np.sort(np.r_[RNG.uniform(0, HORIZON, 300).round(1), [12.0] * 520, 0, HORIZON])
STREAMS, MARKS = RNG.integers(0, 2, len(TIMES)), RNG.gamma(2, 0.5, len(TIMES))
# The model's order is not the sorted one.
NAMES = ("web", "phone")
LABELS = np.array(NAMES)[STREAMS]
LOG = hj.Events(TIMES, start=0, end=HORIZON, streams=LABELS, marks=MARKS)


def model_with(baselines=(1.1, 0.4), **keywords):
    return hj.MultivariateHawkes(baselines, JUMPS, [2.25, 0.5], stream_names=NAMES, **keywords)


PLAIN = model_with()
MARKED = model_with(marks=hj.Exponential(rate=1.0))
SEASONAL = model_with(seasonality=hj.Seasonality([1.0, 3.0, 2.0], 7.53, 0.011))
VARYING = model_with(
    [hj.PeriodicBaseline([1.0, 3.0, 2.0], 7.53, 0.011), 0.4],
    initial_excitation=[[0.7, 0.1], [0.2, 1.3]],
)


def cycle(levels, t):
    """The level of the cycles above at each time, and its integral from 0."""
    edges = 2.51 * np.arange(13) - 0.011
    overlaps = np.clip(t[:, None], edges, edges + 2.51) - np.clip(0, edges, edges + 2.51)
    return levels[((t + 0.011) // 2.51).astype(int) % 3], overlaps @ levels[np.arange(13) % 3]


def by_pairs(model, marks=MARKS):
    """The intensity and the compensator of each stream, at each event and at the end."""
    t = np.r_[TIMES, HORIZON]
    speed, clock = np.ones_like(t), t
    if model.seasonality is not None:
        speed, clock = cycle(model.seasonality.levels / model.seasonality.levels.mean(), t)
    if isinstance(model.baselines, tuple):
        level = model.baselines[1].levels[0]
        both = zip(cycle(model.baselines[0].levels, t), (level + 0 * t, level * t), strict=True)
        intensity, compensator = (jnp.stack(pair, 1) for pair in both)
    else:
        intensity, compensator = model.baselines, model.baselines * clock[:, None]
    decays, is_before = model.decays[:, None, None], t[:, None] > TIMES
    if model.initial_excitation is not None:
        left, initial = jnp.exp(-decays * t[:, None]), model.initial_excitation[:, None]
        intensity += (initial * left).sum(0)
        compensator += (initial * (1 - left) / decays).sum(0)
    sent = model.jumps[:, :, STREAMS] * (1 if model.marks is None else marks)
    left = jnp.exp(-decays * jnp.where(is_before, clock[:, None] - clock[:-1], 0))
    intensity += jnp.einsum("kin,ktn->ti", sent, left * is_before)
    compensator += jnp.einsum("kin,ktn->ti", sent, (1 - left) / decays)
    return speed[:, None] * intensity, compensator


def log_likelihood_by_pairs(model, marks=MARKS):
    intensity, compensator = by_pairs(model, marks)
    return jnp.log(intensity[np.arange(len(TIMES)), STREAMS]).sum() - compensator[-1].sum()


def assert_trees_close(got, expected, **tolerances):
    for values, wanted in zip(*map(jax.tree.leaves, (got, expected)), strict=True):
        np.testing.assert_allclose(values, wanted, **tolerances)


RICHER = [
    pytest.param(MARKED, id="marks", marks=slow),
    pytest.param(SEASONAL, id="seasonality", marks=slow),
    pytest.param(VARYING, id="varying baselines", marks=slow),
]


@pytest.mark.parametrize("model", [pytest.param(PLAIN, id="plain"), *RICHER])
def test_the_likelihood_and_its_gradient(model):
    vector, rebuild = hj.unconstrain(model)
    got = jax.jit(jax.value_and_grad(lambda x, log: hj.log_likelihood(rebuild(x), log)))(
        vector, LOG
    )
    expected = jax.jit(jax.value_and_grad(lambda x: log_likelihood_by_pairs(rebuild(x))))(vector)
    assert_trees_close(got, expected, rtol=1e-10)
    np.testing.assert_allclose(hj.log_likelihood(model, LOG), expected[0], rtol=1e-12)


@pytest.mark.parametrize("model", RICHER)
def test_the_intensity_and_the_residuals_of_each_stream(model):
    intensity, compensator = jax.device_get(jax.jit(by_pairs)(model))
    residuals = np.asarray(hj.residuals(model, LOG))
    for k, name in enumerate(NAMES):
        got = hj.intensity(model, LOG, LOG.times, stream=name)
        np.testing.assert_allclose(got, intensity[:-1, k], rtol=1e-11)
        own = k == STREAMS
        np.testing.assert_allclose(residuals[own].cumsum(), compensator[:-1][own, k], rtol=1e-11)
        np.testing.assert_array_equal(hj.residuals(model, LOG, stream=name), residuals[own])


@slow
def test_the_gradient_in_the_marks():
    got = jax.jit(jax.grad(lambda marks: hj.log_likelihood(MARKED, LOG, marks=marks)))(MARKS)
    expected = jax.jit(jax.grad(log_likelihood_by_pairs, 1))(MARKED, MARKS)
    np.testing.assert_allclose(got, expected, rtol=1e-9)


@slow
def test_the_hessian():
    vector, rebuild = hj.unconstrain(PLAIN)
    got = jax.jit(jax.hessian(lambda x: hj.log_likelihood(rebuild(x), LOG)))(vector)
    expected = jax.jit(jax.hessian(lambda x: log_likelihood_by_pairs(rebuild(x))))(vector)
    np.testing.assert_allclose(got, expected, rtol=1e-9, atol=1e-9)


@slow
def test_the_method_of_an_accelerator(monkeypatch):
    monkeypatch.setattr(runtime, "CPU", runtime.ACCELERATOR)
    log = hj.Events(TIMES, start=0, end=HORIZON, streams=LABELS)
    got = jax.jit(jax.value_and_grad(hj.log_likelihood))(PLAIN, log)
    jax.clear_caches()
    assert_trees_close(got, jax.jit(jax.value_and_grad(log_likelihood_by_pairs))(PLAIN), rtol=1e-10)


def random_case(streams, events, seed=0):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.exponential(size=events)).round(1)
    log = hj.Events(times, start=0, end=times[-1] + 1, streams=rng.integers(0, streams, events))
    jumps = rng.uniform(size=(streams, streams)) / streams
    return hj.MultivariateHawkes(rng.uniform(size=streams) / streams, jumps, 1.3), log


def test_the_value_and_the_gradient_are_those_of_hawkes_rs():
    peer = pytest.importorskip("hawkes.multivariate")
    model, log = random_case(40, 3000)
    jumps, decay = np.array(model.jumps), float(model.decays)
    value, gradient = peer.negative_log_likelihood_and_gradient(
        peer.Parameters(np.array(model.baselines), jumps / decay, decay),
        [log.times[log.streams == k] for k in range(40)],
        log.horizon,
    )
    # Its parameters are the branching matrix and the decay.
    in_decay = gradient.decay - np.sum(gradient.excitation * jumps) / decay**2
    expected = value, gradient.baseline, gradient.excitation / decay, in_decay
    got = jax.jit(jax.value_and_grad(lambda *x: -hj.log_likelihood(*x)))(model, log)
    assert_trees_close(got, expected, rtol=1e-9)


@slow
def test_streams_that_do_not_excite_each_other_are_two_hawkes_processes():
    both = hj.MultivariateHawkes([1.1, 0.4], np.diag([0.6, 0.3]), 2.0, stream_names=NAMES)
    alone = hj.Hawkes(1.1, 0.6, 2.0), hj.Hawkes(0.4, 0.3, 2.0)
    logs = [hj.Events(TIMES[k == STREAMS], start=0, end=HORIZON) for k in range(2)]
    expected = sum(map(hj.log_likelihood, alone, logs))
    assert hj.log_likelihood(both, LOG) == pytest.approx(float(expected), rel=1e-12)
    tests = hj.goodness_of_fit(both, LOG).by_stream
    for name, model, log in zip(NAMES, alone, logs, strict=True):
        own = hj.goodness_of_fit(model, log)
        assert (tests[name].statistic, tests[name].notes) == (
            pytest.approx(own.statistic),
            own.notes,
        )


def test_streams_are_matched_by_name_and_new_names_compile_nothing():
    expected = hj.log_likelihood(PLAIN, LOG)
    compiled = likelihood._of_sequence._cache_size()
    renamed = hj.MultivariateHawkes([1.1, 0.4], JUMPS, [2.25, 0.5], stream_names=["a", "b"])
    log = hj.Events(TIMES, start=0, end=HORIZON, streams=np.array(["a", "b"])[STREAMS])
    assert hj.log_likelihood(renamed, log) == expected
    assert likelihood._of_sequence._cache_size() == compiled
    with pytest.raises(ValueError, match="events has the stream 'a', which the model does not"):
        hj.log_likelihood(PLAIN, log)
    with pytest.raises(ValueError, match="stream has the stream 'mail'"):
        hj.residuals(PLAIN, LOG, stream="mail")
    with pytest.raises(ValueError, match="streams in some logs and not in others"):
        hj.stack_events([log, hj.Events(TIMES)])


@slow
def test_logs_with_different_streams_share_a_stack():
    logs = [
        hj.Events(TIMES[:n], start=0, end=HORIZON, streams=labels[:n])
        for n, labels in [(9, LABELS), (3, ["web"] * 3), (2, ["phone"] * 2), (0, []), (40, LABELS)]
    ]
    stack, each = hj.stack_events(logs), [hj.log_likelihood(PLAIN, log) for log in logs]
    assert (stack.stream_names, each[3]) == (("phone", "web"), pytest.approx(-1.5 * HORIZON))
    got = jax.jit(jax.vmap(hj.log_likelihood, (None, 0)))(PLAIN, stack)
    np.testing.assert_allclose(got, each, rtol=1e-12)
    assert hj.log_likelihood(PLAIN, logs) == pytest.approx(float(sum(each)), rel=1e-12)
    residuals = np.asarray(jax.jit(jax.vmap(hj.residuals, (None, 0)))(PLAIN, stack))
    np.testing.assert_allclose(residuals[~np.isnan(residuals)], hj.residuals(PLAIN, logs))


STAYS = hj.Events(
    [1.0, 2.0, 3.0, 3.5, 4.0],
    start=0,
    end=5,
    durations=[0.5, 1.0, np.inf, np.nan, 0.25],
    streams=["web", "phone", "web", "phone", "phone"],
)
BY_BIN = hj.PeriodicService([hj.Exponential(rate=3.0), hj.Gamma(shape=2.0, mean=1.0)], 6.0)
QUEUE = hj.Queue(PLAIN, {"phone": BY_BIN, "web": hj.Exponential(rate=0.5)})


@slow
def test_each_stay_has_the_law_of_its_stream():
    web = stats.expon(scale=2).logpdf(0.5) + stats.expon(scale=2).logsf(2)
    phone = stats.expon(scale=1 / 3).logpdf(1) + stats.gamma(2, scale=0.5).logpdf(0.25)
    expected = hj.log_likelihood(PLAIN, STAYS) + web + phone
    for function in (hj.log_likelihood, jax.jit(hj.log_likelihood)):
        assert function(QUEUE, STAYS) == pytest.approx(float(expected), rel=1e-12)


@slow
def test_occupants_keep_their_streams_from_one_log_to_the_next():
    now, chance = hj.condition(QUEUE, STAYS), stats.gamma(2, scale=0.5).sf
    assert now.arrivals.stream_names == NAMES
    occupants = now.initial_ages, now.initial_chances, now.initial_streams
    np.testing.assert_allclose(occupants, [[2, 1.5], [1, chance(1.5)], [0, 1]])
    later = hj.condition(now, hj.Events([5.5], start=5, end=6, durations=[9], streams=["web"]))
    occupants = later.initial_ages, later.initial_chances, later.initial_streams
    np.testing.assert_allclose(
        occupants, [[3, 2.5, 0.5], [np.exp(-0.5), chance(2.5), 1], [0, 1, 0]]
    )
    ages, streams = 6 - np.r_[STAYS.times, 5.5], [0, 1, 0, 1, 1, 0]
    left = np.exp(-np.array([2.25, 0.5])[:, None, None] * ages)
    expected = (np.array(JUMPS)[:, :, streams] * left).sum(-1)
    np.testing.assert_allclose(later.arrivals.initial_excitation, expected, rtol=1e-12)


@slow
def test_the_tests_pass_the_truth_and_find_the_stream_that_is_wrong():
    log = hj.sample_events(PLAIN, jax.random.key(0), 3000.0)
    truth = hj.goodness_of_fit(PLAIN, log)
    assert min(min(x.p_value, x.serial_p_value) for x in (truth, *truth.by_stream.values())) > 1e-3
    wrong = hj.goodness_of_fit(model_with([1.1, 1.2]), log)
    assert wrong.by_stream["web"].p_value == pytest.approx(truth.by_stream["web"].p_value)
    assert max(wrong.p_value, wrong.by_stream["phone"].p_value) < 1e-6
    assert hj.goodness_of_fit(PLAIN, log, stream="web").p_value == truth.by_stream["web"].p_value
    only_web = hj.Events([1.0, 2.0], start=0, end=3, streams=["web"] * 2)
    assert np.isnan(hj.goodness_of_fit(PLAIN, only_web).by_stream["phone"].p_value)


@slow
@pytest.mark.parametrize("start", [None, [[0.1] * 3, [0.0] * 3]], ids=["one pass", "blocks"])
def test_float32_on_a_long_log_with_a_decay_as_slow_as_the_log(start):
    base, log = random_case(3, 10**6)

    def results():
        jumps = np.array([base.jumps, 2e-6 * np.array(base.jumps)])
        baselines = np.array(base.baselines)
        model = hj.MultivariateHawkes(baselines, jumps, [1.3, 2e-6], initial_excitation=start)
        value, gradient = jax.jit(jax.value_and_grad(hj.log_likelihood))(model, log)
        slopes = jax.tree.leaves(jax.tree.map(jnp.multiply, gradient, model))[:3]
        return jax.device_get((value, slopes, hj.residuals(model, log)))

    exact = results()
    with jax.enable_x64(False):
        rounded = results()
    assert rounded[0] == pytest.approx(exact[0], rel=2e-6)
    # Chance alone moves each of these slopes by hundreds.
    assert_trees_close(rounded[1], exact[1], atol=2)
    np.testing.assert_allclose(rounded[2], exact[2], rtol=1e-4)


@slow
@pytest.mark.parametrize("start", [None, np.ones(200)], ids=["one pass", "blocks"])
def test_memory_holds_no_array_of_events_by_streams(start):
    base, log = random_case(200, 10**6)
    model = hj.MultivariateHawkes(base.baselines, base.jumps, 1.3, initial_excitation=start)
    compiled = jax.jit(jax.value_and_grad(hj.log_likelihood)).lower(model, log).compile()
    assert runtime.bytes_needed(compiled) < 8 * 200 * 10**6 / 5


@slow
def test_calibration_moves_a_jump_from_zero_and_each_law_on_its_own():
    arrivals = hj.MultivariateHawkes([1.0, 2.0], np.zeros((2, 2)), 2.0)
    queue = hj.Queue(arrivals, [hj.Exponential(rate=1.0), hj.Gamma(shape=2.0, mean=1.0)])
    target = np.array([[0.3, 0.1], [0.2, 0.4]])

    def loss(queue):
        error = jnp.sum((queue.arrivals.branching_matrix - target) ** 2)
        return error + (queue.service[0].mean - 3) ** 2

    best = hj.calibrate(queue, loss, fixed=["arrivals.baselines", "arrivals.decays", "service.1"])
    np.testing.assert_allclose(best.model.arrivals.jumps, 2 * target, atol=1e-5)
    assert [law.mean for law in best.model.service] == pytest.approx([3, 1], abs=1e-5)
    assert best.converged
    assert "service.0.rate" in repr(best)


def test_a_path_picks_the_law_or_the_baseline_of_one_stream():
    queue = hj.Queue(VARYING, [hj.Exponential(rate=1.0), hj.Exponential(rate=2.0)])
    mask = hj.trainable(queue, fixed=["service.0", "arrivals.baselines.1"])
    assert [law.rate for law in mask.service] == [False, True]
    assert [baseline.levels for baseline in mask.arrivals.baselines] == [True, False]
    laws = [hj.Exponential(rate=3.0), hj.Deterministic(1.0)]
    vector, rebuild = hj.unconstrain(queue, fixed={"service": laws})
    assert (len(vector), rebuild(vector).service[0].rate) == (4 + 8 + 2, 3)
    with pytest.raises(ValueError, match="fixed sets service to"):
        hj.unconstrain(queue, fixed={"service": laws[:1]})
