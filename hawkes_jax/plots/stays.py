"""The picture of a law of stays beside the stays themselves."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hawkes_jax._utils.validation import Numbers, show
from hawkes_jax.data.events import Events
from hawkes_jax.inference.fit_queue import time_served
from hawkes_jax.inference.service.censoring import kaplan_meier, usable_stays
from hawkes_jax.models.queue import Queue, laws_by_stream
from hawkes_jax.models.service.base import Service
from hawkes_jax.models.service.periodic import PeriodicService
from hawkes_jax.models.streams import chosen_streams
from hawkes_jax.planning.stays import has_stays
from hawkes_jax.plots.canvas import as_time, axes, mixed_as_in, time_label, with_legend
from hawkes_jax.plots.fits import thinned
from hawkes_jax.plots.streams import drawn_apart, in_streams, positions_of_events, with_streams


def service_fit(
    model: Service | Queue,
    durations: Numbers | Events,
    *,
    censored: Numbers | None = None,
    stream: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The survival function of a law beside the Kaplan-Meier one of the stays, on log scales.

    The laws of a `PeriodicService` are mixed as the arrivals of the log fall in their bins. Bare
    stays do not show that, so for them the bins count alike. Up to six streams with their own laws
    are drawn apart, and more are mixed as they are in the log.

    Args:
        model: A service law, or a `Queue` that has one.
        durations: The stays, or a log that has them.
        censored: As in `fit_service`. A log says this itself.
        stream: The name of one stream of a `Queue`, or a list of names. By default all.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If `model` has no service law, the stays are missing or negative, or bare
            stays do not say which stream's law is theirs.
    """
    if not isinstance(model, Service | Queue):
        raise ValueError(f"model is {show(model)}. Pass a service law or a Queue.")
    if isinstance(model, Service) and stream is not None:
        raise ValueError(f"stream is {show(stream)}, but model is one law. Pass its Queue.")
    apart = []
    if isinstance(model, Queue):
        durations = as_time("durations", durations, model)
        if isinstance(model.service, tuple) and isinstance(durations, Events):
            each = drawn_apart(model, stream)
            apart = [x for x in each if has_stays(in_streams(model, durations, x[1]))]
    ax, lowest = axes(ax), 1.0
    style: dict[str, Any]
    for rank, (label, one) in enumerate(apart or [("", stream)]):
        laws, name = _laws_of(model, durations, one)
        served = durations, censored
        if isinstance(durations, Events):
            served = time_served(in_streams(model, durations, one))
        stays, shares = _survival_steps(*served)
        ages, lowest = np.geomspace(stays[0], stays[-1], 200), min(lowest, shares.min())
        style = {"color": f"C{rank}", "ls": ":"} if apart else {"color": "k", "label": "observed"}
        ax.plot(stays, shares, drawstyle="steps-pre", linewidth=1.5 if apart else 0.8, **style)
        fitted = sum(share * law.survival(ages) for share, law in laws)
        style = {"color": f"C{rank}", "label": f"{label}: {name}"} if apart else {"label": name}
        ax.plot(ages, fitted, **style)
    if apart:
        ax.plot([], [], "k:", label="observed")
    ax.set(xscale="log", yscale="log", ylim=(lowest / 3, 1.3), ylabel="share that stay longer")
    label = time_label(model, "stay") if isinstance(model, Queue) else "stay"
    ax.set_xlabel(with_streams(label, model, stream))
    return with_legend(ax, columns=3 if apart else 4)


def _survival_steps(durations: Any, censored: Any) -> tuple[np.ndarray, np.ndarray]:
    """Enough of the positive stays, and the Kaplan-Meier share that reaches each."""
    stays, survival = kaplan_meier(*usable_stays(durations, censored, None, lift_zeros=False)[:2])
    ranks = thinned(len(stays))
    ranks = ranks[stays[ranks] > 0]
    return stays[ranks], np.r_[1, survival][ranks]


def _laws_of(
    model: Service | Queue, stays: Any, stream: Any
) -> tuple[list[tuple[float, Service]], str]:
    """The laws of the chosen streams' stays with their shares, and a name for the mixture."""
    law, chosen = model, np.zeros(1, int)
    if isinstance(model, Queue):
        chosen = np.flatnonzero(chosen_streams(model.arrivals, stream))
        law = laws_by_stream(model)[chosen[0]] if len(chosen) == 1 else model.service
    name = "the streams' laws, mixed" if isinstance(law, tuple) else type(law).__name__
    if not isinstance(stays, Events):
        if not isinstance(law, Service):
            raise ValueError(
                "durations are bare stays, and each stream has its own law. Pass the log, or name "
                "their stream as stream."
            )
        return [(1.0, law)], name + ", bins alike" * isinstance(law, PeriodicService)
    if not isinstance(law, tuple):
        own = in_streams(model, stays, stream)
        return mixed_as_in(model, stays, own.times[~np.isnan(time_served(own)[0])], chosen[0]), name
    positions = np.where(np.isnan(time_served(stays)[0]), -1, positions_of_events(model, stays))
    groups = {k: stays.times[positions == k] for k in np.intersect1d(chosen, positions)}
    total = sum(map(len, groups.values()))
    return [
        (share * len(times) / total, each)
        for k, times in groups.items()
        for share, each in mixed_as_in(model, stays, times, k)
    ], name
