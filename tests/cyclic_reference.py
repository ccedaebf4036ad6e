"""Reference results under cycles and marks, by SciPy's DOP853 between all the edges of the bins."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp


class Cycle:
    """Equal bins with a value each."""

    def __init__(self, values, period=1e30, offset=0.0):
        self.values, self.width, self.offset = values, period / len(values), offset

    def __call__(self, t):
        return self.values[int(np.floor((t + self.offset) / self.width)) % len(self.values)]

    def edges(self, start, end):
        first, last = (np.array([start, end]) + self.offset) // self.width
        return np.arange(first + 1, last + 1) * self.width - self.offset


def speeds(levels, period, offset=0.0):
    return Cycle(np.array(levels) / np.mean(levels), period, offset)


class Reference:
    """A queue. `laws` holds survival functions, and `mgf` is that of the marks."""

    def __init__(
        self, baseline, jumps, decays, laws, speed=None, *, start=0.0, mgf=np.exp, breaks=()
    ):
        self.baseline = baseline if isinstance(baseline, Cycle) else Cycle([baseline])
        self.jumps, self.decays = np.atleast_1d(jumps), np.atleast_1d(decays)
        self.laws, self.speed = laws, speed or Cycle([1.0])
        self.start, self.mgf, self.breaks = start + 0 * self.decays, mgf, np.asarray(breaks)

    def _pieces(self, t, begin):
        """The pieces of time, each with its baseline, speed and law."""
        cycles = self.baseline, self.speed, self.laws
        edges = np.concatenate([[begin, t], t - self.breaks, *(c.edges(begin, t) for c in cycles)])
        edges = np.unique(edges[(edges >= begin) & (edges <= t)])
        for low, high in itertools.pairwise(edges):
            yield low, high, *(cycle((low + high) / 2) for cycle in cycles)

    @staticmethod
    def _carry(slopes, y, ages):
        """Across a piece. `slopes` is read strictly inside it."""
        low, high = sorted(ages)
        margin = min(1e-13 * high, (high - low) / 2)

        def inside(age, y):
            return slopes(np.clip(age, low + margin, high - margin), y)

        return solve_ivp(inside, ages, y, "DOP853", rtol=1e-12, atol=1e-16).y[:, -1]

    def log_pgf(self, t, z, *, begin=0.0, intensity=0.0, count=0.0):
        """log E[z^Q exp(intensity λ + count N)] by the characteristic ODE, for a vector of z."""
        z, factor = np.asarray(z), intensity * self.speed(t)
        y = np.full((len(self.decays) + 1, len(z)), factor, z.dtype)
        y[-1] *= self.baseline(t)
        y = y.ravel()
        for low, high, rate, speed, law in reversed(list(self._pieces(t, begin))):

            def slopes(age, y, rate=rate, speed=speed, law=law):
                h = y.reshape(-1, len(z))[:-1]
                u = np.exp(count) * (1 + law(age) * (z - 1)) * self.mgf(self.jumps @ h) - 1
                return speed * np.vstack([u - self.decays[:, None] * h, rate * u]).ravel()

            y = self._carry(slopes, y, (t - high, t - low))
        y = y.reshape(-1, len(z))
        return y[-1] + self.start @ y[:-1]

    def pmf(self, t, size, *, begin=0.0, factor=lambda z: 1):
        """By an FFT on an evenly sampled circle. `factor` multiplies the generating function."""
        points = 8 * size
        radius = 1e-14 ** (1 / points)
        z = radius * np.exp(2j * np.pi * np.arange(points // 2 + 1) / points)
        values = np.exp(self.log_pgf(t, z, begin=begin)) * factor(z)
        return np.fft.irfft(values.conj())[:size] / radius ** np.arange(size)

    def moments(self, t, *, begin=0.0, marks=(1.0, 1.0)):
        """The queue's mean and variance, forward in time. `marks` are E[Y] and E[Y²]."""
        n, jumps = len(self.decays), self.jumps
        drift = marks[0] * np.outer(jumps, np.ones(n)) - np.diag(self.decays)
        y = np.r_[self.start, np.zeros(n + n * n + 2)]
        for low, high, rate, speed, law in self._pieces(t, begin):

            def slopes(age, y, rate=rate, speed=speed, law=law):
                x, linked, cov = y[:n], y[n : 2 * n], y[2 * n : -2].reshape(n, n)
                mean, there = rate + x.sum(), law(age)
                parts = (
                    drift @ x + marks[0] * jumps * rate,
                    drift @ linked + (marks[0] * jumps * mean + cov.sum(axis=1)) * there,
                    drift @ cov + cov @ drift.T + marks[1] * np.outer(jumps, jumps) * mean,
                    [mean * there, 2 * linked.sum() * there],
                )
                return -speed * np.concatenate([np.ravel(part) for part in parts])

            y = self._carry(slopes, y, (t - low, t - high))
        return np.array([y[-2], y[-2] + y[-1]])
