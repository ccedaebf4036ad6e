"""Reference moments in 60 digits, from nothing but the generator of (intensity, count, phases).

The generator maps a monomial to a polynomial of no higher degree, so the means of the monomials
obey a linear system. This shares no formula with the library.
"""

import functools
import itertools
from collections import defaultdict

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 60


def exact(values):
    return np.vectorize(mp.mpf, otypes=[object])(np.asarray(values, dtype=object))


def _shifted(powers, shifts):
    """The terms of the monomial at x + shifts, less the monomial at x."""
    ranges = [range(p + 1) if s else [p] for p, s in zip(powers, shifts, strict=True)]
    for lower in itertools.product(*ranges):
        if lower != powers:
            factors = zip(powers, lower, shifts, strict=True)
            yield lower, mp.fprod(mp.binomial(p, k) * mp.mpf(s) ** (p - k) for p, k, s in factors)


def _raised(powers, index, by=1):
    return tuple(p + by * (i == index) for i, p in enumerate(powers))


class Process:
    """A Hawkes/PH/∞ queue. The state is (intensity, count, phase 0, phase 1, ...)."""

    def __init__(self, baseline, jump, decay, start, initial=(), generator=(), occupants=None):
        self.baseline, self.jump, self.decay = map(mp.mpf, (baseline, jump, decay))
        size = len(initial)
        self.state = [mp.mpf(start), 0, *map(mp.mpf, occupants or [0] * size)]
        eye = np.eye(size + 1, size, dtype=int).tolist()
        # Each move is the variable that its rate is proportional to, that rate, and the shifts.
        # Floats sum to one only nearly, which would shift a branching ratio next to one.
        chances = exact(initial) / mp.fsum(exact(initial)) if size else [1]
        self.moves = [(0, p, [self.jump, 1, *eye[i]]) for i, p in enumerate(chances)]
        for i, row in enumerate(exact(generator) if size else []):
            for j, rate in enumerate([*row, -mp.fsum(row)]):
                if j != i and rate:
                    self.moves.append((2 + i, rate, [0, 0, *np.subtract(eye[j], eye[i]).tolist()]))

    @classmethod
    def of(cls, model):
        arrivals, service = getattr(model, "arrivals", model), getattr(model, "service", None)
        start = arrivals.initial_intensity
        values = arrivals.baseline, arrivals.jump, arrivals.decay
        values = [float(x) for x in (*values, arrivals.baseline if start is None else start)]
        if service is None:
            return cls(*values)
        occupants = None if model.initial_phases is None else model.initial_phases.tolist()
        return cls(*values, service.initial.tolist(), service.generator.tolist(), occupants)

    def generate(self, powers):
        terms = defaultdict(mp.mpf)
        if powers[0]:
            terms[_raised(powers, 0, -1)] += powers[0] * self.decay * self.baseline
            terms[powers] -= powers[0] * self.decay
        for variable, rate, shifts in self.moves:
            for lower, factor in _shifted(powers, shifts):
                terms[_raised(lower, variable)] += rate * factor
        return terms

    def transition(self, monomials, t):
        """The monomials that these depend on, and the matrix that advances their means by t."""
        rows, waiting = {}, list(monomials)
        while waiting:
            if (powers := waiting.pop()) not in rows:
                rows[powers] = self.generate(powers)
                waiting += rows[powers]
        matrix = mp.matrix([[row.get(column, 0) for column in rows] for row in rows.values()])
        return list(rows), mp.expm(matrix * mp.mpf(t))

    def means(self, monomials, t):
        basis, matrix = self.transition(monomials, t)
        start = [
            mp.fprod(x**p for x, p in zip(self.state, powers, strict=True)) for powers in basis
        ]
        return dict(zip(basis, matrix * mp.matrix(start), strict=True))

    def monomial(self, *variables):
        return functools.reduce(_raised, variables, (0,) * len(self.state))

    def mean_and_cov(self, t):
        every = range(len(self.state))
        pairs = [self.monomial(i, j) for i in every for j in every]
        means = self.means(pairs + [self.monomial(i) for i in every], t)
        mean = np.array([means[self.monomial(i)] for i in every])
        second = np.array([means[pair] for pair in pairs]).reshape(len(mean), -1)
        return mean, second - np.outer(mean, mean)

    def autocovariance(self, t, lag):
        """Cov[x(t), x(t − lag)], by conditioning on the earlier state."""
        monomials = [self.monomial(i) for i in range(len(self.state))]
        basis, matrix = self.transition(monomials, lag)
        places = [basis.index(monomial) for monomial in monomials]
        flow = np.array([[matrix[i, j] for j in places] for i in places])
        return flow @ self.mean_and_cov(mp.mpf(t) - lag)[1]

    def moments(self, t):
        return _fields(*self.mean_and_cov(t))


