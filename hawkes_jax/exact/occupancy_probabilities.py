"""Where an arrival of each age is: the probabilities that drive the characteristic ODE.

A compartment is a set of states in which an arrival is counted: the whole system, where the
probability is the survival function of the service, or one phase, where it is an entry of θ
exp(Sa). A `PeriodicService` has a survival function for each bin, and `by_law` reads them.
With several streams, each has compartments of its own.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hawkes_jax._utils.validation import constant, with_fields
from hawkes_jax.exact.survival_batches import (
    Law,
    SurvivalByBin,
    joined,
    survival_of,
    truncation_ages,
)
from hawkes_jax.models.occupants import Occupants, occupants_by_stream_and_phase, still_present
from hawkes_jax.models.queue import Model, Queue, has_phases
from hawkes_jax.models.service.discrete import Deterministic
from hawkes_jax.models.service.phases import PhaseService, phase_drift
from hawkes_jax.models.service.survival import SurvivalFunction, cell_ages
from hawkes_jax.models.stream_phases import (
    over_phases,
    phase_streams,
    reported_phases,
    stream_phases,
)
from hawkes_jax.models.streams import laws_in, stream_count
from hawkes_jax.numerics.expm import expm_metzler, expm_multiply
from hawkes_jax.numerics.linalg import matmul
from hawkes_jax.numerics.radau import POINTS


class OccupancyProbabilities(eqx.Module):
    """The probability that an arrival is counted in each of some compartments, by its age."""

    @property
    @abc.abstractmethod
    def compartments(self) -> int:
        """The number of compartments."""

    @abc.abstractmethod
    def on_cell(self, t0: Array, t1: Array) -> Float[Array, "points compartments"]:
        """The probabilities at the collocation points between two ages."""

    @property
    def streams(self) -> np.ndarray | None:
        """The stream whose arrivals enter each compartment, or `None` if there is one stream."""
        return None

    @property
    def totals(self) -> np.ndarray:
        """The number of the total over the streams to which each compartment belongs."""
        return np.arange(self.compartments)

    @property
    def is_analytic(self) -> bool:
        """Whether the probabilities are known to have no kink or singularity inside a cell."""
        return False

    def breaks(self) -> Float[Array, " breaks"]:
        """Sorted ages at which cells must end."""
        return jnp.zeros(0)

    def mean_stay(self) -> Float[Array, ""]:
        """The mean stay, or 0 if there is none. Of several streams' laws, the shortest."""
        return jnp.zeros(())

    def truncation_age(self) -> Float[Array, ""]:
        """An age past which every probability is below rounding."""
        return jnp.zeros(())

    def tail_integral(
        self, integral: Float[Array, " compartments"]
    ) -> Float[Array, " compartments"]:
        """The integral of each probability past the truncation age, given that up to it."""
        return jnp.zeros_like(integral)

    def occupants(self, t: Float[Array, ""]) -> Occupants | None:
        """Where those present at time 0 are at time `t`."""
        return None


class NoCompartments(OccupancyProbabilities):
    """No compartment, for results about the arrivals alone."""

    @property
    def compartments(self) -> int:
        return 0

    @property
    def is_analytic(self) -> bool:
        return True

    def on_cell(self, t0: Array, t1: Array) -> Array:
        return jnp.zeros((len(POINTS), 0))


def _phase_occupants(queue: Queue, t: Array) -> Occupants | None:
    """The phases at `t` of those present at time 0, if there are any and the service has phases."""
    occupants = occupants_by_stream_and_phase(queue)
    if occupants is None or (phases := stream_phases(queue)) is None:
        return None
    moves = expm_metzler(phases.drift, t).matrix
    return occupants._replace(chances=matmul(occupants.chances, moves.T))


def _shortest(means: Array) -> Array:
    """The least mean stay that is not zero, if there is one."""
    if means.ndim == 0:
        return means
    return jnp.min(jnp.where(means > 0, means, jnp.max(means)))


