"""The base of every model. A class declares its constraints once, on its fields."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from hawkes_jax._utils.bijectors import Bijector, Interval
from hawkes_jax._utils.jax_settings import outside_shard_map
from hawkes_jax._utils.validation import (
    ANY,
    Constraint,
    ShapeError,
    float_type,
    host_floats,
    is_traced,
    show_fields,
    with_fields,
)

Checked = TypeVar("Checked", bound="Parametrised")


# A field of numbers that declares no constraint.
_UNDECLARED = ANY.but(bijector=Interval())
# A longer tuple of models is traced once for each kind.
_FEW_MEMBERS = 8


def parameter(constraint: Constraint, *, free: bool = True, **options: Any) -> Any:
    """A field that holds a float array within `constraint`. Fits move it if it is `free`."""
    constraint = constraint if free else constraint.but(bijector=None)
    return eqx.field(metadata={"constraint": constraint}, **options)


def bounded(*, above: float | None = None, below: float | None = None) -> Any:
    """A field of your own service law or kernel whose values lie strictly between these bounds.

    Every function checks it, and `calibrate` and `unconstrain` keep it there.

    Args:
        above: The lower bound, or `None` for none.
        below: The upper bound, or `None` for none.

    Returns:
        A field, to be the default in the class body.

    Raises:
        ValueError: If the bounds leave no value.

    Examples:
        >>> class Pareto(hj.Service):
        ...     index: float = hj.bounded(above=1)
    """
    low = -math.inf if above is None else _bound("above", above)
    high = math.inf if below is None else _bound("below", below)
    if not low < high:
        raise ValueError(f"above is {above} and below is {below}. Pass the lower bound as above.")
    bijector = Interval(*(bound if math.isfinite(bound) else None for bound in (low, high)))
    text = f"lie above {low:g} and below {high:g}"
    return parameter(
        Constraint(lambda x: (x > low) & (x < high), text, "Pass such a value.", None, bijector)
    )


def _bound(name: str, value: Any) -> float:
    bound = host_floats(name, value)
    if bound.ndim:
        raise ValueError(f"{name} has shape {bound.shape}. Pass one number.")
    return float(bound)


class Parametrised(eqx.Module):
    """An immutable pytree with constrained fields."""

    def __repr__(self) -> str:
        return show_fields(self)

    def _assign(self, **values: Any) -> None:
        """Check and store parameters. Only a constructor can call this."""
        fields = {field.name: field for field in dataclasses.fields(self)}
        for name, value in values.items():
            setattr(self, name, fields[name].metadata["constraint"].accept(name, value))

    def _bijector(self, name: str, free: set[str]) -> Bijector | None:
        """How a fit moves a parameter, given those before it and which of its neighbours move."""
        field = next(field for field in dataclasses.fields(self) if field.name == name)
        return field.metadata.get("constraint", _UNDECLARED).bijector

    def _is_consistent(self) -> Any:
        """Whether the parameters suit each other. Works on traced values."""
        return True

    def _inconsistency(self) -> str:
        """The error for parameters that do not suit each other."""
        raise NotImplementedError

    def _check_relation(self) -> None:
        if type(self)._is_consistent is not Parametrised._is_consistent and not is_traced(self):
            with outside_shard_map(), jax.ensure_compile_time_eval():
                if not self._is_consistent():
                    raise ValueError(self._inconsistency())


@functools.cache
def _fields(kind: type) -> list[dataclasses.Field]:
    """The fields of a class in the order of its constructor's arguments."""
    return sorted(dataclasses.fields(kind), key=lambda field: field.kw_only is True)


def _members(name: str, value: Any) -> list[tuple[str, Parametrised]]:
    """The models that a field holds, alone or in a tuple, by their paths."""
    if isinstance(value, tuple):
        return [(f"{name}.{k}", x) for k, x in enumerate(value) if isinstance(x, Parametrised)]
    return [(name, value)] if isinstance(value, Parametrised) else []


def _parts(model: Parametrised) -> Iterator[Parametrised]:
    """A model and the models within it, the innermost first."""
    for field in _fields(type(model)):
        for _, member in _members(field.name, getattr(model, field.name)):
            yield from _parts(member)
    yield model


def _constraint_of(field: dataclasses.Field, value: Any) -> Constraint | None:
    """The constraint of a field that holds no model, or `None` if it is no parameter."""
    is_number = eqx.is_array_like(value) and not field.metadata.get("static")
    return field.metadata.get("constraint", _UNDECLARED if is_number else None)


