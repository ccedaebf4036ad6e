"""The functions of a log under each of JAX's settings, against the same call without it."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hawkes_jax as hj

pytestmark = pytest.mark.slow

LOG = hj.Events([0.5, 1, 1, 3, 3.1], start=0, end=4, durations=[1, 0, np.inf, np.nan, 0.5])
SERIES = np.random.default_rng(0).poisson(3, 400)
BASELINES = {
    "constant": lambda: 1.25,
    "periodic": lambda: hj.PeriodicBaseline([1.25, 0.5], 3.0, 0.25),
    "piecewise": lambda: hj.PiecewiseBaseline([1.5], [1.25, 0.5]),
    "sinusoidal": lambda: hj.SinusoidalBaseline(1.25, 0.5, 3.0),
}


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def mesh():
    return jax.make_mesh((1,), ("x",))


SETTINGS = {"no jit": jax.disable_jit, "strict": strict, "mesh": lambda: jax.set_mesh(mesh())}


def queue(kind, jump=0.5):
    initial = None if kind == "constant" else 2.0
    arrivals = hj.Hawkes(BASELINES[kind](), jump, 1.5, initial, origin=-1.0)
    return hj.Queue(arrivals, hj.Gamma(shape=2, mean=1))


def traceable(model, events):
    return (
        jax.value_and_grad(hj.log_likelihood)(model, events),
        hj.residuals(model, events),
        hj.intensity(model, events, [0.75, 3.5]),
        hj.intensity(model, events, jnp.array([0.75, 3.5])),
        hj.intensity(model, events, events.times),
    )


def assert_same(got, expected, rtol=1e-5):
    for values, wanted in zip(*map(jax.tree.leaves, (got, expected)), strict=True):
        np.testing.assert_allclose(values, wanted, rtol, 1e-6)


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("kind", BASELINES)
@pytest.mark.parametrize("setting", ["strict", "mesh"])
def test_traceable_functions_trace(setting, kind, wide):
    def answers(model, stack):
        of_stack = jax.vmap(traceable, (None, 0))(model, stack)
        return traceable(model, LOG), of_stack, hj.log_likelihood(model, [LOG] * 5)

    with jax.enable_x64(wide), SETTINGS[setting]():
        shapes = jax.eval_shape(answers, queue(kind), hj.stack_events([LOG]))
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes)} == {8 if wide else 4}


@pytest.mark.parametrize("kind", ["constant", "periodic"])
@pytest.mark.parametrize("setting", SETTINGS.values(), ids=SETTINGS)
def test_traceable_functions_keep_their_values(setting, kind):
    def answers(model):
        return (
            hj.log_likelihood(model, LOG),
            hj.residuals(model, LOG),
            hj.intensity(model, LOG, 3.5),
        )

    with jax.enable_x64(False):
        expected = answers(queue(kind))
        with setting():
            assert_same(answers(queue(kind)), expected)


@pytest.mark.parametrize("kind", BASELINES)
def test_under_shard_map(kind):
    each = jax.vmap(lambda jump, events: traceable(queue(kind, jump), events))
    arguments = jnp.array([0.25, 0.5]), hj.stack_events([LOG, LOG])
    spread = jax.shard_map(each, mesh=mesh(), in_specs=jax.P("x"), out_specs=jax.P("x"))
    sharded = jax.device_put(arguments, jax.NamedSharding(mesh(), jax.P("x")))
    if kind == "constant":
        assert_same(jax.jit(spread)(*sharded), jax.jit(each)(*arguments), 1e-12)
    assert jax.eval_shape(spread, *sharded)[1].shape == (2, len(LOG))


@pytest.mark.parametrize("setting", SETTINGS.values(), ids=SETTINGS)
def test_host_functions(setting):
    def answers():
        fits = [
            hj.fit_arrivals(LOG, period=2, bins=2, ties="jitter"),
            hj.fit_arrivals(LOG, guess=queue("piecewise").arrivals, fixed=["jump", "decay"]),
            hj.fit_many([LOG, LOG]),
            hj.fit_queue(LOG, hj.Coxian, phases=2),
            hj.fit_service([1, 2, 4], hj.Empirical),
            hj.fit_counts(SERIES, 1.0),
            hj.calibrate(queue("periodic"), lambda model: (model.arrivals.jump - 1) ** 2),
        ]
        law = hj.PhaseType([0.25, 0.75], [[-3, 1], [0.5, -2]])
        vector, rebuild = hj.unconstrain(hj.Queue(queue("sinusoidal").arrivals, law))
        others = hj.condition(queue("periodic"), LOG), rebuild(vector)
        return (
            [fit.model for fit in fits],
            others,
            hj.goodness_of_fit(queue("periodic"), LOG).p_value,
        )

    with jax.enable_x64(False):
        expected = answers()
        with setting():
            assert_same(answers(), expected)
