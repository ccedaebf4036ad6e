"""What a fit of arrivals would otherwise leave unsaid about its model and its log."""

import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax._utils.reporting import Note, NoteKind, marked
from hawkes_jax._utils.time_units import convert, describe_length, describe_moment
from hawkes_jax.data.events import Events
from hawkes_jax.data.stamps import clocks_change, resolution, tied
from hawkes_jax.inference.arrivals.packing import ScaledEvents
from hawkes_jax.inference.results import estimates
from hawkes_jax.inference.streams.start import relabelled
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.queue import prepared
from hawkes_jax.models.streams import names_of

# Simulated Poisson logs seldom gain this much over the Poisson fit, with the decay free or held.
CHANCE_GAIN, CHANCE_GAIN_AT_HELD_DECAY = 3.0, 1.35
IMPOSSIBLE = "The events are impossible with the fixed values. Free the baseline."

POISSON_NOTE = Note(
    "The excitation is no more than chance gives, so the data are consistent with Poisson arrivals "
    "and the decay means little."
)
OUT_OF_STEPS_NOTE = Note("The fit has not converged: the search for the maximum ran out of steps.")
DRIFT_NOTE = Note(
    "The fit has not converged: the likelihood still rises at the slowest decay that the window "
    "can show. The rate drifts over the whole log, so fit a steadier or longer one."
)
BOUNDARY_NOTE = Note(
    "The best fit is on a boundary, so the standard errors that are NaN do not apply.",
    NoteKind.STANDARD_ERRORS,
)


def bin_notes(events: ScaledEvents, levels: np.ndarray) -> Iterator[str]:
    """Notes on the bins of a fitted cycle that have no events, or that the log never visits."""
    if events.bins is None or events.levels is not None:
        return
    if empty := np.sum((levels == 0) & (events.exposures > 0)):
        yield (
            f"{empty} of {len(levels)} bins have a level of zero, so the model rules out arrivals "
            "there but for bursts."
        )
    if unvisited := np.sum(events.exposures == 0):
        yield (
            f"The log never visits {unvisited} of {len(levels)} bins. They get the average level, "
            "and no standard error."
        )


def seasonal_notes(events: ScaledEvents) -> Iterator[str]:
    """Notes on the bins of a fitted seasonality that have no events, or are never visited."""
    bins, visited = len(events.exposures), events.exposures > 0
    if empty := np.sum((events.counts == 0) & visited):
        yield Note(
            f"{empty} of {bins} bins have no arrivals. Their levels are above zero, by the prior.",
            NoteKind.FIT_ADVICE,
        )
    if not visited.all():
        yield (
            f"The log never visits {np.sum(~visited)} of {bins} bins. Their levels are those of "
            "the prior, with no standard error."
        )


class ModelSummary(NamedTuple):
    """A fitted model in plain floats, with the jumps of a mean mark.

    `period` is that of its cycle, if it has one, and `mark_dispersion` the variance of the marks
    over their squared mean. A branching ratio from `near_critical` upwards gets a note. Streams
    are pooled: `jumps` are those of an average event, and `spectral_radius` is their own ratio.
    """

    jumps: Sequence[float]
    decays: Sequence[float]
    period: float | None = None
    origin: Any = None
    mark_dispersion: float = 0.0
    near_critical: float = 1.0
    spectral_radius: float | None = None

    @property
    def branching_ratio(self) -> float:
        return sum(map(operator.truediv, self.jumps, self.decays))

    @property
    def speed(self) -> float:
        """The rate at which the kernel first falls."""
        return sum(map(operator.mul, self.jumps, self.decays)) / sum(self.jumps)

    def spectrum(self, frequency: Any) -> Any:
        """The Bartlett spectrum over that of Poisson arrivals, from the kernel's transform."""
        poles = np.add.outer(1j * frequency, self.decays)
        transform = np.sum(np.divide(self.jumps, poles), axis=-1)
        return (1 + self.mark_dispersion * abs(transform) ** 2) / abs(1 - transform) ** 2


def summary_of(model: Any, windows: Sequence[Events] = ()) -> ModelSummary:
    """The `ModelSummary` of a fitted model. One of streams needs the windows of its fit."""
    has_streams, radius = isinstance(model, MultivariateHawkes), None
    cycle: Any = model.seasonality or (model.baselines[0] if has_streams else model.baseline)
    period, dispersion = float(cycle.period) if hasattr(cycle, "period") else None, 0.0
    bare = model if model.marks is None else prepared(model)
    if has_streams:
        names = names_of(model)
        streams = np.concatenate([np.asarray(relabelled(x, names).streams) for x in windows])
        shares = np.bincount(streams, minlength=len(names)) / len(streams)
        jumps, decays = np.sum(np.asarray(bare.jumps) @ shares, axis=-1), bare.decays
        radius = estimates(model)["branching_ratio"]
    elif isinstance(bare, Hawkes):
        jumps, decays = bare.jump, bare.decay
    else:
        jumps, decays = bare.exponentials()
    if bare.marks is not None:
        mean = float(bare.marks.mean)
        jumps, dispersion = np.asarray(jumps) * mean, float(bare.marks.variance) / mean**2
    # Several time scales let a fit follow a drift, and so approach 1 without reaching it.
    near_critical = 1.0 if isinstance(model, Hawkes) and model.seasonality is None else 0.95
    terms = np.ravel(jumps).tolist(), np.ravel(decays).tolist()
    return ModelSummary(*terms, period, model.origin, dispersion, near_critical, radius)


