"""Quantiles, by a search on the host: in sums of the pmf, and near one in the tail probability."""

import math
from typing import Any

import jax
import numpy as np
import numpy.typing as npt

from hawkes_jax._utils.jax_settings import on_the_host
from hawkes_jax._utils.padding import power_of_two
from hawkes_jax._utils.runtime import tuning
from hawkes_jax._utils.time_units import Lengths
from hawkes_jax._utils.validation import Constraint, Numbers, broadcast_shape, is_traced
from hawkes_jax.exact.cumulants import cumulants_at
from hawkes_jax.exact.distribution import pmf_at, rough_cdf_at, tail_at
from hawkes_jax.exact.pgf import Total, checked_request
from hawkes_jax.exact.quantities import checked_quantity
from hawkes_jax.exact.servers.occupancy import steady_chain, steady_quantiles
from hawkes_jax.exact.times import Settled, plain_times
from hawkes_jax.models.multi_server import MultiServerQueue
from hawkes_jax.models.queue import Model, Queue
from hawkes_jax.models.service.periodic import PeriodicService
from hawkes_jax.models.streams import laws_in
from hawkes_jax.numerics.pgf_inversion import HIGHEST_LEVEL, tail_panels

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
    model: Model | MultiServerQueue,
    t: Lengths | Settled,
    probability: Numbers,
    *,
    of: str | None = None,
    stream: Any = None,
) -> Any:
    """The least k with P(X ≤ k) ≥ `probability`, as NumPy integers. It runs on the host in float64.

    Args:
        model: An arrival process, a `Queue`, or a `MultiServerQueue` that `performance` takes, of
            which only the steady state is known.
        t: Times. A scalar `math.inf` is the steady state.
        probability: Chances, which broadcast with `t` to the shape of the result.
        of: X: `"queue"` (the default for a `Queue`) or `"count"` (the default for arrivals).
        stream: The name of one stream, or a list of names to add up. By default all count.

    Returns:
        NumPy integers in the shape of `t` and `probability` together.

    Raises:
        ValueError: If an argument is traced or not valid, if `t` asks for a limit that does not
            exist, or if the quantile is above 2²⁰ or cannot be computed accurately.

    Examples:
        >>> queue = hj.Queue(hj.Hawkes(1.0, 1.0, 2.0), hj.Exponential(rate=1.0))
        >>> print(hj.quantile(queue, math.inf, [0.5, 0.99]))
        [2 8]
    """
    if is_traced((model, t, probability)):
        raise ValueError("quantile runs on the host. Under jit, grad or vmap use tail_probability.")
    with on_the_host(), jax.enable_x64(True):
        chances = _PROBABILITIES.check("probability", probability)
        if isinstance(model, MultiServerQueue):
            return steady_quantiles(*steady_chain(model, t, of, stream), chances)[()]
        total, times = checked_request(model, t, of, stream)
        plain = np.asarray(plain_times(times))
        shape = broadcast_shape(t=plain, probability=chances)
        rows = np.broadcast_to(np.arange(plain.size).reshape(plain.shape), shape).ravel()
        chances, steady = np.broadcast_to(chances, shape).ravel(), type(times) is Settled
        quantiles = _by_pmf(total, plain.ravel(), steady, rows, np.minimum(chances, 1 - _FAR))
        for i in np.flatnonzero(chances > 1 - _FAR):
            time = plain.ravel()[rows[i]]
            quantiles[i] = _by_tail(
                total, Settled(time) if steady else time, 1 - chances[i], quantiles[i]
            )
    return quantiles.reshape(shape)[()]


def _without_nan(values: Any) -> np.ndarray:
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


def _solves_each_time(model: Model) -> bool:
    """Whether each time costs a solve of its own."""
    return isinstance(model, Queue) and (
        model.arrivals.seasonality is not None
        or any(isinstance(law, PeriodicService) for law in laws_in(model.service))
    )


