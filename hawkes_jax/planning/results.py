"""What `plan` returns."""

import dataclasses
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from hawkes_jax._utils.reporting import percent, table
from hawkes_jax.data.events import Events
from hawkes_jax.inference.results import Fit
from hawkes_jax.models.queue import Model

_WIDTH = 80


def note_lines(notes: Iterable[str]) -> Iterator[str]:
    """The notes of a printed result, wrapped. A percent sign stays with its number."""
    wrapper = textwrap.TextWrapper(_WIDTH, "Note: ", "  ", break_on_hyphens=False)
    for note in notes:
        yield wrapper.fill(note.replace(" %", "\xa0%")).replace("\xa0%", " %")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Candidate:
    """How one model did when it was fitted to the earlier part of a log.

    Attributes:
        name: `"poisson"` or `"hawkes"`, alone or followed by `"-daily"` or `"-weekly"`; `"sumexp"`,
            `"seasonal-daily"` or `"seasonal-weekly"`; or `"observed"` for no model.
        capacity: Its capacity for each level.
        exceeded: The share of the later time spent above each. `None` without a backtest.
        score: Its pinball loss on the later part; less is better. `None` without a backtest.
        earlier_score: The same on the part that it was fitted to, where the choice is made.
    """

    name: str
    capacity: dict[float, int]
    exceeded: dict[float, float] | None
    score: float | None
    earlier_score: float | None = None


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Plan:
    """A capacity and the evidence for it. It prints as a small table.

    For a log without stays the dicts and `candidates` are empty, and `model` is the arrivals.

    Attributes:
        chosen: The name of the chosen candidate.
        verdict: Whether to believe it, in plain words. It is also the first of `notes`.
        holds: Whether no level p was exceeded at more than twice the odds (1 − p) / p, on the later
            part or on the log that it was refitted to. `None` if untested.
        capacity: For each level, the least number that is enough for that share of the time.
        observed: The same according to the whole log itself.
        poisson: The same according to a flat Poisson model, at the same level and growth.
        hourly: For a cycle, each level's capacity in each hour from midnight, on a Monday for a
            week. Otherwise `None`.
        pmf: The model's chance of 0, 1, 2, … in the system at a random moment, or `None`.
        candidates: The models that were compared.
        observed_earlier: How the quantiles observed in the earlier part did on the later part, or
            `None` without a backtest.
        model: The chosen one, refitted to `events`, at the recent level and with any growth.
        fit: The fit of its arrivals, before the baseline is multiplied for those two.
        events: The log's dense window, with any unknown stays simulated.
        outages: The start and the end of each stretch of `events` that was left out.
        split: The time at which the later part begins, or `None` without a backtest.
        growth: The factor on the arrivals that `capacity`, `poisson`, `hourly`, `pmf` and `model`
            include.
        recent_start: If the level has moved, the time from which the present one has held.
        recent_ratio: The rate of arrivals since then over that of the whole log, or 1.
        observed_recent: The capacities according to the log since then, or an empty dict.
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
    observed_earlier: Candidate | None = None
    model: Model
    fit: Fit[Any]
    events: Events
    outages: tuple[tuple[float, float], ...] = ()
    split: float | None = None
    growth: float = 1.0
    recent_start: float | None = None
    recent_ratio: float = 1.0
    observed_recent: dict[float, int] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        rows = [("", *map(percent, self.capacity))] + [
            (name, *map(str, getattr(self, name).values()))
            for name in ("capacity", "observed", "observed_recent", "poisson")
            if getattr(self, name)
        ]
        lines = [f"Plan with {self.chosen} arrivals", *(table(rows) if self.capacity else ())]
        return "\n".join([*lines, *note_lines(self.notes)])
