"""The refusal of a request that would exhaust memory, before anything is allocated."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from hawkes_jax.numerics.arguments import is_traced

Kernel = TypeVar("Kernel", bound=Callable)
_SETTING, _DEFAULT = "HAWKES_JAX_MEMORY_GIB", "8"


def check_memory(needed: float, remedy: str) -> None:
    """Raise if `needed` bytes are past the limit."""
    setting = os.environ.get(_SETTING) or _DEFAULT
    try:
        limit = float(setting)
    except ValueError:
        raise ValueError(f"{_SETTING} is {setting!r}. Set it to a number, such as 16.") from None
    if needed > limit * 2**30:
        raise ValueError(
            f"This needs {needed / 2**30:,.1f} GiB of memory, and the limit is {limit:g} GiB. "
            f"{remedy} The environment variable {_SETTING} sets the limit."
        )


def bytes_needed(compiled: jax.stages.Compiled) -> int:
    """The memory of a compiled function's results and of its work, by XLA's own plan."""
    plan = compiled.memory_analysis()
    return plan.temp_size_in_bytes + plan.output_size_in_bytes if plan else 0


def _form(leaf: Any) -> Any:
    """What a compilation can depend on: an array's shape and type, or a static value."""
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else leaf


def within_memory(remedy: str) -> Callable[[Kernel], Kernel]:
    """A decorator for a jitted kernel that checks each direct call. It compiles nothing extra."""

    def decorate(kernel: Any) -> Any:
        needs: dict[Any, int] = {}

        @functools.wraps(kernel)
        def call(*arguments: Any, **options: Any) -> Any:
            if not is_traced(arguments) and not jax.config.jax_disable_jit:  # pyright: ignore
                leaves, structure = jax.tree.flatten((arguments, options))
                form = structure, *map(_form, leaves)
                if form not in needs:
                    needs[form] = bytes_needed(kernel.lower(*arguments, **options).compile())
                check_memory(needs[form], remedy)
            return kernel(*arguments, **options)

        return call

    return cast(Callable[[Kernel], Kernel], decorate)
