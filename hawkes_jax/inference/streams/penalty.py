"""A sparse network, by the adaptive lasso and a refit of the jumps that it keeps.

With Ĵ the jumps of greatest likelihood, the lasso maximises ℓ − penalty × Σ J / Ĵ (Zou, "The
adaptive lasso and its oracle properties", 2006). That is a sum of ratios, so no unit of time or
size of a stream bears on it, and a jump falls to zero about where Ĵ is within √penalty standard
errors of zero. As J ≥ 0, the penalty only adds to the costs of `receiver.py`. The jumps that remain
are fitted again with no penalty (Meinshausen, "Relaxed lasso", 2007), so they are not shrunk.

Cross-validation holds out each fifth of the time in turn. The events there still excite, but their
terms leave the likelihood. The greatest penalty within one standard error of the best is chosen
(Hastie, Tibshirani and Friedman, "The Elements of Statistical Learning", section 7.10).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hawkes_jax._utils.reporting import with_progress
from hawkes_jax.inference.streams.merged import MergedLog
from hawkes_jax.inference.streams.profile import Estimate, Profile
from hawkes_jax.inference.streams.receiver import Design, maximize_weights

PENALTIES = 0.0, 1.0, 2.0, 3.0, 4.5, 6.5, 9.0, 12.0, 16.0, 22.0, 30.0
_FOLDS = 5
# A fit may rule out a held-out event. This share of the stream's rate is added to every intensity.
_FLOOR = 1e-3


def _relaxed_path(
    design: Design, best: np.ndarray, is_free: np.ndarray, penalties: Sequence[float]
) -> Iterator[np.ndarray]:
    """For rising penalties, the refitted weights of one stream whose maximum is `best`."""
    levels = design.level_count
    is_jump = np.arange(len(best)) >= levels
    rates = np.divide(is_jump & is_free, best, out=np.zeros(len(best)), where=best > 0)
    used, shrunk, refitted = np.arange(len(best)), best, best
    for penalty in penalties:
        if penalty > 0:
            # What has fallen to zero stays there, so the problem shrinks along the path.
            if not (kept := ~is_jump[used] | (shrunk > 0)).all():
                design = Design(design.bins, design.sums[kept[levels:]], design.costs[kept])
                used, shrunk = used[kept], shrunk[kept]
            costly = design._replace(costs=design.costs + penalty * rates[used])
            shrunk = maximize_weights(costly, shrunk, is_free[used]).weights
            if (dropped := is_jump[used] & (shrunk == 0)).any():
                start, refitted = np.where(dropped, 0, refitted[used]), np.zeros(len(best))
                refitted[used] = maximize_weights(design, start, is_free[used] & ~dropped).weights
        yield refitted


def with_links_removed(log: MergedLog, best: Estimate, penalty: float) -> Estimate:
    """The estimate with the jumps that the penalty removes held at zero."""
    profile = Profile(log, best.decays)
    weights = np.array(
        [
            next(_relaxed_path(profile.design(i), own, best.is_free[i], [penalty]))
            for i, own in enumerate(best.weights)
        ]
    )
    is_kept = (weights > 0) | (np.arange(weights.shape[1]) < best.level_count)
    return best._replace(weights=weights, is_free=best.is_free & is_kept)


def cross_validated_penalty(log: MergedLog, best: Estimate) -> float:
    """The one of `PENALTIES` that held-out time chooses, at the decays of `best`."""
    shortfalls, errors = held_out_shortfalls(log, best)
    return PENALTIES[np.flatnonzero(shortfalls <= errors + 1e-6)[-1]]


def held_out_shortfalls(log: MergedLog, best: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """How far each penalty's held-out log-likelihood is below the best, and the error of that."""
    profile, shares = Profile(log, best.decays), np.linspace(0, 1, _FOLDS + 1)
    until = [
        np.append(log.exposures_until(x), [each.integrals(share=x) for each in profile.sums])
        for x in shares
    ]
    fold_costs = np.diff(until, axis=0)
    folds = np.searchsorted(shares[1:-1], log.times / np.maximum(log.horizons[log.windows], 1e-300))
    scores, products = np.zeros(len(PENALTIES)), np.zeros((len(PENALTIES),) * 2)
    streams = np.flatnonzero(~log.is_rare).tolist()
    for i in with_progress(streams, len(streams), "Choosing the penalty"):
        design, is_free = profile.design(i), best.is_free[i]
        floor = _FLOOR * len(design.bins) / log.exposures.sum()
        for fold, costs in enumerate(fold_costs):
            is_out = folds[log.members[i]] == fold
            rest = np.delete(fold_costs, fold, axis=0).sum(axis=0)
            training = Design(design.bins[~is_out], design.sums.compress(~is_out, axis=1), rest)
            held_out = Design(design.bins[is_out], design.sums.compress(is_out, axis=1), costs)
            start = maximize_weights(training, best.weights[i], is_free).weights
            path = np.array(list(_relaxed_path(training, start, is_free, PENALTIES)))
            logs = np.log([held_out.intensities(weights) + floor for weights in path])
            scores += logs.sum(axis=1) - path @ costs
            products += (logs - logs[-1]) @ (logs - logs[-1]).T
    # The difference of two scores has the variance Σ log²(λ / λ′), as a martingale's jumps give.
    top = np.argmax(scores)
    variances = np.maximum(products.diagonal() - 2 * products[top] + products[top, top], 0)
    return scores[top] - scores, np.sqrt(variances)