def _fields(mean, cov):
    fields = {
        "intensity_mean": mean[0],
        "intensity_var": cov[0, 0],
        "count_mean": mean[1],
        "count_var": cov[1, 1],
        "intensity_count_cov": cov[0, 1],
    }
    if len(mean) > 2:
        fields |= {
            "queue_mean": mean[2:].sum(),
            "queue_var": cov[2:, 2:].sum(),
            "intensity_queue_cov": cov[0, 2:].sum(),
            "phase_mean": mean[2:],
            "phase_cov": cov[2:, 2:],
            "intensity_phase_cov": cov[0, 2:],
        }
    return fields


class MarkedProcess(Process):
    """One with several decays and marks. Each excitation after the first comes last in the state.

    `marks` holds E[Y⁰], E[Y¹] and so on.
    """

    def __init__(self, baseline, jumps, decays, excitation, marks, *service):
        jumps, self.decays, excitation = exact(jumps), exact(decays), exact(excitation)
        super().__init__(baseline, sum(jumps), decays[0], baseline + sum(excitation), *service)
        self.first_extra, self.marks = len(self.state), exact(marks)
        self.state += list(excitation[1:])
        for variable, _, shifts in self.moves:
            shifts += list(jumps[1:] * (variable == 0))

    def generate(self, powers):
        terms, extras = defaultdict(mp.mpf), range(self.first_extra, len(powers))
        if powers[0]:
            lowered = _raised(powers, 0, -1)
            terms[lowered] += powers[0] * self.decay * self.baseline
            terms[powers] -= powers[0] * self.decay
            for k, decay in zip(extras, self.decays[1:], strict=True):
                terms[_raised(lowered, k)] += powers[0] * (self.decay - decay)
        terms[powers] -= sum(powers[k] * b for k, b in zip(extras, self.decays[1:], strict=True))
        for variable, rate, shifts in self.moves:
            for lower, factor in _shifted(powers, shifts):
                mark = self.marks[sum(powers[k] - lower[k] for k in (0, *extras))]
                terms[_raised(lower, variable)] += rate * factor * mark
        return terms

    def moments(self, t):
        mean, cov = self.mean_and_cov(t)
        kept = slice(self.first_extra)
        return _fields(mean[kept], cov[kept, kept])


def derivatives(function, point):
    """The gradient and Hessian of a 60-digit function, by central differences."""
    point, step = exact(point), mp.mpf("1e-15")
    moves = np.eye(len(point), dtype=int) * step
    centre = function(point)
    up, down = (np.array([function(point + sign * move) for move in moves]) for sign in (1, -1))
    curves = up + down - 2 * centre
    hessian = np.diag(curves)
    for i, j in itertools.combinations(range(len(point)), 2):
        both = function(point + moves[i] + moves[j]) + function(point - moves[i] - moves[j])
        hessian[i, j] = hessian[j, i] = (both - 2 * centre - curves[i] - curves[j]) / 2
    return ((up - down) / (2 * step)).astype(float), (hessian / step**2).astype(float)


def cumulants_from_moments(moments):
    """Cumulants 1 to n from raw moments 1 to n."""
    raw, actual = [1, *moments], [0]
    for n in range(1, len(raw)):
        lower = (mp.binomial(n - 1, k - 1) * actual[k] * raw[n - k] for k in range(1, n))
        actual.append(raw[n] - mp.fsum(lower))
    return np.array(actual[1:], dtype=float)
