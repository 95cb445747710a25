"""MissPA's M-step: every pattern's regression, from one inversion of the covariance."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf, dpotri

from misspa_dask._em.e_step import Regression, Share
from misspa_dask._em.prediction import Prediction
from misspa_dask._kernels.conditional import condition, condition_singly
from misspa_dask._statistics.patterns import Patterns

JITTER = 1e-9
"""Added to the standardised variances, so that equal features leave the covariance invertible."""
_LARGEST_IN_LANES = 160


def factorise(matrix: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor. If rounding has made the matrix indefinite, its diagonal is raised."""
    added, largest = JITTER, max(matrix.diagonal().max(initial=0.0), 1.0)
    while True:
        factor, failed = dpotrf(matrix, lower=True)
        if not failed and np.isfinite(factor.diagonal()).all():
            return factor
        if added > len(matrix):
            raise FloatingPointError("A covariance matrix holds values that are not finite.")
        matrix.flat[:: len(matrix) + 1] += added * largest
        added *= 10


def invert(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse and the log determinant of a positive definite matrix."""
    factor = factorise(matrix)
    log_determinant = 2 * float(np.log(factor.diagonal()).sum())
    lower = dpotri(factor, lower=True, overwrite_c=True)[0]
    return np.ascontiguousarray(lower + np.tril(lower, -1).T), log_determinant


class Gaussian(Regression):
    def __init__(self, mean: np.ndarray, covariance: np.ndarray, ridge: float) -> None:
        self.mean = mean
        self.covariance = covariance.copy()
        self.covariance.flat[:: mean.size + 1] += ridge + JITTER * max(covariance.diagonal().max(), 1.0)
        self.precision, self.log_determinant = invert(self.covariance)
        self.is_diagonal = np.count_nonzero(self.precision) == mean.size

    def fill(
        self, x: np.ndarray, patterns: Patterns, weights: np.ndarray, out: Prediction, residual: np.ndarray
    ) -> float:
        starts, columns, first, following = patterns
        if self.is_diagonal:
            return self._fill_independently(patterns, weights, out, residual)
        limits = _LARGEST_IN_LANES, max(self.mean.size // 2, _LARGEST_IN_LANES)
        small, large = np.searchsorted(starts[first + 1] - starts[first], limits, side="right")
        log_determinant = 0.0
        for solver, heads in (condition, first[:small]), (condition_singly, first[small:large]):
            if heads.size:
                log_determinant += solver(
                    x, self.precision, starts, columns, heads, following, weights, *out, residual
                )
        for rows, missing in patterns.members(first[large:]):
            values, covariance, pattern_determinant = self._from_observed(x[rows], missing)
            cells = starts[rows, None] + np.arange(missing.size)
            x[np.ix_(rows, missing)] = out.values[cells] = values
            out.variances[cells] = covariance.diagonal()
            if residual.size:
                residual[np.ix_(missing, missing)] += weights[rows].sum() * np.tril(covariance)
                log_determinant += weights[rows].sum() * pattern_determinant
        return log_determinant

    def _fill_independently(
        self, patterns: Patterns, weights: np.ndarray, out: Prediction, residual: np.ndarray
    ) -> float:
        """The cycles start from independent features, which need no system solved."""
        variances = self.covariance.diagonal()
        out.values[:], out.variances[:] = 0.0, variances[patterns.columns]
        if not residual.size:
            return 0.0
        gaps = np.bincount(patterns.columns, np.repeat(weights, np.diff(patterns.starts)), variances.size)
        residual[np.diag_indices_from(residual)] += gaps * variances
        return -float(gaps @ np.log(variances))

    def _from_observed(self, x: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """One large pattern with more gaps than values, solved on its smaller side."""
        observed = np.setdiff1d(np.arange(self.mean.size), missing, assume_unique=True)
        rows = self.covariance[observed]
        factor = factorise(rows[:, observed])
        link = solve_triangular(factor, rows[:, missing], lower=True, check_finite=False)
        white = solve_triangular(factor, x[:, observed].T, lower=True, check_finite=False)
        covariance = self.covariance[np.ix_(missing, missing)] - link.T @ link
        return white.T @ link, covariance, 2 * np.log(factor.diagonal()).sum() - self.log_determinant

    def log_likelihood(self, share: Share) -> float:
        """Of the observed cells of the share's rows, under this distribution."""
        distance = np.vdot(self.precision, share.scatter()) - share.gaps
        cells = share.weight * self.mean.size - share.gaps
        spread = share.weight * self.log_determinant + share.log_determinant
        return float(-(distance + spread + cells * np.log(2 * np.pi)) / 2)
