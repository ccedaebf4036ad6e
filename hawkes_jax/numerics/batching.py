"""`vmap` in bounded memory, over every device and host."""

import functools
import numbers
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.dtypes import canonicalize_dtype, issubdtype, prng_key
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hawkes_jax.numerics.arguments import is_traced, show, whole_number
from hawkes_jax.numerics.padding import aligned_empty, rounded_up
from hawkes_jax.numerics.program import Program, traced
from hawkes_jax.numerics.progress import with_bar
from hawkes_jax.numerics.tuning import in_threads, tuning

_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("members")


def batch_map(
    fn: Callable[[Any], Any], inputs: Any, *, chunk_size: int | None = None, progress: bool = False
) -> Any:
    """`jax.vmap(fn)(inputs)`, a chunk at a time, with each chunk split over every device.

    It runs on the host, in the caller's precision. After `jax.distributed.initialize` every process
    makes the same call with the same inputs, and gets the whole result.

    Args:
        fn: A traceable function of one member. It may take gradients.
        inputs: A pytree of arrays with one length. A list of numbers or a pandas series is an
            array, and a data frame is a dict of its columns.
        chunk_size: The members in one chunk, over all devices. By default it is chosen from the
            memory that the compiled function needs.
        progress: Show a progress bar on standard error.

    Raises:
        RuntimeError: Another process was lost. No partial result is returned.

    Example:
        >>> def variance(jump):
        ...     return hj.steady_state(hj.Hawkes(1.0, jump, 2.0)).intensity_var
        >>> print(hj.batch_map(jax.grad(variance), [0.0, 1.0]).round(3))
        [0. 4.]
    """
    if not callable(fn):
        raise ValueError(f"fn is {show(fn)}. Pass a function of one member.")
    leaves, structure = _checked_inputs(inputs)
    most = None if chunk_size is None else whole_number("chunk_size", chunk_size, least=1)
    columns, size, results = [np.asarray(_bits(leaf)) for leaf in leaves], len(leaves[0]), []

    def on_bits(*member: Any) -> list[Any]:
        result = fn(structure.unflatten(map(_like, leaves, member)))
        results.append(jax.tree.map(jax.typeof, result))
        return [_bits(leaf) for leaf in jax.tree.leaves(result)]

    member = tuple(jax.ShapeDtypeStruct(x.shape[1:], canonicalize_dtype(x.dtype)) for x in columns)
    program, constants, shapes = traced(on_bits, member)
    if is_traced(constants):
        raise ValueError("fn closes over a traced value. Inside jit, grad or vmap, use jax.vmap.")
    outputs = [aligned_empty(size * x.size, x.dtype).reshape(size, *x.shape) for x in shapes]
    if jax.process_count() > 1:
        _check_agreement(columns, constants, most)
    if size and outputs:
        _fill(outputs, program, constants, columns, member, most, progress)
    kinds, structure = jax.tree.flatten(results[0])
    return structure.unflatten(map(_like, kinds, jax.device_put(outputs, may_alias=True)))


def _is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and issubdtype(value.dtype, prng_key)


def _bits(value: Any) -> Any:
    return jax.random.key_data(value) if _is_key(value) else value


def _like(original: Any, bits: Any) -> Any:
    """The inverse of `_bits`."""
    if not _is_key(original):
        return bits
    kinds = []
    jax.eval_shape(lambda key: kinds.append(jax.random.key_impl(key)), original)
    return jax.random.wrap_key_data(bits, impl=kinds[0])


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(each, numbers.Number) or _is_numbers(each) for each in value
    )


def _checked_inputs(inputs: Any) -> tuple[list[Any], Any]:
    def as_arrays(leaf: Any) -> Any:
        if isinstance(leaf, pd.DataFrame):
            return {name: column.to_numpy() for name, column in leaf.items()}
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            return multihost_utils.process_allgather(leaf, tiled=True)
        return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)

    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(inputs, _is_numbers)):
        raise ValueError("inputs holds a traced value. Inside jit, grad or vmap, use jax.vmap.")
    named, structure = jax.tree.flatten_with_path(
        jax.tree.map(as_arrays, inputs, is_leaf=_is_numbers)
    )
    if not named:
        raise ValueError(f"inputs is {show(inputs)}, with no array. Pass one or more arrays.")
    for path, leaf in named:
        name = f"inputs{jax.tree_util.keystr(path)}"
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "OSUMm":
            raise ValueError(f"{name} is {show(leaf)}. Pass an array of numbers.")
        if leaf.ndim == 0:
            raise ValueError(f"{name} is a scalar. Give it a batch axis, or close over it in fn.")
        if len(leaf) != len(named[0][1]):
            raise ValueError(
                f"{name} has {len(leaf):,} members, but inputs{jax.tree_util.keystr(named[0][0])} "
                f"has {len(named[0][1]):,}. Give every array the same length."
            )
    return [leaf for _, leaf in named], structure