def parameters(
    model: Any, prefix: str = "", *, absent: bool = False
) -> Iterator[tuple[str, Any, Constraint]]:
    """The attribute path, value and constraint of each parameter of `model` and of its parts.

    With `absent`, parameters that are `None` count too.
    """
    for field in _fields(type(model)):
        value = getattr(model, field.name)
        if members := _members(field.name, value):
            for name, member in members:
                yield from parameters(member, f"{prefix}{name}.", absent=absent)
        elif (constraint := _constraint_of(field, value)) and (value is not None or absent):
            yield prefix + field.name, value, constraint


def bijector_of(model: Parametrised, name: str, free: set[str]) -> Bijector | None:
    """The map from coordinates onto a field's values, given which of the model's fields move."""
    return model._bijector(name, free)


def at_path(model: Any, path: str) -> Any:
    """The attribute of a model that a dotted path names. A number picks from a tuple."""
    for name in filter(None, path.split(".")):
        model = model[int(name)] if isinstance(model, tuple) else getattr(model, name)
    return model


def replaced(model: Any, path: str, value: Any) -> Any:
    """A copy of the model with another value at a path. Nothing is checked."""
    name, _, rest = path.partition(".")
    value = replaced(at_path(model, name), rest, value) if rest else value
    if isinstance(model, tuple):
        return (*model[: int(name)], value, *model[int(name) + 1 :])
    return with_fields(model, **{name: value})


def stacked(models: Sequence[Any]) -> Iterator[tuple[np.ndarray, Any]]:
    """Models by kind and shape: their positions, and the models as one batch."""
    groups: dict[Any, list[int]] = {}
    for k, model in enumerate(models):
        leaves, structure = jax.tree.flatten(model)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(k)
    for positions in groups.values():
        members = (models[k] for k in positions)
        yield np.array(positions, np.int32), jax.tree.map(lambda *x: jnp.stack(x), *members)


def stacked_with_positions(models: Sequence[Any]) -> tuple[tuple[Any, ...], np.ndarray]:
    """The batches of `stacked`, and where each model lies among them, taken end to end."""
    members, batches = zip(*stacked(models), strict=True)
    return batches, np.argsort(np.concatenate(members))


def map_by_kind(function: Callable[..., Array], models: Sequence[Any], *arrays: Array) -> Array:
    """`function` of each model and its row of each array. It is traced once for each kind."""
    members, batches = zip(*stacked(models), strict=True)
    values = [
        jax.vmap(function)(batch, *(array[own] for array in arrays))
        for own, batch in zip(members, batches, strict=True)
    ]
    return jnp.concatenate(values)[np.argsort(np.concatenate(members))]


def check(model: Parametrised) -> None:
    """Check a model again: `tree_at`, an optimiser or `vmap` rebuild it without its constructor."""
    try:
        for path, value, constraint in parameters(model):
            constraint.check(path, value)
        for part in _parts(model):
            part._check_relation()
    except ShapeError:
        raise
    except ValueError as error:
        raise ValueError(
            f"{error} If an optimiser moved it, step in the coordinates of hj.unconstrain(model), "
            "where every point is valid."
        ) from None


def is_valid(model: Parametrised) -> Bool[Array, ""]:
    """Whether every parameter is within its constraint. Works on traced values."""
    return _is_valid(lax.stop_gradient(model))


def _is_valid(model: Parametrised) -> Bool[Array, ""]:
    valid = jnp.asarray(model._is_consistent())
    for field in _fields(type(model)):
        value = getattr(model, field.name)
        members = [member for _, member in _members(field.name, value)]
        if len(members) > _FEW_MEMBERS:
            for _, batch in stacked(members):
                valid &= jnp.all(jax.vmap(_is_valid)(batch))
        elif members:
            for member in members:
                valid &= _is_valid(member)
        elif value is not None and (constraint := _constraint_of(field, value)):
            valid &= jnp.all(constraint.holds(value))
    return valid


def in_precision(model: Checked) -> Checked:
    """The model, checked again and cast to JAX's precision."""
    check(model)
    dtype = float_type()

    def cast(leaf: Any) -> Any:
        return leaf if getattr(leaf, "dtype", None) == dtype else ANY.check("model", leaf)

    return jax.tree.map(cast, model)
