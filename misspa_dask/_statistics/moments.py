"""The sufficient statistic T of standardised rows, with the intercept's row and column."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from misspa_dask._records import record

_BAND = 64
"""A p x p matrix is gone through in bands of this many rows, whose temporaries stay in the cache."""


def _bands(p: int) -> Iterator[slice]:
    return (slice(start, start + _BAND) for start in range(0, p, _BAND))


def mirror_lower(matrix: np.ndarray) -> np.ndarray:
    """Make a matrix symmetric in place, whose upper triangle is zero."""
    for band in _bands(len(matrix)):
        corner, diagonal = matrix[band, band], matrix[band, band].diagonal().copy()
        corner += corner.T
        np.fill_diagonal(corner, diagonal)
        matrix[: band.start, band] = matrix[band, : band.start].T
    return matrix


def move_lower_triangles(total: np.ndarray, full: np.ndarray, lower: np.ndarray) -> None:
    """Add the lower triangles of two matrices to `total`. The second has no other entries, and is cleared."""
    for band in _bands(len(total)):
        part = lower[band, : band.stop]
        part += full[band, : band.stop]
        part[:, band] = np.tril(part[:, band])
        total[band, : band.stop] += part
        part.fill(0)


@record("moments")
@dataclass(frozen=True)
class Moments:
    """Raw sums are safe here: the survey has already brought every feature to mean 0 and spread 1."""

    weight: float
    total: np.ndarray
    gram: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, covariance: np.ndarray, weight: float) -> "Moments":
        gram = np.empty(covariance.shape)
        for band in _bands(mean.size):
            np.multiply(weight, covariance[band] + mean[band, None] * mean, out=gram[band])
        return cls(weight, weight * mean, gram)

    @classmethod
    def about(cls, origin: np.ndarray, weight: float, total: np.ndarray, gram: np.ndarray) -> "Moments":
        """From sums taken about `origin`. Their `gram` is overwritten."""
        middle = total + weight / 2 * origin
        for band in _bands(origin.size):
            gram[band] += origin[band, None] * middle + middle[band, None] * origin
        return cls(weight, total + weight * origin, gram)

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.weight + other.weight, self.total + other.total, self.gram + other.gram)

    def __mul__(self, factor: float) -> "Moments":
        return Moments(factor * self.weight, factor * self.total, factor * self.gram)

    def decayed(self, share: "Moments", rows: float) -> "Moments":
        """Algorithm 2's update, T = gamma * T + share with gamma = 1 - the share's rows / all rows."""
        return self * max(1 - share.weight / rows, 0.0) + share

    def parameters(self, centred: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance; with `centred` the mean is known to be zero."""
        mean, covariance = self._mean(centred), np.empty(self.gram.shape)
        for band in _bands(mean.size):
            covariance[band] = self._covariance(mean, band, slice(None))
        return mean, covariance

    def distance(self, other: "Moments", centred: bool) -> float:
        """The largest difference between their `parameters`."""
        mine, theirs = self._mean(centred), other._mean(centred)
        largest = [np.abs(mine - theirs).max()]
        for band in _bands(mine.size):
            lower = band, slice(band.stop)
            largest.append(np.abs(self._covariance(mine, *lower) - other._covariance(theirs, *lower)).max())
        return float(np.max(largest))

    def _mean(self, centred: bool) -> np.ndarray:
        return np.zeros_like(self.total) if centred else self.total / self.weight

    def _covariance(self, mean: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        return self.gram[rows, columns] / self.weight - mean[rows, None] * mean[columns]