def data_notes(windows: Sequence[Events], model: ModelSummary) -> Iterator[str]:
    """Notes on instability, the stamps, empty stretches and cycles."""
    unit = windows[0].unit
    ratio = model.branching_ratio if model.spectral_radius is None else model.spectral_radius
    if ratio >= 1:
        yield (
            f"The branching ratio is {ratio:.3g}. From 1 upwards arrivals grow without bound, and "
            "there is no steady state. Forecasts over a finite horizon are still valid."
        )
    elif ratio >= model.near_critical:
        yield (
            f"The branching ratio is {ratio:.4g}, which is nearly critical, so the steady state is "
            "far off and poorly known. Forecasts over a finite horizon are still valid."
        )
    elif model.spectral_radius is None and (rise := _long_run_rise(windows, model)) > 2:
        yield Note(
            f"The model's long-run rate is about {rise:.2g} times the log's, since much of the "
            "excitation would come after the log's end. So the branching ratio and the steady "
            "state are extrapolations. Forecasts over a shorter time than the log's are valid.",
            NoteKind.FIT_ADVICE,
        )
    ties, longest = sum(map(tied, windows)), max(windows, key=len)
    if ties:
        yield (
            f"Events tied with the one before: {ties:,} of {sum(map(len, windows)):,}. Tied events "
            "do not excite each other, so bursts faster than the clock go unseen. ties='jitter' "
            "spreads them out."
        )
    coarse = 0.1 / model.speed if any(model.jumps) else 0 if ties > 0.1 * len(longest) else math.inf
    if (step := resolution(longest, above=coarse)) is not None:
        yield (
            f"The stamps are rounded to {describe_length(step, unit)}, which is coarse beside "
            "the bursts, so the jump and the decay are biased."
        )
    for events in windows:
        if (index := _empty_stretch(events, model)) is not None:
            # A short one bears on the fit, but hardly on a capacity.
            begins = describe_moment(events.origin, events.times[index - 1] if index else 0, unit)
            yield Note(
                f"The window has an empty stretch of {describe_length(events.gaps[index], unit)}, "
                f"from {begins}. If nothing was recorded then, cut it out with "
                + marked("`start` and `end`, or fit the parts on either side: ")
                + "it passes for excitation.",
                NoteKind.GENERAL
                if events.gaps[index] > 0.02 * events.horizon
                else NoteKind.FIT_ADVICE,
            )
    if model.period is not None and any(clocks_change(each, model.origin) for each in windows):
        yield (
            "The clocks change during the log. The cycle keeps a fixed period, set to the local "
            "clock at the start, so it is off the local clock after the change."
        )
    for name, cycle in (("daily", "d"), ("weekly", "w")) if longest.unit else ():
        period = convert(1.0, cycle, str(longest.unit))
        if _ignores_cycle(longest, model, period):
            yield Note(
                f"The log has a {name} cycle that the model ignores, and a cycle passes for "
                f"excitation. Fit it with period={period:g}.",
                NoteKind.FIT_ADVICE,
            )


def _long_run_rise(windows: Sequence[Events], model: ModelSummary) -> float:
    """The long-run rate over the log's, which is 1 + m / (1 − n) at a branching ratio n.

    m is the mean offspring of an event that is due after its window's end. The events are taken to
    be spread evenly, and as many as the model expects, which they are at a maximum.
    """
    lengths = np.array([events.horizon for events in windows])
    jumps, decays = np.array(model.jumps), np.array(model.decays)
    late = -np.expm1(-np.outer(lengths, decays)).sum(axis=0) @ (jumps / decays**2) / lengths.sum()
    return 1 + late / (1 - model.branching_ratio)


def _empty_stretch(events: Events, model: ModelSummary) -> int | None:
    """The index of a gap far longer than the rate explains. A cycle may explain one period."""
    if len(events) == 0 or events.horizon == 0:
        return None
    index = int(events.gaps.argmax())
    gap, rate = events.gaps[index], len(events) / events.horizon
    # Bursts leave gaps, so the rate of the immigrants, which start them, is the fair measure.
    immigrant_rate = rate * max(1 - model.branching_ratio, 0)
    unlikely = gap * immigrant_rate > math.log(len(events)) + 8
    unlikely |= gap > 0.1 * events.horizon and gap * rate > 50
    return index if unlikely and gap > (model.period or 0) else None


def _ignores_cycle(events: Events, model: ModelSummary, period: float) -> bool:
    """Whether the periodogram has a line at a harmonic of the period, which the model lacks.

    A line stands out from its neighbours and from the model's Bartlett spectrum.
    """
    cycles, own = int(events.horizon / period), model.period
    if (
        cycles < 2
        or cycles > 10**4
        or (own and abs(own / period - round(own / period)) < 1e-6 < round(own / period))
    ):
        return False
    counts = np.histogram(events.times, 96 * cycles, (0, cycles * period))[0]
    power = np.abs(np.fft.rfft(counts)) ** 2 / max(counts.sum(), 1)
    for harmonic in (1, 2, 3):
        frequency, line = 2 * math.pi * harmonic / period, harmonic * cycles
        near = np.arange(max(line - 8, 1), line + 9)
        around = np.median(power[near[near % cycles != 0]]) / math.log(2)
        if power[line] > 9 * max(model.spectrum(frequency), around):
            return True
    return False
