"""The argument `t` of the exact functions, and the steady state that `math.inf` asks for."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from hawkes_jax.models.base import is_valid
from hawkes_jax.models.phases import longest_mean_stay
from hawkes_jax.models.queue import Model, Queue, arrivals_of, phases_of
from hawkes_jax.numerics.arguments import (
    NON_NEGATIVE,
    host_floats,
    is_traced,
    nan_unless,
    zero_with_tangent,
)

Result = TypeVar("Result")

TIMES = NON_NEGATIVE.but(
    ndim=None, remedy="Time starts at 0; for the steady state pass math.inf on its own."
)


def checked_times(model: Model, t: Any) -> Array | None:
    """`t` as an array, or `None` if it asks for a steady state, which must then exist."""
    if is_traced(t) or host_floats("t", t).tolist() != math.inf:
        return TIMES.check("t", t)
    arrivals = arrivals_of(model)
    jump, decay = arrivals.jump, arrivals.decay
    if not is_traced((jump, decay)) and np.asarray(jump) >= np.asarray(decay):
        raise ValueError(
            f"There is no steady state unless jump < decay, got jump {float(jump):g} and decay "
            f"{float(decay):g}. Ask for a finite time instead."
        )
    return None


def is_stable(model: Model) -> Bool[Array, ""]:
    """Whether the model is valid and has a steady state."""
    arrivals = arrivals_of(model)
    return is_valid(model) & (arrivals.jump < arrivals.decay)


def settling_time(model: Model) -> Float[Array, ""]:
    """A time by which a stable model has forgotten its start to e⁻⁷⁰, far below rounding."""
    arrivals, service = arrivals_of(model), phases_of(model)
    memory = 1 / (arrivals.decay - arrivals.jump)
    if service is not None:
        memory += longest_mean_stay(service)
    elif isinstance(model, Queue):
        memory += model.service.mean
    return lax.stop_gradient(200 * memory)


def at_times(
    function: Callable[..., Result], model: Model, t: Array | None, *more: Array
) -> Result:
    """Map `function(t, *more)` over broadcast times, with NaN wherever the input is not valid.

    A `t` of `None` stands for the steady state, and `function` then gets the settling time.
    """
    valid = is_stable(model) if t is None else is_valid(model)
    arrays = jnp.broadcast_arrays(settling_time(model) if t is None else t, *more)

    def at_one(*times: Array) -> Result:
        sound = valid & jnp.all(TIMES.holds(jnp.stack(times)))
        # A bad member runs for no time, so it cannot hold up its batch. It keeps its tangents, so
        # that NaN reaches its derivatives in time too.
        safe = (jnp.where(sound, time, zero_with_tangent(time)) for time in times)
        return nan_unless(sound, function(*safe), (model, times))

    if arrays[0].ndim == 0:
        return at_one(*arrays)
    flat = jax.vmap(at_one)(*(array.ravel() for array in arrays))
    return jax.tree.map(lambda leaf: leaf.reshape(arrays[0].shape + leaf.shape[1:]), flat)


def over_times(function: Callable[[Array], Result], model: Model, t: Array | None) -> Result:
    """Like `at_times`, for a function that takes all the times at once, as a vector.

    For the steady state it gets the one time 0.
    """
    valid = is_stable(model) if t is None else is_valid(model)
    t = jnp.zeros(()) if t is None else t
    sound = valid & TIMES.holds(t.ravel())
    flat = function(jnp.where(sound, t.ravel(), zero_with_tangent(t.ravel())))
    flat = jax.vmap(lambda ok, found, time: nan_unless(ok, found, (model, time)))(
        sound, flat, t.ravel()
    )
    return jax.tree.map(lambda leaf: leaf.reshape(t.shape + leaf.shape[1:]), flat)
