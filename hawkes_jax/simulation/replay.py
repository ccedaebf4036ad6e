"""A log, put through a number or a schedule of servers."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, PRNGKeyArray

from hawkes_jax._utils.jax_settings import in_float64, on_the_cpu
from hawkes_jax._utils.padding import pad, power_of_two
from hawkes_jax._utils.time_units import Lengths, in_unit
from hawkes_jax._utils.validation import (
    NON_NEGATIVE,
    POSITIVE,
    Numbers,
    bad_argument,
    checked_key,
    is_traced,
    show,
    with_fields,
)
from hawkes_jax.data.events import Events, Floats, checked_events
from hawkes_jax.models.multi_server import (
    Performance,
    checked_patience,
    checked_room,
    checked_servers,
    measure_lines,
)
from hawkes_jax.models.parameters import check, in_precision
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.discrete import Deterministic
from hawkes_jax.numerics.double_word import DoubleWord
from hawkes_jax.numerics.loops import as_one_call
from hawkes_jax.simulation.first_come import (
    OUTCOMES,
    TIE,
    UNSERVED,
    Customers,
    System,
    Totals,
    Visits,
    as_ratios,
    empty_system,
    serve,
    totals_of,
)
from hawkes_jax.simulation.sample_events import stays_at
from hawkes_jax.simulation.servers import Servers, server_time, servers_of
from hawkes_jax.simulation.ticks import ticks_of

# Blocks of a log have one size, and priority queues have few, so that little is compiled.
_BLOCK, _LEAST_CAPACITY = 2**13, 2**12


class Replay(Performance):
    """How a log would have been served: the fields of `Performance` in float64, and each arrival.

    The time averages are over the log's window. A share of no arrivals is NaN.

    Attributes:
        waits: Each arrival's time in line, in the order of `events.times`. It is zero for the
            blocked, and `inf` for the unserved.
        notes: What was assumed about the log, and who was never served.
    """

    waits: Floats
    _outcomes: npt.NDArray[np.int8] = eqx.field(repr=False)
    notes: tuple[str, ...] = eqx.field(static=True)

    @property
    def outcomes(self) -> npt.NDArray[np.str_]:
        """Each arrival's `"served"`, `"abandoned"`, `"blocked"` or `"unserved"`.

        The last waits for ever, because the schedule has ended with no servers.
        """
        return np.array(OUTCOMES)[self._outcomes]

    def __repr__(self) -> str:
        notes = "".join(f"\n  {note}" for note in self.notes)
        return f"Replay of {len(self.waits):,} arrivals{measure_lines(self)}{notes}"


def replay(
    events: Events,
    servers: int | Numbers,
    *,
    step: Lengths | None = None,
    repeat: bool = False,
    within: Lengths = 0.0,
    patience: Service | None = None,
    waiting_room: int | None = None,
    key: PRNGKeyArray | None = None,
) -> Replay:
    """The waits that a log's arrivals would have had, first come, first served, from empty.

    Each duration is taken as the time with a server. Tied arrivals keep the order of the log. It
    runs on the host in float64, by the recursion of Kiefer and Wolfowitz (1955).

    Args:
        events: A log with durations. A stay that is unfinished at its end is taken to last the mean
            finished stay longer. A missing one is drawn from the finished ones, with `key`.
        servers: How many there are, or a schedule: a number for each `step` from the window's
            start, of which the last holds on. Nobody's service is cut short when servers go.
        step: The length of each entry of a schedule, in the log's unit or as a timedelta.
        repeat: Whether a schedule starts again after its last step.
        within: The longest wait that counts towards `service_level`.
        patience: The law of how long one waits before leaving. By default nobody leaves.
        waiting_room: How many can wait; more are blocked. By default there is no limit.
        key: A JAX random key, for a random patience or missing durations.

    Returns:
        Each arrival's wait and outcome, and the fields of `Performance`.

    Raises:
        ValueError: If an argument is traced or not valid, the log has no durations, or something
            must be drawn and there is no `key`.

    Examples:
        >>> log = hj.Events([0, 1, 2, 3, 9], durations=[5, 3, 4, 1, 1])
        >>> print(hj.replay(log, 2).waits)
        [0. 0. 2. 2. 0.]
        >>> print(hj.replay(log, [1, 3, 1], step=4, within=2).service_level)
        0.8
    """
    if is_traced((events, step, within, patience, key)):
        raise ValueError("replay runs on the host, so it cannot be traced. Call it outside jit.")
    if not isinstance(repeat, bool | np.bool_):
        raise ValueError(f"repeat is {show(repeat)}. Pass True or False.")
    with in_float64(), on_the_cpu():
        events, counts = checked_events(events), checked_servers(servers, step)
        if step is not None:
            step = POSITIVE.check("step", in_unit("step", step, events.unit))
        within = NON_NEGATIVE.check("within", in_unit("within", within, events.unit))
        room, key = checked_room(waiting_room), None if key is None else checked_key(key)
        stays, notes = _stays(events, key)
        limits = _patiences(checked_patience(patience), key, events.times)
        ticks = ticks_of(float(events.horizon), step, events.times, events.durations)
        staff = servers_of(counts, ticks.count(step), bool(repeat), room)
        times, *others = map(ticks.count, (events.times, stays, limits, events.horizon, within))
        if staff.schedule is not None:
            times = _on_edges(times, staff.schedule.step)
        visits, measures = _replay(staff, times, *others)
    if np.isnan(measures.mean_wait) and len(times):
        remedy = "Pass a longer step, or check the log for a stay that is far too long."
        raise bad_argument("step", step, f", and a service starts over 1e15 steps in. {remedy}")
    if unserved := np.count_nonzero(visits.outcome == UNSERVED):
        notes.append(
            f"The schedule ends with no servers, so {unserved:,} of the arrivals wait for ever. "
            "End it with a server to have them served."
        )
    measures = with_fields(measures, mean_wait=measures.mean_wait / ticks.per_unit)
    waits = visits.wait if ticks.per_unit == 1 else visits.wait / ticks.per_unit
    return Replay(*jax.tree.leaves(measures), waits, visits.outcome, tuple(notes))  # pyright: ignore


def _stays(events: Events, key: Array | None) -> tuple[Floats, list[str]]:
    """A finite stay for each arrival, and notes on those that the log does not give."""
    if events.durations is None and len(events):
        raise ValueError(
            "events has no durations, and a replay needs each arrival's stay. Pass durations to "
            "Events or name their column in read_events, or call simulate_performance with a law "
            "of service."
        )
    stays, notes = np.zeros(0) if events.durations is None else np.asarray(events.durations), []
    if (finished := np.isfinite(stays)).all():
        return stays, notes
    known, missing, unfinished = stays[finished], np.isnan(stays), np.isinf(stays)
    if not len(known):
        raise ValueError(
            "events has durations that are all missing or unfinished. Pass a log with finished "
            "stays, or call simulate_performance with a law of service."
        )
    stays = np.where(unfinished, events.horizon - events.times + known.mean(), stays)
    if unfinished.any():
        notes.append(
            f"Stays unfinished at the log's end ({unfinished.sum():,}) were taken to last the mean "
            "stay longer. Only waits that reach past the end depend on that."
        )
    if missing.any():
        if key is None:
            raise ValueError(
                f"events has {missing.sum():,} missing durations among {len(stays):,}. Pass "
                "key=jax.random.key(0) to draw them from the finished stays, or fill them in."
            )
        seed = np.asarray(jax.random.bits(jax.random.split(key)[0], (2,)))
        stays[missing] = np.random.default_rng(seed).choice(known, missing.sum())
        notes.append(f"Missing stays ({missing.sum():,}) were drawn from the finished ones.")
    return stays, notes


def _patiences(patience: Service | None, key: Array | None, times: Floats) -> Floats | None:
    """How long each arrival would wait."""
    if patience is None:
        return None
    check(patience)
    patience = in_precision(patience)
    if isinstance(patience, Deterministic):
        return np.full(len(times), float(patience.mean))
    if key is None:
        raise ValueError("key is None, but patience is random. Pass key=jax.random.key(0).")
    return stays_at(patience._padded(), jax.random.split(key)[1], times)


def _on_edges(times: Floats, step: Any) -> Floats:
    """The times, with those that rounding left just before a step moved to its start."""
    return np.maximum(times, np.floor(times * ((1 + TIE / 2) / step)) * step)


def _replay(
    servers: Servers,
    times: Floats,
    stays: Floats,
    patiences: Floats | None,
    horizon: Any,
    within: Any,
) -> tuple[Visits, Performance]:
    """Each arrival's visit, and the measures of them all."""
    sizes = (min(int(size or 0), len(times)) for size in (servers.most, servers.waiting_room))
    servers, horizon, within = jax.device_put((servers, horizon, within))
    system, on_duty = _start(servers, horizon, *(power_of_two(n, _LEAST_CAPACITY) for n in sizes))
    columns = Customers(np.ones(len(times), bool), DoubleWord(times, None), stays, patiences)  # pyright: ignore
    blocks = []
    for first in range(0, max(len(times), 1), _BLOCK):
        block = jax.tree.map(lambda x, at=first: _block_from(x, at), columns)
        system, *results = _serve_block(servers, system, block, horizon, within)
        blocks.append(results)
    visits, totals = zip(*blocks, strict=True)
    visits = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(times)], *visits)
    ratios = as_ratios(Totals(*np.sum(totals, axis=0)), np.float64(horizon), np.float64(on_duty))  # pyright: ignore
    with np.errstate(divide="ignore", invalid="ignore"):
        return visits, jax.tree.map(np.divide, *ratios)


def _block_from(column: np.ndarray, first: int) -> np.ndarray:
    block = column[first : first + _BLOCK]
    return block if len(block) == _BLOCK else pad(block, _BLOCK)


@jax.jit(static_argnums=(2, 3))
def _start(servers: Servers, horizon: Array, *capacities: int) -> tuple[System, Array]:
    return empty_system(servers, *capacities), server_time(servers, 0 * horizon, horizon)


@jax.jit(donate_argnums=1)
def _serve_block(
    servers: Servers, system: System, block: Customers, horizon: Array, within: Array
) -> tuple[System, Visits, Array]:
    system, visits = as_one_call(serve, servers, system, block)
    totals = totals_of(block, visits, DoubleWord.of(0), DoubleWord.of(horizon), within)
    return system, visits, jnp.stack(totals)
