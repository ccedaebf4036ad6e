"""The functions that take no log work under each of JAX's settings."""

import contextlib
import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hawkes_jax as hj

pytestmark = pytest.mark.slow

POINTS = np.array([[1.25, 0.5, 1.5, 0.75], [40.0, 0.25, 9.0, 0.125]])
TIMES = np.array([0.5, 2.0])

LAWS = {
    "Exponential": lambda x: hj.Exponential(rate=x),
    "Erlang": lambda x: hj.Erlang(3, mean=x),
    "HyperExponential": lambda x: hj.HyperExponential([0.25, 0.75], [x, 2.0]),
    "Coxian": lambda x: hj.Coxian([x, 2.0], [0.5]),
    "PhaseType": lambda x: hj.PhaseType([0.25, 0.75], [[-2 - x, 1.0], [0.5, -2.0]]),
    "LogNormal": lambda x: hj.LogNormal(mean=x, variance=2.0),
    "Gamma": lambda x: hj.Gamma(shape=1.5, mean=x),
    "Weibull": lambda x: hj.Weibull(shape=1.5, scale=x),
    "Deterministic": hj.Deterministic,
    "Empirical": lambda x: hj.Empirical([x, 0.3, 1.1]),
}


def queue(p, law="Erlang", **occupants):
    return hj.Queue(hj.Hawkes(p[0], p[1], p[2]), LAWS[law](p[3]), **occupants)


def cyclic(p, law="LogNormal"):
    arrivals = hj.Hawkes(hj.PeriodicBaseline([p[0], 0.25], 1.5, 0.1), p[1], p[2], p[0] + 1)
    return hj.Queue(arrivals, LAWS[law](p[3]), initial_ages=[0.1])


def wavy(p):
    return hj.Hawkes(hj.SinusoidalBaseline(p[0], 0.5, 1.5), p[1], p[2])


def club(p):
    money = {"cover": 2, "spend": 3, "target_flow": 1.5, "flow_penalty": 1, "rate_penalty": 2}
    return hj.Club(hj.Hawkes(p[0], p[1], p[2]), leave_rate=p[3], horizon=2, **money)


def _methods(name):
    def values(p):
        law = LAWS[name](p[3])
        density = 0.0 if name in ("Deterministic", "Empirical") else law.log_density(TIMES)
        return law.mean + law.variance + law.survival(TIMES) + law.log_survival(0.1) + density

    return values


def _paths(model, **options):
    return hj.simulate(model, jax.random.key(0), TIMES, paths=2, **options).intensity


DIFFERENTIABLE = {
    "moments": lambda p: hj.moments(queue(p, initial_phases=[1, 0, 2]), TIMES).queue_var,
    "moments of a cycle": lambda p: hj.moments(cyclic(p, "Gamma"), hj.Settled(TIMES)).queue_var,
    "moments by ODE": lambda p: hj.moments(queue(p), TIMES, method="ode").queue_var,
    "moments at a traced time": lambda p: hj.moments(queue(POINTS[0]), p).queue_var,
    "steady_state": lambda p: hj.steady_state(queue(p, "Deterministic")).queue_var,
    "autocovariance": lambda p: hj.autocovariance(queue(p, "PhaseType"), TIMES, 0.25),
    "raw_moment": lambda p: hj.raw_moment(queue(p, "Coxian"), TIMES, count=1, queue=2),
    "cumulants": lambda p: hj.cumulants(queue(p, "Empirical"), TIMES, 3),
    "cgf": lambda p: hj.cgf(wavy(POINTS[0]), TIMES, count=-p[0]),
    "mgf": lambda p: hj.mgf(queue(p, "Weibull"), TIMES, intensity=-0.25, queue=0.125),
    "dwell_time": lambda p: hj.dwell_time(queue(p, initial_ages=[0.1]), TIMES),
    "click_impact": lambda p: hj.click_impact(queue(p), TIMES).revenue,
    "pmf": lambda p: hj.pmf(cyclic(p), TIMES, 4),
    "log_pmf": lambda p: hj.log_pmf(queue(p, "Exponential"), 2.0, [0, 9]),
    "tail_probability": lambda p: hj.tail_probability(queue(p, "Exponential"), 2.0, 3),
    "performance": lambda p: (
        hj.performance(
            hj.MultiServerQueue(hj.Hawkes(*p[:3]), LAWS["Exponential"](p[3]), 3, waiting_room=4)
        ).mean_wait
    ),
    "club_profit": lambda p: hj.club_profit(club(p), [0.5, 1.5]),
    "solve_club": lambda p: (best := hj.solve_club(club(p), steps=4)).profit + best.rate,
} | {name: _methods(name) for name in LAWS}
TRACEABLE = DIFFERENTIABLE | {
    "solve_club with a limit": lambda p: (
        hj.solve_club(club(p), steps=4, method="gradient", inside_limit=3).profit
    ),
    "simulate": lambda p: _paths(queue(p, "PhaseType", initial_phases=[1, 2])),
    "simulate a cycle": lambda p: _paths(cyclic(p), method="thinning"),
    "simulate_performance": lambda p: (
        hj.simulate_performance(
            hj.MultiServerQueue(
                wavy(p),
                LAWS["Gamma"](p[3]),
                [1, 3],
                step=0.5,
                patience=LAWS["Weibull"](p[0]),
                waiting_room=2,
            ),
            jax.random.key(0),
            9.0,
            paths=2,
        ).queue_mean
    ),
    "sample": lambda p: sum(law(p[3]).sample(jax.random.key(0), 2) for law in LAWS.values()),
}
# Each takes a queue and keys, which are made outside so that they stay concrete under jit.


