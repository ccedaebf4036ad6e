"""The performance of any queue with finitely many servers, from independent simulated paths.

Each measure is a ratio R = ΣNᵢ / ΣDᵢ of totals over n paths, such as the delayed over the arrivals.
Its standard error is √(Σ(Nᵢ − R Dᵢ)² / (n (n − 1))) / D̄, by the delta method (Asmussen and Glynn,
"Stochastic Simulation", 2007). A mean of each path's own ratio would be biased, since the paths
with the most arrivals have the longest waits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_jax._utils.jax_settings import always_compiled, on_the_host, portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.padding import power_of_two
from hawkes_jax._utils.runtime import within_memory
from hawkes_jax._utils.time_units import Lengths, in_unit
from hawkes_jax._utils.validation import (
    NON_NEGATIVE,
    POSITIVE,
    checked_key,
    is_traced,
    whole_number,
    with_fields,
)
from hawkes_jax.models.multi_server import MultiServerQueue, Performance, measure_lines
from hawkes_jax.models.parameters import is_valid
from hawkes_jax.models.queue import prepared_servers, state_space_of
from hawkes_jax.simulation.first_come import as_ratios
from hawkes_jax.simulation.server_paths import Experiment, path_totals
from hawkes_jax.simulation.servers import Servers, server_time, servers_of
from hawkes_jax.simulation.simulate import (
    HIGHEST_LIMIT,
    MAX_EVENTS,
    checked_limit,
    mean_immigrants,
    without_derivative,
)
from hawkes_jax.simulation.warm_up import LongRun, has_breaks, long_run

_LEAST_CAPACITY = 32


class SimulatedPerformance(Performance):
    """Estimates of the fields of `Performance`. A share of no arrivals is NaN.

    Attributes:
        standard_errors: The standard error of each field. They are NaN for one path.
        warm_up: How long each path ran before it was measured.
        arrivals: The number of arrivals that were measured, over all paths.
    """

    standard_errors: Performance
    warm_up: Float[Array, ""]
    arrivals: Float[Array, ""]

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.warm_up, "shape", None) != ():
            return super().__repr__()
        heading = f"{self.arrivals:,.0f} arrivals after a warm-up of {self.warm_up:.4g}"
        return f"SimulatedPerformance of {heading}{measure_lines(self, self.standard_errors)}"


def simulate_performance(
    model: MultiServerQueue,
    key: PRNGKeyArray,
    horizon: Lengths,
    *,
    paths: int = 64,
    within: Lengths = 0.0,
    warm_up: Lengths | None = None,
    max_events: int | None = None,
) -> SimulatedPerformance:
    """The performance of a queue with any arrivals, laws and servers, with standard errors.

    Each path starts empty, runs for `warm_up`, and is then measured for `horizon`. One who arrives
    in that time counts with the whole wait, even if it ends later. Memory does not grow with the
    horizon. It has no derivative. Several streams join one line, and the results are over them all.

    Args:
        model: A `MultiServerQueue`.
        key: A JAX random key.
        horizon: How long each path is measured.
        paths: The number of independent paths, which is static under `jit`.
        within: The longest wait that counts towards `service_level`.
        warm_up: How long each path runs first. By default it is long enough for the steady state,
            and a whole number of any cycle. It is 0 by default if time 0 is special: for a
            schedule that does not repeat, a `PiecewiseBaseline`, or arrivals with an initial state.
        max_events: The most arrivals on one path. By default it is ten million for a branching
            ratio of 1 or more, which ends an explosion, and otherwise two billion.

    Returns:
        The fields of `Performance`, their standard errors and the warm-up. Where a traced value
        would have raised an error, all are NaN.

    Raises:
        ValueError: If an argument is not valid, or a path passes `max_events`. Unless `warm_up=0`,
            also if the arrivals explode, or overload the servers while nobody leaves.

    Examples:
        >>> stays = hj.LogNormal(mean=1.0, variance=2.0)
        >>> centre = hj.MultiServerQueue(hj.Hawkes(3.0, 0.6, 1.0), stays, 12)
        >>> found = hj.simulate_performance(centre, jax.random.key(0), 2000.0, within=0.2)
        >>> print(f"{found.service_level:.1f}", found.standard_errors.service_level < 0.01)
        0.8 True
    """
    bare, key = prepared_servers(model), checked_key(key)
    paths, unit = whole_number("paths", paths, least=1, most=10**8), model.arrivals.unit
    request = _Request(
        # The numbers of servers go as data, so that other ones share the compiled code.
        model=with_fields(bare, servers=1, waiting_room=None, step=None, repeat=False),
        servers=servers_of(bare.servers, bare.step, bare.repeat, bare.waiting_room),
        is_one_off=isinstance(bare.servers, tuple) and not bare.repeat,
        horizon=POSITIVE.check("horizon", in_unit("horizon", horizon, unit)),
        within=NON_NEGATIVE.check("within", in_unit("within", within, unit)),
        warm_up=None
        if warm_up is None
        else NON_NEGATIVE.check("warm_up", in_unit("warm_up", warm_up, unit)),
        max_events=max_events
        if max_events is None or is_traced(max_events)
        else checked_limit(max_events),
    )
    sizes = (int(request.servers.most), bare.waiting_room or 0)
    capacities = tuple(power_of_two(size, _LEAST_CAPACITY) for size in sizes)
    if is_traced(request):
        design = _design(without_derivative(request))
    else:
        with on_the_host():
            design = _design(request)
            _check(jax.device_get(design), is_warm_up_given=warm_up is not None)
    result, complete = _simulate(design.experiment, key, paths=paths, capacities=capacities)
    if not is_traced(complete) and not complete:
        raise ValueError(
            f"A path passed max_events={int(design.experiment.limit):,} arrivals, or drew a time "
            f"that is not a number. The branching ratio is {design.long_run.branching_ratio:.3g}. "
            "Raise max_events or shorten the horizon."
        )
    return result


class _Request(NamedTuple):
    """The checked arguments."""

    model: MultiServerQueue
    servers: Servers
    is_one_off: Any
    horizon: Array
    within: Array
    warm_up: Array | None
    max_events: Any


class _Design(NamedTuple):
    """The experiment that answers a request, and the reasons not to run it."""

    experiment: Experiment
    long_run: LongRun
    never_settles: Bool[Array, ""]
    settles_too_slowly: Bool[Array, ""]
    too_many_events: Bool[Array, ""]
    limit: Array


@jax.jit
@portable
def _design(request: _Request) -> _Design:
    model, servers, is_one_off, horizon, within, warm_up, limit = request
    form, is_default = state_space_of(model.arrivals), warm_up is None
    run = long_run(form, model.service, model.patience, servers)
    has_history = form.initial_state is not None
    is_steady = jnp.logical_and(is_default and not (has_history or has_breaks(form)), ~is_one_off)
    if warm_up is None:
        warm_up = jnp.where(is_steady, run.warm_up, 0)
    if limit is None:
        limit = jnp.where(form.is_stable, HIGHEST_LIMIT, MAX_EVENTS)
    end = warm_up + horizon
    never_settles = ~run.settles & (is_default | (warm_up > 0))
    too_slow = is_steady & ~((run.rate * warm_up <= MAX_EVENTS) | (warm_up <= horizon))
    too_many = jnp.where(is_steady, run.rate * end, mean_immigrants(form, end)) > 2.0 * limit + 1000
    valid = is_valid(model) & POSITIVE.holds(horizon) & NON_NEGATIVE.holds(within)
    valid &= NON_NEGATIVE.holds(warm_up) & ~(never_settles | too_slow | too_many)
    if servers.schedule is not None:
        valid &= POSITIVE.holds(servers.schedule.step)
    experiment = Experiment(
        form=form,
        excitation=jnp.where(is_steady, run.excitation, 0),
        service=model.service,
        patience=model.patience,
        servers=servers,
        warm_up=warm_up,
        horizon=horizon,
        within=within,
        limit=jnp.where(valid, limit, -1).astype(jnp.int32),
    )
    return _Design(experiment, run, never_settles, too_slow, too_many, jnp.asarray(limit))


def _check(design: _Design, *, is_warm_up_given: bool) -> None:
    """Raise if the experiment cannot be run."""
    run, from_empty = design.long_run, "warm_up=0 measures the first `horizon` from empty"
    if design.never_settles and not run.rate < jnp.inf:
        raise ValueError(
            f"model has a branching ratio of {run.branching_ratio:.4g}, so its arrivals outgrow "
            f"any number of servers. A steady state needs one below 1; {from_empty}."
        )
    if design.never_settles:
        raise ValueError(
            f"model has work for {run.load:.6g} servers and only {run.capacity:.6g} servers, and "
            "nobody leaves, so its line grows for ever. Give it more servers than that work, a "
            f"patience or a waiting_room; or {from_empty}."
        )
    if design.settles_too_slowly:
        raise ValueError(
            f"warm_up is None, and this model takes a time of {run.warm_up:.3g}, or "
            f"{run.rate * run.warm_up:.3g} arrivals on each path, to forget its start. It has work "
            f"for {run.load:.6g} of its {run.capacity:.6g} servers, at a branching ratio of "
            f"{run.branching_ratio:.4g}. Pass the warm_up that you can afford, or add servers."
        )
    if design.too_many_events:
        name, length = "horizon", design.experiment.horizon
        if is_warm_up_given and design.experiment.warm_up > length:
            name, length = "warm_up", design.experiment.warm_up
        raise ValueError(
            f"{name} is {length:g}, by which a path would pass "
            f"max_events={int(design.limit):,} arrivals. Shorten it and use more paths, or raise "
            "max_events."
        )


@always_compiled
@within_memory("Ask for fewer paths, or pass waiting_room=None for a room that never fills.")
@jax.jit(static_argnames=("paths", "capacities"))
@portable
def _simulate(
    experiment: Experiment, key: Array, paths: int, capacities: tuple[int, int]
) -> tuple[SimulatedPerformance, Array]:
    """The estimates, and whether every path reached its end."""
    totals, complete = path_totals(experiment, key, paths, capacities)
    on_duty = server_time(experiment.servers, experiment.warm_up, experiment.horizon)
    ratios = as_ratios(totals, experiment.horizon, on_duty)
    # A row for each measure, so that all share their compiled code.
    above, below = (jnp.stack(jnp.broadcast_arrays(*jax.tree.leaves(each))) for each in ratios)
    estimates = jnp.mean(above, axis=1) / (scale := jnp.mean(below, axis=1))
    residuals = (above - estimates[:, None] * below) / scale[:, None]
    errors = jnp.sqrt(jnp.var(residuals, axis=1, ddof=1) / paths)
    estimates, errors, warm_up, arrivals = nan_unless(
        complete, (estimates, errors, experiment.warm_up, jnp.sum(totals.arrivals))
    )
    result = SimulatedPerformance(
        *estimates, standard_errors=Performance(*errors), warm_up=warm_up, arrivals=arrivals
    )
    return result, complete
