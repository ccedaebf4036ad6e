"""Unconstrained coordinates for any model, from the constraints that its classes declare."""

import dataclasses
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.bijectors import Interval
from hawkes_jax._utils.validation import is_traced, show
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.parameters import (
    Checked,
    Parametrised,
    at_path,
    bijector_of,
    in_precision,
    parameters,
    replaced,
)
from hawkes_jax.models.seasonality import Seasonality
from hawkes_jax.models.service.base import Service

Fixed: TypeAlias = Iterable[str] | Mapping[str, Any] | None
_KINDS: dict[type, str] = {
    Arrivals: "an arrival process",
    Service: "a law",
    Baseline: "a baseline",
    Seasonality: "a Seasonality",
    Parametrised: "a model",
    numbers.Number: "numbers",
}


def held_paths(fixed: Fixed) -> list[str]:
    """The paths that `fixed` names."""
    paths = [fixed] if isinstance(fixed, str) else () if fixed is None else fixed
    # The paths are read more than once, so an iterator would lose them.
    if not isinstance(paths, Collection) or not all(isinstance(path, str) for path in paths):
        raise ValueError(f"fixed is {show(fixed)}. Pass paths, or a dict from paths to values.")
    return list(paths)


def is_held(path: str, fixed: Fixed) -> bool:
    """Whether `fixed` names this parameter or a part that holds it."""
    return any(f"{path}.".startswith(f"{held}.") for held in held_paths(fixed))


def _check_paths(model: Any, fixed: Fixed) -> None:
    if not isinstance(model, Parametrised):
        raise ValueError(f"model is {show(model)}. Pass a model, such as a Hawkes or a Queue.")
    known = [name for name, *_ in parameters(model, absent=True)]
    for path in held_paths(fixed):
        if not any(is_held(name, path) for name in known):
            raise ValueError(f"fixed names {path!r}. Pass some of {', '.join(map(repr, known))}.")


def _kind_of(part: Any) -> type:
    return next((kind for kind in _KINDS if isinstance(part, kind)), numbers.Number)


def _as_parts(path: str, value: Any, old: tuple) -> tuple[Parametrised, ...]:
    """A value of `fixed` for a tuple of laws or baselines."""
    parts, count = tuple(value) if isinstance(value, list | tuple) else (), len(old)
    kind = _kind_of(old[0])
    if len(parts) != count or not all(isinstance(part, kind) for part in parts):
        raise ValueError(
            f"fixed sets {path} to {show(value)}. Pass a list of {count} laws or baselines, or "
            f"name one of them, as in '{path}.0'."
        )
    return parts


def _check_replacement(model: Any, path: str, value: Any) -> None:
    """Refuse a value of `fixed` unless it has the shape or the kind of what it replaces."""
    old, (owner, _, name) = at_path(model, path), path.rpartition(".")
    problem = f"fixed sets {path} to {show(value)}."
    if isinstance(value, Parametrised):
        kind = _kind_of(old[0] if isinstance(old, tuple) else old)
        kind = Baseline if name == "baseline" and kind is numbers.Number else kind
        if not isinstance(value, kind):
            raise ValueError(f"{problem} Pass {_KINDS[kind]}.")
    elif isinstance(old, Parametrised):
        raise ValueError(f"{problem} Name a parameter within it.")
    elif old is not None and getattr(value, "shape", ()) != np.shape(old):
        raise ValueError(f"{problem} Keep its shape, {np.shape(old)}.")
    elif name == "initial_excitation":  # Its constructor knows the shape.
        dataclasses.replace(at_path(model, owner), initial_excitation=value)


def with_fixed(model: Checked, fixed: Fixed) -> Checked:
    """The checked model, with any values that `fixed` sets."""
    _check_paths(model, ())
    for path in held_paths(fixed):
        _check_paths(model, path)
        known = {name: constraint for name, _, constraint in parameters(model, absent=True)}
        if isinstance(fixed, Mapping):
            value: Any = fixed[path]
            old = at_path(model, path)
            if isinstance(old, tuple) and not (
                path == "service" and isinstance(value, Parametrised)
            ):
                model = replaced(model, path, _as_parts(path, value, old))
                continue
            if not isinstance(value, Parametrised) and path in known:
                value = known[path].accept(path, value)
            _check_replacement(model, path, value)
            model = replaced(model, path, value)
    return jax.tree.map(jnp.asarray, in_precision(model))


def with_free(model: Checked, values: Mapping[str, Any], fixed: Fixed) -> Checked:
    """The model with these values by path, but for those that `fixed` holds. Nothing is checked."""
    for path, value in values.items():
        model = model if is_held(path, fixed) else replaced(model, path, np.asarray(value))
    return model