class InSystem(OccupancyProbabilities):
    """The system, with a compartment for each stream.

    `law` is the queue's service, or within `by_law` that of one bin.
    """

    queue: Queue
    law: Law
    survival: SurvivalFunction

    def __init__(self, queue: Queue) -> None:
        self.queue, self.law = queue, joined(queue.service)
        self.survival = survival_of(self.law)

    @property
    def compartments(self) -> int:
        return stream_count(self.queue.arrivals)

    @property
    def streams(self) -> np.ndarray | None:
        return None if self.compartments == 1 else np.arange(self.compartments)

    @property
    def totals(self) -> np.ndarray:
        return np.zeros(self.compartments, int)

    @property
    def is_analytic(self) -> bool:
        return all(isinstance(x, PhaseService | Deterministic) for x in laws_in(self.queue.service))

    def on_cell(self, t0: Array, t1: Array) -> Array:
        chances = self.survival.on_cell(t0, t1).reshape(len(POINTS), -1)
        return jnp.broadcast_to(chances, (len(POINTS), self.compartments))

    def breaks(self) -> Array:
        return self.survival.breaks

    def mean_stay(self) -> Array:
        return _shortest(self.law.mean)

    def truncation_age(self) -> Array:
        return jnp.max(truncation_ages(self.law, self.survival))

    def tail_integral(self, integral: Array) -> Array:
        if isinstance(self.law, PhaseService):
            return jnp.zeros_like(integral)
        # A power tail outlasts any truncation. For a light one the difference would only be error.
        ages, means = truncation_ages(self.law, self.survival), self.law.mean
        return jnp.where(lax.stop_gradient(ages > 2.0**60 * means), means - integral, 0)

    def occupants(self, t: Array) -> Occupants | None:
        streams = np.arange(self.compartments)
        if self.queue.initial_ages is not None:
            chances, own = still_present(self.queue, t), self.queue.initial_streams
            is_own = 1 if own is None else own[:, None] == streams[None]
            return Occupants(jnp.ones_like(chances), chances[:, None] * is_own)
        if (occupants := _phase_occupants(self.queue, t)) is None:
            return None
        is_own = phase_streams(self.queue)[:, None] == streams
        return occupants._replace(chances=matmul(occupants.chances, constant(1.0 * is_own)))


class InPhases(OccupancyProbabilities):
    """One compartment for each phase of each stream."""

    queue: Queue

    @property
    def compartments(self) -> int:
        return len(phase_streams(self.queue))

    @property
    def streams(self) -> np.ndarray | None:
        return None if stream_count(self.queue.arrivals) == 1 else phase_streams(self.queue)

    @property
    def totals(self) -> np.ndarray:
        return reported_phases(self.queue)

    @property
    def is_analytic(self) -> bool:
        return True

    def on_cell(self, t0: Array, t1: Array) -> Array:
        def of_law(law: PhaseService) -> Array:
            vectors, scales = expm_multiply(phase_drift(law), law.initial, cell_ages(t0, t1))
            return vectors * jnp.exp(scales)

        return over_phases(self.queue, of_law).T

    def mean_stay(self) -> Array:
        return _shortest(joined(self.queue.service).mean)

    def truncation_age(self) -> Array:
        return InSystem(self.queue).truncation_age()

    def occupants(self, t: Array) -> Occupants | None:
        return _phase_occupants(self.queue, t)


def _is_system(node: Any) -> bool:
    return isinstance(node, InSystem)


def periodic_system(occupancy: OccupancyProbabilities) -> SurvivalByBin | None:
    """The survival functions of any `InSystem` within an occupancy, if they are by bin."""
    systems = filter(_is_system, jax.tree.leaves(occupancy, is_leaf=_is_system))
    return next((x.survival for x in systems if isinstance(x.survival, SurvivalByBin)), None)


def thinned(occupancy: OccupancyProbabilities, rate: Array) -> OccupancyProbabilities:
    """The occupancy with `SurvivalFunction.thinned` in any `InSystem` within it."""

    def thin(node: Any) -> Any:
        return with_fields(node, survival=node.survival.thinned(rate)) if _is_system(node) else node

    return jax.tree.map(thin, occupancy, is_leaf=_is_system)


def by_law(
    occupancy: OccupancyProbabilities,
    function: Callable[..., Array],
    *rows: Float[Array, "laws ..."],
) -> Float[Array, "laws ..."]:
    """`function(occupancy, *row)` if all stays had the law of one bin, stacked over the bins.

    A plain service has one law. Vectors of different lengths are padded with `inf`.
    """
    if (system := periodic_system(occupancy)) is None:
        return function(occupancy, *(row[0] for row in rows))[None]

    def of_one(law: Law, survival: SurvivalFunction, *row: Array) -> Array:
        def with_law(node: Any) -> Any:
            return with_fields(node, law=law, survival=survival) if _is_system(node) else node

        return function(jax.tree.map(with_law, occupancy, is_leaf=_is_system), *row)

    results, done = [], 0
    for group in system.groups:
        count = len(jax.tree.leaves(group)[0])
        results.append(jax.vmap(of_one)(*group, *(row[done : done + count] for row in rows)))
        done += count
    if results[0].ndim == 2:
        longest = max(result.shape[1] for result in results)
        pads = ([(0, 0), (0, longest - result.shape[1])] for result in results)
        results = [
            jnp.pad(x, pad, constant_values=jnp.inf) for x, pad in zip(results, pads, strict=True)
        ]
    return jnp.concatenate(results)


def occupancy_of(model: Model, of: str) -> OccupancyProbabilities:
    """The compartments that `of` counts: `"queue"`, `"phases"`, or none for anything else."""
    if isinstance(model, Queue) and of == "queue":
        return InSystem(model)
    if isinstance(model, Queue) and of == "phases" and has_phases(model):
        return InPhases(model)
    return NoCompartments()
