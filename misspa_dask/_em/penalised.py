"""MissPALasso's M-step with T explicit.

One solution is kept for each feature. Each pattern starts from it with its own missing predictors
forced to zero, so nothing is stored by pattern, and patterns first seen at `transform` need nothing more.
"""

from functools import partial

import numpy as np

from misspa_dask._em.e_step import Regression
from misspa_dask._em.gaussian import JITTER
from misspa_dask._em.implicit import FeatureGaps
from misspa_dask._em.prediction import Prediction
from misspa_dask._em.rows import Spread, in_turn
from misspa_dask._kernels.coordinate_descent import fill_from_candidates, fill_patterns, solve_features
from misspa_dask._statistics.patterns import Patterns
from misspa_dask._statistics.screening import Candidates, screen_covariance

_FEATURES_A_PART = 64
_FEATURES_A_CANDIDATE = 5
"""From here on it pays to gather each feature's part of T."""


class Lasso(Regression):
    def __init__(
        self,
        mean: np.ndarray,
        covariance: np.ndarray,
        penalty: float,
        tol: float,
        max_predictors: int | None,
        start: np.ndarray | None = None,
        spread: Spread = in_turn,
        wanted: np.ndarray | None = None,
        near: Candidates | None = None,
    ) -> None:
        """If only the gaps of the `wanted` features will be predicted, the others may go unsolved.

        `near` spares screening this covariance for so many predictors again.
        """
        p = mean.size
        self.mean, self.penalty, self.tol = mean, penalty, tol
        self.covariance = covariance.copy()
        self.covariance.flat[:: p + 1] += JITTER
        allowed = ~np.eye(p, dtype=bool)
        self.candidates = None
        if max_predictors is not None and max_predictors < p - 1:
            self.candidates = np.sort(
                (near or screen_covariance(covariance, max_predictors)).features, axis=1
            )
            allowed[:] = False
            np.put_along_axis(allowed, self.candidates, True, axis=1)
        self.reciprocals = allowed / self.covariance.diagonal()
        self.betas, self.slopes, self.gains = np.zeros((p, p)), np.zeros((p, p)), np.zeros(p)
        start = self.betas if start is None else start
        features = wanted if wanted is not None and self._goes_by_feature else np.arange(p)
        # Each part strides across the features, so that all take about as long.
        count = -(-features.size // _FEATURES_A_PART)
        parts = [features[k::count] for k in range(count)]
        work = partial(solve_features, self.covariance, penalty, tol)
        problems = ((part, start[part], allowed[part]) for part in parts)
        for part, solved in zip(
            parts, spread(work, problems, count, 4 * self.covariance.nbytes), strict=True
        ):
            self.betas[part], self.slopes[part], self.gains[part] = solved

    @property
    def _goes_by_feature(self) -> bool:
        return (
            self.candidates is not None and self.mean.size >= _FEATURES_A_CANDIDATE * self.candidates.shape[1]
        )

    def fill(
        self, x: np.ndarray, patterns: Patterns, weights: np.ndarray, out: Prediction, residual: np.ndarray
    ) -> float:
        solution = self.covariance, self.betas, self.slopes, self.reciprocals, self.gains
        fill_patterns(x, *solution, self.penalty, self.tol, *patterns, weights, *out, residual)
        return 0.0

    def predict(self, z: np.ndarray, wanted: np.ndarray | None = None, few: bool = False) -> Prediction:
        """Gaps outside the mask `wanted` may be skipped, and then get zero. Where it has `few`, they are."""
        if not (few or self._goes_by_feature):
            return super().predict(z)
        gaps, p, candidates = FeatureGaps.of(z), self.mean.size, self.candidates
        total = gaps.samples.size
        gaps = gaps if wanted is None else gaps.among(wanted)
        if candidates is None:
            candidates = np.nonzero(~np.eye(p, dtype=bool))[1].reshape(p, p - 1).astype(np.int32)
        values, variances = np.empty((2, gaps.samples.size))
        fill_from_candidates(
            self.mean, self.covariance, candidates, self.betas, self.slopes, self.gains, z, gaps.starts,
            gaps.samples, self.penalty, self.tol, values, variances,
        )  # fmt: skip
        return gaps.by_row(values, variances, total)
