"""`performance` and `required_servers`: the exact counterparts of Erlang's formulas."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hawkes_jax._utils.jax_settings import in_float64, portable
from hawkes_jax._utils.time_units import Lengths, in_unit
from hawkes_jax._utils.validation import NON_NEGATIVE, Constraint, Numbers, is_traced, with_fields
from hawkes_jax.exact.servers.chain import Levels, Rates
from hawkes_jax.exact.servers.conditions import levels_of, offered_load, rates_of, refuse_nan
from hawkes_jax.exact.servers.measures import Measures, MeasuresQuery
from hawkes_jax.exact.servers.refinement import steady_results
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.multi_server import MOST_SERVERS, MultiServerQueue, Performance
from hawkes_jax.models.queue import prepared_servers
from hawkes_jax.models.service.base import Service

SERVICE_LEVEL = Constraint(
    lambda p: (p > 0) & (p <= 1 - 1e-9),
    "lie above 0 and at least 1e-9 below 1",
    "Pass a share such as 0.8, not a percentage. No number of servers serves everybody in time.",
)


def performance(model: MultiServerQueue, *, within: Lengths = 0.0) -> Performance:
    """The exact steady state of a queue with finitely many servers.

    With Poisson arrivals these are the formulas of Erlang A, B and C. The method is a
    Laguerre-Galerkin projection of the excitation, and linear level reduction. Each field has an
    estimated relative error below 1e-6, or an absolute one below 1e-12. Traced in float32, the
    limits are 2e-3 and 2e-6.

    Args:
        model: A queue with `Hawkes` arrivals on a constant baseline, one number of servers,
            `Exponential` service, and `Exponential` or no patience.
        within: The longest wait that counts towards `service_level`. It may be a timedelta if the
            arrivals have a unit.

    Returns:
        The measures, differentiable in every rate and in `within`. For traced input they are NaN
        in place of the errors below.

    Raises:
        ValueError: If the model has no exact result, is overloaded while nobody leaves, or cannot
            be solved accurately, as may happen above a branching ratio of 0.95.

    Examples:
        >>> calls = hj.Hawkes(100 / 30, 0.0, 1.0)  # Erlang C: 100 calls in half an hour
        >>> centre = hj.MultiServerQueue(calls, hj.Exponential(rate=1 / 3), 14)
        >>> print(f"{hj.performance(centre, within=1 / 3).service_level:.4f}")
        0.8884
    """
    bare = prepared_servers(model)
    within = NON_NEGATIVE.check("within", in_unit("within", within, model.arrivals.unit))
    levels = levels_of(bare)
    rates = rates_of(bare, levels, within)
    measures = refuse_nan(steady_results(MeasuresQuery(), rates, levels))
    return _all_fields(measures, rates, levels, bare.service)


@jax.jit
@portable
def _all_fields(stacked: Array, inputs: Array, levels: Levels, service: Service) -> Performance:
    measures, rates = Measures(*stacked), Rates(*inputs)
    wait = measures.waiting_mean / rates.load
    return Performance(
        delay_probability=clipped(measures.delay_probability, 1),
        service_level=clipped(measures.service_level, 1),
        abandon_probability=clipped(rates.abandonment * wait, 1),
        blocking_probability=clipped(measures.blocking_probability, 1),
        mean_wait=clipped(wait * service.mean),
        utilization=clipped(measures.busy_mean / levels.servers, 1),
        queue_mean=measures.busy_mean + measures.waiting_mean,
        waiting_mean=clipped(measures.waiting_mean),
    )


def clipped(value: Array, most: float = math.inf) -> Array:
    """A result that rounding may have put outside [0, most], with its derivatives unchanged."""
    fixed = jax.lax.stop_gradient(value)
    return jnp.clip(fixed, 0, most) + (value - fixed)


def required_servers(
    arrivals: Arrivals,
    service: Service,
    *,
    service_level: Numbers,
    within: Lengths,
    patience: Service | None = None,
    waiting_room: int | None = None,
) -> int:
    """The least number of servers whose exact steady `service_level` reaches a target.

    It runs on the host in float64, and compiles nothing for each number that it tries.

    Args:
        arrivals: A `Hawkes` with a constant baseline. With no jump this is Erlang's answer.
        service: An `Exponential` law.
        service_level: The share of all arrivals whose service is to start in time, such as 0.8.
        within: The longest wait that is in time. It may be a timedelta if the arrivals have a unit.
        patience: An `Exponential` law of how long one waits before leaving, or `None`.
        waiting_room: How many can wait. By default there is no limit.

    Returns:
        The number of servers.

    Raises:
        ValueError: If an argument is traced or not valid, if `performance` refuses the model, or
            if more than a million servers are needed.

    Examples:
        >>> stay = hj.Exponential(rate=1.0)
        >>> for calls in (hj.Hawkes(7.5, 0.0, 1.0), hj.Hawkes(3.0, 0.6, 1.0)):
        ...     print(hj.required_servers(calls, stay, service_level=0.8, within=0.2))
        10
        12
    """
    if is_traced((arrivals, service, service_level, within, patience)):
        raise ValueError("required_servers runs on the host. Under jit or grad use performance.")
    with in_float64():
        model = MultiServerQueue(arrivals, service, 1, patience=patience, waiting_room=waiting_room)
        target = float(SERVICE_LEVEL.check("service_level", service_level))
        load = offered_load(prepared_servers(model))

        def reaches(servers: int) -> bool:
            result = performance(with_fields(model, servers=servers), within=within)
            return bool(np.asarray(result.service_level) >= target)

        return least_servers(reaches, model, load, target)


def least_servers(
    reaches: Callable[[int], bool], model: MultiServerQueue, load: float, target: float
) -> int:
    """The least number that `reaches` a service level, by doubling steps and then bisection."""
    # c servers serve at most c / load of the arrivals, and none in time if the line has no end.
    endless = model.patience is None and model.waiting_room is None
    too_few = math.floor(min(load * (1 + 1e-6 if endless else target), MOST_SERVERS))
    enough, step = max(too_few, math.floor(min(load, MOST_SERVERS))), math.sqrt(load) / 2 + 1
    while True:
        if too_few >= MOST_SERVERS:
            raise ValueError(
                f"arrivals bring work for {load:,.6g} servers, so more than {MOST_SERVERS:,} are "
                "needed. Check that the arrivals and the service use one unit of time."
            )
        enough = min(enough + int(step), MOST_SERVERS)
        if reaches(enough):
            break
        too_few, step = enough, 2 * step
    while enough - too_few > 1:
        middle = (too_few + enough + 1) // 2
        too_few, enough = (too_few, middle) if reaches(middle) else (middle, enough)
    return enough
