"""Differentiable Hawkes processes and the queues they drive.

The names exported here and in `hawkes_jax.plots` are the public API. The rest is internal.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from hawkes_jax import plots as plots
    from hawkes_jax._api import *  # noqa: F403
else:
    # The names load together on first use, so that the command can answer --help without JAX.

    def _load() -> None:
        import jax

        # The first use may be inside `jit`, where a module's constants would be traced.
        with jax.ensure_compile_time_eval():
            api = _importlib.import_module("hawkes_jax._api")
        globals().update({name: getattr(api, name) for name in [*api.__all__, "__all__"]})

    def __getattr__(name: str) -> object:
        if name == "plots":  # They need matplotlib.
            return _importlib.import_module("hawkes_jax.plots")
        _load()
        if name not in globals():
            raise AttributeError(f"module 'hawkes_jax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        _load()
        return list(globals())
