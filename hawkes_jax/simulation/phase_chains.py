"""The Markov chains of phase-type stays, whose law may depend on the stream.

Each stream has columns of its own in a path's numbers by phase, even if the streams share a law. A
chain's phase is counted within its stream's columns, and is `PhaseChains.width` once it has left.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_jax.models.queue import Model, Queue, has_phases
from hawkes_jax.models.service.phases import PhaseService, choose, first_phases, hop
from hawkes_jax.models.stream_phases import of_each_law, over_phases, phase_streams
from hawkes_jax.numerics.fast_math import exponential, uniform


class _Tables(NamedTuple):
    """Several laws, padded to one width.

    Attributes:
        initial: The running sums of each stream's chances of starting in each phase.
        moves: For each column, the running sums of its rates to each phase and then to the exit.
    """

    initial: Float[Array, "streams width"]
    moves: Float[Array, "columns width+1"]


class PhaseChains(NamedTuple):
    """The laws of a queue's chains. A `streams` argument is `None` if there is only one.

    Attributes:
        laws: The law that all streams share, or the tables of theirs.
        offsets: The first column of each stream.
        width: The most phases of any law.
    """

    laws: PhaseService | _Tables
    offsets: npt.NDArray[np.int32]
    width: int

    def column(self, streams: Array | None, phase: Array) -> Int[Array, " slots"]:
        """The column of each phase."""
        return phase if streams is None else jnp.asarray(self.offsets)[streams] + phase

    def first(self, key: PRNGKeyArray, streams: Array | None, slots: int) -> Int[Array, " slots"]:
        """The phases in which new arrivals start."""
        if isinstance(self.laws, PhaseService):
            return first_phases(self.laws, key, (slots,))
        return choose(self.laws.initial[streams], uniform(key, (slots,)))

    def hop(self, key: PRNGKeyArray, streams: Array | None, phase: Array) -> tuple[Array, Array]:
        """One jump of each chain: its holding time, 0 if it has left, and its next phase."""
        if isinstance(self.laws, PhaseService):
            return hop(self.laws, key, phase)
        uniforms, inside = uniform(key, (2, len(phase))), phase < self.width
        column = self.column(streams, jnp.where(inside, phase, 0))
        stay = exponential(uniforms[0]) / self.laws.moves[:, -1][column]
        following = choose(self.laws.moves[column], uniforms[1])
        return jnp.where(inside, stay, 0), jnp.where(inside, following, phase)

    def only_stay(self, key: PRNGKeyArray, streams: Array | None, slots: int) -> Array:
        """Whole stays, if every law has one phase."""
        laws = self.laws
        rates = laws.exit_rates[0] if isinstance(laws, PhaseService) else laws.moves[streams, -1]
        return exponential(uniform(key, (slots,))) / rates

    def in_own_phases(self, chances: Array, streams: Array | None) -> Float[Array, "groups width"]:
        """The chances of `occupants_by_phase`, in the phases of each group's own stream."""
        if isinstance(self.laws, PhaseService):
            return chances
        assert streams is not None
        columns = self.column(streams[:, None], jnp.arange(self.width))
        return jnp.take_along_axis(chances, columns, axis=1, mode="fill", fill_value=0)


def phase_chains(model: Model) -> PhaseChains | None:
    """The chains of a prepared model, if it is a queue whose every law is phase-type."""
    if not isinstance(model, Queue) or not has_phases(model):
        return None
    _, offsets, sizes = np.unique(phase_streams(model), return_index=True, return_counts=True)
    width, laws = int(sizes.max()), model.service

    def initial(law: PhaseService) -> Array:
        return jnp.cumsum(jnp.pad(law.initial, (0, width - law.phases)))

    def moves(law: PhaseService) -> Array:
        between = jnp.where(jnp.eye(law.phases, dtype=bool), 0, law.generator)
        spare, exits = jnp.zeros((law.phases, width - law.phases)), jnp.maximum(law.exit_rates, 0)
        return jnp.cumsum(jnp.hstack([between, spare, exits[:, None]]), axis=1)

    if isinstance(laws, tuple):
        laws = _Tables(of_each_law(model, initial), over_phases(model, moves))  # pyright: ignore
    return PhaseChains(laws, offsets.astype(np.int32), width)
