"""The argument `t` of the exact functions, and the steady state that `math.inf` asks for."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from hawkes_jax._utils.nan_propagation import nan_unless, zero_with_tangent
from hawkes_jax._utils.validation import FINITE, NON_NEGATIVE, host_floats, is_traced
from hawkes_jax.exact.stability import check_stable, concrete_form, settling_time
from hawkes_jax.models.parameters import is_valid, replaced
from hawkes_jax.models.queue import AnyModel, Model, Queue, in_model_unit, prepared, state_space_of
from hawkes_jax.models.service.periodic import PeriodicService
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.streams import laws_in

Result = TypeVar("Result")

TIMES = NON_NEGATIVE.but(
    ndim=None, remedy="Time starts at 0; for the steady state pass math.inf on its own."
)


class Settled(eqx.Module):
    """Times in the settled cycle of a periodic model. Pass it as `t` to an exact function.

    The result is the limit at `times + n × period` as n grows, when the start is forgotten. For a
    model without a cycle that is the steady state, in the shape of `times`.

    Args:
        times: Times in the cycle, of any shape.

    Examples:
        >>> arrivals = hj.Hawkes(hj.PeriodicBaseline([1.0, 5.0], period=24), 0.5, 1.0)
        >>> print(hj.moments(arrivals, hj.Settled([6.0, 18.0])).intensity_mean.round(2))
        [2.2 9.8]
    """

    times: Any


# What compiled code gets. The steady state is `Settled` at time 0.
Times: TypeAlias = Array | Settled


def plain_times(t: Times) -> Array:
    """The times of a request, whether or not it asks for a limit."""
    return t.times if isinstance(t, Settled) else t


def prepared_with(model: AnyModel, t: Any, name: str = "model") -> tuple[AnyModel, Any]:
    """The `prepared` model, and `t` with any timedeltas in the unit that the model had."""
    bare = prepared(model, name)
    if isinstance(t, Settled):
        return bare, Settled(in_model_unit("times", t.times, model))
    return bare, in_model_unit("t", t, model)


def checked_times(model: Model, t: Any, *, any_baseline: bool = False) -> Times:
    """`t` for compiled code. If it asks for a limit, that must exist.

    With `any_baseline` a cycle is no obstacle, since the result does not depend on the baseline.
    """
    if isinstance(t, Settled):
        limit = Settled(FINITE.but(ndim=None).check("times", t.times))
    elif is_traced(t) or host_floats("t", t).tolist() != math.inf:
        return TIMES.check("t", t)
    else:
        limit = Settled(FINITE.check("t", 0))
    form = concrete_form(model)
    if not (any_baseline or isinstance(t, Settled)) and (cycle := _cycle_name(model, form)):
        raise ValueError(
            f"A {cycle} has no steady state. Ask for a finite time, or for the settled cycle with "
            "t=Settled(times)."
        )
    check_stable(form)
    return limit


def _cycle_name(model: Model, form: StateSpace) -> str | None:
    """The class of a part of the model that never settles, if there is one."""
    if form.clock is not None:
        return "Seasonality"
    if form.has_cycle:
        cycle = next(b for b in form.baselines if replaced(form, "baselines", (b,)).has_cycle)
        return type(cycle).__name__
    laws = laws_in(model.service) if isinstance(model, Queue) else ()
    return "PeriodicService" if any(isinstance(law, PeriodicService) for law in laws) else None


def _validity(model: Model, t: Times) -> tuple[Array, Array]:
    """The times as an array, and where the request is valid."""
    if isinstance(t, Settled):
        return t.times, is_valid(model) & state_space_of(model).is_stable & FINITE.holds(t.times)
    return t, is_valid(model) & TIMES.holds(t)


def at_times(
    function: Callable[..., Result], model: Model, t: Times, *more: Array, late: bool = True
) -> Result:
    """Map `function(t, *more)` over broadcast times, with NaN wherever the input is not valid.

    For a limit, `function` gets the settling time if `late`, and else the time in the cycle.
    """
    times, valid = _validity(model, t)
    if late and isinstance(t, Settled):
        times = jnp.full_like(times, settling_time(model))
        valid &= TIMES.holds(times)
    for array in more:
        valid &= TIMES.holds(array)
    arrays = jnp.broadcast_arrays(valid, times, *more)

    def at_one(valid: Array, *times: Array) -> Result:
        # A bad member runs for no time, so it cannot hold up its batch. It keeps its tangents, so
        # that NaN reaches its derivatives in time too.
        safe = (jnp.where(valid, time, zero_with_tangent(time)) for time in times)
        return nan_unless(valid, function(*safe), (model, times))

    if arrays[0].ndim == 0:
        return at_one(*arrays)
    flat = jax.vmap(at_one)(*(array.ravel() for array in arrays))
    return jax.tree.map(lambda leaf: leaf.reshape(arrays[0].shape + leaf.shape[1:]), flat)


def over_times(function: Callable[[Array], Result], model: Model, t: Times) -> Result:
    """Like `at_times`, for a function that takes all the times at once, as a vector."""
    times, valid = _validity(model, t)
    shape, times, valid = times.shape, times.ravel(), valid.ravel()
    flat = function(jnp.where(valid, times, zero_with_tangent(times)))
    flat = jax.vmap(lambda *row: nan_unless(row[0], row[1], (model, row[2])))(valid, flat, times)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), flat)
