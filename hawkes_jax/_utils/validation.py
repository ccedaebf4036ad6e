"""Checks of arguments: a bad concrete value raises, and a traced one is left to `nan_unless`."""

import copy
import dataclasses
import math
import operator
import os
import reprlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from hawkes_jax._utils.bijectors import Bijector, Interval
from hawkes_jax._utils.reporting import marked

Numbers: TypeAlias = ArrayLike | npt.ArrayLike | Sequence[Any]
Frozen = TypeVar("Frozen")

_SHORT = reprlib.Repr()
_SHORT.maxstring = 60


def float_type() -> np.dtype:
    """The precision that JAX is set to."""
    return jnp.result_type(float)


def constant(values: np.ndarray) -> Array:
    """A table in JAX's precision. It is copied, since JAX caches a conversion across precisions."""
    return jnp.asarray(values.astype(jax.dtypes.canonicalize_dtype(values.dtype)))


def is_traced(value: Any) -> bool:
    """Whether any part of `value` is being traced, so that its numbers cannot be read."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))


def show(value: Any) -> str:
    """A short text of a value, for an error message."""
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value):
        text = np.array2string(np.asarray(value), separator=", ", threshold=16)
        return " ".join(text.split()).removesuffix(".")  # NumPy ends a whole float in a point.
    text = _SHORT.repr(value)
    return " ".join(text.split()) if isinstance(value, eqx.Module) else text


class _Shown(str):
    """A text that prints without quotes."""

    __repr__ = str.__str__


def show_fields(module: eqx.Module) -> str:
    """The `repr` of a module, with the values of its concrete arrays in place of their shapes."""

    def shown(leaf: Any) -> Any:
        return _Shown(show(leaf)) if eqx.is_array(leaf) and not is_traced(leaf) else leaf

    return eqx.tree_pformat(jax.tree.map(shown, module))


def bad_argument(name: str, value: Any, rest: str) -> ValueError:
    """The error "<name> is <value><rest>", with the name `marked` as that of an argument."""
    return ValueError(marked(f"`{name}` is ") + show(value) + rest)


def with_fields(module: Frozen, /, **fields: Any) -> Frozen:
    """A copy of an immutable module with other fields, static ones too. No check is run."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


def host_floats(name: str, value: Any) -> npt.NDArray[np.float64]:
    """`value` as float64 on the host. Text, dates, complex numbers and `None` are refused."""
    try:
        array = np.asarray(value)
        if array.dtype == object and not any(isinstance(x, str | None) for x in array.flat):
            return array.astype(np.float64)
        if array.dtype.kind in "biufV":  # JAX's 16-bit floats are of kind V.
            return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{name} must be made of real numbers, got {show(value)}. Pass floats.")


class ShapeError(ValueError):
    """An argument has the wrong number of axes."""


@dataclasses.dataclass(frozen=True)
class Constraint:
    """The values that an argument may take.

    Attributes:
        holds: Says where the constraint holds, for a NumPy or a JAX array.
        requirement: Completes "<name> must ...".
        remedy: A sentence on what to do instead.
        ndim: The number of axes, or `None` for any shape.
        bijector: How a fit moves a parameter with this constraint, or `None` if it stays.
    """

    holds: Callable[[Any], Any]
    requirement: str
    remedy: str
    ndim: int | None = 0
    bijector: Bijector | None = None

    def but(self, **changes: Any) -> "Constraint":
        """This constraint with another shape or wording."""
        return dataclasses.replace(self, **changes)

    def accept(self, name: str, value: Any) -> Array:
        """`value` as an array of JAX's precision, once whatever can be read of it is checked."""
        return jnp.asarray(self.check(name, value), dtype=float_type())

    def check(self, name: str, value: Any) -> Any:
        """Like `accept`, but a concrete value stays on the host."""
        if is_traced(value):
            array = jnp.asarray(value)
            if jnp.iscomplexobj(array):
                raise ValueError(f"{name} must be real, got {array.dtype}. Pass floats.")
            self._check_shape(name, array)
            return array.astype(float_type())
        exact = host_floats(name, value)
        self._check_shape(name, exact)
        with np.errstate(all="ignore"):
            rounded = exact.astype(float_type())
            holds = np.asarray(self.holds(rounded))
            if holds.all():
                return rounded
            remedy = self.remedy
            if np.all(self.holds(exact)):
                remedy = f"{rounded.dtype} cannot hold it: change the unit or set jax_enable_x64."
        got = show(exact)
        if exact.size > 16 and holds.shape == exact.shape:
            got = f"{exact[~holds][0]} among its values"
        raise ValueError(f"{name} must {self.requirement}, got {got}. {remedy}")

    def _check_shape(self, name: str, array: Any) -> None:
        if self.ndim is None:
            return
        if array.ndim != self.ndim:
            kind = ("a scalar", "a vector", "a matrix")[self.ndim]
            remedy = "Use jax.vmap for a batch." if array.ndim > self.ndim else f"Pass {kind}."
            raise ShapeError(
                f"{name} must be {kind}, got shape {array.shape}: {show(array)}. {remedy}"
            )


