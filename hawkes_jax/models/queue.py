"""The infinite-server queue, and the entry check of every function that takes a model."""

import functools
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.padding import pad, padded_length
from hawkes_jax._utils.time_units import Lengths, in_unit, with_clock
from hawkes_jax._utils.validation import (
    ANY,
    CHANCES,
    NON_NEGATIVE,
    Constraint,
    Numbers,
    float_type,
    is_traced,
    show,
    with_fields,
)
from hawkes_jax.models.arrivals import Arrivals, form_of
from hawkes_jax.models.multi_server import MultiServerQueue
from hawkes_jax.models.parameters import Parametrised, in_precision, parameter
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.phases import PhaseService
from hawkes_jax.models.state_space import StateSpace
from hawkes_jax.models.streams import (
    Laws,
    checked_service,
    given_names,
    laws_in,
    padded_service,
    share_bins,
    stream_count,
)

_COUNTS = Constraint(
    lambda x: (x >= 0) & (x % 1 == 0),
    "be whole numbers, none negative",
    "Pass how many are in each phase.",
    ndim=1,
)
_POSITIONS = _COUNTS.but(remedy="Pass the position of each occupant's stream, from 0.")
_AGES = NON_NEGATIVE.but(ndim=1, remedy="Pass how long each occupant has been in.")


class Queue(Parametrised):
    """Hawkes arrivals that each stay for an independent time. Nobody waits.

    Args:
        arrivals: The arrival process.
        service: The law of a stay, or a `PeriodicService` if that depends on when it began.
            For several streams it is one law for all, a list with one for each, or a dict from
            their names to laws. The attribute is then the one law, or a tuple.
        initial_phases: How many are in each phase at time 0, for phase-type service. `None` starts
            empty. They are not part of the count of arrivals. For several streams it lists the
            phases of the first stream, then those of the second, and so on.
        initial_ages: Instead, and for any service, how long each occupant has been in at time 0.
            One whose age the service rules out is counted at time 0 and leaves at once. They
            may be timedeltas if the arrivals have a unit.
        initial_chances: The chance that each of `initial_ages` is there at all. By default 1.
        initial_streams: For several streams, the position of the stream of each of `initial_ages`.

    Raises:
        ValueError: If an argument is of the wrong kind, or the occupants do not suit the service.

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 0.5, 1.0), hj.Erlang(2, mean=3.0), [4, 1])
        >>> float(hj.moments(queue, 0.0).queue_mean)
        5.0
    """

    arrivals: Arrivals
    service: Any
    initial_phases: Float[Array, " n"] | None = parameter(_COUNTS)
    initial_ages: Float[Array, " occupants"] | None = parameter(_AGES, free=False)
    initial_chances: Float[Array, " occupants"] | None = parameter(CHANCES, free=False)
    # Floats, like every leaf of a model, so that `jax.grad` takes the whole queue.
    initial_streams: Float[Array, " occupants"] | None = parameter(_POSITIONS, free=False)

    def __init__(
        self,
        arrivals: Arrivals,
        service: Laws,
        initial_phases: Numbers | None = None,
        initial_ages: Lengths | None = None,
        *,
        initial_chances: Numbers | None = None,
        initial_streams: Numbers | None = None,
    ) -> None:
        self.arrivals, self.service = arrivals, checked_service(arrivals, service)
        self.initial_phases = self.initial_ages = self.initial_chances = self.initial_streams = None
        if initial_ages is not None:
            self._assign(initial_ages=in_unit("initial_ages", initial_ages, arrivals.unit))
        for name, value in (
            ("initial_chances", initial_chances),
            ("initial_streams", initial_streams),
        ):
            if value is not None:
                self._assign(**{name: value})
                if getattr(self, name).shape != getattr(self.initial_ages, "shape", None):
                    raise ValueError(f"{name} is {show(value)}. Give one to each initial age.")
        if initial_phases is not None:
            if initial_ages is not None:
                raise ValueError(
                    "Both initial_phases and initial_ages are given. Pass one of them."
                )
            self._assign_phases(initial_phases)
        streams = stream_count(arrivals)
        if streams > 1 and initial_ages is not None and initial_streams is None:
            raise ValueError(
                f"initial_streams is None, but the arrivals have {streams} streams. Pass the "
                "position of the stream of each initial age."
            )
        self._check_relation()

    def _is_consistent(self) -> Any:
        streams = self.initial_streams
        known = streams is None or (streams < stream_count(self.arrivals)).all()
        return known & share_bins(self.service)

    def _inconsistency(self) -> str:
        if not share_bins(self.service):
            return (
                "service has PeriodicService laws whose bins differ. Give all of them one period, "
                "offset and number of laws."
            )
        return (
            f"initial_streams is {show(self.initial_streams)}. Pass positions from 0 to "
            f"{stream_count(self.arrivals) - 1}."
        )

    def _assign_phases(self, counts: Numbers) -> None:
        phases = 0
        for law in (laws := laws_by_stream(self)):
            if not isinstance(law, PhaseService):
                raise ValueError(
                    f"initial_phases is {show(counts)}, but {type(law).__name__} service has no "
                    "phases. Leave it out, or use a phase-type law."
                )
            phases += law.phases
        self._assign(initial_phases=counts)
        if ANY.check("initial_phases", counts).shape != (phases,):
            whose = "the service" if len(laws) == 1 else "each stream's service in turn"
            raise ValueError(
                f"initial_phases is {show(counts)}. Pass {phases} counts: one for each phase of "
                f"{whose}."
            )


