"""The functions of a log under the richer models, against plain sums over all pairs of events."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume
from hypothesis import strategies as st

import hawkes_jax as hj
from hawkes_jax.models.parameters import in_precision, replaced
from tests.properties.logs import columns, in_real_time, terms
from tests.properties.richer_models import KINDS, in_shorter_unit, multivariates, seasonal, shares
from tests.properties.strategies import for_all, generators, rates

pytestmark = pytest.mark.slow
# More than one block of slots.
EVENTS = 270


@st.composite
def everything(draw):
    """Streams with marks and a seasonality, which take the adjoint recursion."""
    model, cycle = draw(multivariates()), draw(seasonal())
    factor = float(cycle.decay / model.decays[0])
    model = replaced(model, "seasonality", in_shorter_unit(cycle, factor).seasonality)
    return replaced(model, "marks", hj.Exponential(rate=1.0))


MODELS = {name: kind() for name, kind in KINDS.items()} | {"everything": everything()}
for_each_kind = pytest.mark.parametrize("kind", MODELS)


@st.composite
def with_log(draw, models):
    """A model, and a log that it allows: with ties, long gaps, empty streams and extreme marks."""
    model, rng = draw(models), draw(generators)
    baselines, _, decays = map(np.asarray, terms(model))
    spread, tied = draw(st.sampled_from([0, 3])), draw(st.sampled_from([0, 0.3, 0.97]))
    gaps = rng.exponential(size=EVENTS + 1) * 10 ** rng.uniform(-spread, spread, EVENTS + 1)
    gaps[1:] *= rng.random(EVENTS) >= tied
    ends = np.cumsum(gaps) * 10 ** rng.uniform(-4, 1) / rng.choice(decays)
    if (cycle := model.seasonality) is not None:
        ends = in_real_time(cycle, ends) + float(cycle.period - cycle.offset)
    marks = rng.choice(draw(st.sampled_from([(0.5, 2), (0, 1), (0, 1e-6, 1, 1e12)])), EVENTS)
    streams = rng.choice(np.flatnonzero(baselines), EVENTS)
    return model, hj.Events(ends[:-1], start=0, end=ends[-1], streams=streams, marks=marks)


class Sums(NamedTuple):
    """Each stream's intensity and compensator, at each event and then at the end."""

    intensities: jax.Array
    compensators: jax.Array


def clock(cycle, t):
    """The speed at each time, and its integral from 0."""
    if cycle is None:
        return jnp.ones_like(t), t
    levels, width = cycle.levels / cycle.levels.mean(), cycle.period / len(cycle.levels)
    turns, within = jnp.divmod(jnp.append(0, t) + cycle.offset, cycle.period)
    bins = jnp.floor(within / width).astype(int)
    before = jnp.cumsum(levels) - levels
    totals = turns * cycle.period + width * before[bins] + levels[bins] * (within - bins * width)
    return levels[bins[1:]], totals[1:] - totals[0]


@jax.jit
def by_pairs(model, marks, ends, streams):
    baselines, jumps, decays = terms(model)
    speeds, times = clock(model.seasonality, ends)
    is_before = ends[:, None] > ends[:-1]
    exponents = -decays[:, None, None] * jnp.where(is_before, times[:, None] - times[:-1], 0)
    sent = jumps[:, :, streams] * (1 if model.marks is None else marks)
    excitation = jnp.einsum("kin,ktn->ti", sent, jnp.exp(exponents) * is_before)
    offspring = jnp.einsum("kin,ktn->ti", sent / decays[:, None, None], -jnp.expm1(exponents))
    return Sums(speeds[:, None] * (baselines + excitation), baselines * times[:, None] + offspring)


def plain_likelihood(model, marks, ends, streams):
    """The log-likelihood, and the size of its terms."""
    sums = by_pairs(model, marks, ends, streams)
    logs, total = (
        jnp.log(sums.intensities[jnp.arange(EVENTS), streams]),
        sums.compensators[-1].sum(),
    )
    return logs.sum() - total, EVENTS + jnp.abs(logs).sum() + total


def given_marks(model, marks, log):
    return hj.log_likelihood(model, log, marks=None if model.marks is None else marks)


plain_gradient = jax.jit(jax.value_and_grad(plain_likelihood, (0, 1), has_aux=True))
in_model, in_marks = (jax.jit(jax.value_and_grad(given_marks, k)) for k in (0, (0, 1)))


def assert_gradients_agree(got, expected, point, error):
    """A relative change of any number changes both by the same amount, to within `error`."""
    for own, wanted, x in zip(*map(jax.tree.leaves, (got, expected, point)), strict=True):
        assert np.all(np.abs(x * (own - wanted)) <= error)


@for_each_kind
@for_all(st.data())
def test_the_likelihood_and_its_gradients_are_those_of_the_plain_sum(kind, data):
    model, log = data.draw(with_log(MODELS[kind]))
    (value, size), expected = plain_gradient(model, *columns(log))
    assert abs(hj.log_likelihood(model, log) - value) <= 1e-10 * size
    if model.seasonality is not None:  # A change of the period moves the last bin most.
        size *= 1 + log.horizon / model.seasonality.period
    own, gradient = in_model(model, log.marks, log)
    assert abs(own - value) <= 1e-10 * size
    assert_gradients_agree(gradient, expected[0], model, 1e-8 * size)
    if model.marks is not None:
        gradients = in_marks(model, log.marks, log)[1]
        assert_gradients_agree(gradients, expected, (model, log.marks), 1e-8 * size)
        assert np.all(np.abs(gradients[1] - expected[1]) <= 1e-6 * (1 + np.abs(expected[1])))
    if hasattr(model, "jumps"):  # Some are zero.
        errors = np.abs(gradient.jumps - expected[0].jumps)
        assert np.all(errors <= 1e-7 * np.abs(expected[0].jumps).max())


