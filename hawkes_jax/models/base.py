"""The base of every model. A class declares its constraints once, on its fields."""

import dataclasses
from collections.abc import Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from hawkes_jax.numerics.arguments import ANY, Constraint, float_type, is_traced

Checked = TypeVar("Checked", bound="Parametrised")


def parameter(constraint: Constraint) -> Any:
    """A field that holds a float array within `constraint`."""
    return eqx.field(metadata={"constraint": constraint})


class Parametrised(eqx.Module):
    """An immutable pytree with constrained fields."""

    def _assign(self, **values: Any) -> None:
        """Check and store parameters. Only a constructor can call this."""
        fields = {field.name: field for field in dataclasses.fields(self)}
        for name, value in values.items():
            setattr(self, name, fields[name].metadata["constraint"].accept(name, value))

    def _is_consistent(self) -> Any:
        """Whether the parameters suit each other. Works on traced values."""
        return True

    def _inconsistency(self) -> str:
        """The error for parameters that do not suit each other."""
        raise NotImplementedError

    def _check_relation(self) -> None:
        if type(self)._is_consistent is not Parametrised._is_consistent and not is_traced(self):
            with jax.ensure_compile_time_eval():
                if not self._is_consistent():
                    raise ValueError(self._inconsistency())


def _parts(model: Parametrised) -> Iterator[Parametrised]:
    """A model and the models within it, the innermost first."""
    for field in dataclasses.fields(model):
        if isinstance(value := getattr(model, field.name), Parametrised):
            yield from _parts(value)
    yield model


def parameters(model: Any, prefix: str = "") -> Iterator[tuple[str, Any, Constraint]]:
    """The attribute path, value and constraint of each parameter of `model` and of its parts."""
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if isinstance(value, Parametrised):
            yield from parameters(value, f"{prefix}{field.name}.")
        elif value is not None and "constraint" in field.metadata:
            yield prefix + field.name, value, field.metadata["constraint"]


def check(model: Parametrised) -> None:
    """Check a model again: `tree_at`, an optimiser or `vmap` rebuild it without its constructor."""
    for path, value, constraint in parameters(model):
        constraint.check(path, value)
    for part in _parts(model):
        part._check_relation()


def is_valid(model: Parametrised) -> Bool[Array, ""]:
    """Whether every parameter is within its constraint. Works on traced values."""
    valid = jnp.array(True)
    for _, value, constraint in parameters(model):
        valid &= jnp.all(constraint.holds(value))
    for part in _parts(lax.stop_gradient(model)):
        valid &= part._is_consistent()
    return valid


def in_precision(model: Checked) -> Checked:
    """The model, checked again and cast to JAX's precision."""
    check(model)
    dtype = float_type()

    def cast(leaf: Any) -> Any:
        return leaf if getattr(leaf, "dtype", None) == dtype else ANY.check("model", leaf)

    return jax.tree.map(cast, model)
