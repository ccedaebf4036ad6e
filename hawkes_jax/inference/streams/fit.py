"""The `Fit` of a `MultivariateHawkes` with constant or periodic baselines."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtri, xlogy

from hawkes_jax.data.events import Events
from hawkes_jax.inference.arrivals.notes import (
    CHANCE_GAIN,
    IMPOSSIBLE,
    OUT_OF_STEPS_NOTE,
    POISSON_NOTE,
)
from hawkes_jax.inference.arrivals.packing import Cycle
from hawkes_jax.inference.coordinates import is_held, with_free
from hawkes_jax.inference.results import Fit, make_fit, mean_mark
from hawkes_jax.inference.streams import notes as stream_notes
from hawkes_jax.inference.streams.errors import Errors, standard_errors
from hawkes_jax.inference.streams.merged import MergedLog, merged_log
from hawkes_jax.inference.streams.penalty import cross_validated_penalty, with_links_removed
from hawkes_jax.inference.streams.profile import Estimate, Profile
from hawkes_jax.inference.streams.search import Peak, Search, at_held_decays
from hawkes_jax.inference.streams.start import relabelled
from hawkes_jax.models.multivariate import MultivariateHawkes
from hawkes_jax.models.streams import names_of


def fit_streams(
    windows: Sequence[Events],
    start: MultivariateHawkes,
    held: list[str],
    cycle: Cycle | None,
    *,
    by_bic: bool,
    penalty: float | str | None,
) -> Fit[MultivariateHawkes]:
    """The global maximum. `start` has the form, the names and the held values."""
    names, mean = names_of(start), float(mean_mark(start))
    windows = [relabelled(events, names) for events in windows]
    log = merged_log(windows, len(names), cycle, None if start.marks is None else mean)
    search, plain = Search(log), _without_excitation(log, start, held)
    given = _with_kernel(log, plain, start, held, mean)
    holds_decays, holds_jumps = is_held("decays", held), is_held("jumps", held)
    if holds_decays:
        peak = at_held_decays(log, given)
    elif holds_jumps:
        peak = search.at_held_jumps(given)
    else:
        peak = search.decays(plain, None if by_bic else len(given.decays))
        if given.jumps.any():  # The user's guess.
            peak = search.better(peak, search.local_maximum(given))
    if not np.isfinite(peak.estimate.values).all():
        raise ValueError(IMPOSSIBLE)
    is_fitted, gain = peak.estimate.is_free, peak.estimate.values.sum() - plain.values.sum()
    weight = cross_validated_penalty(log, peak.estimate) if penalty == "auto" else penalty
    if weight:
        sparse = with_links_removed(log, peak.estimate, float(weight))
        peak = at_held_decays(log, sparse) if holds_decays else search.local_maximum(sparse)

    peak = peak if holds_decays or holds_jumps else _fastest_first(peak)
    best = peak.estimate
    is_active = best.jumps.any(axis=(1, 2))
    at_limit = (np.log(best.decays) < search.grid.slowest + 1e-9) & is_active & (not holds_decays)
    errors = standard_errors(log, peak, is_fitted, is_active & ~at_limit & (not holds_decays))
    errors.decays[(at_limit | ~is_active) & (not holds_decays)] = np.nan
    if at_limit.any():
        errors = errors._replace(branching_ratio=math.nan)
    notes: list[str] = [] if best.converged else [OUT_OF_STEPS_NOTE]
    if not holds_jumps and gain <= _chance_gain(log, best, holds_decays):
        notes.append(POISSON_NOTE)
    elif at_limit.any():
        notes.append(stream_notes.SLOWEST_NOTE)
    if not holds_jumps:
        notes += stream_notes.link_notes(best, errors, weight, penalty == "auto")  # pyright: ignore
        notes += stream_notes.rare_stream_notes(log, best, names)
        notes += () if holds_decays else stream_notes.decay_notes(best, errors)
    notes += [*stream_notes.level_notes(log, best, names), *stream_notes.mark_notes(log, names)]
    fit = make_fit(
        *_by_path(log, best, errors, start, held, mean),
        notes,
        converged=best.converged,
        log_likelihood=float(best.values.sum()),
        free=int(np.sum(best.is_free & (best.costs > 0))) + len(best.decays) * (not holds_decays),
    )
    return dataclasses.replace(fit, penalty=weight)


def _level_paths(model: MultivariateHawkes) -> list[str]:
    """The path of each stream's levels."""
    if isinstance(model.baselines, tuple):
        return [f"baselines.{k}.levels" for k in range(len(model.baselines))]
    return ["baselines"] * len(model.baselines)


