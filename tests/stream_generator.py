"""Reference moments of several streams with a phase-type law each, from the generator alone."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm


def _integrate(slopes, start, t0, t1, edges):
    ends = [t0, *(edge for edge in edges if t0 < edge < t1), t1]
    y = start.ravel()
    for begin, end in itertools.pairwise(ends):

        def flat(t, y, middle=(begin + end) / 2):
            return slopes(t, middle, y.reshape(start.shape)).ravel()

        y = solve_ivp(flat, (begin, end), y, "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]
    return y.reshape(start.shape)


class StreamReference:
    """The raw moments of s = (1, excitation, counts, phases, times spent), all by stream.

    `baseline` and `speed` are functions of time. The speed is constant between `edges`.
    """

    def __init__(self, queue, baseline=None, speed=lambda _: 1.0, edges=()):
        arrivals, self.speed, self.edges = queue.arrivals, speed, edges
        self.baseline = baseline or (lambda _: np.asarray(arrivals.baselines))
        streams, decays = len(arrivals.baselines), np.atleast_1d(arrivals.decays)
        laws = queue.service if isinstance(queue.service, tuple) else [queue.service] * streams
        entering = block_diag(*[np.asarray(law.initial) for law in laws])
        self.members = block_diag(*[np.ones(law.phases) for law in laws])
        self.moves = block_diag(*[np.asarray(law.generator) for law in laws])
        sizes = np.cumsum([1, len(decays) * streams, streams, len(self.moves), streams])
        one, state, counts, self.phases, self.spent = np.split(np.eye(sizes[-1]), sizes[:-1])
        self.one, self.counts = one[0], counts
        self.excitation = np.tile(np.eye(streams), len(decays)) @ state
        self.jumps = np.asarray(arrivals.jumps).reshape(-1, streams).T @ state
        self.fading = -state.T * np.repeat(decays, streams) @ state
        # A mark of two values has the same mean and variance as the law.
        marks, self.marks = arrivals.marks, [1.0]
        if marks is not None:
            self.marks = float(marks.mean) + np.sqrt(float(marks.variance)) * np.array([-1, 1])
        self.entering = entering

        start = self.one.copy()
        if arrivals.initial_excitation is not None:
            start += np.ravel(arrivals.initial_excitation) @ state
        if queue.initial_phases is not None:
            start += np.asarray(queue.initial_phases) @ self.phases
        spread = 0
        if queue.initial_ages is not None:
            columns = queue.initial_ages, queue.initial_streams, queue.initial_chances
            for age, stream, chance in zip(*map(np.asarray, columns), strict=True):
                there = entering[int(stream)] @ expm(self.moves * age)
                there = chance * there @ self.phases / there.sum()
                start, spread = start + there, spread + np.diag(there) - np.outer(there, there)
        self.start = np.outer(start, start) + spread

    def intensities(self, t, middle=None):
        speed = self.speed(t if middle is None else middle)
        return speed * (self.excitation + np.outer(self.baseline(t), self.one))

    def _generator(self, t, middle):
        """The drift of s, the rate of each change as a linear form in s, and those changes."""
        pairs, intensities = [], self.intensities(t, middle)
        for j, p in zip(*np.nonzero(self.entering), strict=True):
            rate = self.entering[j, p] * intensities[j] / len(self.marks)
            pairs += [
                (rate, y * self.jumps[j] + self.counts[j] + self.phases[p]) for y in self.marks
            ]
        for row, phase in zip(self.moves, self.phases, strict=True):
            pairs.append((-row.sum() * phase, -phase))
            pairs += [
                (x * phase, to - phase) for x, to in zip(row, self.phases, strict=True) if x > 0
            ]
        rates, changes = map(np.array, zip(*pairs, strict=True))
        flow = self.speed(middle) * self.fading + self.spent.T @ self.members @ self.phases
        return flow + changes.T @ rates, rates, changes

    def solve(self, t):
        """The mean and covariance of s."""

        def slopes(time, middle, raw):
            drift, rates, changes = self._generator(time, middle)
            return drift @ raw + raw @ drift.T + changes.T * (rates @ raw[0]) @ changes

        raw = _integrate(slopes, self.start, 0, t, self.edges)
        return raw[0], raw - np.outer(raw[0], raw[0])

    def carried(self, values, t0, t1):
        """What the mean equations make of these columns between two times."""
        return _integrate(lambda t, m, y: self._generator(t, m)[0] @ y, values, t0, t1, self.edges)

    def forms(self, of, t):
        """A quantity in each stream, as linear forms in s."""
        forms = {"count": self.counts, "queue": self.members @ self.phases}
        return (forms | {"intensity": self.intensities(t), "phases": self.phases})[of]

    def moments(self, t):
        (mean, cov), fields = self.solve(t), {}
        intensity = self.intensities(t).sum(axis=0)
        for of in ("intensity", "count", "queue"):
            forms = self.forms(of, t)
            fields |= {f"{of}_mean": (forms @ mean).sum(), f"stream_{of}_mean": forms @ mean}
            fields[f"{of}_var"] = (forms @ cov @ forms.T).sum()
            if of != "intensity":
                fields[f"stream_{of}_cov"] = forms @ cov @ forms.T
                fields[f"intensity_{of}_cov"] = (forms @ cov @ intensity).sum()
        return fields

    def autocovariances(self, t, lag, of):
        """The matrix whose rows belong to time `t`."""
        lagged = self.carried(self.solve(t - lag)[1], t - lag, t)
        return self.forms(of, t) @ lagged @ self.forms(of, t - lag).T
