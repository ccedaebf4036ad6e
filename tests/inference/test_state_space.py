"""The functions of a log for two decays and two streams, against sums over all pairs of events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.inference.arrival_likelihood import log_likelihood_and_derivatives
from hawkes_jax.inference.sequence import event_sequence
from hawkes_jax.models.queue import state_space_of
from tests.general import JUMPS, TWO_BY_TWO, TWO_DECAYS, general

HORIZON, RNG = 30.0, np.random.default_rng(0)
# Rounding makes ties, within and across the streams, and one event is at the very end.
TIMES = np.sort(np.r_[RNG.uniform(0, HORIZON, 599).round(1), HORIZON])
STREAMS = RNG.integers(0, 2, len(TIMES))
LOG = hj.Events(TIMES, start=0, end=HORIZON, streams=STREAMS)


def by_pairs(model, t):
    """The intensity at each time and the compensator up to it, by stream."""
    sent = model.jumps[:, :, STREAMS % model.jumps.shape[1]]
    ages, decays = t[:, None] - LOG.times, model.decays[:, None, None]
    left = jnp.exp(-decays * jnp.maximum(ages, 0))
    initial = jnp.exp(-decays * t[:, None]) * model.initial_excitation[:, None]
    intensity = (
        model.baselines + initial.sum(0) + jnp.einsum("kin,ktn->ti", sent, left * (ages > 0))
    )
    faded = ((model.initial_excitation[:, None] - initial) / decays).sum(0)
    faded += jnp.einsum("kin,ktn->ti", sent, (1 - left) / decays)
    return intensity, model.baselines * t[:, None] + faded


def log_likelihood_by_pairs(model):
    intensity, compensator = by_pairs(model, np.r_[LOG.times, HORIZON])
    own = intensity[np.arange(len(LOG)), STREAMS % model.jumps.shape[1]]
    return jnp.log(own).sum() - compensator[-1].sum()


@pytest.mark.parametrize("model", [TWO_BY_TWO, TWO_DECAYS], ids=["two streams", "one stream"])
def test_the_likelihood_and_its_gradient(model):
    def ours(model):
        return hj.log_likelihood(model, LOG)

    got, expected = (jax.jit(jax.value_and_grad(f))(model) for f in (ours, log_likelihood_by_pairs))
    for values, wanted in zip(*map(jax.tree.leaves, (got, expected)), strict=True):
        np.testing.assert_allclose(values, wanted, rtol=1e-10)


def test_the_hessian_of_one_pass_for_two_decays():
    def by_point(p):
        model = jax.tree.structure(TWO_DECAYS).unflatten(
            [p[:1], p[1:3, None, None], p[3:], np.zeros((2, 1))]
        )
        return log_likelihood_by_pairs(model)

    p = np.array([1.2, 0.9, 0.125, 3.0, 0.4])
    one_pass = jax.jit(log_likelihood_and_derivatives, static_argnames="order")
    got = one_pass(p[0], p[1:3], p[3:], event_sequence(LOG, np.zeros(2)), order=2).hessian
    np.testing.assert_allclose(got, jax.jit(jax.hessian(by_point))(p), rtol=1e-9)


def test_the_intensity_the_compensator_and_the_final_excitation():
    t = np.r_[0, LOG.times[::9], 17.25, HORIZON]

    intensity, compensator = by_pairs(TWO_BY_TWO, t)[0], by_pairs(TWO_BY_TWO, LOG.times)[1]
    np.testing.assert_allclose(hj.intensity(TWO_BY_TWO, LOG, t), intensity.sum(1), rtol=1e-12)
    for k in range(2):
        got = hj.intensity(TWO_BY_TWO, LOG, t, stream=k)
        np.testing.assert_allclose(got, intensity[:, k], rtol=1e-12)
        got = np.cumsum(np.asarray(hj.residuals(TWO_BY_TWO, LOG, stream=k)))
        np.testing.assert_allclose(got, compensator[k == STREAMS, k], rtol=1e-11)
    final = hj.condition(TWO_BY_TWO, LOG).initial_excitation
    just_after = by_pairs(TWO_BY_TWO, np.array([HORIZON + 1e-12]))[0][0]
    np.testing.assert_allclose(TWO_BY_TWO.baselines + final.sum(0), just_after, rtol=1e-10)


def test_a_new_kernel_is_conditioned_and_keeps_its_class():
    now = hj.condition(hj.Queue(TWO_DECAYS, hj.Exponential(rate=1)), LOG).arrivals
    decays, ages = np.asarray(TWO_DECAYS.decays)[:, None], HORIZON - LOG.times
    expected = np.array([0.9, 0.125]) * np.exp(-decays * ages).sum(1)
    expected += np.array([1.5, 0.25]) * np.exp(-decays[:, 0] * HORIZON)
    assert (type(now), now.origin) == (hj.MultivariateHawkes, HORIZON)
    np.testing.assert_allclose(now.initial_excitation[:, 0], expected, rtol=1e-12)
    with pytest.raises(ValueError, match="model has 2 streams, and events has one"):
        hj.log_likelihood(TWO_BY_TWO, hj.Events(TIMES))


@pytest.mark.parametrize("scale", [0.0, 1.0, 1.6])
def test_the_form_knows_its_branching_ratio_and_long_run(scale):
    jumps, decays = scale * np.array(JUMPS), np.array([2.25, 0.5])
    form = state_space_of(general([1.1, 0.4], jumps, decays))
    matrix = (jumps / decays[:, None, None]).sum(0)
    radius = np.abs(np.linalg.eigvals(matrix)).max()
    assert (form.branching_ratio, form.is_stable) == (pytest.approx(radius, 1e-12), radius < 1)
    rates = np.linalg.solve(np.eye(2) - matrix, [1.1, 0.4]) if radius < 1 else np.inf
    np.testing.assert_allclose(form.mean_intensity, rates, rtol=1e-12)
    drift = np.tile(jumps.reshape(4, 2), 2) - np.diag(decays.repeat(2))
    assert radius > 1 or form.relaxation_time >= -1 / np.linalg.eigvals(drift).real.max() - 1e-12
