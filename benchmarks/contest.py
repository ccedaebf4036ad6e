"""What every task of the benchmark consists of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax

BASELINE, JUMP, DECAY = 1.0, 0.5, 0.75
RATE = BASELINE / (1 - JUMP / DECAY)


@dataclass
class Peer:
    """A peer's call, and a check of its answer against ours that raises if they differ.

    A slow peer does only one part in `parts` of the task, and its time is multiplied by that.
    """

    call: Callable[[], Any]
    check: Callable[[Any, Any], None]
    parts: float = 1


@dataclass
class Contest:
    """One task. Each peer is made on demand, so that one's import is not in another's memory."""

    title: str
    ours: Callable[[], Any]
    peers: dict[str, Callable[[], Peer]] = field(default_factory=dict)


def value_and_gradient(
    name: str, title: str, prepare: Callable[[int], tuple[Any, ...]], *, batched: bool = False
) -> list[Callable[[int], Contest]]:
    """The task of a value under `jit`, and that of its gradient in the first argument.

    `prepare` takes the scale, and gives a function and then its arguments. If `batched`, the
    value or gradient is mapped over their first axis.
    """

    def task_of(transform: Callable, suffix: str, heading: str) -> Callable[[int], Contest]:
        def task(scale: int) -> Contest:
            function, *arguments = prepare(scale)
            compiled = jax.jit(jax.vmap(transform(function)) if batched else transform(function))
            return Contest(heading, lambda: compiled(*arguments))

        task.__name__ = name + suffix
        return task

    return [task_of(lambda f: f, "", title), task_of(jax.grad, "_gradient", f"{title}: gradient")]
