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


def least_gain(penalty: float, tol: float) -> float:
    """Coordinate steps that gain less than this are too small for the penalty or the stopping rule to notice."""
    return max(min(tol / 10, penalty**2 / 100), 1e-24)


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
        self.mean, self.penalty, self.least_gain = mean, penalty, least_gain(penalty, tol)
        self.covariance = covariance + JITTER * np.eye(p)
        if max_predictors is None or max_predictors >= p - 1:
            others = np.arange(p - 1, dtype=np.uint32)
            self.candidates = others + (others >= np.arange(p)[:, None]).astype(np.uint32)
        else:
            self.candidates = screen_covariance(covariance, max_predictors).features.astype(np.uint32)
        self.betas = np.zeros((p, p))
        if start is not None:
            np.put_along_axis(self.betas, self.candidates, np.take_along_axis(start, self.candidates, 1), 1)
        self.slopes = solve_features(self.covariance, self.betas, self.candidates, penalty, self.least_gain)

    def fill(
        self, x: np.ndarray, patterns: Patterns, weights: np.ndarray, out: Prediction, residual: np.ndarray
    ) -> float:
        solution = self.covariance, self.betas, self.slopes, self.candidates
        fill_patterns(x, *solution, self.penalty, self.least_gain, *patterns, weights, *out, residual)
        return 0.0
