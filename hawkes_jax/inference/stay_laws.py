"""The law of each stay in a log: that of its stream, and of the bin in which it began."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from hawkes_jax._utils.validation import is_traced
from hawkes_jax.data.events import Events
from hawkes_jax.inference.alignment import arrival_bins, streams_for
from hawkes_jax.models.queue import Queue
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.periodic import PeriodicService
from hawkes_jax.models.streams import laws_in


def _plain_laws(law: Service) -> tuple[Service, ...]:
    return law.laws if isinstance(law, PeriodicService) else (law,)


def all_laws(queue: Queue) -> list[Service]:
    """The laws of every stream and bin, in turn."""
    return [each for law in laws_in(queue.service) for each in _plain_laws(law)]


def law_streams(queue: Queue) -> Int[np.ndarray, " laws"]:
    """The stream of each of `all_laws`."""
    counts = [len(_plain_laws(law)) for law in laws_in(queue.service)]
    return np.repeat(np.arange(len(counts), dtype=np.int32), counts)


def law_positions(queue: Queue, events: Events) -> Int[Array, " events"] | None:
    """Where the law of each event's stay stands in `all_laws`, or `None` if there is one law."""
    if not isinstance(queue.service, tuple | PeriodicService):
        return None
    laws = laws_in(queue.service)
    streams: Any = streams_for(queue, events) if len(laws) > 1 else np.zeros(len(events), np.int32)
    library = jnp if is_traced((queue, events)) else np
    firsts = np.searchsorted(law_streams(queue), np.arange(len(laws))).astype(np.int32)
    positions: Any = library.asarray(firsts)[streams]
    for stream, law in enumerate(laws):
        if isinstance(law, PeriodicService):
            bins = arrival_bins(queue, law, events)
            library = jnp if is_traced((bins, positions)) else np
            positions += library.where(streams == stream, library.asarray(bins)[: len(events)], 0)
    return positions
