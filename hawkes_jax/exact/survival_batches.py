"""The survival functions of several laws at once: one for each stream, or for each bin of a cycle.

Laws of one kind and shape are stacked, so the compiled code grows with the kinds and not with the
laws.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_jax._utils.validation import with_fields
from hawkes_jax.models.parameters import stacked_with_positions
from hawkes_jax.models.service.base import Service, survival_function_of
from hawkes_jax.models.service.discrete import Deterministic
from hawkes_jax.models.service.periodic import PeriodicService
from hawkes_jax.models.service.phases import PhaseService, longest_mean_stay
from hawkes_jax.models.service.survival import SurvivalFunction


class StreamLaws(eqx.Module):
    """A law for each stream, in a batch for each kind.

    Attributes:
        batches: The laws.
        positions: Where the law of each stream lies among the batches, taken end to end.
    """

    batches: tuple[Service, ...]
    positions: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, laws: tuple[Service, ...]) -> None:
        batches, positions = stacked_with_positions(laws)
        self.batches = tuple(map(_without_ties, batches))
        self.positions = tuple(positions.tolist())

    def in_order(self, values: list[Array]) -> Array:
        """Values for each batch, with the law as their first axis, by stream."""
        return jnp.concatenate(values)[np.array(self.positions)]

    @property
    def mean(self) -> Float[Array, " streams"]:
        return self.in_order([jax.vmap(lambda law: law.mean)(laws) for laws in self.batches])


def _without_ties(laws: Service) -> Service:
    """Equal fixed stays are set a few roundings apart, so that each keeps its own derivative."""
    if not isinstance(laws, Deterministic):
        return laws
    stays = lax.stop_gradient(laws.duration)
    ties = jnp.sum(jnp.tril(stays[:, None] == stays[None], -1), axis=1, dtype=stays.dtype)
    return with_fields(laws, duration=laws.duration + 3 * jnp.finfo(stays.dtype).eps * ties * stays)


Law: TypeAlias = Service | StreamLaws


def joined(service: Service | tuple[Service, ...]) -> Law:
    """A queue's service as one law. Periodic laws, which share their bins, become one cycle."""
    if not isinstance(service, tuple):
        return service
    cycle = next((law for law in service if isinstance(law, PeriodicService)), None)
    if cycle is None:
        return StreamLaws(service)
    count = len(cycle.laws)
    bins = (x.laws if isinstance(x, PeriodicService) else (x,) * count for x in service)
    return with_fields(cycle, laws=tuple(map(StreamLaws, zip(*bins, strict=True))))


def survival_of(law: Law) -> SurvivalFunction:
    """The survival function of any law that `joined` gives."""
    if isinstance(law, StreamLaws):
        return SurvivalByStream(law)
    return SurvivalByBin(law) if isinstance(law, PeriodicService) else survival_function_of(law)


def truncation_ages(law: Law, survival: SurvivalFunction) -> Float[Array, "*streams"]:
    """An age past which the survival is below rounding, for each stream if there are several."""
    if isinstance(law, StreamLaws) and isinstance(survival, SurvivalByStream):
        return law.in_order(survival.each(truncation_ages))
    if isinstance(law, PhaseService):
        return 200 * longest_mean_stay(law)
    return survival.truncation_age(law.mean)


class _SurvivalBatches(SurvivalFunction):
    """`groups` holds laws and their survival functions, in a batch for each kind."""

    groups: tuple[tuple[Any, SurvivalFunction], ...]

    def each(self, read: Callable[[Any, SurvivalFunction], Array]) -> list[Array]:
        """`read` of each law and its survival function, with an array for each batch."""
        return [jax.vmap(read)(*group) for group in self.groups]

    @property
    def breaks(self) -> Array:
        return jnp.sort(jnp.concatenate([x.ravel() for x in self.each(lambda _, one: one.breaks)]))

    def truncation_age(self, mean: Array) -> Array:
        return jnp.max(jnp.stack([jnp.max(ages) for ages in self.each(truncation_ages)]))

    def thinned(self, rate: Array) -> SurvivalFunction:
        thin = jax.vmap(lambda survival: survival.thinned(rate))
        return with_fields(self, groups=tuple((laws, thin(batch)) for laws, batch in self.groups))


class SurvivalByStream(_SurvivalBatches):
    """The survival functions of `StreamLaws`. `on_cell` has a column for each stream."""

    laws: StreamLaws

    def __init__(self, laws: StreamLaws) -> None:
        self.laws = laws
        self.groups = tuple((batch, jax.vmap(survival_of)(batch)) for batch in laws.batches)

    def on_cell(self, t0: Array, t1: Array) -> Array:
        return self.laws.in_order(self.each(lambda _, one: one.on_cell(t0, t1))).T


class SurvivalByBin(_SurvivalBatches):
    """The survival functions of a `PeriodicService`.

    Attributes:
        service: That service.
        positions: Where the law of each bin lies among the groups, taken end to end.
    """

    service: PeriodicService
    positions: Int[Array, " bins"]

    def __init__(self, service: PeriodicService) -> None:
        batches, positions = stacked_with_positions(service.laws)
        self.groups = tuple((laws, jax.vmap(survival_of)(laws)) for laws in batches)
        self.positions = jnp.asarray(positions, jnp.int32)
        self.service = service

    def on_cell(self, t0: Array, t1: Array) -> Array:
        raise TypeError("A PeriodicService has a survival function for each bin. Use by_law.")
