"""The mean and auto-covariances of an evenly spaced series, and how uncertain they are."""

import itertools

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import median_filter

_BANDS, _LAGS = 20, 40


def _geometric(furthest: int, count: int) -> np.ndarray:
    """Zero, and up to `count` whole numbers from 1 to `furthest`."""
    return np.unique(np.r_[0, np.geomspace(1, furthest, count).round()]).astype(int)


def _band_means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mean of the values from each edge up to the next."""
    return np.add.reduceat(values[: edges[-1]], edges[:-1]) / np.diff(edges)


class Series:
    """A series as its mean, and its auto-covariance averaged over bands of lags that widen.

    Averaging keeps a slow, weak correlation visible, which single lags would lose in noise.

    Attributes:
        memory: The lag beyond which no correlation is significant.
        period: The length in readings of a cycle that stands out, or `None`.
        statistics: The mean, then the bands.
        lags: The lags, in readings, at which a model is needed. The last may repeat.
        reduction: From a model's mean and its auto-covariances at `lags` to its statistics.
        whitener: Makes the statistics' errors independent and of unit size, for a Gaussian series.
        covariance: Their real covariance, from blocks of the series.
    """

    def __init__(self, values: np.ndarray) -> None:
        count, centred = len(values), values - values.mean()
        power = np.abs(np.fft.rfft(centred, 2 * count)) ** 2 / count
        covariances = np.fft.irfft(power)[:count] * count / np.arange(count, 0, -1)
        self.period = _period(power[::2], count)
        # The periodogram, averaged over bands that widen with the frequency.
        cuts = np.r_[
            np.unique(np.geomspace(1, max(count / 40 - 1, 1), 40).astype(int) - 1) * 40, count
        ]
        spectrum = np.repeat(_band_means(power[1:], cuts), np.diff(cuts))
        squares = np.fft.irfft(np.r_[spectrum[0], spectrum] ** 2) / count

        edges = _geometric(max(count // 20, 6), _BANDS)
        scores = _band_means(covariances, edges) / np.diagonal(_bartlett(squares, edges)) ** 0.5
        self.memory = int(edges[np.max(np.flatnonzero(scores > 4), initial=0) + 1])
        edges = _geometric(min(6 * self.memory + 6, edges[-1]), _BANDS)
        self.statistics = np.r_[values.mean(), _band_means(covariances, edges)]

        expected = np.pad(_bartlett(squares, edges), (1, 0))
        expected[0, 0] = spectrum[0] / count
        expected += np.diag(1e-10 * np.diagonal(expected) + 1e-14 * covariances[0] ** 2)
        self.whitener = np.linalg.inv(np.linalg.cholesky(expected))
        blocks = int(np.clip(count // (4 * self.memory), 10, 200))
        self.covariance = _batch_means_covariance(centred, edges, blocks)

        lags = _geometric(edges[-1], _LAGS - 1)
        self.lags = np.pad(lags, (0, _LAGS - len(lags)), mode="edge")
        spline = CubicSpline(np.log(lags[1:]), np.eye(len(lags) - 1, _LAGS + 1, 2))
        bands = [
            spline(np.log(np.arange(*pair))).mean(axis=0) for pair in itertools.pairwise(edges[1:])
        ]
        self.reduction = np.vstack([np.eye(2, _LAGS + 1), *bands])


def _period(power: np.ndarray, count: int) -> float | None:
    """The period of the highest line of a periodogram that is far above its neighbours."""
    lines = np.where(power > 100 * median_filter(power, 21, mode="mirror"), power, 0)[3:]
    return count / (3 + int(np.argmax(lines))) if lines.any() else None


def _bartlett(squares: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The covariance of the bands for a Gaussian series, by Bartlett's formula.

    Sample auto-covariances at lags j and k have the covariance q(j − k) + q(j + k), where q, given
    as `squares`, is the Fourier transform of the squared spectrum over the length of the series.
    """
    lags, middle = np.arange(edges[-1]), edges[-1]
    totals = np.r_[0, np.cumsum(squares[np.abs(np.arange(-middle, 2 * middle))])]
    ends = totals[middle + edges[:, None] - lags] + totals[middle + edges[:, None] + lags]
    rows = np.diff(ends, axis=0) / np.diff(edges)[:, None]
    return np.array([_band_means(row, edges) for row in rows])


def _batch_means_covariance(centred: np.ndarray, edges: np.ndarray, blocks: int) -> np.ndarray:
    """The covariance of the statistics, from their values over consecutive blocks."""
    usable, totals = len(centred) - edges[-1], np.r_[0, np.cumsum(centred)]
    cuts, start = np.linspace(0, usable, blocks + 1).astype(int), centred[:usable]
    rows = [_band_means(start, cuts)]
    for low, high in itertools.pairwise(edges):
        later = (totals[high : high + usable] - totals[low : low + usable]) / (high - low)
        rows.append(_band_means(start * later, cuts))
    return np.cov(rows) / blocks
