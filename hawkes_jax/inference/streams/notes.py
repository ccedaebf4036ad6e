"""What a fit of streams would otherwise leave unsaid about its network."""

from collections.abc import Iterator

import numpy as np

from hawkes_jax._utils.reporting import Note, NoteKind, marked
from hawkes_jax._utils.stream_names import Names
from hawkes_jax.inference.streams.errors import Errors, perron_root
from hawkes_jax.inference.streams.merged import FEW_EVENTS, MergedLog
from hawkes_jax.inference.streams.profile import Estimate

_MOST_NAMED = 5
SLOWEST_NOTE = Note(
    "A decay is the slowest that the window can show, so that part acts as a moving level. It "
    "serves a forecast, but the branching matrix and the steady state mean little."
)


def listed(names: Names, chosen: np.ndarray) -> str:
    """The first few of the streams that a mask chooses, for a sentence."""
    own = [repr(names[k]) for k in np.flatnonzero(chosen)]
    more = f" and {len(own) - _MOST_NAMED} more" if len(own) > _MOST_NAMED else ""
    return f"stream{'s' * (len(own) > 1)} {', '.join(own[:_MOST_NAMED])}{more}"


def rare_stream_notes(log: MergedLog, best: Estimate, names: Names) -> Iterator[str]:
    """Notes on streams with no events or few, and on what those do to the branching ratio."""
    counts, matrix = log.counts, best.branching_matrix
    if (counts == 0).any():
        yield (
            f"There is no event in the {listed(names, counts == 0)}. What is fitted of such a "
            "stream is zero, with no standard error, so the model rules out arrivals there."
        )
    if not (few := (counts > 0) & (counts < FEW_EVENTS)).any():
        return
    yield (
        f"There are fewer than {FEW_EVENTS} events in the {listed(names, few)}, so the links from "
        f"and to there are poorly known. The largest from there is {matrix[:, few].max():.3g}."
    )
    if few.sum() == np.count_nonzero(counts):
        return
    ratio, without = (perron_root(x)[0] for x in (matrix, matrix[~few][:, ~few]))
    if ratio > without + 0.05 or without < 1 <= ratio:
        yield (
            f"Those few events raise the branching ratio from {without:.3g} to {ratio:.3g}"
            + (", which makes the process unstable" if without < 1 <= ratio else "")
            + ". Merge such a stream with another, or leave it out."
        )


def link_notes(best: Estimate, errors: Errors, penalty: float | None, auto: bool) -> Iterator[str]:
    """Notes on the links that chance may explain, or that a penalty removed."""
    matrix = best.branching_matrix
    if penalty is not None:
        chosen = ", chosen on held-out time," if auto else ""
        yield Note(
            f"The penalty {penalty:g}{chosen} keeps {np.count_nonzero(matrix):,} of the "
            f"{matrix.size:,} links. Their standard errors do not allow for that choice.",
            NoteKind.STANDARD_ERRORS,
        )
        return
    weak = (matrix > 0) & (matrix < 2 * errors.branching_matrix)
    if len(matrix) == 1 or not weak.any():
        return
    ratio, without = (perron_root(x)[0] for x in (matrix, matrix * ~weak))
    text = (
        f"Links above zero but within two standard errors of it: {weak.sum():,} of "
        f"{matrix.size:,}. About half of all absent links come out so. "
    )
    if misleads := ratio - without > max(0.05, 2 * np.nan_to_num(errors.branching_ratio)):
        text += (
            f"Without them the branching ratio is {without:.3g}, so {ratio:.4g} is probably too "
            "high, and the baselines too low, by more than their errors show. "
        )
    note = Note(text) + marked("Set `penalty` to 'auto' to remove them.")
    note.kind = NoteKind.GENERAL if misleads else NoteKind.FIT_ADVICE
    yield note


def decay_notes(best: Estimate, errors: Errors) -> Iterator[str]:
    """A note on free decays that the log does not tell apart."""
    decays, spreads = np.log(best.decays), errors.decays / best.decays
    alike = np.abs(np.diff(decays)) < 2 * np.hypot(spreads[1:], spreads[:-1])
    if len(decays) > 1 and (alike.any() or not best.jumps.any(axis=(1, 2)).all()):
        yield Note(
            f"The {len(decays)} decays cannot all be told apart. Fit fewer components.",
            NoteKind.FIT_ADVICE,
        )


def level_notes(log: MergedLog, best: Estimate, names: Names) -> Iterator[str]:
    """Notes on fitted levels of zero, and on bins that the log never visits."""
    bins, visited = best.level_count, log.exposures > 0
    is_zero = (best.weights == 0)[:, :bins] & best.is_free[:, :bins] & visited
    if (chosen := is_zero.any(axis=1) & (log.counts > 0)).any():
        where = f" in some of the {bins} bins" if bins > 1 else ""
        yield (
            f"The baseline is zero{where} for the {listed(names, chosen)}, so the model rules out "
            "arrivals there but for bursts."
        )
    if not visited.all() and best.is_free[:, :bins].any():
        yield (
            f"The log never visits {np.sum(~visited)} of {bins} bins. They get the stream's "
            "average level, and no standard error."
        )


def mark_notes(log: MergedLog, names: Names) -> Iterator[str]:
    """A note on streams whose marks are not those of the law that all share."""
    counts = np.maximum(log.counts, 1)
    means, squares = (
        np.bincount(log.streams, log.weights**m, len(counts)) / counts for m in (1, 2)
    )
    errors = np.sqrt(np.maximum(squares - means**2, 0) / counts)
    apart = np.abs(means / log.weights.mean() - 1) > 0.1 + 4 * errors / log.weights.mean()
    if (apart := apart & (log.counts >= FEW_EVENTS)).any():
        yield (
            f"The mean mark in the {listed(names, apart)} is not that of the whole log, but all "
            "streams share one law of marks. The branching matrix and forecasts are then off, so "
            "divide each stream's marks by their mean."
        )
