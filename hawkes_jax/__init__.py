"""Differentiable Hawkes processes and the queues they drive.

The names exported here and in `hawkes_jax.plots` are the public API. The rest is internal.
"""

import typing as _typing

if _typing.TYPE_CHECKING:
    from hawkes_jax import plots as plots
    from hawkes_jax._api import *  # noqa: F403
else:
    # Each name loads its module on first use, so a program waits only for what it needs.
    from hawkes_jax._utils import lazy as _lazy

    def __getattr__(name: str) -> object:
        if name == "__all__":
            value = sorted(_lazy.public_modules())
        elif name == "plots":  # They need matplotlib.
            value = _lazy.load("hawkes_jax.plots")
        elif name in _lazy.public_modules():
            value = getattr(_lazy.load(_lazy.public_modules()[name]), name)
        else:
            raise AttributeError(f"module 'hawkes_jax' has no attribute {name!r}")
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return list({*globals(), "__all__", *_lazy.public_modules()})
