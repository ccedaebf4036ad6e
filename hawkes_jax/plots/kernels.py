"""The picture of kernels: what one arrival adds to the intensity as time passes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import host_floats, show
from hawkes_jax.inference.results import Fit
from hawkes_jax.models.arrivals import Arrivals
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.power_law import PowerLawHawkes
from hawkes_jax.models.queue import Model, Queue, arrivals_of, prepared, state_space_of
from hawkes_jax.models.streams import chosen_streams
from hawkes_jax.plots.canvas import as_time, axes, time_label, with_legend, with_unit
from hawkes_jax.plots.streams import MOST_DRAWN, as_text, stream_labels

# More exponentials than this stand for one smooth curve, and only over so many decades.
_MOST_PARTS, _DECADES = 10, 8


class _Curve(NamedTuple):
    """One kernel, with those of its exponentials whose jump is not zero."""

    label: str
    arrivals: Arrivals
    jumps: np.ndarray
    decays: np.ndarray


def kernel(
    models: Model | Fit | Sequence[Model | Fit] | Mapping[str, Model | Fit],
    *,
    span: Lengths | None = None,
    stream: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The kernel of each model on log scales, with the parts of a sum of exponentials dotted.

    It is `model.kernel(t)`: for a mark of 1, and with a seasonality at an average level. A model
    of several streams has a kernel for each link, and the six that set off the most
    arrivals in the long run are drawn.

    Args:
        models: An arrival process, a `Queue` or a fit of one; a list of them; or a dict of them,
            whose keys name them in the legend.
        span: The first and last time to show. By default from before any kernel falls until 99.9 %
            of the offspring have come, or for a power law eight decades at most.
        stream: Draw only the links into this stream, or into a list of streams.
        ax: Where to draw.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If a model has no arrivals, the units differ, every kernel is zero, or `span`
            is not two rising times above zero.
    """
    named = _named(models)
    if len(units := {arrivals.unit for _, arrivals in named} - {None}) > 1:
        raise ValueError(f"models has the units {sorted(map(str, units))}. Fit all in one unit.")
    timed = next((each for _, each in named if each.unit), named[0][1])
    curves = [x for each in named for x in _curves(*each, stream, is_alone=len(named) == 1)]
    if not (spans := [_own_span(x.jumps, x.decays) for x in curves if len(x.jumps)]):
        raise ValueError("The kernel is zero, as for Poisson arrivals. Pass a model with a jump.")
    span = (np.min(spans), np.max(spans)) if span is None else as_time("span", span, timed)
    ends = host_floats("span", span)
    if ends.shape != (2,) or not 0 < ends[0] < ends[1] < np.inf:
        raise ValueError(f"span is {show(span)}. Pass two rising times above zero.")

    ax, times, shown = axes(ax), np.geomspace(ends[0], ends[1], 400), []
    for label, arrivals, jumps, decays in curves:
        parts = jumps * np.exp(-np.outer(times, decays))
        is_link = isinstance(arrivals, MultivariateHawkes)
        values = parts.sum(axis=1) if is_link else np.asarray(arrivals.kernel(times))
        (line,) = ax.plot(times, values, label=label if len(jumps) else f"{label} (zero)")
        if 1 < len(jumps) <= _MOST_PARTS and not isinstance(arrivals, PowerLawHawkes):
            ax.plot(times, parts, ":", color=line.get_color(), linewidth=1)
        if len(jumps):
            last = np.clip(_own_span(jumps, decays)[1], *ends)
            shown += [values[0], *values[times <= last][-1:]]
    name = with_unit("intensity that an arrival adds", timed.unit, "per ")
    ax.set(xscale="log", yscale="log", xlim=ends, ylabel=name)
    if positive := [value for value in shown if value > 0]:
        ax.set_ylim(min(positive) / 3, 3 * max(positive))
    ax.set_xlabel(time_label(timed, "time since the arrival"))
    return with_legend(ax, columns=3)


def _named(models: Any) -> list[tuple[str, Arrivals]]:
    """The arrival processes, each with its label."""
    given = [*models.values()] if isinstance(models, Mapping) else models
    given = given if isinstance(given, list | tuple) else [given]
    bare = [each.model if isinstance(each, Fit) else each for each in given]
    if not bare or not all(isinstance(each, Arrivals | Queue) for each in bare):
        raise ValueError(f"models is {show(models)}. Pass arrival processes, queues or their fits.")
    every = [arrivals_of(each) for each in bare]
    if isinstance(models, Mapping):
        return list(zip((as_text(str(key)) for key in models), every, strict=True))
    names = [type(each).__name__ for each in every]
    return [
        (name if names.count(name) == 1 else f"{name} {names[: rank + 1].count(name)}", every[rank])
        for rank, name in enumerate(names)
    ]


def _curves(label: str, arrivals: Arrivals, stream: Any, *, is_alone: bool) -> list[_Curve]:
    """The kernel of one stream, or those of the busiest links into the chosen streams."""
    form, chosen = state_space_of(prepared(arrivals)), chosen_streams(arrivals, stream)
    jumps, decays = np.asarray(form.jumps, float), np.asarray(form.decays, float)
    strengths, names = np.tensordot(1 / decays, jumps, 1) * chosen[:, None], stream_labels(arrivals)
    rates = np.asarray(form.mean_intensity, float) if len(names) > 1 else np.ones(1)
    flows = strengths * rates if np.all((rates > 0) & (rates < np.inf)) else strengths
    order = np.argsort(-flows, axis=None, kind="stable")[:MOST_DRAWN]
    curves = []
    for i, j in zip(*np.unravel_index(order, strengths.shape), strict=True):
        if strengths[i, j] > 0:
            own = f"{label}: " * (not is_alone) + f"{names[j]} → {names[i]}"
            kept = jumps[:, i, j] > 0
            name = own if len(names) > 1 else label
            curves.append(_Curve(name, arrivals, jumps[kept, i, j], decays[kept]))
    return curves or [_Curve(label, arrivals, np.zeros(0), np.zeros(0))]


def _own_span(jumps: np.ndarray, decays: np.ndarray) -> tuple[float, float]:
    """When a kernel has fallen by 3 %, and when all but 0.1 % of its integral has passed."""
    first = 0.03 * jumps.sum() / (jumps @ decays)
    times = np.geomspace(first, 7 / decays.min(), 1000)
    left = np.exp(-np.outer(times, decays)) @ (jumps / decays) / np.sum(jumps / decays)
    last = times[np.argmax(left <= 1e-3)]
    return first, min(last, first * 10**_DECADES) if len(jumps) > _MOST_PARTS else last
