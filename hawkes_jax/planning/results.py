"""What `plan` returns."""

import dataclasses

import numpy as np

from hawkes_jax._utils.reporting import table
from hawkes_jax.data.events import Events
from hawkes_jax.inference.results import Fit
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.queue import Model
from hawkes_jax.planning.verdict import percent


@dataclasses.dataclass(frozen=True, kw_only=True)
class Candidate:
    """How one model did when it was fitted to the earlier part of a log.

    Attributes:
        name: `"poisson"` or `"hawkes"`, alone or followed by `"-daily"` or `"-weekly"`.
        capacity: Its capacity for each level.
        exceeded: The share of the later time spent above each. `None` without a backtest.
        score: Its pinball loss on the later part; less is better. `None` without a backtest.
    """

    name: str
    capacity: dict[float, int]
    exceeded: dict[float, float] | None
    score: float | None


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Plan:
    """A capacity and the evidence for it. It prints as a small table.

    For a log without stays the dicts and `candidates` are empty, and `model` is a `Hawkes`.

    Attributes:
        chosen: The name of the chosen candidate.
        verdict: Whether to believe it, in plain words. It is also the first of `notes`.
        holds: Whether its levels held on the later part and on the whole. `None` if untested.
        capacity: For each level, the least number that is enough for that share of the time.
        observed: The same according to the log itself.
        poisson: The same according to a flat Poisson model.
        hourly: For a cycle, each level's capacity in each hour from midnight, on a Monday for a
            week. Otherwise `None`.
        pmf: The model's chance of 0, 1, 2, … in the system at a random moment, or `None`.
        candidates: The models that were compared.
        model: The chosen one, fitted to the whole of `events`.
        fit: The fit of its arrivals.
        events: The log's dense window, with any unknown stays simulated.
        outages: The start and the end of each stretch of `events` that was left out.
        split: The time at which the later part begins, or `None` without a backtest.
        notes: All that a user should know, the log's own notes included.
    """

    chosen: str
    verdict: str
    holds: bool | None = None
    capacity: dict[float, int] = dataclasses.field(default_factory=dict)
    observed: dict[float, int] = dataclasses.field(default_factory=dict)
    poisson: dict[float, int] = dataclasses.field(default_factory=dict)
    hourly: dict[float, np.ndarray] | None = None
    pmf: np.ndarray | None = None
    candidates: tuple[Candidate, ...] = ()
    model: Model
    fit: Fit[Hawkes]
    events: Events
    outages: tuple[tuple[float, float], ...] = ()
    split: float | None = None
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        rows = [("", *map(percent, self.capacity))] + [
            (name, *map(str, getattr(self, name).values()))
            for name in ("capacity", "observed", "poisson")
        ]
        lines = [f"Plan with {self.chosen} arrivals", *(table(rows) if self.capacity else ())]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])
