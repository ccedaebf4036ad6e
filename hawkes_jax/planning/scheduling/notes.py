"""What a user should know about a schedule, in plain words."""

from collections.abc import Iterator

import numpy as np

from hawkes_jax._utils.reporting import kind_of, marked, percent
from hawkes_jax._utils.time_units import describe_length, describe_moment
from hawkes_jax.data.coverage import find_coverage
from hawkes_jax.data.events import Events
from hawkes_jax.planning.exposure import left_out_notes
from hawkes_jax.planning.scheduling.closures import without
from hawkes_jax.planning.scheduling.forecast import StepForecast
from hawkes_jax.planning.scheduling.history import History
from hawkes_jax.planning.scheduling.kernel import MOST_BRANCHING
from hawkes_jax.planning.scheduling.results import Backtest
from hawkes_jax.planning.scheduling.rivals import recent_rates
from hawkes_jax.planning.scheduling.staffing import Target
from hawkes_jax.planning.scheduling.steps import DAYS_FOR_WEEKLY, Steps, cycle_days

# A rival did as well if its loss is less than this many times ours, or its miss this much more.
_AS_GOOD_LOSS, _AS_GOOD_MISS = 1.03, 0.01
# A share of the arrivals, and a share of the log's length.
_MANY_TIES, _LONG_STAY = 0.2, 0.05
_LARGE_MARGIN, _LARGE_SAFETY = 1.5, 5.0


def on_backtest(
    backtest: Backtest | None, steps: Steps, target: Target | None, unit: str | None
) -> Iterator[str]:
    """Whether the capacities and the servers held, and whether the rivals did as well."""
    if backtest is None:
        yield "The log is too short to backtest, so the schedule is untested."
        return
    count, horizon = len(backtest.origins), describe_length(backtest.horizon, unit)
    failed, top = [level for level, held in backtest.holds.items() if not held], max(backtest.holds)
    verdict = "no level held" if len(failed) == len(backtest.holds) else "not every level held"
    results = ", and ".join(
        f"the {percent(level, 6)} capacity was exceeded {percent(backtest.exceeded[level], 2)} of "
        f"the time (the observed quantile {percent(backtest.observed_exceeded[level], 2)})"
        for level in failed or [top]
    )
    verdict = verdict if failed else "every level held"
    if target is not None and _is_missed(target, backtest.service_level):
        verdict = f"the servers missed their target. Of the capacities, {verdict}"
    yield (
        f"In a backtest from {count} earlier origin{'s' * (count > 1)}, each {horizon} ahead, "
        f"{verdict}: {results}."
    )
    losses = f"a loss of {backtest.observed_loss:.3g} against the schedule's {backtest.loss:.3g}"
    if backtest.observed_loss <= _AS_GOOD_LOSS * backtest.loss:
        how = "better" if _AS_GOOD_LOSS * backtest.observed_loss < backtest.loss else "as well"
        yield f"The observed quantiles, which need no model, did {how} there, with {losses}."
    if target is not None:
        yield from _on_servers(backtest, target)
    if backtest.horizon < steps.length * (1 - 1e-9):
        yield f"The log is too short for a longer test. Steps beyond {horizon} are untested."


def _is_missed(target: Target, share: float | None) -> bool:
    """Whether a share served in time is short by 5 points, or by half of those who may wait."""
    return share is not None and share < target.share - min(0.05, (1 - target.share) / 2)


def _on_servers(backtest: Backtest, target: Target) -> Iterator[str]:
    ours, theirs = backtest.service_level, backtest.erlang_c_service_level
    if ours is None or theirs is None:
        yield "Nobody arrived during the backtest, so the servers are untested."
        return
    text = (
        f"Replayed on the logged arrivals, the servers served {percent(ours, 3)} in time and "
        f"Erlang C's {percent(theirs, 3)}, for a target of {percent(target.share, 6)}."
    )
    if _is_missed(target, ours):
        text += " The target was missed, so ask for a higher one if you need the margin."
    if abs(theirs - target.share) <= abs(ours - target.share) + _AS_GOOD_MISS:
        if theirs < target.share - _AS_GOOD_MISS and ours >= target.share:
            text += " Erlang C fell short, but by no more than the schedule overshot."
        else:
            text += " Erlang C did as well, or came closer."
    yield text


def on_corrections(margin: float, safety: float) -> Iterator[str]:
    """A warning if earlier errors, and not the model, make up most of the answer."""
    if margin > _LARGE_MARGIN or safety > _LARGE_SAFETY:
        yield (
            "Forecasts from earlier origins fell far short, so much of this schedule is a margin "
            "for such errors. If what caused them is over, use only the later part of the log."
        )