def _check_agreement(columns: list[np.ndarray], constants: list[Any], most: int | None) -> None:
    """Each process reads its part of its own inputs, so different ones would mix without a sign."""
    digest = zlib.crc32(repr(([x.shape for x in columns], most)).encode())
    for array in (*columns, *map(_bits, constants)):
        digest = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8), digest)
    if len(set(_together(multihost_utils.process_allgather, np.uint32(digest)).tolist())) > 1:
        raise ValueError(
            "inputs, chunk_size or an array that fn closes over differs between the processes. "
            "Pass the whole batch, the same, to every process."
        )


def _together(step: Callable, *arguments: Any) -> Any:
    """A step that needs every process."""
    try:
        return step(*arguments)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise RuntimeError(
            f"batch_map failed across {jax.process_count()} processes, most likely because one was "
            f"lost. There is no result. {error}"
        ) from error


@functools.lru_cache(maxsize=32)
def _compiled(program: Program, constants: tuple, member: tuple, mesh: Mesh, chunk: int) -> Any:
    """`shard_map` gives each device its own loops, which wait for no member on another."""
    whole, split = NamedSharding(mesh, _WHOLE), NamedSharding(mesh, _SPLIT)
    mapped = jax.shard_map(
        jax.vmap(lambda *parts: program(*parts), (None, 0)),
        mesh=mesh,
        in_specs=(_WHOLE, _SPLIT),
        out_specs=_SPLIT,
        check_vma=False,
    )
    gathered = whole if jax.process_count() > 1 else split
    chunks = [jax.ShapeDtypeStruct((chunk, *x.shape), x.dtype) for x in member]
    function = jax.jit(mapped, in_shardings=(whole, split), out_shardings=gathered)
    return function.lower(list(constants), chunks).compile()


def _sized(compile_for: Callable[[int], Any], size: int, devices: int, most: int | None) -> tuple:
    """A chunk size that divides between the devices, and the function compiled for it."""
    if most is not None:
        chunk = devices * max(min(most // devices, rounded_up(-(-size // devices))), 1)
        return chunk, compile_for(chunk)
    each = tuning().batch_members
    while True:
        chunks = -(-size // (devices * each))
        each = rounded_up(-(-size // (devices * chunks)))
        function = compile_for(devices * each)
        memory = function.memory_analysis()
        needed = memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0
        if needed <= tuning().batch_bytes or each == 1:
            return devices * each, function
        each = 1 << max(each * tuning().batch_bytes // needed, 1).bit_length() - 1


def _fill(
    outputs: list[np.ndarray],
    program: Program,
    constants: list[Any],
    columns: list[np.ndarray],
    member: tuple,
    most: int | None,
    progress: bool,
) -> None:
    size, mesh = len(columns[0]), Mesh(np.array(jax.devices()), _SPLIT)
    kinds = tuple(jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype) for x in constants)
    chunk, function = _sized(
        functools.partial(_compiled, program, kinds, member, mesh), size, mesh.size, most
    )

    def placed(values: Any, how: PartitionSpec) -> Any:
        bits = np.asarray(_bits(values))
        bits = bits.astype(canonicalize_dtype(bits.dtype), copy=False)
        sharding = NamedSharding(mesh, how)
        return _like(values, jax.make_array_from_callback(bits.shape, sharding, bits.__getitem__))

    shared = [placed(constant, _WHOLE) for constant in constants]

    def run(first: int) -> int:
        # The last chunk is filled with copies of the last member, which is a valid one.
        last = min(first + chunk, size)
        rows = (
            slice(first, last)
            if last - first == chunk
            else np.arange(first, first + chunk).clip(max=size - 1)
        )
        results = function(shared, [placed(column[rows], _SPLIT) for column in columns])
        for output, result in zip(outputs, results, strict=True):
            output[first:last] = np.asarray(result)[: last - first]
        return last - first

    firsts = range(0, size, chunk)
    if jax.process_count() > 1:
        counts = (_together(run, first) for first in firsts)
    else:
        counts = in_threads(run, firsts) if mesh.size == 1 else map(run, firsts)
    for _ in with_bar(counts, size, "Evaluating") if progress else counts:
        pass
