"""The coming hours, from a model and the log that leads up to them."""

import functools
import math
import zoneinfo
from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from hawkes_jax._utils.jax_settings import portable
from hawkes_jax.data.events import Events
from hawkes_jax.data.stamps import moment_at
from hawkes_jax.exact.cumulants import stream_moments
from hawkes_jax.exact.moments import moments
from hawkes_jax.exact.quantile import quantile
from hawkes_jax.exact.times import over_times
from hawkes_jax.inference.condition import condition
from hawkes_jax.models.queue import Model, Queue, arrivals_of, outline_of, prepared
from hawkes_jax.models.streams import laws_in, names_of, stream_count
from hawkes_jax.models.time_varying import varies_in_time
from hawkes_jax.planning.exposure import exposure_of
from hawkes_jax.simulation.simulate import simulate

# Each stream's quantiles cost as much as those of the total.
_MOST_QUANTILED = 4
# The exact quantiles of more streams take minutes. Paths show no share nearer to 0 or 1 than this.
_MOST_EXACT, _PATHS, _LEAST_SHARE = 20, 10_000, 0.001
_NUMBERS_AT_ONCE = 2**22


class StreamForecast(NamedTuple):
    """One stream's mean by time and, if they were wanted, its quantiles by time and level."""

    name: Hashable
    mean: np.ndarray
    capacity: np.ndarray | None


class Forecast(NamedTuple):
    """The mean and the quantiles, by time and level, of `"queue"` or `"count"` at some moments.

    `events` is the part of the log that leads up to them. `streams` is empty for one stream.
    """

    events: Events
    of: str
    moments: list[Any]
    mean: np.ndarray
    capacity: np.ndarray
    streams: list[StreamForecast]
    notes: list[str]


def forecast(
    model: Model,
    events: Events,
    times: np.ndarray,
    levels: np.ndarray,
    parts: Collection[str],
    shown: Sequence[int] | None = None,
) -> Forecast:
    """The number in the system at `times` after the log's end, or without stays the arrivals.

    The log is first rid of these `parts`, since a stray at its end would move the present. The
    streams at the positions `shown` get quantiles: by default the few of the largest means.
    """
    (events, _), notes = exposure_of(events, parts)
    try:
        ahead = [moment_at(events, float(events.horizon + time)) for time in times]
    except (OverflowError, ValueError):
        raise ValueError(
            "The forecast would end after the year 9999. Look less far ahead."
        ) from None
    now, of = condition(model, events), "queue" if isinstance(model, Queue) else "count"
    if of == "count":
        notes.append("The model has no stays, so this counts the arrivals since the log's end.")
    elif events.durations is None:
        notes.append("The log has no stays, so who is still there is taken from the model's law.")
    names = names_of(arrivals_of(model))
    if len(names) == 1 and len(events.stream_names or ()) > 1:
        notes.append("The model has one stream, so the log's streams are pooled.")
    laws = laws_in(model.service) if isinstance(model, Queue) else ()
    has_cycle = outline_of(model).has_cycle or any(map(varies_in_time, laws))
    if has_cycle and _clocks_moved(arrivals_of(model).origin, events):
        notes.append(
            "The clocks have changed since the model was fitted, and its cycle keeps the old "
            "clock. Fit it again on a log from after the change."
        )
    if len(names) == 1:
        mean, streams = np.asarray(getattr(moments(now, times), f"{of}_mean")), []
        capacity = quantile(now, times[:, None], levels)
    else:
        means = np.asarray(_stream_means(prepared(now), times, of)).T
        mean = means.sum(axis=0)
        largest = np.argsort(-means.sum(axis=1), kind="stable")[:_MOST_QUANTILED]
        shown = [int(k) for k in shown or largest]
        if len(names) > _MOST_EXACT and np.all(np.minimum(levels, 1 - levels) >= _LEAST_SHARE):
            capacity, *each = _simulated_quantiles(now, times, levels, of, shown)
            notes.append(
                f"With more than {_MOST_EXACT} streams, the quantiles are those of {_PATHS:,} "
                "simulated paths. The means are exact."
            )
        else:
            picks = [None, *([names[k]] for k in shown)]
            capacity, *each = (quantile(now, times[:, None], levels, stream=x) for x in picks)
        capacities = dict(zip(shown, each, strict=True))
        streams = [StreamForecast(x, means[k], capacities.get(k)) for k, x in enumerate(names)]
    return Forecast(events, of, ahead, mean, capacity, streams, notes)


@functools.partial(jax.jit, static_argnames="of")
@portable
def _stream_means(model: Model, times: Any, of: str) -> Any:
    """The means by time and stream, without the covariances that `moments` would pay for."""
    return over_times(
        lambda x: stream_moments(model, x, of, steady=False, order=1)[0], model, times
    )


def _simulated_quantiles(
    model: Model, times: np.ndarray, levels: np.ndarray, of: str, shown: Sequence[int]
) -> np.ndarray:
    """Quantiles by time and level: those of the total, and then those of each stream shown."""
    size = len(times) * stream_count(arrivals_of(model))
    batches, draws = math.ceil(_PATHS / max(_NUMBERS_AT_ONCE // size, 1)), []
    for key in jax.random.split(jax.random.key(0), batches):
        paths = simulate(model, key, times, paths=math.ceil(_PATHS / batches))
        each = np.asarray(getattr(paths, f"stream_{of}"))
        draws.append(np.dstack([each.sum(axis=-1), each[..., shown]]))
    values = np.concatenate(draws)[:_PATHS]
    if not np.all(values >= 0):
        raise ValueError("The model explodes too fast to be simulated so far. Look less far ahead.")
    return np.quantile(values, levels, axis=0, method="inverted_cdf").T.astype(int)


def _clocks_moved(origin: Any, events: Events) -> bool:
    """Whether the model's own zone, or else the log's, has another offset at the log's end."""
    if getattr(origin, "tzinfo", None) is None:
        return False
    end = moment_at(events, float(events.horizon))
    end = end.astimezone(origin.tzinfo) if isinstance(origin.tzinfo, zoneinfo.ZoneInfo) else end
    return end.utcoffset() != origin.utcoffset()
