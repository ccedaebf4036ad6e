"""The club's recurrences in logarithmic depth, run on a CPU against the serial ones."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax._utils import runtime
from hawkes_jax.control.dynamics import integrate_states, make_grid
from hawkes_jax.control.riccati import backward_pass, forward_pass
from hawkes_jax.numerics.linear_recurrence import exponential_recurrence
from tests.control.clubs import club


@pytest.fixture
def both_ways(monkeypatch):
    """Gives a function's results with the CPU's tuning and then with the accelerator's."""

    def run(function):
        serial = function()
        with monkeypatch.context() as patch:
            patch.setattr(runtime, "CPU", runtime.ACCELERATOR)
            return serial, function()

    return run


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    def switch():
        jax.clear_caches()
        monkeypatch.setattr(runtime, "CPU", runtime.ACCELERATOR)

    yield switch
    jax.clear_caches()


def assert_close(actual, expected, tolerance):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * np.max(np.abs(b)))


@pytest.mark.parametrize(("length", "reverse"), [(1, False), (8, True), (37, False)])
def test_a_recurrence_and_its_gradient_agree(both_ways, length, reverse):
    exponents, added, weights = np.random.default_rng(0).normal(size=(3, length))

    def weighted(*given):
        states = exponential_recurrence(*given, reverse=reverse)
        return states[1:] @ weights + states[0], states

    serial, parallel = both_ways(
        lambda: jax.jit(jax.grad(weighted, (0, 1, 2), has_aux=True))(exponents, added, 0.7)
    )
    assert_close(parallel, serial, 1e-13)


def test_slow_decay_keeps_its_digits_in_float32(both_ways):
    exact = -np.expm1(-1e-4 * np.arange(3201)) / -np.expm1(-1e-4)
    with jax.enable_x64(False):
        for states in both_ways(lambda: exponential_recurrence(jnp.float32(1e-4), jnp.ones(3200))):
            np.testing.assert_allclose(states, exact, rtol=1e-6)


def test_the_riccati_passes_agree_where_bounds_are_met(both_ways):
    model, rng = club(max_rate=2.0), np.random.default_rng(1)
    rate, gradient = rng.uniform(0, 2, 101), rng.normal(0, 300, 101)
    trajectory = jax.jit(lambda: integrate_states(model, make_grid(model, 100, 100), rate))()

    def passes(rate):
        update = backward_pass(model, rate, trajectory, gradient)
        return update, forward_pass(model, rate, update, 1.0)

    serial, parallel = both_ways(lambda: jax.jit(lambda rate: passes(rate))(rate))
    assert 10 < np.sum(serial[0].feedback == 0) < 90
    assert (serial[1].min(), serial[1].max()) == (0, 2)
    assert_close(parallel, serial, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("wide", "tolerance"), [(True, 1e-7), (False, 2e-3)])
def test_solutions_agree(as_on_a_gpu, wide, tolerance):
    changes = [{}, {"max_rate": 0.8}, {"cover": -900, "initial_outside": 50}, {"rate_penalty": 1}]
    changes += [{"flow_penalty": 0, "rate_penalty": 0, "max_rate": 3}]
    with jax.enable_x64(wide):
        serial = [hj.solve_club(club(**each)) for each in changes]
        as_on_a_gpu()
        for each, expected in zip(changes, serial, strict=True):
            best = hj.solve_club(club(**each))
            assert best.converged
            assert_close(best.profit, expected.profit, tolerance / 1000)
            for name in ("rate", "inside", "inside_var", "outside_var", "costates"):
                assert_close(getattr(best, name), getattr(expected, name), tolerance)


def scan_lengths(jaxpr):
    for step in jaxpr.eqns:
        if step.primitive.name == "scan":
            yield step.params["length"]
        for inner in jax.extend.core.jaxprs_in_params(step.params):
            yield from scan_lengths(inner)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sweep", "gradient"])
def test_the_lowered_program_has_no_long_scan(as_on_a_gpu, method):
    as_on_a_gpu()
    options = {"inside_limit": 15.0} if method == "gradient" else {}
    traced = jax.jit(lambda model: hj.solve_club(model, method=method, **options)).trace(club())
    assert max(scan_lengths(traced.jaxpr.jaxpr)) == 12  # ⌈log₂ 3201⌉
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    bounds = re.findall(r"cond \{\s+%\S+ = stablehlo.constant dense<(\d+)>", text)
    assert len(bounds) > 10
    # The rounds of `piecewise_scan` stop early, and one for each node is only their cap.
    assert max(set(map(int, bounds)) - {401}) == 12
    assert "callback" not in text
