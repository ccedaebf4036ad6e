"""The functions of a log with several decays, marks and a seasonality, against sums over pairs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hawkes_jax as hj

RNG, HORIZON = np.random.default_rng(1), 40.0
TIMES = np.sort(RNG.uniform(0, HORIZON, 200).round(1) + 0.013)
TIMES = TIMES[((TIMES + 0.4) % 3 // 0.75 != 2) & (TIMES < HORIZON)]
MARKS = RNG.gamma(0.5, 3, len(TIMES)) * (np.arange(len(TIMES)) % 9 > 0)
LOG = hj.Events(TIMES, start=0, end=HORIZON, marks=MARKS)
PARTS = {
    "marks": hj.Empirical([0.5, 2.5]),
    "seasonality": hj.Seasonality([3.0, 1.0, 0.0, 4.0], 3.0, 0.4),
}
MODEL = hj.SumExpHawkes(1.2, [0.4, 0.05], [3.0, 0.2], initial_excitation=[1.5, 0.25], **PARTS)


def clock(cycle, t):
    """The speed at each time and its integral from 0, by adding up the bins."""
    levels, edges = jnp.tile(cycle.levels / cycle.levels.mean(), 15), 0.75 * np.arange(60) - 0.4
    spent = np.clip(t[:, None] - edges, 0, 0.75) - np.clip(-edges, 0, 0.75)
    return levels[np.searchsorted(edges, t, "right") - 1], spent @ levels


def by_pairs(model, t, marks=MARKS):
    """The intensity, the compensator and the excitation at each time."""
    (speed, now), then = clock(model.seasonality, t), clock(model.seasonality, TIMES)[1]
    is_earlier, decays = t[:, None] > TIMES, model.decays[:, None]
    left = jnp.exp(-decays[..., None] * jnp.where(is_earlier, now[:, None] - then, 0))
    initial = model.initial_excitation[:, None]
    state = initial * jnp.exp(-decays * now) + model.jumps[:, None] * ((left * is_earlier) @ marks)
    added = initial + model.jumps[:, None] * (is_earlier @ marks)
    compensator = model.baseline * now + ((added - state) / decays).sum(0)
    return speed * (model.baseline + state.sum(0)), compensator, state


def log_likelihood_by_pairs(model, marks):
    intensity, compensator, _ = by_pairs(model, np.r_[TIMES, HORIZON], marks)
    return jnp.log(intensity[:-1]).sum() - compensator[-1]


@pytest.mark.slow
def test_the_likelihood_and_its_gradient_in_the_parameters_and_the_marks():
    def ours(model, marks):
        return hj.log_likelihood(model, LOG, marks=marks)

    got, wanted = (
        jax.jit(jax.value_and_grad(f, (0, 1)))(MODEL, MARKS)
        for f in (ours, log_likelihood_by_pairs)
    )
    assert_allclose(hj.log_likelihood(MODEL, LOG), wanted[0], rtol=1e-12)
    assert_allclose(got[1][1], wanted[1][1], rtol=1e-10)
    for name in ("baseline", "jumps", "decays", "initial_excitation"):
        assert_allclose(getattr(got[1][0], name), getattr(wanted[1][0], name), rtol=1e-10)
    assert_allclose(got[1][0].seasonality.levels, wanted[1][0].seasonality.levels, rtol=1e-10)


def test_the_intensity_the_residuals_and_the_restart():
    t = np.r_[TIMES, np.linspace(0, HORIZON, 30)]
    intensity, compensator, state = by_pairs(MODEL, t)
    assert_allclose(hj.intensity(MODEL, LOG, t), intensity, rtol=1e-11)
    wanted = np.diff(compensator[: len(TIMES)], prepend=0)
    assert_allclose(hj.residuals(MODEL, LOG), wanted, atol=1e-11)
    later = hj.condition(MODEL, LOG)
    assert_allclose(later.initial_excitation, state[:, -1], rtol=1e-11)
    assert_allclose(later.seasonality.offset, (HORIZON + 0.4) % 3)
    assert_allclose(later.marks.durations, [0.5, 2.5])


def test_a_log_in_two_parts_has_the_likelihood_of_the_whole():
    early = TIMES < 17
    first = hj.Events(TIMES[early], start=0, end=17, marks=MARKS[early])
    second = hj.Events(TIMES[~early], start=17, end=HORIZON, marks=MARKS[~early])
    parts = hj.log_likelihood(MODEL, first) + hj.log_likelihood(hj.condition(MODEL, first), second)
    assert_allclose(parts, hj.log_likelihood(MODEL, LOG), rtol=1e-12)


def test_a_marked_power_law_and_its_gradient_follow_the_formula():
    def by_formula(model):
        n, p, c = model.branching_ratio / 1.5, model.exponent, model.cutoff
        ages = TIMES[:, None] - TIMES
        kernel = (ages > 0) * n * (p - 1) / c * (1 + abs(ages) / c) ** -p
        faded = n * (1 - (1 + (HORIZON - TIMES) / c) ** (1 - p))
        logs = jnp.log(model.baseline + kernel @ MARKS).sum()
        return logs - model.baseline * HORIZON - faded @ MARKS

    model = hj.PowerLawHawkes(1.2, 0.7, 1.3, 0.02, marks=PARTS["marks"])
    value, slope = jax.jit(jax.value_and_grad(hj.log_likelihood))(model, LOG)
    wanted, wanted_slope = jax.jit(jax.value_and_grad(by_formula))(model)
    # The kernel's relative error is an absolute one in each event's logarithm.
    assert_allclose(value, wanted, rtol=0, atol=1e-6 * len(TIMES))
    for name in ("baseline", "branching_ratio", "exponent", "cutoff"):
        assert_allclose(getattr(slope, name), getattr(wanted_slope, name), rtol=1e-4)


@pytest.mark.slow
def test_many_marked_logs_add_up_and_a_bad_traced_mark_gives_nan():
    logs = [hj.Events(TIMES[:n], start=0, end=HORIZON, marks=MARKS[:n]) for n in range(70, 76)]
    each = [hj.log_likelihood(MODEL, log) for log in logs]
    assert_allclose(hj.log_likelihood(MODEL, logs), sum(each), rtol=1e-12)
    stacked = jax.vmap(hj.log_likelihood, (None, 0))(MODEL, hj.stack_events(logs))
    assert_allclose(stacked, each, rtol=1e-12)
    assert np.isnan(jax.jit(lambda y: hj.log_likelihood(MODEL, LOG, marks=y))(MARKS - 1e-9))


def test_each_stay_has_the_law_of_the_bin_in_which_it_began():
    laws = [hj.Exponential(rate=0.5), hj.Gamma(shape=2.0, mean=6.0), hj.Exponential(rate=2.0)]
    peers = [stats.expon(scale=2), stats.gamma(2, scale=3), stats.expon(scale=0.5)]
    arrivals = hj.Hawkes(1.0, 0.0, 1.0, origin=100.0)
    queue = hj.Queue(arrivals, hj.PeriodicService(laws, 6.0, 1.0))
    # The log starts 2 after the origin, so its bins are 1, 2, 0, 1 and 2. The second is on an edge.
    stays = [0.7, 0.2, np.nan, np.inf, np.nan]
    log = hj.Events([102.5, 103, 105.5, 107.5, 109.5], start=102, end=110, durations=stays)
    wanted = -8 + peers[1].logpdf(0.7) + peers[2].logpdf(0.2) + peers[1].logsf(2.5)
    assert_allclose(hj.log_likelihood(queue, log), wanted, rtol=1e-12)
    later = hj.condition(queue, log)
    assert_allclose(later.initial_chances, [peers[0].sf(4.5), 1, peers[2].sf(0.5)], rtol=1e-12)
    assert later.service.offset == 5


def test_marks_are_needed_by_a_marked_model_and_ignored_by_any_other():
    plain, unmarked = hj.Hawkes(1.0, 0.5, 2.0), hj.Events(TIMES, start=0, end=HORIZON)
    assert hj.log_likelihood(plain, LOG) == hj.log_likelihood(plain, unmarked)
    for function in (hj.log_likelihood, hj.residuals, hj.condition, hj.goodness_of_fit):
        with pytest.raises(ValueError, match="model has marks and events has none"):
            function(MODEL, unmarked)
    with pytest.raises(ValueError, match="the model has no marks"):
        hj.log_likelihood(plain, LOG, marks=MARKS)
    with pytest.raises(ValueError, match="marks has 3 entries"):
        hj.log_likelihood(MODEL, LOG, marks=[1, 2, 3])
    with pytest.raises(ValueError, match="marks must be finite and not negative"):
        hj.log_likelihood(MODEL, LOG, marks=-MARKS)
