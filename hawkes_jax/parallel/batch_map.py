"""`vmap` in bounded memory, over every device and host."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from hawkes_jax._utils.jax_settings import on_the_host
from hawkes_jax._utils.lazy import is_pandas
from hawkes_jax._utils.padding import aligned_empty
from hawkes_jax._utils.reporting import with_bar
from hawkes_jax._utils.runtime import check_memory
from hawkes_jax._utils.validation import checked_function, is_traced, show, whole_number
from hawkes_jax.parallel.chunks import (
    as_plain_array,
    check_agreement,
    member_shapes,
    run_chunks,
    with_type_of,
)
from hawkes_jax.parallel.program import traced


@on_the_host()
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

    Returns:
        The results of `fn`, as JAX arrays with the members on a leading axis.

    Raises:
        ValueError: An argument is traced or not valid, differs between the processes, or needs
            more than the memory limit.
        RuntimeError: Another process was lost. No partial result is returned.

    Examples:
        >>> def variance(jump):
        ...     return hj.steady_state(hj.Hawkes(1.0, jump, 2.0)).intensity_var
        >>> print(hj.batch_map(jax.grad(variance), [0.0, 1.0]).round(3))
        [0. 4.]
    """
    checked_function("fn", fn)
    if not isinstance(progress, bool | np.bool):
        raise ValueError(f"progress is {show(progress)}. Pass True or False.")
    leaves, structure = _checked_inputs(inputs)
    most = None if chunk_size is None else whole_number("chunk_size", chunk_size, least=1)
    columns, size, layout = (
        [np.asarray(as_plain_array(leaf)) for leaf in leaves],
        len(leaves[0]),
        [],
    )

    def on_plain_arrays(*member: Any) -> list[Any]:
        results, tree = jax.tree.flatten(fn(structure.unflatten(map(with_type_of, leaves, member))))
        layout[:] = tree, [jax.typeof(result) for result in results]
        return [as_plain_array(result) for result in results]

    program, constants, shapes = traced(on_plain_arrays, member_shapes(columns))
    if is_traced(constants):
        raise ValueError("fn closes over a traced value. Inside jit, grad or vmap, use jax.vmap.")
    if jax.process_count() > 1:
        check_agreement(columns, constants, most)
    total = size * sum(x.size * x.dtype.itemsize for x in shapes)
    check_memory(total, "Return less from fn, or split the inputs.")
    outputs = [aligned_empty(size * x.size, x.dtype).reshape(size, *x.shape) for x in shapes]
    if size and outputs:
        counts = run_chunks(outputs, program, constants, columns, most)
        sum(with_bar(counts, size, "Evaluating") if progress else counts)
    return layout[0].unflatten(
        map(with_type_of, layout[1], jax.device_put(outputs, may_alias=True))
    )


def _is_numbers(value: Any) -> bool:
    """Whether it is a list of numbers, or of such lists."""
    return isinstance(value, list) and all(
        isinstance(each, numbers.Number) or _is_numbers(each) for each in value
    )


def _checked_inputs(inputs: Any) -> tuple[list[Any], Any]:
    """The arrays of a batch, if they have one length, and the structure that holds them."""

    def as_arrays(leaf: Any) -> Any:
        if is_pandas(leaf, "DataFrame"):
            return {name: column.to_numpy() for name, column in leaf.items()}
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            return multihost_utils.process_allgather(leaf, tiled=True)
        try:
            return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        except ValueError:
            raise ValueError(f"inputs holds {show(leaf)}. Give its rows one length.") from None

    if is_traced(inputs):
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
            raise ValueError(
                f"{name} is a scalar. Stack the members into arrays, or close over it."
            )
        if len(leaf) != len(named[0][1]):
            raise ValueError(
                f"{name} has {len(leaf):,} members, but inputs{jax.tree_util.keystr(named[0][0])} "
                f"has {len(named[0][1]):,}. Give every array the same length."
            )
    return [leaf for _, leaf in named], structure
