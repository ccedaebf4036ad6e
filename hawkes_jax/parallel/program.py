"""A traced function as a value, so that equal computations share one compilation.

`jax.jit` goes by the identity of a function: a new lambda compiles again, and an old function keeps
the old values of its globals. Tracing each time and comparing the traces avoids both.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

# A program is never differentiated, so these parameters of its steps do not bear on its results.
_DERIVATIVE_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
_KEYS: weakref.WeakKeyDictionary[Jaxpr, tuple] = weakref.WeakKeyDictionary()


def _parameter_key(value: Any) -> Any:
    """A loop's body or a branch by what it computes. One with arrays of its own equals no other."""
    if isinstance(value, ClosedJaxpr) and not value.consts:
        return _key(value.jaxpr)
    if isinstance(value, tuple):
        return tuple(map(_parameter_key, value))
    return _key(value) if isinstance(value, Jaxpr) else value


def _key(jaxpr: Jaxpr) -> tuple:
    """The constants, arguments, steps and results of a trace, in a form that can be compared."""
    numbers = {}

    def name(variable: Any) -> Any:
        # Variables are numbered in the order in which they appear, so two traces can match.
        if isinstance(variable, Literal):
            return variable.aval, np.asarray(variable.val).tobytes()
        return variable.aval, numbers.setdefault(variable, len(numbers))

    def described(step: Any) -> tuple:
        unused = _DERIVATIVE_RULES.get(step.primitive.name, ())
        parameters = [(k, _parameter_key(v)) for k, v in step.params.items() if k not in unused]
        return step.primitive, *parameters, *map(name, (*step.invars, *step.outvars))

    if jaxpr not in _KEYS:
        _KEYS[jaxpr] = (
            tuple(map(name, jaxpr.constvars)),
            tuple(map(name, jaxpr.invars)),
            tuple(map(described, jaxpr.eqns)),
            tuple(map(name, jaxpr.outvars)),
        )
    return _KEYS[jaxpr]


class Program:
    """A function of constants and arguments. Two are equal only if they compute the same."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self._jaxpr, self._key = jaxpr, _key(jaxpr)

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


def _with_floats_as_constants(closed: ClosedJaxpr) -> tuple[Program, list[Any]]:
    """A trace's program and constants, with the floats that its own steps name among the latter.

    So is any number that it passes to a jitted function, such as the length of a log.
    """
    variables, constants = list(closed.jaxpr.constvars), list(closed.consts)

    def lifted(step: Any, atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        is_float = jnp.issubdtype(jax.typeof(atom.val).dtype, jnp.floating)
        if not is_float and step.primitive.name != "jit":
            return atom
        variables.append(Var(atom.aval))
        constants.append(atom.val)
        return variables[-1]

    steps = [
        step.replace(invars=[lifted(step, x) for x in step.invars]) for step in closed.jaxpr.eqns
    ]
    return Program(closed.jaxpr.replace(constvars=variables, eqns=steps)), constants


@functools.lru_cache(maxsize=32)
def _jitted(program: Program) -> Callable:
    return jax.jit(program.__call__)


def shared_jit(function: Callable) -> Callable:
    """`jax.jit` for the host, which reuses the code of any recent function with an equal trace.

    The function is traced anew, so it sees today's values of whatever it closes over. Its arrays
    and floats are arguments of the compiled code, so other values of them compile nothing.
    """
    known: dict[Any, tuple] = {}

    def call(*arguments: Any) -> Any:
        if jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        signature = structure, *map(jax.typeof, leaves)
        if signature not in known:
            trace = jax.make_jaxpr(lambda *each: function(*each), return_shape=True)
            closed, shapes = trace(*arguments)
            program, constants = _with_floats_as_constants(closed)
            results = jax.tree.structure(shapes)
            placed = [x if isinstance(x, jax.Ref) else jax.device_put(x) for x in constants]
            known[signature] = _jitted(program), placed, results
        compiled, constants, results = known[signature]
        return results.unflatten(compiled(constants, leaves))

    return call
