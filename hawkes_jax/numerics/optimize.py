"""L-BFGS from optax, as one compiled loop."""

from collections.abc import Callable

import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float


def minimize_lbfgs(
    loss: Callable[[Array], Array],
    start: Float[Array, " n"],
    *,
    steps: Array | int,
    flat: Array | float,
) -> Float[Array, " n"]:
    """Minimise until the squared gradient is below `flat`, the loss stalls or `steps` are spent."""
    search = optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one")
    optimiser = optax.lbfgs(memory_size=12, linesearch=search)
    value_and_grad = optax.value_and_grad_from_state(loss)

    def advance(state: tuple) -> tuple:
        point, memory, best, _, count, idle = state
        value, gradient = value_and_grad(point, state=memory)
        update, memory = optimiser.update(
            gradient, memory, point, value=value, grad=gradient, value_fn=loss
        )
        reached, slope = optax.tree.get(memory, "value"), optax.tree.get(memory, "grad")
        point = jnp.where(jnp.isfinite(reached), point + update, point)
        idle = jnp.where(reached < best, 0, idle + 1)
        return point, memory, jnp.fmin(reached, best), jnp.sum(slope**2), count + 1, idle

    def unfinished(state: tuple) -> Array:
        *_, steepness, count, idle = state
        return (steepness > flat) & (count < steps) & (idle < 3)

    unknown = jnp.full((), jnp.inf, start.dtype)
    first = start, optimiser.init(start), unknown, unknown, 0, 0
    return lax.while_loop(unfinished, advance, first)[0]
