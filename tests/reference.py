"""Reference results for any survival function and baseline, by SciPy and with no contour."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp


def _integrate(slopes, start, t, breaks):
    """From 0 to t, restarting at each break. `slopes` is read strictly inside a piece."""
    edges = np.unique([0, t, *(x for x in breaks if 0 < x < t)])
    for low, high in itertools.pairwise(edges):
        margin = 1e-13 * high

        def inside(x, y, low=low + margin, high=high - margin):
            return slopes(np.clip(x, low, high), y)

        start = solve_ivp(inside, (low, high), start, "DOP853", rtol=1e-12, atol=1e-30).y[:, -1]
    return start


def _exp(series):
    """The exponential of a power series."""
    result, weighted = np.full(len(series), np.exp(series[0])), np.arange(len(series)) * series
    for n in range(1, len(series)):
        result[n] = weighted[1 : n + 1] @ result[n - 1 :: -1] / n
    return result


def reference_pmf(survival, baseline, jump, decay, start, t, size, breaks=()):
    """The first chances, from the characteristic ODE in powers of z. `breaks` are ages."""

    def slopes(age, y):
        grown, there = _exp(jump * y[:size]), survival(age)
        u = (1 - there) * grown + there * np.r_[0, grown[:-1]] - np.eye(size)[0]
        return np.r_[u - decay * y[:size], baseline(t - age) * u]

    y = _integrate(slopes, np.zeros(2 * size), t, breaks)
    return _exp(y[size:] + (start - baseline(0.0)) * y[:size])


def reference_moments(survival, baseline, jump, decay, start, t, breaks=()):
    """The mean and variance of the queue, forward in time. `breaks` are times."""
    gap = decay - jump

    def slopes(s, y):
        excitation, variance, linked = y[:3]
        mean, there = baseline(s) + excitation, survival(t - s)
        return [
            jump * baseline(s) - gap * excitation,
            jump**2 * mean - 2 * gap * variance,
            (jump * mean + variance) * there - gap * linked,
            mean * there,
            2 * linked * there,
        ]

    y = _integrate(slopes, np.array([start - baseline(0.0), 0, 0, 0, 0]), t, breaks)
    return np.array([y[3], y[3] + y[4]])