@functools.cache
def _plain():
    """Built once, by a call outside `jit`. At import it would fix the number of devices."""
    return hj.Hawkes(1, 0.5, 1)


ON_THE_HOST = {
    "quantile": lambda model, keys: hj.quantile(model, 2.0, 0.9),
    "required_servers": lambda model, keys: hj.required_servers(
        model.arrivals, model.service, service_level=0.8, within=0.1
    ),
    "sample_events": lambda model, keys: hj.sample_events(model, keys[0], 3.0).durations,
    "replay": lambda model, keys: (
        hj.replay(
            hj.Events([0, 1, 2], durations=[3, 2, 1]),
            [1, 2],
            step=4,
            patience=model.service,
            key=keys[0],
        ).waits
    ),
    "a long log": lambda model, keys: hj.sample_events(model.arrivals, keys[0], 2e4).times,
    "an ordered log": lambda _, keys: hj.sample_events(_plain(), keys[0], 14e4).times,
    "batch_map": lambda model, keys: hj.batch_map(DIFFERENTIABLE["steady_state"], POINTS),
    "batch_map of keys": lambda model, keys: hj.batch_map(jax.random.uniform, keys[1]),
}


def _host_call(name):
    keys = jax.random.key(0), jax.random.split(jax.random.key(1), 3)
    return functools.partial(ON_THE_HOST[name], queue(POINTS[0], "Exponential"), keys)


def _with_gradient(name):
    function = TRACEABLE[name]
    if name not in DIFFERENTIABLE:
        return function
    return lambda p: (function(p), jax.grad(lambda p: jnp.sum(function(p)))(p))


def _assert_same(found, expected, rtol=1e-9):
    for left, right in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert np.isfinite(right).all()
        np.testing.assert_allclose(left, right, rtol, atol=1e-13)


@contextlib.contextmanager
def _strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def _mesh():
    return jax.make_mesh((jax.device_count(),), ("x",))


def _split(values):
    return jax.device_put(values, jax.NamedSharding(_mesh(), jax.P("x")))


def _on_shards(function):
    return jax.shard_map(
        jax.vmap(function), mesh=_mesh(), in_specs=jax.P("x"), out_specs=jax.P("x")
    )


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("name", TRACEABLE)
def test_strict_promotion(name, wide):
    with jax.enable_x64(wide), _strict():
        found = jax.eval_shape(_with_gradient(name), jnp.asarray(POINTS[0]))
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(found)} == {8 if wide else 4}


@pytest.mark.parametrize("name", TRACEABLE)
def test_shard_map_traces(name):
    with jax.set_mesh(_mesh()):
        found = jax.eval_shape(_on_shards(_with_gradient(name)), _split(POINTS))
    assert {len(leaf) for leaf in jax.tree.leaves(found)} == {len(POINTS)}


@pytest.mark.parametrize("name", TRACEABLE)
def test_a_batch_on_an_explicit_mesh_traces(name):
    with jax.set_mesh(_mesh()):
        found = jax.eval_shape(jax.vmap(_with_gradient(name)), _split(POINTS))
    assert {len(leaf) for leaf in jax.tree.leaves(found)} == {len(POINTS)}


@pytest.mark.parametrize("name", TRACEABLE)
def test_without_jit(name):
    expected = TRACEABLE[name](POINTS[0])
    with jax.disable_jit():
        _assert_same(TRACEABLE[name](POINTS[0]), expected, rtol=1e-5 if "club" in name else 1e-9)


@pytest.mark.parametrize("name", ON_THE_HOST)
def test_host_functions(name):
    call = _host_call(name)
    expected = call()
    for setting in _strict, lambda: jax.set_mesh(_mesh()), jax.disable_jit:
        with setting():
            _assert_same(call(), expected)
    _assert_same(jax.jit(call)(), expected)


def test_a_key_made_inside_jit_is_refused_with_advice():
    with pytest.raises(ValueError, match="cannot be traced. Use simulate"):
        jax.jit(lambda seed: hj.sample_events(queue(POINTS[0]), jax.random.key(seed), 1.0))(0)


def _check_two_devices():
    """Each device runs loops of its own length, and a shared parameter's gradient sums them."""
    for name in "moments", "mgf", "solve_club", "simulate", "simulate_performance":
        function = TRACEABLE[name]
        expected = np.stack([function(point) for point in POINTS])
        _assert_same(jax.jit(_on_shards(function))(_split(POINTS)), expected, 1e-6)
        with jax.set_mesh(_mesh()):
            _assert_same(jax.vmap(function)(_split(POINTS)), expected, 1e-6)

    def spread(jump, times):
        return hj.moments(queue([1.25, jump, 1.5, 0.75], "Weibull"), times).queue_var

    times, specs = np.array([0.01, 500.0]), (jax.P(), jax.P("x"))
    expected = jax.value_and_grad(lambda jump: spread(jump, times).sum())(0.5)
    with jax.set_mesh(_mesh()):
        for function in spread, jax.shard_map(spread, in_specs=specs, out_specs=specs[1]):
            total = jax.value_and_grad(lambda jump, t, f=function: f(jump, t).sum())
            _assert_same(jax.jit(total)(0.5, _split(times)), expected, 1e-7)
    for name in ON_THE_HOST:
        expected = _host_call(name)()
        with jax.set_mesh(_mesh()):
            _assert_same(_host_call(name)(), expected)


def test_two_devices():
    subprocess.run([sys.executable, __file__], check=True)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    _check_two_devices()
