"""`vmap` in bounded memory, over every device and host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hawkes_jax._utils.jax_settings import on_the_host
from hawkes_jax._utils.padding import aligned_empty
from hawkes_jax._utils.reporting import with_bar
from hawkes_jax._utils.runtime import check_memory
from hawkes_jax._utils.validation import checked_function, is_traced, show, whole_number
from hawkes_jax.parallel.arrays import checked_inputs, from_bits, to_bits
from hawkes_jax.parallel.chunks import fill, member_shapes
from hawkes_jax.parallel.hosts import check_agreement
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

    Raises:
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
    leaves, structure = checked_inputs(inputs)
    most = None if chunk_size is None else whole_number("chunk_size", chunk_size, least=1)
    columns, size, seen = [np.asarray(to_bits(leaf)) for leaf in leaves], len(leaves[0]), []

    def on_bits(*member: Any) -> list[Any]:
        results, arranged = jax.tree.flatten(
            fn(structure.unflatten(map(from_bits, leaves, member)))
        )
        seen[:] = arranged, [jax.typeof(result) for result in results]
        return [to_bits(result) for result in results]

    program, constants, shapes = traced(on_bits, member_shapes(columns))
    if is_traced(constants):
        raise ValueError("fn closes over a traced value. Inside jit, grad or vmap, use jax.vmap.")
    if jax.process_count() > 1:
        check_agreement(columns, constants, most)
    total = size * sum(x.size * x.dtype.itemsize for x in shapes)
    check_memory(total, "Return less from fn, or split the inputs.")
    outputs = [aligned_empty(size * x.size, x.dtype).reshape(size, *x.shape) for x in shapes]
    if size and outputs:
        counts = fill(outputs, program, constants, columns, most)
        sum(with_bar(counts, size, "Evaluating") if progress else counts)
    return seen[0].unflatten(map(from_bits, seen[1], jax.device_put(outputs, may_alias=True)))