def _sums(total: Total, t: Any, size: int, chances: list[np.ndarray]) -> np.ndarray:
    """Sums of the pmf at each time, accurate enough to compare with that time's `chances`."""
    if _solves_each_time(total.model):
        sums, errors = map(np.asarray, rough_cdf_at(total, t, size))
        if np.isfinite(sums).all() and all(
            np.all(np.abs(row - wanted[wanted > 0, None]) > 4 * error + 1e-8)
            for row, error, wanted in zip(sums, errors, chances, strict=False)
        ):
            return np.maximum.accumulate(np.maximum(sums, 0), axis=1)
    return np.cumsum(_without_nan(pmf_at(total, t, size)), 1)


def _by_pmf(
    total: Total, times: np.ndarray, steady: bool, rows: np.ndarray, chances: np.ndarray
) -> npt.NDArray[np.int64]:
    """The quantile of each chance, at the time of its row."""
    quantiles, size, most = np.full(len(rows), -1), _FIRST_SIZE, 2**20
    if _solves_each_time(total.model):
        # A second size would solve again, and so would each time that pads a batch.
        size, most = 4 * size, max(tuning().path_lanes // 256, 1)
    while True:
        # Batches of one length share compiled code, and bound the memory.
        batch = min(power_of_two(len(times)), max(2**20 // size, 1), most)
        waiting = np.unique(rows[quantiles < 0])
        for start in range(0, len(waiting), batch):
            some = waiting[start : start + batch]
            padded = np.resize(times[some], batch)
            wanted = [chances[rows == row] for row in some]
            sums = _sums(total, Settled(padded) if steady else padded, size, wanted)
            for row, cumulative in zip(some, sums, strict=False):
                levels = np.searchsorted(cumulative, chances[rows == row] - _ERROR)
                quantiles[rows == row] = np.where(levels < size, levels, -1)
        if np.all(quantiles >= 0):
            return quantiles
        if size == HIGHEST_LEVEL:
            raise _too_large()
        # Each size compiles, so the moments say which ones to skip.
        of, t = checked_quantity(total.model, None), Settled(times) if steady else times
        mean, variance = np.asarray(cumulants_at(total.model, t, total.chosen, 2, of)).T
        with np.errstate(all="ignore"):
            # No quantile lies below this, by Cantelli's inequality.
            least = mean[rows] - np.sqrt(np.abs(variance[rows]) * (1 - chances) / chances)
        if np.any(least >= HIGHEST_LEVEL):
            raise _too_large()
        likely = max(np.max(mean + 4 * np.sqrt(np.abs(variance))), 4 * size)
        size = int(np.fmin(2 * 4 ** np.ceil(np.log2(likely / 2) / 2), HIGHEST_LEVEL))


def _by_tail(total: Total, t: Any, tail: float, least: int) -> int:
    """The least level from `least` on whose tail is at most `tail`."""

    def excess(level: int) -> float:
        chance = tail_at(total, t, np.float64(level), tail_panels(HIGHEST_LEVEL))
        return math.log(max(float(_without_nan(chance)), 1e-300) / tail)

    # The log of a tail is nearly linear, so secants find the crossing in a few steps.
    low, high, level = least - 1, math.inf, least
    last_level, last_gap, step = 0, 0.0, 0
    while True:
        gap = excess(level)
        low, high = (level, high) if gap > 0 else (low, level)
        if high - low <= 1:
            return int(high)
        if low >= HIGHEST_LEVEL - 1:
            raise _too_large()
        guess = low + max(least // 4, 1) if high == math.inf else (low + high) / 2
        if 0 < step < 12 and gap != last_gap:
            guess = level + gap * (level - last_level) / (last_gap - gap)
        last_level, last_gap, step = level, gap, step + 1
        level = int(np.clip(round(guess), low + 1, min(high, HIGHEST_LEVEL) - 1))
