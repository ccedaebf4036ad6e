"""An exact Markov chain of the Hawkes/M/c+M queue, which shares nothing with the library's method.

Each arrival has Poisson(jump / decay) offspring, each born after an exponential delay. So the
number still unborn is the phase of a Markovian arrival process. It is cut off at `phases`.
"""

from types import SimpleNamespace

import numpy as np
from scipy import linalg, sparse, stats


def _arrival_matrices(baseline, jump, decay, phases):
    unborn = np.arange(phases)

    def landing(start):
        chances = stats.poisson.pmf(unborn - start[:, None], jump / decay)
        chances[:, -1] += 1 - chances.sum(axis=1)
        return chances

    arrive = baseline * landing(unborn) + decay * unborn[:, None] * landing(unborn - 1)
    return -np.diag(arrive.sum(axis=1)), arrive


def _first_passage(stay, arrive, down):
    """G, by the logarithmic reduction of Latouche and Ramaswami."""
    identity = np.eye(len(stay))
    inverse = linalg.inv(down * identity - stay)
    high, low = inverse @ arrive, down * inverse
    passage, product = low, high
    for _ in range(40):
        inverse = linalg.inv(identity - high @ low - low @ high)
        high, low = inverse @ high @ high, inverse @ low @ low
        passage, product = passage + product @ low, product @ high
        if product.max() < 1e-18:
            break
    return passage / passage.sum(axis=1, keepdims=True)


def solve(baseline, jump, decay, servers, *, leave=0.0, room=None, within=0.0, phases, levels):
    """The pmf and the measures for a mean service of 1. `levels` must hold all the mass."""
    stay, arrive = _arrival_matrices(baseline, jump, decay, phases)
    identity, top = np.eye(phases), levels if room is None else servers + room
    numbers = np.arange(top + 1)
    waiting = np.maximum(numbers - servers, 0)
    down = numbers - waiting + leave * waiting

    repeating = room is None and leave == 0
    passage = _first_passage(stay, arrive, servers) if repeating else identity
    ratios = {}
    for level in range(servers if repeating else top, 0, -1):
        inverse = linalg.inv(down[level] * identity - stay - arrive @ passage)
        passage, ratios[level] = down[level] * inverse, arrive @ inverse
        passage /= passage.sum(axis=1, keepdims=True)
    generator = stay + arrive @ passage
    generator[:, 0] = 1
    rows = np.zeros((top + 1, phases))
    rows[0] = linalg.solve(generator.T, identity[0])
    for level in numbers[1:]:
        rows[level] = rows[level - 1] @ ratios[min(level, len(ratios))]
        if rows[level].sum() > 1e100:
            rows[: level + 1] /= 1e100
    pmf, found = rows.sum(axis=1), rows @ arrive.sum(axis=1)
    pmf, found = pmf / pmf.sum(), found / found.sum()

    # One who waits moves up the line, leaves it, or is served; stages[k] has k ahead.
    ahead = np.arange(top - servers)
    advance = servers + leave * ahead
    served = np.cumprod(advance / (advance + leave))
    left = served.copy()
    if len(ahead) and within:
        stages = sparse.diags([-advance - leave, advance[1:]], [0, -1], format="csc")
        left = sparse.linalg.expm_multiply(within * stages, served)
    waits = (1 - served) / leave if leave else (ahead + 1) / servers
    joins = found[servers:top]
    return SimpleNamespace(
        pmf=pmf,
        delay_probability=found[servers:].sum(),
        service_level=found[:servers].sum() + joins @ (served - left),
        abandon_probability=joins @ (1 - served),
        blocking_probability=0.0 if room is None else found[-1],
        mean_wait=joins @ waits,
        utilization=pmf @ (numbers - waiting) / servers,
        queue_mean=pmf @ numbers,
        waiting_mean=pmf @ waiting,
    )
