"""The sufficient statistic T of standardised rows, with the intercept's row and column."""

from dataclasses import dataclass

import numpy as np

from misspa_dask._records import record


@record("moments")
@dataclass(frozen=True)
class Moments:
    """Raw sums are safe here: the survey has already brought every feature to mean 0 and spread 1."""

    weight: float
    total: np.ndarray
    gram: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, covariance: np.ndarray, weight: float) -> "Moments":
        return cls(weight, weight * mean, weight * (covariance + np.outer(mean, mean)))

    @classmethod
    def about(cls, origin: np.ndarray, weight: float, total: np.ndarray, gram: np.ndarray) -> "Moments":
        """From sums taken about `origin`."""
        shift = np.outer(origin, total + weight / 2 * origin)
        return cls(weight, total + weight * origin, gram + shift + shift.T)

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.weight + other.weight, self.total + other.total, self.gram + other.gram)

    def __mul__(self, factor: float) -> "Moments":
        return Moments(factor * self.weight, factor * self.total, factor * self.gram)

    def decayed(self, share: "Moments", rows: float) -> "Moments":
        """Algorithm 2's update, T = gamma * T + share with gamma = 1 - the share's rows / all rows."""
        return self * max(1 - share.weight / rows, 0.0) + share

    def parameters(self, centred: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance; with `centred` the mean is known to be zero."""
        mean = np.zeros_like(self.total) if centred else self.total / self.weight
        covariance = self.gram / self.weight
        covariance -= np.outer(mean, mean)
        return mean, covariance
