"""Many logs as one pytree of fixed shape."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from hawkes_jax._utils.padding import power_of_two, rounded_up
from hawkes_jax._utils.runtime import check_memory
from hawkes_jax._utils.stream_names import check_stream_count, positions_of, sorted_names
from hawkes_jax._utils.time_units import origin_kind, since_epoch
from hawkes_jax._utils.validation import is_traced, show, whole_number, with_fields
from hawkes_jax.data.events import Events, checked_events, common_unit
from hawkes_jax.numerics.double_word import fraction_words


def stack_events(logs: Sequence[Events], *, size: int | None = None) -> Events:
    """Several logs as one `Events` with a leading axis, for `vmap`, `batch_map` and your own `jit`.

    The origins and the numbers of events are data, so a jitted function is traced once for each
    shape of stack, and a cycle is still placed by each log's own origin. `log_likelihood`,
    `intensity` and `residuals` take one member at a time. It runs on the host.

    Args:
        logs: A list of logs with one unit. Their origins are all numbers or all dates.
        size: The number of events to pad each log to. By default the longest log's, rounded up
            by at most a quarter so that similar stacks share a shape.

    Returns:
        The stack. Padding has a time of `inf` and a duration of NaN, and `count` gives each log's
        own number of events. `origin` is `None` and `notes` is empty. `stream_names` has the
        streams of all the logs.

    Raises:
        ValueError: If the logs cannot share a stack, or one is longer than `size`.

    Examples:
        >>> logs = [hj.Events([1.0, 2.0], start=0, end=5), hj.Events([7.0], start=5, end=8)]
        >>> each = jax.vmap(hj.log_likelihood, (None, 0))
        >>> print(each(hj.Hawkes(1.0, 0.0, 1.0), hj.stack_events(logs)))
        [-5. -3.]
    """
    if not isinstance(logs, Sequence) or not logs or not all(isinstance(x, Events) for x in logs):
        raise ValueError(f"logs is {show(logs)}. Pass a list of one or more Events.")
    if is_traced(logs):
        raise ValueError("logs is traced. Call stack_events outside jit, and pass the stack in.")
    logs = [checked_events(log) for log in logs]
    unit, longest = common_unit("logs", logs), max(map(len, logs))
    if len(kinds := sorted({origin_kind(log.origin) for log in logs})) > 1:
        raise ValueError(f"logs has origins that are {' and '.join(kinds)}. Give all one kind.")
    if len(marked := {log.marks is not None for log in logs}) > 1:
        raise ValueError("logs has marks in some logs and not in others. Give all or none marks.")
    logs = with_common_streams("logs", logs)
    size = rounded_up(longest) if size is None else whole_number("size", size, least=0)
    if size < longest:
        raise ValueError(f"size is {size:,}, but a log has {longest:,} events. Pass that or more.")
    check_memory(32 * len(logs) * size, "Pass fewer logs or a smaller size.")

    times, gaps = np.full((len(logs), size), np.inf), np.zeros((len(logs), size + 1))
    low_words = np.zeros((len(logs), 2, size + 1), np.float32)
    has_stays = any(log.durations is not None for log in logs)
    durations = np.full(times.shape, np.nan) if has_stays else None
    marks = np.zeros(times.shape) if marked == {True} else None
    streams = None if logs[0].streams is None else np.zeros(times.shape, np.int32)
    for row, log in enumerate(logs):
        count = len(log)
        times[row, :count], gaps[row, : count + 1] = log.times, log.gaps
        low_words[row, :, :count] = log._low_words[:, :-1]
        low_words[row, :, -1] = log._low_words[:, -1]
        if durations is not None and log.durations is not None:
            durations[row, :count] = log.durations
        if marks is not None:
            marks[row, :count] = log.marks
        if streams is not None and log.streams is not None:
            streams[row, :count] = log.streams
    return with_fields(
        logs[0],
        times=times,
        gaps=gaps,
        durations=durations,
        marks=marks,
        streams=streams,
        horizon=np.array([log.horizon for log in logs]),
        origin=None,
        unit=unit,
        notes=(),
        _low_words=low_words,
        _zone=None,
        _origin_words=np.array([fraction_words(since_epoch(log.origin, unit)) for log in logs]),
        _origin_kind=kinds[0],
    )


def with_common_streams(name: str, logs: list[Events]) -> list[Events]:
    """The logs, each with the `stream_names` of them all. An empty log may have had none."""
    if len(kinds := {log.stream_names for log in logs}) == 1:
        return logs
    if any(log.stream_names is None and len(log) for log in logs):
        raise ValueError(
            f"{name} has streams in some logs and not in others. Give all or none streams."
        )
    names = sorted_names({label for own in kinds for label in own or ()})
    check_stream_count(name, len(names))

    def renumbered(log: Events) -> Events:
        streams = np.zeros(len(log), np.int32)
        if log.stream_names:
            library = jnp if is_traced(log.streams) else np
            streams = library.asarray(positions_of(name, log.stream_names, names))[log.streams]
        return with_fields(log, streams=streams, stream_names=names)

    return [renumbered(log) for log in logs]


def in_stacks(logs: Sequence[Events]) -> Iterator[tuple[Events, int]]:
    """The arrivals of the logs in stacks of a few shapes, each with how many logs are its own.

    Logs of like length go together, and copies of the first fill each stack up.
    """
    groups: dict[tuple, list[Events]] = {}
    for log in logs:
        size = power_of_two(len(log) + 1, 64) - 1
        key = size, origin_kind(log.origin), log.unit, log.marks is None
        groups.setdefault(key, []).append(with_fields(log, durations=None))
    for (size, *_), group in groups.items():
        spare = rounded_up(len(group)) - len(group)
        yield stack_events(group + group[:1] * spare, size=size), len(group)
