"""Quantiles, which search on the host for the size they need."""

from typing import Any

import jax
import numpy as np
import numpy.typing as npt

from hawkes_jax.exact.distribution import checked_request, pmf_at, tail_at
from hawkes_jax.exact.times import Settled, Times
from hawkes_jax.models.queue import Model, prepared
from hawkes_jax.numerics.arguments import Constraint, Numbers, broadcast_shape, is_traced
from hawkes_jax.numerics.inversion import HIGHEST_LEVEL

_SIZES = (256, 4096, 65536, HIGHEST_LEVEL)
# A sum of the pmf is good to this. Nearer to 1 than `_FAR`, the tail's relative accuracy is needed.
_ERROR, _FAR = 1e-11, 1e-6
_PROBABILITIES = Constraint(
    lambda p: (p == 0) | ((p >= 1e-9) & (p < 1)),
    "be 0, or from 1e-9 to below 1",
    "Pass a chance such as 0.99, not a percentage. At 1 there is no finite quantile.",
    ndim=None,
)


def quantile(
    model: Model, t: Numbers | Settled, probability: Numbers, *, of: str | None = None
) -> Any:
    """The least k with P(X ≤ k) ≥ `probability`, as NumPy integers. It runs on the host in float64.

    A quantile above 2²⁰, or one that cannot be computed accurately, raises a `ValueError`.

    Args:
        model: A `Hawkes` or a `Queue`.
        t: Times. A scalar `math.inf` is the steady state.
        probability: Chances, which broadcast with `t` to the shape of the result.
        of: X: `"queue"` (the default for a `Queue`) or `"count"` (the default for a `Hawkes`).

    Example:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 1.0, 2.0), hj.Exponential(rate=1.0))
        >>> print(hj.quantile(queue, math.inf, [0.5, 0.99]))
        [2 8]
    """
    if is_traced((model, t, probability)):
        raise ValueError("quantile runs on the host. Under jit, grad or vmap use tail_probability.")
    with jax.enable_x64(True):
        model, times = checked_request(prepared(model), t, of)
        chances = _PROBABILITIES.check("probability", probability)
        plain = np.asarray(times.times if isinstance(times, Settled) else times)
        shape = broadcast_shape(t=plain, probability=chances)
        rows = np.broadcast_to(np.arange(plain.size).reshape(plain.shape), shape).ravel()
        chances, wrap = np.broadcast_to(chances, shape).ravel(), type(times) is Settled
        found = _by_pmf(model, plain.ravel(), wrap, rows, np.minimum(chances, 1 - _FAR))
        for i in np.flatnonzero(chances > 1 - _FAR):
            time = plain.ravel()[rows[i]]
            found[i] = _by_tail(model, Settled(time) if wrap else time, 1 - chances[i], found[i])
    return found.reshape(shape)[()]


def _sound(values: Any) -> np.ndarray:
    if np.isnan(values := np.asarray(values)).any():
        raise ValueError(
            "The quantile cannot be computed accurately for this model: its generating function "
            "could not be solved or inverted. Check the service law, or use simulate."
        )
    return values


def _too_large() -> ValueError:
    return ValueError(
        f"The quantile is above {HIGHEST_LEVEL - 1:,}, the largest that can be computed. Use "
        "moments or cumulants for an approximation."
    )


def _by_pmf(
    model: Model, times: np.ndarray, settled: bool, rows: np.ndarray, chances: np.ndarray
) -> npt.NDArray[np.int64]:
    """The quantile of each chance, at the time of its row."""
    found = np.full(len(rows), -1)
    for size in _SIZES:
        # Batches of one length share compiled code, and bound the memory.
        batch = min(1 << max(len(times) - 1, 0).bit_length(), max(2**20 // size, 1))
        waiting = np.unique(rows[found < 0])
        for start in range(0, len(waiting), batch):
            some = waiting[start : start + batch]
            padded = np.resize(times[some], batch)
            sums = np.cumsum(_sound(pmf_at(model, Settled(padded) if settled else padded, size)), 1)
            for row, cumulative in zip(some, sums, strict=False):
                levels = np.searchsorted(cumulative, chances[rows == row] - _ERROR)
                found[rows == row] = np.where(levels < size, levels, -1)
    if np.any(found < 0):
        raise _too_large()
    return found


def _by_tail(model: Model, t: Times | np.floating, tail: float, least: int) -> int:
    """The least level from `least` on whose tail is at most `tail`."""

    def enough(level: int) -> bool:
        return bool(_sound(tail_at(model, t, np.float64(level))) <= tail)

    low, high = least - 1, least
    while not enough(high):
        if high >= HIGHEST_LEVEL:
            raise _too_large()
        low, high = high, min(high + 4 * (high - low), HIGHEST_LEVEL)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high
