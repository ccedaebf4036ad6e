"""A program run on a batch, in chunks that are split over the devices of every process."""

import functools
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype, prng_key
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hawkes_jax._utils.padding import rounded_up
from hawkes_jax._utils.runtime import bytes_needed, check_memory, in_threads, tuning
from hawkes_jax.parallel.program import Program

_REPLICATED, _SHARDED = PartitionSpec(), PartitionSpec("members")


def _is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, prng_key)


def as_plain_array(value: Any) -> Any:
    """An array as it is, or the data of random keys, which NumPy cannot hold."""
    return jax.random.key_data(value) if _is_key(value) else value


def with_type_of(like: Any, bits: Any) -> Any:
    """The inverse of `as_plain_array`, given an array or a shape of the original's type."""
    if not _is_key(like):
        return bits
    kinds = []
    jax.eval_shape(lambda key: kinds.append(jax.random.key_impl(key)), like)
    return jax.random.wrap_key_data(bits, impl=kinds[0])


def member_shapes(columns: list[np.ndarray]) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The shapes and types of one member, in JAX's precision."""
    return tuple(jax.ShapeDtypeStruct(x.shape[1:], canonicalize_dtype(x.dtype)) for x in columns)


@functools.lru_cache(maxsize=32)
def _compiled(program: Program, constants: tuple, member: tuple, mesh: Mesh, chunk: int) -> Any:
    """The program, compiled for a chunk of this many members.

    `shard_map` gives each device its own loops, which wait for no member on another.
    """
    whole, split = NamedSharding(mesh, _REPLICATED), NamedSharding(mesh, _SHARDED)
    mapped = jax.shard_map(
        jax.vmap(lambda *parts: program(*parts), (None, 0)),
        mesh=mesh,
        in_specs=(_REPLICATED, _SHARDED),
        out_specs=_SHARDED,
        check_vma=False,
    )
    gathered = whole if jax.process_count() > 1 else split
    chunks = [jax.ShapeDtypeStruct((chunk, *x.shape), x.dtype) for x in member]
    function = jax.jit(mapped, in_shardings=(whole, split), out_shardings=gathered)
    return function.lower(list(constants), chunks).compile()


def _choose_chunk(
    compile_for: Callable[[int], Any], size: int, devices: int, most: int | None
) -> tuple:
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


def run_chunks(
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
    chunk, function = _choose_chunk(compile_for, size, mesh.size, most)
    check_memory(bytes_needed(function), "Lower chunk_size, or what fn does for one member.")

    def placed(values: Any, how: PartitionSpec) -> Any:
        bits = np.asarray(as_plain_array(values))
        bits = bits.astype(canonicalize_dtype(bits.dtype), copy=False)
        sharding = NamedSharding(mesh, how)
        return with_type_of(
            values, jax.make_array_from_callback(bits.shape, sharding, bits.__getitem__)
        )

    shared = [placed(constant, _REPLICATED) for constant in constants]

    def run(first: int) -> int:
        # The last chunk is filled with copies of the last member, which is a valid one.
        last = min(first + chunk, size)
        rows = (
            slice(first, last)
            if last - first == chunk
            else np.arange(first, first + chunk).clip(max=size - 1)
        )
        results = function(shared, [placed(column[rows], _SHARDED) for column in columns])
        for output, result in zip(outputs, results, strict=True):
            output[first:last] = np.asarray(result)[: last - first]
        return last - first

    firsts = range(0, size, chunk)
    if jax.process_count() > 1:
        return (_collective(run, first) for first in firsts)
    return in_threads(run, firsts) if mesh.size == 1 else map(run, firsts)


def check_agreement(columns: list[np.ndarray], constants: list[Any], most: int | None) -> None:
    """Raise unless every process has the same arguments, by a checksum.

    Each reads its part of its own inputs, so different ones would mix without a sign.
    """
    digest = zlib.crc32(repr(([x.shape for x in columns], most)).encode())
    for array in (*columns, *map(as_plain_array, constants)):
        digest = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, digest)
    if len(set(_collective(multihost_utils.process_allgather, np.uint32(digest)).tolist())) > 1:
        raise ValueError(
            "inputs, chunk_size or an array that fn closes over differs between the processes. "
            "Pass the whole batch, the same, to every process."
        )


def _collective(step: Callable, *arguments: Any) -> Any:
    """Run a step that needs every process, and explain its failure."""
    try:
        return step(*arguments)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise RuntimeError(
            f"batch_map failed across {jax.process_count()} processes, most likely because one was "
            f"lost. There is no result. {error}"
        ) from error
