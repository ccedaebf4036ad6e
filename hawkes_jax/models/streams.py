"""The streams of a model: how many, their names, and the law of each one's stays."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Float

from hawkes_jax._utils.stream_names import Names, matched_streams, positions_of
from hawkes_jax._utils.validation import float_type, is_traced, show
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.periodic import PeriodicService

Laws: TypeAlias = Service | Sequence[Service] | Mapping[Any, Service]
# What compiled code gets for the argument `stream`: 1 for each stream that counts and else 0.
Chosen: TypeAlias = Float[Array, " streams"] | None


def stream_count(arrivals: Arrivals) -> int:
    """D, which is 1 for every class but `MultivariateHawkes`."""
    return arrivals.jumps.shape[-1] if isinstance(arrivals, MultivariateHawkes) else 1


def given_names(arrivals: Arrivals) -> Names | None:
    """The `stream_names`, or `None` if there are none."""
    return arrivals.stream_names if isinstance(arrivals, MultivariateHawkes) else None


def names_of(arrivals: Arrivals) -> Names:
    """The names of the streams, or their positions if they have none."""
    return given_names(arrivals) or tuple(range(stream_count(arrivals)))


def positions_in(arrivals: Arrivals, name: str, labels: Names) -> npt.NDArray[np.int32]:
    """The position in a model of each of a log's `stream_names`."""
    return matched_streams(name, labels, given_names(arrivals), stream_count(arrivals))


def chosen_streams(arrivals: Arrivals, stream: Any, name: str = "stream") -> npt.NDArray[np.bool_]:
    """Which streams the argument `stream` picks: `None` for all, one name, or a list of names.

    Where no name is a number, a position will do too.
    """
    names = names_of(arrivals)
    if stream is None:
        return np.ones(len(names), bool)
    if is_traced(stream):
        raise ValueError(f"{name} must be static, got a traced value. Close over it under jit.")
    stream = stream.tolist() if isinstance(stream, np.ndarray | jax.Array) else stream
    labels = stream if isinstance(stream, list) else [stream]
    if not labels:
        raise ValueError(f"{name} is an empty list. Pass at least one stream, or None for all.")
    # True equals 1, so a mask would pass for positions.
    if any(map(_is_boolean, labels)) and not any(map(_is_boolean, names)):
        raise ValueError(f"{name} is {show(stream)}. Pass the names of the streams, not a mask.")
    if not any(isinstance(each, int | float) for each in names):
        labels = [names[x] if _is_position(x, len(names)) else x for x in labels]
    return np.isin(np.arange(len(names)), positions_of(name, labels, names))


def chosen_weights(arrivals: Arrivals, stream: Any, name: str = "stream") -> Chosen:
    """`chosen_streams` for compiled code, or `None` if that is all of them."""
    chosen: Any = chosen_streams(arrivals, stream, name)
    return None if chosen.all() else chosen.astype(float_type())


def _is_boolean(label: Any) -> bool:
    return isinstance(label, bool | np.bool_)


def _is_position(label: Any, count: int) -> bool:
    return isinstance(label, int | np.integer) and label in range(count)


def checked_service(arrivals: Any, service: Any) -> Service | tuple[Service, ...]:
    """The service of a queue with these arrivals: one law, or a tuple with one for each stream."""
    if not isinstance(arrivals, Arrivals):
        raise ValueError(f"arrivals is {show(arrivals)}. Pass a Hawkes or another arrival process.")
    names = names_of(arrivals)
    laws: Any = service
    if isinstance(service, Mapping) and service:
        positions_of("service", list(service), names)
        if missing := [name for name in names if name not in service]:
            raise ValueError(f"service has no law for the stream {show(missing[0])}. Give it one.")
        laws = [service[name] for name in names]
    is_list = isinstance(laws, list | tuple)
    if not all(isinstance(law, Service) for law in (laws if is_list else [laws])):
        raise ValueError(f"service is {show(service)}. Pass a law such as Exponential(rate=1).")
    if not is_list:
        return laws
    if len(laws) != len(names):
        raise ValueError(
            f"service has {len(laws)} laws, and the arrivals have {len(names)} "
            f"stream{'s' * (len(names) > 1)}. Pass one law for each stream, or one for all."
        )
    return tuple(laws) if len(laws) > 1 else next(iter(laws))


def laws_in(service: Service | tuple[Service, ...]) -> tuple[Service, ...]:
    """A queue's `service` as a tuple: the law that all streams share, or one for each."""
    return service if isinstance(service, tuple) else (service,)


def share_bins(service: Service | tuple[Service, ...]) -> Any:
    """Whether the `PeriodicService` laws of the streams, if any, have the same bins."""
    cycles, same = [law for law in laws_in(service) if isinstance(law, PeriodicService)], True
    for first, other in itertools.pairwise(cycles):
        same &= len(first.laws) == len(other.laws)
        same &= (first.period == other.period) & (first.offset == other.offset)
    return same


def padded_service(service: Service | tuple[Service, ...]) -> Service | tuple[Service, ...]:
    """The same laws, with any data padded so that similar lengths share compiled code."""
    if isinstance(service, tuple):
        return tuple(law._padded() for law in service)
    return service._padded()