Model: TypeAlias = Arrivals | Queue
AnyModel = TypeVar("AnyModel", bound=Model)


def arrivals_of(model: Model) -> Arrivals:
    """The arrival process of a model."""
    return model.arrivals if isinstance(model, Queue) else model


def state_space_of(model: Model) -> StateSpace:
    """The state-space form of a model's arrivals. Call it inside compiled code where you can."""
    return form_of(arrivals_of(model))


def outline_of(model: Model) -> StateSpace:
    """The form with shapes in place of arrays, for the host to choose a method at no cost."""
    leaves, structure = jax.tree.flatten(arrivals_of(model))
    return _outline(structure, *map(np.shape, leaves))


@functools.lru_cache(256)
def _outline(structure: Any, *shapes: tuple[int, ...]) -> StateSpace:
    leaves = (jax.ShapeDtypeStruct(shape, float_type()) for shape in shapes)
    return jax.eval_shape(state_space_of, structure.unflatten(leaves))


def phases_of(model: Model) -> PhaseService | None:
    """The service of a model, if it is one law and that is phase-type."""
    if isinstance(model, Queue) and isinstance(model.service, PhaseService):
        return model.service
    return None


def laws_by_stream(queue: Queue) -> tuple[Service, ...]:
    """The law of each stream. A shared one is repeated."""
    laws = laws_in(queue.service)
    return laws * (stream_count(queue.arrivals) // len(laws))


def has_phases(model: Model) -> bool:
    """Whether it is a queue whose every law is phase-type."""
    return isinstance(model, Queue) and all(
        isinstance(law, PhaseService) for law in laws_in(model.service)
    )


def in_model_unit(name: str, value: Any, model: Model) -> Any:
    """A time or a length, with any timedeltas in the unit of a model that is not yet `prepared`."""
    return in_unit(name, value, arrivals_of(model).unit)


def prepared(model: AnyModel, name: str = "model") -> AnyModel:
    """A checked model for compiled code: in JAX's precision, padded, without clock and names.

    Those are static, so compiled code that saw them would compile again for each origin.
    """
    if isinstance(model, MultiServerQueue):
        raise ValueError(
            f"{name} is a MultiServerQueue, where arrivals wait. Call performance or "
            "simulate_performance, or pass its arrivals, or Queue(arrivals, service) for "
            "unlimited servers."
        )
    if not isinstance(model, Arrivals | Queue):
        if isinstance(getattr(model, "model", None), Arrivals | Queue):
            raise ValueError(f"{name} is a {type(model).__name__}. Pass its attribute model.")
        raise ValueError(
            f"{name} is {show(model)}. Pass a Hawkes, another arrival process or a Queue."
        )
    model = in_precision(model)
    if isinstance(model, Queue):
        model = _padded(model)  # pyright: ignore[reportAssignmentType]
    arrivals = arrivals_of(model)
    if arrivals.marks is not None:
        arrivals = with_fields(arrivals, marks=arrivals.marks._padded_as_marks())
    if given_names(arrivals) is not None:
        arrivals = with_fields(arrivals, stream_names=None)
    if arrivals.origin is not None or arrivals.unit is not None:
        arrivals = with_clock(arrivals, None, None)
    return with_fields(model, arrivals=arrivals) if isinstance(model, Queue) else arrivals  # pyright: ignore


def prepared_servers(model: Any) -> MultiServerQueue:
    """`prepared`, for a queue with finitely many servers."""
    if not isinstance(model, MultiServerQueue):
        raise ValueError(
            f"model is a {type(model).__name__}. Pass MultiServerQueue(arrivals, service, servers)."
        )
    model = in_precision(model)
    return with_fields(
        model,
        arrivals=prepared(model.arrivals),
        service=padded_service(model.service),
        patience=None if model.patience is None else model.patience._padded(),
    )


def _padded(queue: Queue) -> Queue:
    """The queue with its data in one of a few shapes. Spare occupants have no chance."""
    queue = with_fields(queue, service=padded_service(queue.service))
    if (ages := queue.initial_ages) is None:
        return queue

    def padded(column: Any) -> Any:
        return pad(column if is_traced(column) else np.asarray(column), padded_length(len(ages)))

    chances, streams = queue.initial_chances, queue.initial_streams
    return with_fields(
        queue,
        initial_ages=padded(ages),
        initial_chances=padded(np.ones(ages.shape, ages.dtype) if chances is None else chances),
        initial_streams=None if stream_count(queue.arrivals) == 1 else padded(streams),
    )
