"""The phases of all streams as one Markov chain: those of stream 0, then of stream 1, and so on."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Float

from hawkes_jax._utils.runtime import check_memory
from hawkes_jax.models.parameters import map_by_kind, stacked
from hawkes_jax.models.queue import Model, Queue, has_phases, laws_by_stream
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.phases import PhaseService, is_bidiagonal, phase_drift
from hawkes_jax.numerics.expm import MetzlerMatrix


class StreamPhases(NamedTuple):
    """The phase-type laws of a queue, laid end to end. A shared law is repeated.

    Attributes:
        initial: The chance that an arrival in a phase's stream starts in that phase.
        drift: Sᵀ, with a block for each stream.
        streams: The stream of each phase.
        reported: The `reported_phases`.
        is_bidiagonal: Whether there is one stream, in whose law a phase leads only to the next.
    """

    initial: Float[Array, " phases"]
    drift: MetzlerMatrix
    streams: npt.NDArray[np.intp]
    reported: npt.NDArray[np.intp]
    is_bidiagonal: bool = False

    @property
    def by_stream(self) -> Float[np.ndarray, "streams phases"]:
        """The matrix that sums the phases of each stream."""
        return np.eye(self.streams[-1] + 1)[:, self.streams]

    @property
    def as_reported(self) -> Float[np.ndarray, "reported phases"]:
        """The matrix that gives the results by phase."""
        return np.eye(self.reported[-1] + 1)[:, self.reported]


def of_each_law(queue: Queue, read: Callable[[Service], Array]) -> Float[Array, "laws ..."]:
    """`read` of the shared law, or of each stream's. It is traced once for each kind of law."""
    if not isinstance(queue.service, tuple):
        return jnp.asarray(read(queue.service))[None]
    return map_by_kind(read, queue.service)


def phase_streams(queue: Queue) -> npt.NDArray[np.intp]:
    """The stream of each phase of a queue that `has_phases`."""
    sizes = [law.phases for law in laws_by_stream(queue)]  # pyright: ignore[reportAttributeAccessIssue]
    return np.repeat(np.arange(len(sizes)), sizes)


def reported_phases(queue: Queue) -> npt.NDArray[np.intp]:
    """The position of each phase in results, which sum over the streams that share a law."""
    phases = np.arange(len(phase_streams(queue)))
    return phases if isinstance(queue.service, tuple) else phases % queue.service.phases


def over_phases(
    queue: Queue, read: Callable[[PhaseService], Float[Array, "n ..."]]
) -> Float[Array, "phases ..."]:
    """`read` of each stream's law, end to end. It is traced once for each kind of law."""
    streams = phase_streams(queue)
    if not isinstance(queue.service, tuple):
        own = read(queue.service)
        return jnp.tile(own, (streams[-1] + 1,) + (1,) * (own.ndim - 1))
    members, batches = zip(*stacked(queue.service), strict=True)
    values = [jax.vmap(read)(laws) for laws in batches]
    places = np.concatenate([np.flatnonzero(np.isin(streams, each)) for each in members])
    return jnp.concatenate([x.reshape(-1, *x.shape[2:]) for x in values])[np.argsort(places)]


def stream_phases(model: Model) -> StreamPhases | None:
    """The phases of a prepared model, if it is a queue whose every law is phase-type."""
    if not isinstance(model, Queue) or not has_phases(model):
        return None
    streams = phase_streams(model)
    check_memory(32 * len(streams) ** 2, "Use fewer streams, or laws with fewer phases.")
    within = np.arange(len(streams)) - np.searchsorted(streams, streams)
    if streams[-1] == 0:
        law = model.service
        return StreamPhases(law.initial, phase_drift(law), streams, within, is_bidiagonal(law))

    def padded_rows(law: PhaseService) -> Array:
        return jnp.pad(law.generator.T, [(0, 0), (0, within.max() + 1 - law.phases)])

    together = jnp.asarray(streams[:, None] == streams)
    matrix = jnp.where(together, over_phases(model, padded_rows)[:, within], 0)
    return StreamPhases(
        over_phases(model, lambda law: law.initial),
        MetzlerMatrix(matrix, together, over_phases(model, lambda law: law.exit_rates)),
        streams,
        reported_phases(model),
    )
