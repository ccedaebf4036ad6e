"""A program run on a batch, in chunks that are split over the devices."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.dtypes import canonicalize_dtype
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hawkes_jax._utils.padding import rounded_up
from hawkes_jax._utils.runtime import bytes_needed, check_memory, in_threads, tuning
from hawkes_jax.parallel.arrays import from_bits, to_bits
from hawkes_jax.parallel.hosts import together
from hawkes_jax.parallel.program import Program

_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("members")


def member_shapes(columns: list[np.ndarray]) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The shapes and types of one member, in JAX's precision."""
    return tuple(jax.ShapeDtypeStruct(x.shape[1:], canonicalize_dtype(x.dtype)) for x in columns)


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
        needed = bytes_needed(function)
        if needed <= tuning().batch_bytes or each == 1:
            return devices * each, function
        each = 1 << max(each * tuning().batch_bytes // needed, 1).bit_length() - 1


def fill(
    outputs: list[np.ndarray],
    program: Program,
    constants: list[Any],
    columns: list[np.ndarray],
    most: int | None,
) -> Iterator[int]:
    """Write the results into `outputs`, and yield the members of each chunk as it is done."""
    size, mesh = len(columns[0]), Mesh(np.array(jax.devices()), ("members",))
    kinds = tuple(jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype) for x in constants)
    compile_for = functools.partial(_compiled, program, kinds, member_shapes(columns), mesh)
    chunk, function = _sized(compile_for, size, mesh.size, most)
    check_memory(bytes_needed(function), "Lower chunk_size, or what fn does for one member.")

    def placed(values: Any, how: PartitionSpec) -> Any:
        bits = np.asarray(to_bits(values))
        bits = bits.astype(canonicalize_dtype(bits.dtype), copy=False)
        sharding = NamedSharding(mesh, how)
        return from_bits(
            values, jax.make_array_from_callback(bits.shape, sharding, bits.__getitem__)
        )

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
        return (together(run, first) for first in firsts)
    return in_threads(run, firsts) if mesh.size == 1 else map(run, firsts)
