"""MissPALasso's M-step with T explicit.

One solution is kept for each feature. Each pattern starts from it with its own missing predictors
forced to zero, so nothing is stored by pattern, and patterns first seen at `transform` need nothing more.
"""

import numpy as np

from misspa_dask._kernels.lasso import fill_patterns, solve_features
from misspa_dask._solvers.e_step import Prediction, Regression
from misspa_dask._solvers.gaussian import JITTER
from misspa_dask._solvers.screening import screen_covariance
from misspa_dask._statistics.patterns import Patterns


class Lasso(Regression):
    def __init__(
        self,
        mean: np.ndarray,
        covariance: np.ndarray,
        penalty: float,
        tol: float,
        max_predictors: int | None,
        start: np.ndarray | None = None,
    ) -> None:
        p = mean.size
        self.mean, self.penalty, self.tol = mean, penalty, tol
        self.covariance = covariance + JITTER * np.eye(p)
        allowed = ~np.eye(p, dtype=bool)
        if max_predictors is not None and max_predictors < p - 1:
            allowed[:] = False
            np.put_along_axis(allowed, screen_covariance(covariance, max_predictors).features, True, axis=1)
        self.reciprocals = allowed / self.covariance.diagonal()
        self.betas = np.zeros((p, p)) if start is None else start * allowed
        self.slopes, self.gains = solve_features(self.covariance, self.betas, self.reciprocals, penalty, tol)

    def fill(
        self, x: np.ndarray, patterns: Patterns, weights: np.ndarray, out: Prediction, residual: np.ndarray
    ) -> float:
        solution = self.covariance, self.betas, self.slopes, self.reciprocals, self.gains
        fill_patterns(x, *solution, self.penalty, self.tol, *patterns, weights, *out, residual)
        return 0.0
