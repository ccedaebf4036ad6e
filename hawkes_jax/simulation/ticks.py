"""Times on a grid, such as whole minutes in a log in hours, as whole numbers of ticks.

Such a log is full of ties: a service ends just as somebody arrives, or just as a server goes. A sum
of many rounded stays drifts away from them, and a sum of whole numbers does not. The grid comes
from the continued fractions of a sample of the values.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.simulation.first_come import TIE

_SAMPLE = 64


class Ticks(NamedTuple):
    """How many ticks make a unit of time, and how far rounding may leave a value off one."""

    per_unit: int
    tolerance: float

    def count(self, values: Any) -> Any:
        """The values in ticks. Those that are whole but for rounding are made whole."""
        if values is None or self.per_unit == 1:
            return values
        with np.errstate(over="ignore", invalid="ignore"):
            whole = np.rint(ticks := values * float(self.per_unit))
            return np.where(np.abs(ticks - whole) <= self.tolerance * self.per_unit, whole, ticks)


def ticks_of(horizon: float, *columns: Any) -> Ticks:
    """The coarsest grid that holds the finite values of a log, or its unit if there is none."""
    per_unit, tolerance = 1, max(TIE * horizon, 2.0**-104)
    # Two fractions with denominators up to this cannot both be within the tolerance of a value.
    most = max(int((2 * tolerance) ** -0.5), 1)
    given = (np.ravel(x) for x in columns if x is not None)
    sample = np.concatenate([x[:: len(x) // _SAMPLE + 1] for x in given])
    for value in sample[sample <= 2 * horizon].tolist():
        if abs(math.remainder(value * per_unit, 1)) > tolerance * per_unit:
            nearest = Fraction(value).limit_denominator(most)
            per_unit = math.lcm(per_unit, nearest.denominator)
            if per_unit > most or abs(value - nearest) > tolerance:
                return Ticks(1, tolerance)
    return Ticks(per_unit, tolerance)
