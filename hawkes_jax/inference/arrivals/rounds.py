"""The calls of a fit's kernels on tables of samples, one decay for each member at a time."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax._utils.reporting import with_progress
from hawkes_jax._utils.runtime import in_threads
from hawkes_jax.inference.arrivals.packing import Table
from hawkes_jax.inference.arrivals.profile_likelihood import Profile, information, profile

# Neighbouring decays go in runs, each starting from the share of the one before.
_RUN = 12
Tables = list[tuple[np.ndarray, Table]]


def taken(tree: Any, index: Any) -> Any:
    """Every array of a tree at an index."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def joined(trees: Sequence[Any]) -> Any:
    """Like trees, with their arrays end to end."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def _filled(values: np.ndarray, table: Table) -> np.ndarray:
    """A value for each member of a table, and a harmless one for each place to spare."""
    filled = np.full((len(table.exposures), *values.shape[1:]), 0.5)
    filled[: len(values)] = values
    return filled


def profiles(
    tables: Tables, members: np.ndarray, places: np.ndarray, shares: np.ndarray | None = None
) -> Profile:
    """The profile of each of `members` at its log-decay in `places`. `shares` has guesses."""
    order = np.argsort(members, kind="stable")
    counts = np.bincount(members, minlength=1 + max(own.max() for own, _ in tables))
    firsts = np.cumsum(counts) - counts
    jobs = [
        (own, table, range(first, min(first + _RUN, counts[own].max())))
        for own, table in tables
        for first in range(0, counts[own].max(), _RUN)
    ]

    def run(job: tuple) -> list[tuple[np.ndarray, Profile]]:
        own, table, turns = job
        start, decays, found = np.zeros(len(table.exposures)), _filled(np.empty(0), table), []
        for turn in turns:
            live = np.flatnonzero(counts[own] > turn)
            tasks, decays = order[firsts[own[live]] + turn], decays.copy()
            decays[live] = places[tasks]
            if shares is not None:
                start[live] = shares[tasks]
            result = [np.asarray(x) for x in profile(table, decays, start)]
            found.append((tasks, Profile(*(x[live] for x in result))))
            start = result[1].copy()
        return found

    runs = with_progress(in_threads(run, jobs), len(jobs), "Fitting arrivals")
    tasks, found = joined([each for run in runs for each in run])
    return taken(found, np.argsort(tasks))


def informations(tables: Tables, best: Profile, decays: np.ndarray) -> np.ndarray:
    """Each sample's observed information about its levels, jump and decay."""
    bins = best.levels.shape[1]
    matrices = np.zeros((len(decays), bins + 2, bins + 2))

    def fill(job: tuple[np.ndarray, Table]) -> None:
        members, table = job
        point = (_filled(values[members], table) for values in (best.levels, best.jump, decays))
        diagonal, rows, block = (np.asarray(x)[: len(members)] for x in information(table, *point))
        matrices[members[:, None], range(bins), range(bins)] = diagonal
        matrices[members, bins:] = np.concatenate([rows, block], axis=2)
        matrices[members, :bins, bins:] = rows.mT

    list(in_threads(fill, tables))
    return matrices
