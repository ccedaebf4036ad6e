"""A traced function as a value, so that equal computations share one compilation.

`jax.jit` goes by the identity of a function: a new lambda compiles again, and an old function keeps
the old values of its globals. Tracing each time and comparing the traces avoids both.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, Literal


class Program:
    """A function of constants and arguments. Two are equal only if they compute the same."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self._jaxpr, numbers = jaxpr, {}

        def name(variable: Any) -> Any:
            # Variables are numbered in the order in which they appear, so two traces can match.
            if isinstance(variable, Literal):
                return variable.aval, np.asarray(variable.val).tobytes()
            return variable.aval, numbers.setdefault(variable, len(numbers))

        # A jitted function inside is among the parameters, and JAX reuses the object of its trace.
        steps = (
            (step.primitive, *step.params.items(), *map(name, (*step.invars, *step.outvars)))
            for step in jaxpr.eqns
        )
        self._key = (
            tuple(map(name, jaxpr.constvars)),
            tuple(map(name, jaxpr.invars)),
            tuple(steps),
            tuple(map(name, jaxpr.outvars)),
        )

    def __hash__(self) -> int:
        return hash((self._key[:2], len(self._key[2])))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __call__(self, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        return eval_jaxpr(self._jaxpr, constants, *arguments)


def traced(function: Callable, arguments: Sequence[Any]) -> tuple[Program, list[Any], Any]:
    """The program of a function, the arrays that it closes over, and the shapes of its result."""
    closed, shapes = jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*arguments)
    return Program(closed.jaxpr), list(closed.consts), shapes
