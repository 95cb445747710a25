"""A Gaussian law whose covariance is loadings @ loadings.T plus a diagonal.

A row's gaps then follow from its scores, by a system of the size of the rank, however many they are.
"""

import numpy as np

from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.prediction import Prediction
from misspa_dask._statistics.patterns import Patterns


class LowRankGaussian(Gaussian):
    def __init__(self, mean: np.ndarray, covariance: np.ndarray, ridge: float, loadings: np.ndarray) -> None:
        super().__init__(mean, covariance, ridge)
        self.loadings, self.noise = loadings, self.covariance.diagonal() - np.vecdot(loadings, loadings)

    def fill(
        self, x: np.ndarray, patterns: Patterns, weights: np.ndarray, out: Prediction, residual: np.ndarray
    ) -> float:
        if residual.size:
            return super().fill(x, patterns, weights, out, residual)
        (p, rank), rows = self.loadings.shape, np.flatnonzero(patterns.sizes)
        gaps, weighted = patterns.gaps(rows, p), self.loadings / self.noise[:, None]
        pairs = (self.loadings[:, :, None] * self.loadings[:, None, :]).reshape(p, -1)
        precisions = ((~gaps / self.noise) @ pairs).reshape(-1, rank, rank) + np.eye(rank)
        covariances = np.linalg.inv(precisions)
        scores = (covariances @ (x[rows] @ weighted)[..., None])[..., 0]
        x[np.repeat(rows, patterns.sizes[rows]), patterns.columns] = out.values[:] = (
            scores @ self.loadings.T
        )[gaps]
        if out.variances.size:
            out.variances[:] = (covariances.reshape(-1, rank * rank) @ pairs.T + self.noise)[gaps]
        return 0.0