def on_forecast(
    forecast: StepForecast, events: Events, growth: float, staffed: bool
) -> Iterator[str]:
    """What the model lacks or assumes, and where it departs from the recent past."""
    fitted, steps = forecast.fitted, forecast.steps
    history, length = fitted.history, describe_length(fitted.history.length, events.unit)
    if history.local.day is None:
        yield marked(
            "The log has no unit of time, so no daily or weekly cycle is fitted. Pass `unit`."
        )
    elif (days := cycle_days(history)) == 1:
        yield f"The log covers {length}, too short for a weekly cycle, so it gets a daily one."
    elif days == 0:
        yield f"The log covers {length}, too short for a daily or weekly cycle, so it gets none."
    elif history.length < DAYS_FOR_WEEKLY * history.local.day:
        yield f"The log covers only {length}, so its quiet days are taken to come back each week."
    if len(fitted.closures):
        starts = [describe_moment(events.origin, x, events.unit) for x in fitted.closures[-3:, 0]]
        yield (
            "Days with under a tenth of the usual arrivals count as closures and are left out of "
            f"the fit: {len(fitted.closures):,} in all, lately from {' and '.join(starts)}. The "
            "schedule is for ordinary days."
        )
    if steps.length > history.length:
        yield f"The horizon is longer than the log's {length}, so slow changes are not allowed for."
    ordinary = fitted._replace(history=without(history, fitted.closures))
    usual = recent_rates(ordinary, steps).sum() * steps.width
    expected = forecast.arrivals.sum() / growth
    if abs(expected - usual) > max(0.2 * usual, 3 * np.sqrt(usual + 1)):
        past = "recent weeks" if cycle_days(history) == 7 else "the log"
        yield (
            f"The level has moved: going by the end of the log, {expected:,.0f} arrivals are "
            f"expected, where the average of {past} gives {usual:,.0f}. If its end is a holiday "
            "or incomplete, cut it off."
        )
    if fitted.kernel.masses.sum() > MOST_BRANCHING - 1e-3:
        yield marked(
            "The level of arrivals drifts and does not return to a mean. The schedule carries on "
            "from the recent level and extends no trend; pass `growth` for one."
        )
    if growth != 1:
        yield (
            f"This is a what-if with {growth:g} times the arrivals, in bursts of the same size and "
            "with the same stays. The backtest is of the log as it was."
        )
    if closed := np.count_nonzero(forecast.arrivals == 0):
        servers = " They get no servers, and whoever is there at closing has to be finished."
        yield (
            f"{closed:,} of the {steps.size:,} steps count as closed, since almost nobody has come "
            f"at those times.{servers * staffed}"
        )


def on_clock(history: History, steps: Steps) -> Iterator[str]:
    """A warning if a change of the clocks moves the later steps to other times of day."""
    starts = steps.edges[:-1]
    moved = np.diff(history.local(starts) - starts) / steps.width
    if np.abs(moved - np.rint(moved)).max(initial=0) > 1e-6:
        yield (
            "The clocks change during the horizon. Every step keeps its length, so those after the "
            "change begin at another time of day."
        )


def on_log(events: Events, history: History, steps: Steps) -> Iterator[str]:
    """What was left out of the log or filled in, and then its own notes."""
    left_out = left_out_notes(events, find_coverage(events))
    yield from left_out.values()
    count, ages = len(history.times), history.end - history.times[np.isinf(history.stays)]
    if history.resolution > steps.width / 1000:
        stamp = describe_length(history.resolution, events.unit)
        text = f"The times are stamped to {stamp}, so each is spread at random over that long."
        yield text + " The log cannot show how steps within one differ." * (
            history.resolution > 1.001 * steps.width
        )
    if (tied := np.mean(np.diff(history.times) == 0)) > _MANY_TIES:
        yield (
            f"{percent(tied, 2)} of the arrivals have the time of the one before. The model takes "
            "such batches as bursts, whose sizes may vary more, so go by the backtest."
        )
    finished = history.stays[np.isfinite(history.stays)]
    if finished.mean() > _LONG_STAY * history.length:
        yield (
            f"A stay lasts {describe_length(finished.mean(), events.unit)} on average, which is "
            "long for this log. Those who came before it began are missing from every figure."
        )
    if unknown := np.isnan(history.stays).sum():
        yield f"{unknown:,} of the {count:,} stays are unknown, and are drawn from the others."
    if outlasting := np.count_nonzero(ages > finished.max()):
        yield (
            f"{outlasting:,} of the {len(ages):,} still present have stayed longer than any stay "
            "that ended, so how long they remain is a guess. If their ends are just missing, mark "
            "those stays as unknown."
        )
    yield from (note for note in events.notes if kind_of(note) not in left_out)
