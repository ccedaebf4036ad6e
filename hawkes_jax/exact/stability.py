"""What the exact results derive from the state-space form: stability, time scales and explosion.

The notation is that of `models/state_space.py`, with G the branching matrix.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from hawkes_jax._utils.jax_settings import outside_shard_map
from hawkes_jax._utils.validation import is_traced
from hawkes_jax.models.queue import Model, Queue, arrivals_of, state_space_of
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.phases import PhaseService, longest_mean_stay
from hawkes_jax.models.state_space import StateSpace, critical_ratio
from hawkes_jax.models.stream_phases import of_each_law
from hawkes_jax.numerics.linalg import matmul
from hawkes_jax.numerics.perron import reachability

Result = TypeVar("Result")


def concrete_form(model: Model) -> StateSpace:
    """The form for a check on the host. A traced parameter is NaN, so it raises no error."""
    arrivals = jax.tree.map(
        lambda leaf: np.full(leaf.shape, np.nan) if is_traced(leaf) else np.asarray(leaf),
        arrivals_of(model),
    )
    with outside_shard_map(), jax.ensure_compile_time_eval():
        return state_space_of(arrivals)


def check_stable(form: StateSpace) -> None:
    """Raise unless a `concrete_form` has a steady state. It uses NumPy, so nothing compiles."""
    jumps, decays = np.asarray(form.jumps), np.asarray(form.decays)
    mark = 1 if form.marks is None else np.asarray(form.marks.mean)
    branching = (mark * jumps / decays[:, None, None]).sum(axis=0)
    ratio = branching.max()
    if form.streams > 1 and np.isfinite(ratio):
        ratio = np.abs(np.linalg.eigvals(branching)).max()
    if ratio >= critical_ratio(form.shape):
        condition = f"the branching ratio is below 1, got {ratio:g}"
        if form.marks is not None:
            condition += f" with a mean mark of {mark:g}"
        elif jumps.size == 1:
            condition = f"jump < decay, got jump {jumps.item():g} and decay {decays.item():g}"
        raise ValueError(
            f"There is no steady state unless {condition}. Ask for a finite time instead."
        )


def starting_state(form: StateSpace) -> Float[Array, "decays streams"]:
    """The excitation at time 0, with the baseline added to its first row."""
    return form.unexcited_state if form.initial_state is None else form.initial_state


def relative_decays(form: StateSpace) -> Float[Array, " decays"]:
    """βₖ / β₀. The first is a constant 1, so one decay costs no arithmetic."""
    return jnp.append(1.0, form.decays[1:] / form.decays[0])


def stability_margin(form: StateSpace) -> Float[Array, "streams streams"]:
    """β₀ (I − G). For one decay it is β − E[Y] J, a difference that is exact near criticality."""
    jumps = form.mean_jumps
    others = jnp.sum(jumps[1:] / relative_decays(form)[1:, None, None], axis=0)
    return form.decays[0] * np.eye(form.streams) - jumps[0] - others


def fastest_rate(form: StateSpace) -> Float[Array, ""]:
    """A bound on the norm of the mean drift of the excitation."""
    return jnp.sum(form.mean_jumps) + jnp.max(form.decays)


def settling_time(model: Model) -> Float[Array, ""]:
    """A time by which a stable model has forgotten its start to e⁻⁷⁰, far below rounding."""

    def longest(law: Service) -> Array:
        return longest_mean_stay(law) if isinstance(law, PhaseService) else law.mean

    memory = state_space_of(model).relaxation_time
    if isinstance(model, Queue):
        memory += jnp.max(of_each_law(model, longest))
    return lax.stop_gradient(200 * memory)


def never_stops(form: StateSpace, chosen: Array | None = None) -> Bool[Array, ""]:
    """Whether arrivals come for ever, so that the count of the `chosen` streams has no limit."""
    if chosen is None or form.streams == 1:
        return jnp.any((form.mean_baseline > 0) & (chosen is None or chosen > 0))
    return jnp.any(endless_streams(form) & (chosen > 0))


def ancestry(form: StateSpace) -> Bool[Array, "streams streams"]:
    """Whether an arrival in stream j is in stream i, or may have a descendant there."""
    return reachability(form.branching_matrix)


def reached_streams(form: StateSpace, seeded: Bool[Array, "... streams"]) -> Array:
    """The streams in which arrivals in the `seeded` streams or their descendants come."""
    return seeded if form.streams == 1 else jnp.any(ancestry(form) & seeded[..., None, :], axis=-1)


def reaches_every_stream(form: StateSpace, seeded: Bool[Array, "... streams"]) -> Array:
    """Whether arrivals in the `seeded` streams and their descendants cover all the streams.

    If not, an overflow may belong to a stream in which nobody arrives.
    """
    return jnp.all(reached_streams(form, seeded), axis=-1)


def endless_streams(form: StateSpace) -> Bool[Array, " streams"]:
    """Whether each stream has arrivals for ever, so that its count has no limit."""
    return reached_streams(form, form.mean_baseline > 0)


def staying_streams(queue: Queue, chosen: Array | None) -> Float[Array, " streams"]:
    """1 for each of the `chosen` streams whose arrivals stay at all, and 0 for the rest."""
    stays = of_each_law(queue, lambda law: law.mean) > 0
    return jnp.where(
        stays, jnp.ones(state_space_of(queue).streams) if chosen is None else chosen, 0
    )


def endless_pairs(form: StateSpace) -> Bool[Array, "streams streams"]:
    """Whether the covariance of two counts has no limit: clusters with both never stop."""
    linked = 1.0 * ancestry(form)
    return matmul(linked * (form.mean_baseline > 0), linked.T) > 0


def overflow_as_inf(form: StateSpace, result: Result, *, by_stream: bool = False) -> Result:
    """`inf` for NaN in a supercritical process, whose overflow met the zeros of a matrix.

    A result `by_stream` stays NaN unless all streams reach each other, since its own may be calm.
    """
    form = lax.stop_gradient(form)
    seeded = form.mean_baseline + form.initial_intensity > 0
    explodes = (form.branching_ratio > 1) & reaches_every_stream(form, seeded)
    if by_stream:
        explodes &= jnp.all(ancestry(form))
    return jax.tree.map(lambda x: jnp.where(explodes & jnp.isnan(x), jnp.inf, x), result)
