"""Ridge regressions in which a candidate's prior variance grows with its correlation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from misspa_dask._kernels.columns import pair_products
from misspa_dask._kernels.weighted_ridge import solve_by_candidates, solve_by_samples, solve_from_covariance
from misspa_dask._records import record
from misspa_dask._solvers.blend import Member
from misspa_dask._solvers.e_step import Prediction
from misspa_dask._solvers.gaussian import JITTER
from misspa_dask._solvers.implicit import FeatureGaps, filled_by_feature
from misspa_dask._solvers.method import Settings
from misspa_dask._solvers.screening import Candidates, unit_rows

CANDIDATES = 200
_FEATURES_AT_ONCE = 2048
_NEGLIGIBLE = 0.01
_MOST_SIGNAL = 10.0


def odds(correlations: np.ndarray) -> np.ndarray:
    explained = np.clip(correlations.astype(np.float64) ** 2, 1e-12, 1 - 1e-4)
    return explained / (1 - explained)


def priors(strength: np.ndarray, typical: float, chance: float, settings: Settings) -> np.ndarray:
    """Prior variances (features, K), from the candidates' odds r^2 / (1 - r^2), strongest first.

    A feature's priors add up to more where its best odds exceed the `typical` ones, and to next to
    nothing where they are no more than `chance` would give. The negligible tail is set to zero.
    """
    best = strength[:, :1]
    shares = (strength / best) ** settings["sharpness"]
    shares /= shares.sum(axis=1, keepdims=True)
    shares[np.cumsum(shares, axis=1) - shares > 1 - _NEGLIGIBLE] = 0
    signal = np.minimum(best / typical, _MOST_SIGNAL) / (1 + (chance / best) ** 4)
    return shares * signal * (1 - settings["shared"])


def chance_odds(n: float, p: int) -> float:
    """A little more than the largest of p null correlations gives, whose r^2 is near 2 log(p) / n."""
    return float(2.5 * np.log(max(p, 2)) / n)


@record("linear")
@dataclass(frozen=True)
class Linear(Member):
    """Fixed coefficients for each feature, applied to a row that earlier members have filled."""

    mean: np.ndarray
    candidates: np.ndarray
    coefficients: np.ndarray
    variances: np.ndarray

    @classmethod
    def fit(
        cls, mean: np.ndarray, covariance: np.ndarray, near: Candidates, n: float, settings: Settings
    ) -> "Linear":
        p = mean.size
        if p == 1:
            return cls(mean, near.features, np.zeros((1, 0)), covariance[0])
        strength = odds(near.correlations)
        prior = priors(strength, float(np.median(strength[:, 0])), chance_odds(n, p), settings)
        shrinkage = settings["noise"] / n / (prior + settings["shared"] / p) + JITTER
        coefficients = solve_from_covariance(covariance, near.features, shrinkage)
        explained = np.sum(coefficients * np.take_along_axis(covariance, near.features, axis=1), axis=1)
        return cls(mean, near.features, coefficients, np.maximum(covariance.diagonal() - explained, 0))

    @cached_property
    def _matrix(self) -> np.ndarray:
        p, count = self.candidates.shape
        parts = self.coefficients.ravel(), self.candidates.ravel(), np.arange(p + 1) * count
        return csr_array(parts, shape=(p, p)).toarray()

    def predict(self, z: np.ndarray, guess: np.ndarray) -> Prediction:
        gaps = np.flatnonzero(np.isnan(z))
        columns = gaps % z.shape[1]
        x, doubt = z - self.mean, np.zeros(z.shape, np.float32)
        x.ravel()[gaps], doubt.ravel()[gaps] = guess - self.mean[columns], self.variances[columns]
        fits = (x @ self._matrix.T).ravel()[gaps]
        # A gap among the predictors passes on part of its own uncertainty.
        passed_on = (doubt @ np.square(self._matrix, dtype=np.float32).T).ravel()[gaps]
        return Prediction(fits + self.mean[columns], passed_on + self.variances[columns])


@record("sample-ridge")
@dataclass(frozen=True)
class SampleRidge(Member):
    """The same regression on wide data, where it is solved from the training rows for each feature asked for.

    In place of all the other features it has the sample kernel, half linear and half Gaussian.
    """

    reference: np.ndarray
    """(p, n) float32: the filled training data."""
    observed: np.ndarray
    candidates: np.ndarray
    row_weights: np.ndarray
    typical: float
    settings: Settings

    def predict(self, z: np.ndarray, guess: np.ndarray) -> Prediction:
        gaps = FeatureGaps.of(z)
        return self.solve(filled_by_feature(z, guess), gaps, gaps.features)

    def _kernels(self, query: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shared part of the covariance: among the training rows, and from the query's rows to them."""
        p, n = self.reference.shape
        inner = (self.reference.T @ self.reference).astype(np.float64) / p
        lengths = inner.diagonal()
        spacing = max(float(np.median(lengths[:, None] + lengths - 2 * inner)), 1e-6)

        def kernel(products: np.ndarray, own: np.ndarray) -> np.ndarray:
            nearness = np.exp(-np.maximum(own[:, None] + lengths - 2 * products, 0) / spacing)
            return 1 + self.settings["shared"] * (products + nearness)

        base = cross = kernel(inner, lengths)
        if query is not self.reference:
            wide = query.astype(np.float64)
            cross = kernel((query.T @ self.reference).astype(np.float64) / p, (wide * wide).mean(axis=0))
        return base + np.diag(self.settings["noise"] / self.row_weights + 1e-6 * n), cross

    def solve(self, query: np.ndarray, gaps: FeatureGaps, features: np.ndarray) -> Prediction:
        """Predict the gaps of `features` from the filled query (p, rows); other gaps get zero."""
        p, n = self.reference.shape
        base, cross = self._kernels(query)
        unit = unit_rows(self.reference)
        by_samples = self.reference, base, cross
        by_candidates = None
        values, misfit = np.zeros((2, gaps.samples.size))
        for start in range(0, features.size, _FEATURES_AT_ONCE):
            some = features[start : start + _FEATURES_AT_ONCE]
            strength = odds(pair_products(unit, some, self.candidates[some]))
            order = np.argsort(-strength, axis=1, kind="stable")
            chosen = np.take_along_axis(self.candidates[some], order, axis=1)
            strength = np.take_along_axis(strength, order, axis=1)
            prior = priors(strength, self.typical, chance_odds(n, p), self.settings) if p > 1 else strength
            seen = self.observed[some].sum(axis=1)
            few = np.count_nonzero(prior, axis=1) + n - seen < seen
            if few.any() and by_candidates is None:
                scales, axes = np.linalg.eigh(base)
                whitener = (axes / np.sqrt(scales)) @ axes.T
                single = whitener.astype(np.float32)
                by_candidates = self.reference @ single, single, cross @ whitener
            for solver, data, part in (
                (solve_by_candidates, by_candidates, few),
                (solve_by_samples, by_samples, ~few),
            ):
                if data is not None and part.any():
                    problem = self.observed, some[part], chosen[part], prior[part]
                    solver(*data, *problem, query, gaps.starts, gaps.samples, values, misfit)
        # The misfit is the factor by which the feature outruns the model's own noise.
        return gaps.by_row(values, misfit * (self.settings["noise"] + self.settings["shared"] / 2))
