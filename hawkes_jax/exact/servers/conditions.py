"""Which queues with finitely many servers have an exact steady state, and their chains."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.jax_settings import outside_shard_map, portable
from hawkes_jax._utils.nan_propagation import nan_unless
from hawkes_jax._utils.validation import NON_NEGATIVE, is_traced
from hawkes_jax.exact.servers.chain import UNLIMITED, Levels, Rates
from hawkes_jax.exact.servers.refinement import MOST_LEVELS
from hawkes_jax.exact.stability import concrete_form
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.multi_server import MOST_SERVERS, MultiServerQueue
from hawkes_jax.models.parameters import is_valid
from hawkes_jax.models.power_law import PowerLawHawkes
from hawkes_jax.models.queue import outline_of, state_space_of
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.phases import PhaseService
from hawkes_jax.models.streams import stream_count

# In mean services. Every wait is shorter, and a longer time would overflow the squarings.
_LONGEST_WAIT = 1e20


class NotConvergedError(ValueError):
    """The chain of a model cannot be solved to the stated accuracy."""


def obstacle_of(model: MultiServerQueue) -> str | None:
    """What a prepared model has that the chain has not, or `None`."""
    if stream_count(model.arrivals) > 1:
        return "several streams"
    for name, law in (("service", model.service), ("patience", model.patience)):
        if law is not None and not (isinstance(law, PhaseService) and law.phases == 1):
            return f"{type(law).__name__} {name}"
    form = outline_of(model.arrivals)
    features = {
        "a schedule of servers": isinstance(model.servers, tuple),
        "a power law, which has several decays": isinstance(model.arrivals, PowerLawHawkes),
        "several decays": form.shape != (1, 1),
        "marks": form.marks is not None,
        "a seasonality": form.clock is not None,
        "a baseline that varies": form.has_varying_baseline,
    }
    return next((name for name, present in features.items() if present), None)


def offered_load(model: MultiServerQueue) -> float:
    """The arrival rate times the mean service of a prepared model, or NaN if it is traced.

    Raises:
        ValueError: If the model has no exact result, no arrivals, or unstable arrivals.
    """
    if obstacle := obstacle_of(model):
        raise ValueError(
            f"There is no exact result for a model with {obstacle}. Call simulate_performance. "
            "Exact results need a Hawkes with a constant baseline, one number of servers, and "
            "Exponential service and patience."
        )
    form = concrete_form(model.arrivals)
    baseline, jump, decay = (
        np.asarray(x).item() for x in (form.baselines, form.jumps, form.decays)
    )
    if jump >= decay:
        raise ValueError(
            f"There is no steady state unless jump < decay, got jump {jump:g} and decay {decay:g}: "
            "the arrivals outgrow any number of servers. Use a branching ratio below 1."
        )
    if baseline == 0:
        raise ValueError("baseline is 0, so in the long run nobody arrives. Pass a positive one.")
    if is_traced(model.service):
        return np.nan
    with outside_shard_map(), jax.ensure_compile_time_eval():
        return baseline * decay / (decay - jump) * float(model.service.mean)


def levels_of(model: MultiServerQueue) -> Levels:
    """The levels of a prepared model, once it is known to have an exact steady state."""
    load, servers, room = offered_load(model), model.servers, model.waiting_room
    assert isinstance(servers, int)
    repeating = model.patience is None and room is None
    if repeating and load >= servers:
        enough = f"{int(load) + 1:,} servers or more, " if load < MOST_SERVERS else ""
        raise ValueError(
            f"servers is {servers:,}, but the arrivals bring work for {load:,.6g} and nobody "
            f"leaves, so the line grows for ever. Pass {enough}a patience or a waiting_room."
        )
    capacity = UNLIMITED if room is None else servers + room
    return Levels(np.int32(servers), np.int32(capacity), repeating)  # pyright: ignore[reportArgumentType]


def rates_of(model: MultiServerQueue, levels: Levels, within: Any = 0.0) -> Float[Array, " rates"]:
    """The stacked `Rates` of a prepared model, all NaN if it has no steady state."""
    return _rates(model.arrivals, model.service, model.patience, levels, within)


@jax.jit
@portable
def _rates(
    arrivals: Arrivals, service: Service, patience: Service | None, levels: Levels, within: Array
) -> Array:
    form, stay = state_space_of(arrivals), service.mean
    rates = Rates(
        baseline=form.mean_baseline[0] * stay,
        jump=form.jumps[0, 0, 0] * stay,
        decay=form.decays[0] * stay,
        abandonment=jnp.zeros(()) if patience is None else stay / patience.mean,
        within=jnp.minimum(within / stay, _LONGEST_WAIT),
    )
    valid = is_valid(arrivals) & is_valid(service) & (patience is None or is_valid(patience))
    valid &= NON_NEGATIVE.holds(within) & (rates.baseline > 0) & (rates.jump < rates.decay)
    if levels.repeating:
        valid &= rates.load < levels.servers
    return nan_unless(valid, jnp.stack(rates))


def refuse_nan(values: Array) -> Array:
    """Results of the chain, if all are accurate. Else it raises, or makes traced ones all NaN."""
    if is_traced(values):
        return nan_unless(jnp.isfinite(values).all(), values)
    if np.isnan(values).any():
        raise NotConvergedError(
            "The steady state of this model cannot be computed to 1e-6. That happens at a "
            "branching ratio above about 0.95, or if the line varies by more than "
            f"{MOST_LEVELS:,}. Call simulate_performance."
        )
    return values