@for_each_kind
@for_all(st.data())
def test_the_intensity_and_the_residuals_are_those_of_the_plain_sum(kind, data):
    model, log = data.draw(with_log(MODELS[kind]))
    *_, streams = arguments = columns(log)
    intensities, compensators = map(np.asarray, by_pairs(model, *arguments))
    residuals = np.asarray(hj.residuals(model, log))
    for k in range(intensities.shape[1]):
        got = hj.intensity(model, log, log.times, stream=k if intensities.shape[1] > 1 else None)
        np.testing.assert_allclose(got, intensities[:-1, k], rtol=1e-7, atol=1e-290)
        wanted = compensators[:-1][streams == k, k]
        np.testing.assert_allclose(residuals[streams == k].cumsum(), wanted, rtol=1e-7, atol=1e-290)


@for_each_kind
@for_all(st.data())
def test_float32_keeps_five_digits(kind, data):
    model, log = data.draw(with_log(MODELS[kind]))
    # A time that a rounded period could put on either side of an edge has no one intensity.
    speeds = (clock(model.seasonality, columns(log)[1] * (1 + x))[0] for x in (-4e-7, 4e-7))
    assume(np.array_equal(*speeds))
    with jax.enable_x64(False):
        model = in_precision(jax.device_get(model))
        got = hj.log_likelihood(model, log), hj.intensity(model, log, log.times)
        got, residuals = jax.device_get((got, hj.residuals(model, log)))
    *_, streams = arguments = columns(log)
    model = in_precision(model)
    intensities, compensators = map(np.asarray, by_pairs(model, *arguments))
    value, size = plain_likelihood(model, *arguments)
    assert got[0] == value or abs(got[0] - value) <= 1e-5 * size
    np.testing.assert_allclose(got[1], intensities[:-1].sum(axis=1), rtol=1e-4)
    totals = np.bincount(streams, residuals, compensators.shape[1])
    lasts = [compensators[:-1][streams == k, k].max(initial=0) for k in range(len(totals))]
    np.testing.assert_allclose(totals, lasts, rtol=1e-4)


def moved(log, *, factor=1.0, start=0.0, part=slice(None), end=None):
    """A part of the log in another unit, or with another window."""
    marks, ends, streams = columns(log)
    end = factor * (log.horizon if end is None else end)
    return hj.Events(
        factor * ends[:-1][part], start=start, end=end, marks=marks[part], streams=streams[part]
    )


@for_each_kind
@for_all(st.data(), st.integers(-20, 20))
def test_a_change_of_unit_adds_a_constant(kind, data, power):
    model, log = data.draw(with_log(MODELS[kind]))
    factor, (value, size) = 2.0**power, plain_likelihood(model, *columns(log))
    got = hj.log_likelihood(in_shorter_unit(model, factor), moved(log, factor=factor))
    assert abs(got + EVENTS * np.log(factor) - value) <= 1e-10 * size


@for_each_kind
@for_all(st.data())
def test_a_log_in_two_parts_is_the_whole(kind, data):
    """The second part has a later origin, so a cycle must keep its place."""
    model, log = data.draw(with_log(MODELS[kind]))
    cut = log.times[data.draw(st.integers(0, EVENTS - 1))]
    first = moved(log, part=log.times <= cut, end=cut)
    second = moved(log, part=log.times > cut, start=cut)
    middle, (value, size) = hj.condition(model, first), plain_likelihood(model, *columns(log))
    parts = hj.log_likelihood(model, first) + hj.log_likelihood(middle, second)
    assert abs(parts - value) <= 1e-8 * size
    in_two, in_one = hj.condition(middle, second), hj.condition(model, log)
    assert in_two.origin == pytest.approx(in_one.origin, rel=1e-14)
    state = "initial_intensity" if isinstance(model, hj.Hawkes) else "initial_excitation"
    np.testing.assert_allclose(*(getattr(x, state) for x in (in_two, in_one)), 1e-6, 1e-200)


@for_all(with_log(KINDS["marked"]()), shares(3))
def test_equal_decays_are_a_hawkes(case, parts):
    model, log = case
    split = hj.SumExpHawkes(
        model.baseline, parts * model.jump, [model.decay] * 3, marks=model.marks
    )
    size = plain_likelihood(model, *columns(log))[1]
    assert abs(hj.log_likelihood(split, log) - hj.log_likelihood(model, log)) <= 1e-12 * size
    np.testing.assert_allclose(hj.residuals(split, log), hj.residuals(model, log), rtol=1e-11)


@for_all(with_log(multivariates()), generators, rates)
def test_uncoupled_streams_add_up_with_their_stays(case, rng, mean):
    """Some stays are zero, unknown or unfinished."""
    model, log = case
    model, (*_, streams) = replaced(model, "jumps", model.jumps * np.eye(3)), columns(log)
    laws = [hj.Gamma(shape=k + 0.5, mean=mean * 10**k) for k in range(3)]
    stays = rng.exponential(mean * 10.0**streams) * rng.choice([1, 1, 1, 0, np.nan, np.inf], EVENTS)
    window, parts = {"start": 0, "end": log.horizon}, []
    for k, law in enumerate(laws):
        arrivals = hj.SumExpHawkes(model.baselines[k], model.jumps[:, k, k], model.decays)
        own = hj.Events(log.times[streams == k], durations=stays[streams == k], **window)
        parts.append(float(hj.log_likelihood(hj.Queue(arrivals, law), own)))
    whole = hj.Events(log.times, durations=stays, streams=streams, **window)
    got = hj.log_likelihood(hj.Queue(model, laws), whole)
    assert abs(got - sum(parts)) <= 1e-10 * (EVENTS + np.abs(parts).sum())
