"""The check of memory, with a stand-in for a device that reports its own."""

from types import SimpleNamespace

import jax
import pytest

import hawkes_jax as hj
from hawkes_jax._utils import runtime

GIB = 2**30


@pytest.fixture
def reporting(monkeypatch):
    def report(stats):
        device = SimpleNamespace(memory_stats=lambda: stats)
        monkeypatch.setattr(runtime, "_default_device", lambda: device)

    return report


def test_a_small_device_refuses_whatever_the_setting(reporting, monkeypatch):
    reporting({"bytes_limit": 2 * GIB, "bytes_in_use": GIB})
    monkeypatch.setenv("HAWKES_JAX_MEMORY_GIB", "100")
    runtime.check_memory(2 * GIB, "Ask for less.")
    runtime.check_memory(3 * GIB, "Ask for less.", on_host=True)
    with pytest.raises(ValueError, match=r"(?s)needs 3.0 GiB.*may use 2.0 GiB.*Ask for less"):
        runtime.check_memory(3 * GIB, "Ask for less.")


@pytest.mark.parametrize("stats", [None, {}, {"bytes_limit": 0}, {"bytes_limit": 80 * GIB}])
def test_the_setting_holds_on_a_large_or_silent_device(reporting, stats):
    reporting(stats)
    runtime.check_memory(7 * GIB, "")
    with pytest.raises(ValueError, match="limit is 8 GiB"):
        runtime.check_memory(9 * GIB, "")


def test_a_public_function_is_refused(reporting, key):
    reporting({"bytes_limit": 1000})
    with pytest.raises(ValueError, match="of the device"):
        hj.Exponential(rate=1.0).sample(key, (1000,))


def test_the_default_device_may_be_named_in_any_way():
    first = jax.local_devices(backend="cpu")[0]
    for chosen in ("cpu", first):
        with jax.default_device(chosen):
            assert runtime._default_device() == first
