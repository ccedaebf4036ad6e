"""What keeps jitted code working under the caller's JAX settings: promotion rules and meshes."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax import lax
from jax.core import eval_context, eval_jaxpr

Function = TypeVar("Function", bound=Callable)
Tree = TypeVar("Tree")


def manual_axes() -> frozenset:
    """The mesh axes of every enclosing `shard_map`."""
    return frozenset(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: Any) -> frozenset:
    """The axes of `shard_map` over which any array of `tree` differs between devices."""
    arrays = filter(eqx.is_array, jax.tree.leaves(tree))
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in arrays))


def varying(tree: Tree, axes: frozenset) -> Tree:
    """`tree`, with each array typed as differing over these axes of `shard_map`."""

    def typed(leaf: Any) -> Any:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if eqx.is_array(leaf) and missing else leaf

    return jax.tree.map(typed, tree) if axes else tree


def _replicated(leaf: Any) -> Any:
    if not eqx.is_array(leaf) or not any((sharding := jax.typeof(leaf).sharding).spec):
        return leaf
    return jax.sharding.reshard(leaf, jax.NamedSharding(sharding.mesh, jax.P()))


def _on_automatic_axes(function: Callable, arguments: tuple, options: dict) -> Any:
    """A call in which XLA places the arrays, even if the caller's mesh has explicit axes."""
    if not (explicit := jax.sharding.get_abstract_mesh().explicit_axes):
        return function(*arguments, **options)
    arrays, rest = eqx.partition((arguments, options), eqx.is_array)

    def call(arrays: Any) -> Any:
        arguments, options = eqx.combine(arrays, rest)
        return function(*arguments, **options)

    return jax.sharding.auto_axes(call, axes=explicit, out_sharding=jax.P())(arrays)


def portable(function: Function) -> Function:
    """A decorator for a jitted function's body, and for a derivative rule, which is traced later.

    The body is traced under JAX's standard promotion of ranks and types, as JAX's own functions
    are. An argument that is split over an explicit mesh axis is gathered, unless `vmap` maps that
    axis. Under `shard_map` all arguments vary alike, which keeps the sums over devices that
    gradients need out of the loops: those run for a different time on each device.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        given = jax.tree.map(_replicated, (arguments, options))
        given = varying(given, varying_axes(given)) if manual_axes() else given
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return _on_automatic_axes(function, *given)

    return cast(Function, call)


def always_compiled(function: Function) -> Function:
    """A decorator for a loop that ignores `jax.disable_jit`, since it would take minutes."""
    compiled = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if not jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
            return function(*arguments, **options)
        with jax.disable_jit(False):
            return compiled(*arguments, **options)

    return cast(Function, call)


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """Leave any trace, mesh and `disable_jit`, for host code that calls jitted functions."""
    with eval_context(), jax.disable_jit(False):
        meshless = jax.sharding.get_abstract_mesh().empty
        with contextlib.nullcontext() if meshless else jax.set_mesh(None):
            yield


def on_the_cpu() -> contextlib.AbstractContextManager:
    """A context for a serial loop, which suits no accelerator. JAX may be set to have no CPU."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return contextlib.nullcontext()


def outside_shard_map() -> contextlib.AbstractContextManager:
    """A context for evaluating constants during a trace, which fails on a mesh of manual axes."""
    if not manual_axes():
        return contextlib.nullcontext()
    mesh = jax.sharding.get_abstract_mesh()
    automatic = dict.fromkeys(mesh.axis_names, jax.sharding.AxisType.Auto)
    return jax.sharding.use_abstract_mesh(mesh.update_axis_types(automatic))


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """The settings of a function that runs on the host: float64, and otherwise JAX's defaults."""
    with (
        on_the_host(),
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def on_each_device(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`function(*arguments)`, for code whose loops fail the check of varying axes in `shard_map`.

    Those of optax do. The function is traced as if nothing varied, and its results are
    typed as varying. So it may close over no traced value, and must not be differentiated.
    """
    if not manual_axes():
        return function(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arrays)
    whole = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest)))
    with outside_shard_map():  # The function may evaluate constants as it traces.
        closed, like = jax.make_jaxpr(whole, return_shape=True)(shapes)
    results = eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(arrays))
    return varying(jax.tree.structure(like).unflatten(results), varying_axes(arguments))