FINITE = Constraint(
    lambda x: abs(x) < math.inf, "be finite", "Pass a real number.", bijector=Interval()
)
POSITIVE = Constraint(
    lambda x: (x > 0) & (x < math.inf),
    "be positive and finite",
    "Pass a number above zero.",
    bijector=Interval(0),
)
NON_NEGATIVE = Constraint(
    lambda x: (x >= 0) & (x < math.inf),
    "be finite and not negative",
    "Pass zero or a positive number.",
    bijector=Interval(0),
)
CHANCES = Constraint(
    lambda p: (p >= 0) & (p <= 1),
    "lie from 0 to 1",
    "Pass probabilities, not rates.",
    ndim=1,
    bijector=Interval(0, 1),
)
ANY = Constraint(lambda x: True, "be real", "Pass real numbers.", ndim=None)


def whole_number(name: str, value: Any, *, least: int, most: float = math.inf) -> int:
    """`value` as a Python integer, for sizes and orders, which fix the shapes of a computation."""
    if is_traced(value):
        raise ValueError(f"{name} must be static, got a traced value. Close over it under jit.")
    try:
        number = int(value) if isinstance(value, float) and value % 1 == 0 else value
        number = operator.index(number)  # pyright: ignore[reportArgumentType]
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or not least <= number <= most:
        bounds = f"of {least} or more" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} is {show(value)}. Pass a whole number {bounds}.")
    return number


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    """`value`, if it is one of the strings in `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise bad_argument(name, value, f". Pass one of {', '.join(map(repr, choices))}.")
    return value


def check_length(name: str, values: Any, wanted: int, reason: str) -> None:
    """Refuse a vector of another length. `reason` completes "Pass <wanted>: ..."."""
    if len(values) != wanted:
        raise ValueError(f"{name} has {len(values)} entries. Pass {wanted}: {reason}.")


def checked_function(name: str, value: Any) -> Any:
    """`value`, if it can be called."""
    if not callable(value):
        raise ValueError(f"{name} is {show(value)}. Pass a function.")
    return value


def checked_path(path: Any) -> Path:
    """The argument `path` as a `Path`, with `~` for the home folder."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path is {show(path)}. Pass the name of a file.")
    return Path(os.path.expanduser(path))


def checked_key(key: Any) -> PRNGKeyArray:
    """One JAX random key, of the new or the old style."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return key  # pyright: ignore[reportReturnType]
        if key.ndim == 1 and key.dtype == np.uint32:
            return jax.random.wrap_key_data(jnp.asarray(key))
        raise ValueError(
            f"key has shape {key.shape} and type {key.dtype}. Pass one jax.random.key(seed), and "
            "use jax.vmap for several."
        )
    raise ValueError(f"key is {show(key)}. Pass jax.random.key(seed).")


def broadcast_shape(**arrays: Any) -> tuple[int, ...]:
    """The shape to which these arguments broadcast. `None` counts as a scalar."""
    shapes = {name: getattr(array, "shape", ()) for name, array in arrays.items()}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        got = " and ".join(f"{name} of shape {shape}" for name, shape in shapes.items())
        raise ValueError(f"Cannot broadcast {got}. For a grid, give one a new axis.") from None
