"""The models of the arrivals that a plan chooses from, and their fits."""

import datetime
import enum
import math
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax._utils.time_units import convert
from hawkes_jax.data.events import Events
from hawkes_jax.data.stamps import place_in_cycle
from hawkes_jax.inference.arrivals.fit import fit_arrivals, with_ties_spread
from hawkes_jax.inference.arrivals.packing import Cycle, scaled_events
from hawkes_jax.inference.arrivals.starting_model import baseline_levels
from hawkes_jax.inference.results import Fit
from hawkes_jax.models.baselines.periodic import PeriodicBaseline
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.kernels import SumExpHawkes
from hawkes_jax.models.parameters import replaced
from hawkes_jax.planning.exposure import Exposure
from hawkes_jax.planning.host_fit import hawkes_estimate, poisson_estimate

# Several decays are not tried on fewer arrivals.
FEWEST_FOR_DECAYS = 200


class Decays(enum.Enum):
    """How many the kernel has. With several, BIC counts them and a cycle multiplies."""

    NONE = enum.auto()
    ONE = enum.auto()
    SEVERAL = enum.auto()


class Specification(NamedTuple):
    """A candidate model. A cycle has a rate for each of its `hours`, and needs `cycles` of data."""

    name: str
    decays: Decays
    hours: int = 1
    cycles: int = 0

    @property
    def excited(self) -> bool:
        return self.decays is not Decays.NONE

    @property
    def is_seasonal(self) -> bool:
        return self.decays is Decays.SEVERAL and self.cycles > 0

    def period(self, events: Events) -> float | None:
        """The length of the cycle in the unit of a log."""
        return convert(self.hours, "h", str(events.unit)) if self.cycles else None


POISSON = Specification("poisson", Decays.NONE)
# Of two that fit alike, the earlier is chosen.
SPECIFICATIONS = (
    POISSON,
    Specification("hawkes", Decays.ONE),
    Specification("poisson-daily", Decays.NONE, 24, 3),
    Specification("hawkes-daily", Decays.ONE, 24, 3),
    Specification("poisson-weekly", Decays.NONE, 168, 2),
    Specification("hawkes-weekly", Decays.ONE, 168, 2),
    Specification("sumexp", Decays.SEVERAL),
    Specification("seasonal-daily", Decays.SEVERAL, 24, 3),
    Specification("seasonal-weekly", Decays.SEVERAL, 168, 2),
)


class CandidateFit(NamedTuple):
    """A candidate, its arrivals, and its BIC: k log n − 2 log L (Schwarz, 1978).

    It has a `fit` if it came from `fit_arrivals`.
    """

    spec: Specification
    arrivals: Any
    bic: float
    fit: Fit[Any] | None = None


def specifications_for(exposure: Exposure) -> list[Specification]:
    """The candidates whose cycles and decays the log is long enough to show."""
    events = exposure.events
    dated = isinstance(events.origin, datetime.datetime) and events.unit is not None
    hours = convert(exposure.length, str(events.unit), "h") if dated else 0
    return [
        spec
        for spec in SPECIFICATIONS
        if hours >= spec.hours * spec.cycles
        and (spec.decays is not Decays.SEVERAL or exposure.arrivals >= FEWEST_FOR_DECAYS)
    ]


def fit_in_full(spec: Specification, exposure: Exposure) -> CandidateFit:
    """The fit of a candidate. Ties are jittered, or bursts within a clock tick would go unseen."""
    fit = fit_arrivals(
        exposure.windows(),
        family=SumExpHawkes if spec.decays is Decays.SEVERAL else Hawkes,
        fixed=None if spec.excited else {"jump": 0.0},
        period=spec.period(exposure.events),
        bins=spec.hours,
        cycle="multiplicative" if spec.is_seasonal else "additive",
        ties="jitter",
    )
    # A seasonal week is shrunk towards day effect × hour effect. What it may add to that product
    # costs as in Akaike's criterion, which judges a prediction.
    details = (7 - 1) * (24 - 1) if spec.is_seasonal and spec.hours == 168 else 0
    size = fit.aic / 2 + fit.log_likelihood - details
    return CandidateFit(spec, fit.model, _bic(size, fit.log_likelihood - details, exposure), fit)


def fit_for_comparison(spec: Specification, exposure: Exposure) -> CandidateFit:
    """The same model, by a route that compiles nothing where there is one."""
    if spec.decays is Decays.SEVERAL:
        return fit_in_full(spec, exposure)
    windows, period, cycle = exposure.windows(), spec.period(exposure.events), None
    windows = with_ties_spread(windows)[0]
    if period is not None:
        cycle = Cycle(period, spec.hours, [place_in_cycle(window, period) for window in windows])
    events = scaled_events(windows, cycle)
    value, levels, jump, decay = (hawkes_estimate if spec.excited else poisson_estimate)(events)
    rate, visited = events.rate, events.exposures > 0
    levels = rate * np.where(visited, levels, np.average(levels, weights=events.exposures))
    baseline = levels[0]
    if cycle is not None:
        baseline = PeriodicBaseline(levels, cycle.period, cycle.offsets[0])
    size = visited.sum() + 2 * spec.excited
    bic = _bic(size, value + events.event_count * math.log(rate), exposure)
    return CandidateFit(spec, Hawkes(baseline, rate * jump, rate * decay), bic)


def _bic(size: float, log_likelihood: float, exposure: Exposure) -> float:
    return float(size * math.log(exposure.arrivals) - 2 * log_likelihood)


def scaled(arrivals: Any, factor: float) -> Any:
    """The model with `factor` times the immigrants, and so the arrivals. Bursts keep their size."""
    path, levels = baseline_levels(arrivals)
    return arrivals if factor == 1 else replaced(arrivals, path, factor * np.asarray(levels))


def branching_ratio(arrivals: Hawkes | SumExpHawkes) -> float:
    """That of a candidate, with nothing to compile."""
    if isinstance(arrivals, Hawkes):
        return float(arrivals.jump) / float(arrivals.decay)
    return float(np.sum(np.asarray(arrivals.jumps) / np.asarray(arrivals.decays)))


def require_stable(fitted: CandidateFit) -> None:
    """Refuse a fit that has no steady state."""
    if (ratio := branching_ratio(fitted.arrivals)) >= 1:
        raise ValueError(
            f"Its fit is unstable: the branching ratio is {ratio:.3g}, so it has no steady state."
        )