def _without_excitation(log: MergedLog, start: MultivariateHawkes, held: list[str]) -> Estimate:
    """The best Poisson arrivals, with any held levels."""
    count, bins = len(log.members), len(log.exposures)
    counts = np.bincount(log.streams * bins + log.bins, minlength=count * bins).reshape(count, bins)
    given = [x.levels for x in start.baselines] if log.cycle else start.baselines
    is_free = np.repeat([[not is_held(path, held)] for path in _level_paths(start)], bins, axis=1)
    fitted = counts / np.maximum(log.exposures, 1e-300)
    levels = np.where(is_free, fitted, np.reshape(np.asarray(given), (count, bins)))
    values = xlogy(counts, levels).sum(axis=1) - levels @ log.exposures
    return Estimate(np.zeros(0), levels, is_free, log.exposures, values)


def _with_kernel(
    log: MergedLog, plain: Estimate, start: MultivariateHawkes, held: list[str], mean: float
) -> Estimate:
    """The jumps and decays of `start` beside those levels. A jump is that of the mean mark."""
    decays, count = np.array(start.decays, float).reshape(-1), len(log.members)
    jumps = mean * np.hstack(list(np.asarray(start.jumps).reshape(-1, count, count)))
    is_free = np.full(jumps.shape, not is_held("jumps", held))
    return plain._replace(
        decays=decays,
        weights=np.hstack([plain.weights, jumps]),
        is_free=np.hstack([plain.is_free, is_free]),
        costs=Profile(log, decays).costs if jumps.any() else np.pad(plain.costs, (0, len(jumps.T))),
    )


def _fastest_first(peak: Peak) -> Peak:
    best, count = peak.estimate, len(peak.estimate.weights)
    order, levels = np.argsort(-best.decays, kind="stable"), best.level_count
    columns = np.append(np.arange(levels), levels + count * order[:, None] + np.arange(count))
    ordered = best._replace(
        decays=best.decays[order],
        weights=best.weights[:, columns],
        is_free=best.is_free[:, columns],
        costs=best.costs[columns],
    )
    sensitivities = peak.sensitivities[:, columns][..., order]
    return Peak(ordered, peak.information[order][:, order], sensitivities)


def _chance_gain(log: MergedLog, best: Estimate, holds_decays: bool) -> float:
    """A gain over Poisson arrivals that chance seldom passes. It lifts half of the jumps."""
    jumps = len(best.decays) * np.count_nonzero(log.counts) ** 2
    return float(chdtri(jumps / 2, 0.01)) / 2 + CHANCE_GAIN * (not holds_decays)


def _by_path(
    log: MergedLog,
    best: Estimate,
    errors: Errors,
    start: MultivariateHawkes,
    held: list[str],
    mean: float,
) -> tuple[MultivariateHawkes, dict[str, Any]]:
    """The fitted model, and its standard errors by attribute path."""
    count, bins = len(best.weights), best.level_count
    shape = (len(best.decays),) if len(best.decays) > 1 else np.shape(start.decays)

    def by_path(weights: np.ndarray, decays: np.ndarray) -> dict[str, Any]:
        levels = weights[:, :bins] if log.cycle else [weights[:, 0]] * count
        return dict(zip(_level_paths(start), levels, strict=True)) | {
            "jumps": best.by_decay(weights).reshape(*shape, count, count) / mean,
            "decays": decays.reshape(shape)[()],
        }

    weights = best.weights.copy()
    averages = np.average(weights[:, :bins], axis=1, weights=log.exposures, keepdims=True)
    weights[:, :bins] = np.where(log.exposures > 0, weights[:, :bins], averages)
    model = with_free(start, by_path(weights, best.decays), held)
    derived = {name: getattr(errors, name) for name in ("branching_matrix", "branching_ratio")}
    return model, by_path(errors.weights, errors.decays) | derived