def free_paths(model: Parametrised, fixed: Fixed) -> list[str]:
    """The parameters that a fit may move, in the order of the coordinates."""
    return [
        path
        for path, _, constraint in parameters(model)
        if constraint.bijector is not None and not is_held(path, fixed)
    ]


def unconstrain(
    model: Checked, *, fixed: Fixed = None
) -> tuple[Float[Array, " n"], Callable[[Array], Checked]]:
    """A vector for the model's free parameters, and a function from any such vector to a model.

    Every real vector rebuilds to a valid model, differentiably, so it suits your own optimiser or
    sampler. Periods, breaks, offsets, occupants and `Empirical` data are not freed. A free
    parameter on its bound starts just inside.

    Args:
        model: Any model, service law, baseline or club.
        fixed: Attribute paths to hold, as in `["service.mean"]`, or to set and hold, as in
            `{"decay": 1.0}`. The path of a part holds all of it, and `"service.0"` is the law
            of the first stream.

    Returns:
        The vector, and the function that rebuilds a model from one of its shape.

    Raises:
        ValueError: If the model is not valid, or `fixed` names no parameter or sets a bad value.

    Examples:
        >>> vector, rebuild = hj.unconstrain(hj.Hawkes(1.0, 0.5, 2.0), fixed=["decay"])
        >>> print(rebuild(vector + math.log(3)).jump.round(6))
        1.5
    """
    return coordinates(with_fixed(model, fixed), fixed, margin=1e-6)


def trainable(model: Checked, *, fixed: Fixed = None) -> Checked:
    """A mask of the fields that an optimiser may step directly, for `eqx.partition` and optax.

    It leaves out what is not a parameter (periods, breaks, offsets, occupants and `Empirical`
    data), and what any step would break: probabilities that sum to one, and a generator. A step
    can still cross a bound, such as a `jump` of zero. `unconstrain` has neither limit.

    Args:
        model: Any model, service law, baseline or club.
        fixed: More attribute paths to leave out, as in `["service.mean"]`.

    Returns:
        A pytree like `model`, with `True` or `False` for each array.

    Raises:
        ValueError: If `fixed` names no parameter, or is a dict: a mask cannot set values.

    Examples:
        >>> mask = hj.trainable(hj.Hawkes(hj.PeriodicBaseline([1.0, 5.0], 24), 0.5, 2.0))
        >>> mask.baseline.levels, mask.baseline.period, mask.jump
        (True, False, True)
    """
    if isinstance(fixed, Mapping):
        raise ValueError(
            f"fixed is {show(fixed)}, but a mask sets no values. Pass a list of paths."
        )
    _check_paths(model, fixed)
    mask = jax.tree.map(lambda _: False, model)
    for path, _, constraint in parameters(model):
        if isinstance(constraint.bijector, Interval) and not is_held(path, fixed):
            mask = replaced(mask, path, True)
    return mask


def coordinates(
    model: Checked, fixed: Fixed, *, margin: float
) -> tuple[Float[Array, " n"], Callable[[Array], Checked]]:
    """`unconstrain` for a result of `with_fixed`. `margin` is how far inside a bound to start."""
    paths = free_paths(model, fixed)

    def bijector(model: Any, path: str) -> Any:
        owner, _, name = path.rpartition(".")
        free = {other.rpartition(".")[2] for other in paths if other.rpartition(".")[0] == owner}
        return bijector_of(at_path(model, owner), name, free)

    def typical_size(path: str) -> Array:
        """The parameter's largest entry, or else the least of its neighbours'."""
        owner = at_path(model, path.rpartition(".")[0])
        sizes = jnp.stack([jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(owner)])
        own = jnp.max(at_path(model, path), initial=0)
        least = jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))
        return jnp.where(own > 0, own, jnp.where(least < jnp.inf, least, 1))

    pieces = [
        bijector(model, path).inverse(at_path(model, path), margin, typical_size(path))
        for path in paths
    ]
    ends = np.cumsum([0, *map(len, pieces)])

    def rebuild(vector: Array) -> Checked:
        vector, built = jnp.asarray(vector, dtype=float), model
        if vector.shape != (ends[-1],):
            raise ValueError(
                f"vector has shape {vector.shape}. Pass {ends[-1]} values, and use jax.vmap for a "
                "batch."
            )
        if not is_traced(vector) and np.isnan(vector).any():
            raise ValueError(f"vector is {show(vector)}. Pass real numbers.")
        for path, start, end in zip(paths, ends, ends[1:], strict=False):
            value = bijector(built, path).forward(vector[start:end], at_path(model, path).shape)
            built = replaced(built, path, value)
        return built

    return jnp.concatenate([jnp.zeros(0), *pieces]), rebuild
