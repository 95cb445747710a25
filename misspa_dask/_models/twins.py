"""Features that are near copies of another.

A penalty that suits the other features shrinks these too, although their copy gives them almost exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from misspa_dask._em.prediction import Prediction
from misspa_dask._kernels.gaps import list_gaps
from misspa_dask._kinds.law import Law, Stage
from misspa_dask._records import record

_MOST_UNEXPLAINED = 0.005
_FEWEST_ROWS = 10
_PAIRS_AT_ONCE = 256


def closest_in_shared_rows(z: np.ndarray) -> np.ndarray:
    """Each feature's most correlated one in the rows that have both, for want of a T that shows it."""
    seen, x = (~np.isnan(z)).astype(np.float32), np.nan_to_num(z).astype(np.float32)
    rows, sums = np.maximum(seen.T @ seen, 1), x.T @ seen
    squares = np.maximum(np.square(x).T @ seen - sums**2 / rows, 1e-3 * rows)
    explained = (x.T @ x - sums * sums.T / rows) ** 2 / (squares * squares.T) * (rows >= _FEWEST_ROWS)
    np.fill_diagonal(explained, 0)
    return np.where(explained.any(axis=1), explained.argmax(axis=1), -1)


@record("twins")
@dataclass(frozen=True)
class Twins(Stage):
    partner: np.ndarray
    """For each feature, its copy, or -1."""
    line: np.ndarray
    """(3, p): intercept, slope and residual variance of the regression on the copy."""

    @classmethod
    def find(cls, z: np.ndarray, likeliest: np.ndarray) -> "Twins":
        """Test each feature's `likeliest` partner (-1 for none) on the rows where both are observed."""
        partner, line = np.full(z.shape[1], -1), np.zeros((3, z.shape[1]))
        tested = np.flatnonzero(likeliest >= 0)
        for start in range(0, tested.size, _PAIRS_AT_ONCE):
            features = tested[start : start + _PAIRS_AT_ONCE]
            y, x = z[:, features], z[:, likeliest[features]]
            both = ~np.isnan(x + y)
            x, y, n = np.where(both, x, 0), np.where(both, y, 0), both.sum(axis=0)
            with np.errstate(all="ignore"):
                mean_x, mean_y = x.sum(axis=0) / n, y.sum(axis=0) / n
                variance_x = (x * x).sum(axis=0) / n - mean_x**2
                variance_y = (y * y).sum(axis=0) / n - mean_y**2
                slope = ((x * y).sum(axis=0) / n - mean_x * mean_y) / variance_x
                left = np.maximum(variance_y - slope**2 * variance_x, 0)
            # The shared rows must span much of the feature, or the line would be an extrapolation.
            close = (n >= _FEWEST_ROWS) & (left < _MOST_UNEXPLAINED * variance_y)
            close &= np.minimum(variance_x, variance_y) > 0.1
            partner[features[close]] = likeliest[features[close]]
            line[:, features[close]] = np.stack([mean_y - slope * mean_x, slope, left])[:, close]
        return cls(partner, line)

    def __bool__(self) -> bool:
        return bool((self.partner >= 0).any())

    @property
    def columns(self) -> np.ndarray:
        return self.partner >= 0

    def apply(self, law: Law, earlier: Sequence[Stage]) -> None:
        before = Prediction(law.values, law.variances)
        law.values, law.variances = np.where(law.recalled, before, self.correct(law.z, before))

    def correct(self, z: np.ndarray, prediction: Prediction) -> Prediction:
        if not self:
            return prediction
        starts, columns = list_gaps(z)
        copies = z[np.repeat(np.arange(len(z)), np.diff(starts)), self.partner[columns]]
        usable = (self.partner[columns] >= 0) & ~np.isnan(copies)
        intercept, slope, variance = self.line[:, columns]
        values = np.where(usable, intercept + slope * copies, prediction.values)
        return Prediction(values, np.where(usable, variance, prediction.variances))
