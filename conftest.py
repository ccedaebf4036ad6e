"""Settings for the tests and for the examples in docstrings."""

import gc
import math
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from hypothesis import HealthCheck, settings

import hawkes_jax as hj

collect_ignore = ["tests/parallel/worker.py"]

jax.config.update("jax_enable_x64", True)
# Compilation is most of the run time, and these cut it to a third. XLA aborts on an unknown flag,
# so the flags are set only for a version that has them. HAWKES_JAX_OPTIMIZE=1 compiles as users do.
if not os.environ.get("HAWKES_JAX_OPTIMIZE"):
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version__.startswith("0.10."):
        FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", FLAGS)
# Tracing makes many objects and little garbage, and each worker has one core.
gc.set_threshold(100_000, 50, 100)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(hj=hj, jax=jax, jnp=jnp, math=math)


@pytest.fixture
def key():
    return jax.random.key(2024)


@pytest.fixture
def real_logs():
    """The folder of public logs that docs/development.md lists."""
    if not os.environ.get("HAWKES_JAX_DATA"):
        pytest.skip("HAWKES_JAX_DATA is not set")
    return Path(os.environ["HAWKES_JAX_DATA"])


@pytest.fixture
def compilations():
    """A list that grows by one whenever JAX compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
