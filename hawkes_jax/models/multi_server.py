"""The queue with finitely many servers, and the measures of its performance."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from hawkes_jax._utils.time_units import Lengths, in_unit
from hawkes_jax._utils.validation import (
    POSITIVE,
    Numbers,
    host_floats,
    is_traced,
    show,
    whole_number,
)
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.parameters import Parametrised, parameter
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.streams import Laws, checked_service

MOST_SERVERS = 10**6
_LARGEST_ROOM = 10**9


class MultiServerQueue(Parametrised):
    """Hawkes arrivals that wait for one of several servers, first come, first served.

    Those who give up or are turned away still excite later arrivals. With Poisson arrivals and
    exponential laws this is Erlang's model C, his model B if `waiting_room=0`, and Palm's Erlang A
    if there is a `patience`.

    Args:
        arrivals: The arrival process.
        service: The law of the time with a server, or one for each stream as for `Queue`.
        servers: How many there are, or a schedule: a number for each `step` from time 0, of which
            the last holds on. It is static. Nobody's service is cut short when servers go.
        patience: The law of how long one waits before leaving. By default nobody leaves.
        waiting_room: How many can wait; more are blocked. By default there is no limit.
        step: The length of each entry of a schedule. It may be a timedelta if the arrivals have a
            unit.
        repeat: Whether a schedule starts again after its last step.

    Raises:
        ValueError: If an argument is of the wrong kind, there are no servers, or a schedule has
            no `step`.

    Examples:
        >>> calls = hj.Hawkes(3.0, 0.6, 1.0)
        >>> centre = hj.MultiServerQueue(calls, hj.Exponential(rate=1.0), 12)
        >>> print(f"{hj.performance(centre, within=0.2).service_level:.3f}")
        0.828
    """

    arrivals: Arrivals
    service: Any
    servers: int | tuple[int, ...] = eqx.field(static=True)
    patience: Service | None
    waiting_room: int | None = eqx.field(static=True)
    repeat: bool = eqx.field(static=True)
    step: Float[Array, ""] | None = parameter(POSITIVE, free=False)

    def __init__(
        self,
        arrivals: Arrivals,
        service: Laws,
        servers: int | Numbers,
        *,
        patience: Service | None = None,
        waiting_room: int | None = None,
        step: Lengths | None = None,
        repeat: bool = False,
    ) -> None:
        self.service = checked_service(arrivals, service)
        if not isinstance(repeat, bool):
            raise ValueError(f"repeat is {show(repeat)}. Pass True or False.")
        self.arrivals, self.patience = arrivals, checked_patience(patience)
        self.servers, self.waiting_room = checked_servers(servers, step), checked_room(waiting_room)
        self.step, self.repeat = None, repeat
        if step is not None:
            self._assign(step=in_unit("step", step, arrivals.unit))


def checked_servers(servers: Any, step: Any) -> int | tuple[int, ...]:
    """A number of servers, or a schedule of them, which needs a `step`."""
    if is_traced(servers) or not (isinstance(servers, list | tuple) or np.ndim(servers)):
        return whole_number("servers", servers, least=1, most=MOST_SERVERS)
    counts = host_floats("servers", servers)
    with np.errstate(invalid="ignore"):
        whole = (counts >= 0) & (counts <= MOST_SERVERS) & (counts % 1 == 0)
    if counts.ndim != 1 or not whole.all() or not counts.any():
        raise ValueError(
            f"servers is {show(servers)}. Pass one whole number, or a list of them from 0 to "
            f"{MOST_SERVERS:,} that are not all 0."
        )
    if step is None:
        raise ValueError(
            f"step is None, but servers is a schedule of {len(counts):,}. Pass how long each "
            "entry lasts."
        )
    return tuple(map(int, counts))


def checked_patience(patience: Any) -> Service | None:
    """The argument `patience`, if it is a law or `None`."""
    if not isinstance(patience, Service | None):
        raise ValueError(
            f"patience is {show(patience)}. Pass a law such as Exponential(rate=1 / mean), or "
            "None if nobody leaves."
        )
    return patience


def checked_room(waiting_room: Any) -> int | None:
    """The argument `waiting_room`, with `None` for no limit."""
    if waiting_room is None or (isinstance(waiting_room, float) and waiting_room == np.inf):
        return None
    return whole_number("waiting_room", waiting_room, least=0, most=_LARGEST_ROOM)


class Performance(eqx.Module):
    """How a `MultiServerQueue` serves.

    Bursty arrivals do not see time averages, so the first five are taken over all arrivals.

    Attributes:
        delay_probability: The share who find every server busy, those who are blocked included.
        service_level: The share whose service starts within the time `within`.
        abandon_probability: The share who leave the line before they are served.
        blocking_probability: The share who find the waiting room full.
        mean_wait: The mean time in line, until service or leaving. It is zero for the blocked.
        utilization: The time average of the busy servers, over that of all servers.
        queue_mean: The time average of the number in the system, waiting or in service.
        waiting_mean: The time average of the number waiting.
    """

    delay_probability: Float[Array, ""]
    service_level: Float[Array, ""]
    abandon_probability: Float[Array, ""]
    blocking_probability: Float[Array, ""]
    mean_wait: Float[Array, ""]
    utilization: Float[Array, ""]
    queue_mean: Float[Array, ""]
    waiting_mean: Float[Array, ""]

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.mean_wait, "shape", None) != ():
            return super().__repr__()
        return f"Performance{measure_lines(self)}"


def measure_lines(result: Performance, errors: Performance | None = None) -> str:
    """A line of text for each measure, with any standard error."""
    return "".join(
        f"\n  {name:<21}{getattr(result, name):.4g}"
        + ("" if errors is None else f" ± {getattr(errors, name):.2g}")
        for name in (field.name for field in dataclasses.fields(Performance))
    )
