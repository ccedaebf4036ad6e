"""What loads when, each in a new interpreter."""

import importlib
import pickle
import subprocess
import sys

import pytest

import hawkes_jax as hj
from hawkes_jax._utils import lazy

PRELUDE = """
import sys

def assert_absent(*names):
    assert not (found := set(names) & set(sys.modules)), found

SLOW = "pandas", "scipy.special", "scipy.linalg", "scipy.optimize", "scipy.stats", "optax", "rich"
"""


def run(script, given=b""):
    command = [sys.executable, "-c", PRELUDE + script]
    done = subprocess.run(command, input=given, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()


def test_the_names_are_those_that_type_checkers_see():
    api = importlib.import_module("hawkes_jax._api")
    assert hj.__all__ == api.__all__
    names = {}
    exec("from hawkes_jax import *", names)
    assert all(names[name] is getattr(api, name) for name in api.__all__)


def test_a_program_without_source_finds_the_names(monkeypatch):
    loader = importlib.import_module("hawkes_jax._api").__spec__.loader
    monkeypatch.setattr(loader, "get_source", lambda _: None)
    modules = lazy.public_modules.__wrapped__()
    assert modules.keys() == lazy.public_modules().keys()
    assert lazy.load(modules["Hawkes"]).Hawkes is hj.Hawkes


def test_a_model_loads_little_and_changes_no_setting_and_a_missing_extra_is_named():
    run("""
import hawkes_jax as hj, hawkes_jax.cli
assert "Hawkes" in hj.__all__ and set(hj.__all__) <= set(dir(hj))
assert not hasattr(hj, "hawks")
assert_absent("jax", "pandas", "numpy")  # So --help answers at once.

import jax
before = dict(jax.config.values)
assert jax.jit(lambda x: hj.Hawkes(1.0, x, 2.0).branching_ratio)(1.0) == 0.5
assert all(jax.config.values[name] == value for name, value in before.items())
assert_absent(*SLOW, "matplotlib", "hawkes_jax.exact", "hawkes_jax.inference")
sys.modules["matplotlib"] = None
try:
    hj.plots
except ImportError as error:
    assert "hawkes-jax[plot]" in str(error)
else:
    sys.exit(1)
""")


@pytest.mark.slow
def test_results_on_plain_numbers_load_no_slow_library():
    # JAX itself loads scipy.linalg for LAPACK.
    run("""
import jax, numpy as np, hawkes_jax as hj
jax.config.update("jax_disable_most_optimizations", True)
queue = hj.Queue(hj.Hawkes(1, 0.5, 2), hj.Exponential(rate=1))
hj.moments(queue, 1.0), hj.pmf(queue, 1.0, 8), hj.simulate(queue, jax.random.key(0), [1.0])
for times in [1, 2, 4], (1, 2.5, 4), np.array([1, 2, 4]), np.float32([1, 2, 4]), []:
    hj.log_likelihood(queue.arrivals, hj.Events(times, start=0, end=5))
hj.log_likelihood(queue, hj.Events(jax.numpy.array([1.0, 2.0]), end=5, durations=[1, 0.5]))
hj.solve_club, hj.batch_map, hj.condition, hj.residuals, hj.sample_events, hj.save
assert_absent(*set(SLOW) - {"scipy.linalg"})
""")


@pytest.mark.slow
def test_the_commands_load_only_what_they_use():
    run("""
import hawkes_jax.cli.staff_command
assert_absent("scipy.optimize", "hawkes_jax.inference")
import hawkes_jax.cli.plan_command, hawkes_jax.cli.schedule_command
assert_absent("scipy.stats", "scipy.interpolate", "scipy.ndimage", "optax", "matplotlib")
""")


@pytest.mark.slow
def test_no_module_keeps_a_tracer_or_a_precision():
    run("""
import importlib, pkgutil, jax, hawkes_jax as hj
import hawkes_jax._utils.validation as validation

def refuse():
    raise AssertionError("A module asks for the precision as it loads.")

def load_all():
    for module in pkgutil.walk_packages(hj.__path__, "hawkes_jax."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)

validation.float_type = refuse
before = dict(jax.config.values)
with jax.checking_leaks():
    assert not jax.make_jaxpr(load_all)().eqns
assert not jax.live_arrays()
assert all(jax.config.values[name] == value for name, value in before.items())
""")


@pytest.mark.slow
def test_the_first_use_may_be_under_shard_map_and_in_another_precision():
    run("""
import math, jax, jax.numpy as jnp, numpy as np, hawkes_jax as hj
jax.config.update("jax_num_cpu_devices", 2)
mesh = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,))
variance = lambda shape: hj.Weibull(shape=shape[0], scale=1.0).variance[None]
mapped = jax.jit(jax.shard_map(variance, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i")))
exact = math.gamma(1.25) - math.gamma(1.125) ** 2
np.testing.assert_allclose(mapped(jnp.full(2, 8.0)), exact, rtol=1e-5)
with jax.enable_x64(True):
    np.testing.assert_allclose(variance([8.0]), exact, rtol=1e-12)
""")


@pytest.mark.slow
def test_threads_load_the_names_together():
    run("""
from concurrent.futures import ThreadPoolExecutor
import hawkes_jax as hj
with ThreadPoolExecutor(16) as pool:
    found = list(pool.map(lambda name: getattr(hj, name).__name__, hj.__all__))
assert found == hj.__all__
""")


@pytest.mark.slow
def test_a_pickle_loads_before_any_name():
    script = """
import pickle
queue = pickle.load(sys.stdin.buffer)
import hawkes_jax as hj
assert type(queue) is hj.Queue and queue.arrivals.branching_ratio == 0.25
"""
    run(script, pickle.dumps(hj.Queue(hj.Hawkes(1, 0.5, 2), hj.Exponential(rate=2))))
