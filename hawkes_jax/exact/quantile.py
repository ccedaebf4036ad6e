"""Quantiles, which search on the host for the size they need."""

import math
from typing import Any

import jax
import numpy as np
import numpy.typing as npt

from hawkes_jax._utils.jax_settings import on_the_host
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import Constraint, Numbers, broadcast_shape, is_traced
from hawkes_jax.exact.cumulants import cumulants
from hawkes_jax.exact.distribution import checked_request, pmf_at, tail_at
from hawkes_jax.exact.times import Settled, plain_times, prepared_with
from hawkes_jax.models.queue import Model
from hawkes_jax.numerics.pgf_inversion import HIGHEST_LEVEL

_FIRST_SIZE = 128
# A sum of the pmf is good to this. Nearer to 1 than `_FAR`, the tail's relative accuracy is needed.
_ERROR, _FAR = 1e-11, 1e-6
_PROBABILITIES = Constraint(
    lambda p: (p == 0) | ((p >= 1e-9) & (p < 1)),
    "be 0, or from 1e-9 to below 1",
    "Pass a chance such as 0.99, not a percentage. At 1 there is no finite quantile.",
    ndim=None,
)


def quantile(
    model: Model, t: Lengths | Settled, probability: Numbers, *, of: str | None = None
) -> Any:
    """The least k with P(X ≤ k) ≥ `probability`, as NumPy integers. It runs on the host in float64.

    A quantile above 2²⁰, or one that cannot be computed accurately, raises a `ValueError`.

    Args:
        model: A `Hawkes` or a `Queue`.
        t: Times. A scalar `math.inf` is the steady state.
        probability: Chances, which broadcast with `t` to the shape of the result.
        of: X: `"queue"` (the default for a `Queue`) or `"count"` (the default for a `Hawkes`).

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 1.0, 2.0), hj.Exponential(rate=1.0))
        >>> print(hj.quantile(queue, math.inf, [0.5, 0.99]))
        [2 8]
    """
    if is_traced((model, t, probability)):
        raise ValueError("quantile runs on the host. Under jit, grad or vmap use tail_probability.")
    with on_the_host(), jax.enable_x64(True):
        model, times = checked_request(*prepared_with(model, t), of)
        chances = _PROBABILITIES.check("probability", probability)
        plain = np.asarray(plain_times(times))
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
    found, size = np.full(len(rows), -1), _FIRST_SIZE
    while True:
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
        if np.all(found >= 0):
            return found
        if size == HIGHEST_LEVEL:
            raise _too_large()
        # Each size compiles, so the moments say which ones to skip.
        mean, variance = np.asarray(cumulants(model, Settled(times) if settled else times, 2)).T
        likely = max(np.max(mean + 4 * np.sqrt(np.abs(variance))), 4 * size)
        size = int(np.fmin(2 * 4 ** np.ceil(np.log2(likely / 2) / 2), HIGHEST_LEVEL))


def _by_tail(model: Model, t: Any, tail: float, least: int) -> int:
    """The least level from `least` on whose tail is at most `tail`."""

    def excess(level: int) -> float:
        return math.log(max(float(_sound(tail_at(model, t, np.float64(level)))), 1e-300) / tail)

    # The log of a tail is nearly linear, so secants find the crossing in a few steps.
    low, high, level, last, step = least - 1, math.inf, least, (0, 0.0), 0
    while True:
        found = excess(level)
        low, high = (level, high) if found > 0 else (low, level)
        if high - low <= 1:
            return int(high)
        if low >= HIGHEST_LEVEL - 1:
            raise _too_large()
        guess = low + max(least // 4, 1) if high == math.inf else (low + high) / 2
        if 0 < step < 12 and found != last[1]:
            guess = level + found * (level - last[0]) / (last[1] - found)
        last, level = (
            (level, found),
            int(np.clip(round(guess), low + 1, min(high, HIGHEST_LEVEL) - 1)),
        )
        step += 1
