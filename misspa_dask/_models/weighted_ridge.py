"""Ridge regressions in which a candidate's prior variance grows with its correlation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.sparse import csr_array

from misspa_dask._em.gaussian import JITTER, factorise
from misspa_dask._em.implicit import FeatureGaps, filled_by_feature
from misspa_dask._em.prediction import Prediction, Predictor
from misspa_dask._kernels.columns import pair_products, regress_gaps
from misspa_dask._kernels.compiling import is_small, read_only
from misspa_dask._kernels.gaps import list_gaps
from misspa_dask._kernels.ridge_systems import solve_by_candidates, solve_by_samples, solve_from_covariance
from misspa_dask._kernels.selection import largest
from misspa_dask._models.fitter import TallFitter, WideFitter
from misspa_dask._models.method import CANDIDATES, Method, Settings
from misspa_dask._models.model import Axis, Model
from misspa_dask._records import record
from misspa_dask._statistics.screening import Candidates, unit_rows

_FEATURES_AT_ONCE = 2048
_NEGLIGIBLE = 0.01
_MOST_SIGNAL = 10.0
_PRODUCTS_A_GATHER = 12
"""What a coefficient costs when it is applied alone, in coefficients of a matrix product."""


class WeightedRidgeModel(Model):
    name, methods, needs = "weighted_ridge", ("auto",), ("dense",)
    guided, needless_from = True, 1.0

    def grid(self, method: Method, chosen: dict[str, Settings]) -> dict[str, Axis]:
        return {
            "noise": Axis((1e-4, 1e-3, 0.005, 0.02, 0.06, 0.15, 0.4, 1.0, 2.5, 6.0), 0.15),
            "shared": Axis((0.003, 0.03, 0.1, 0.3, 0.6, 0.85), 0.3),
            "sharpness": Axis((1.0, 2.0, 3.0, 5.0), 2.0),
        }

    def tall_memory(self, rows: int, width: int) -> int:
        return 8 * (5 * rows * width + 12 * width * width)

    def wide_memory(self, rows: int, width: int, method: Method) -> int:
        return 44 * rows * width + 12 * width * min(CANDIDATES, width) + 8 * 12 * rows * rows

    def fit_tall(self, fitter: TallFitter, settings: Settings) -> Predictor:
        dense, near = fitter.first, fitter.candidates
        return Linear.fit(dense.mean, dense.covariance, near, fitter.targets, fitter.rows.shape[0], settings)

    def fit_wide(self, fitter: WideFitter, settings: Settings) -> tuple[Predictor, Prediction]:
        reference, candidates, targets = fitter.reference, fitter.candidates, fitter.targets
        geometry = fitter.cached(self.name, lambda: Geometry(reference, candidates))
        best = odds(pair_products(geometry.unit, targets, candidates[targets, :1]))
        typical = float(np.median(best)) if best.size else 1.0
        observed = fitter.cached("observed", lambda: np.ascontiguousarray(~np.isnan(fitter.z).T))
        ridge = SampleRidge(reference, observed, candidates, fitter.weights, typical, settings)
        return ridge, ridge.solve(reference, fitter.gaps, fitter.gapped, geometry)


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
class Linear(Predictor):
    """Fixed coefficients for each feature, applied to a row that earlier models have filled."""

    mean: np.ndarray
    candidates: np.ndarray
    coefficients: np.ndarray
    variances: np.ndarray
    needs_guess = True

    @classmethod
    def fit(
        cls,
        mean: np.ndarray,
        covariance: np.ndarray,
        near: Candidates,
        targets: np.ndarray,
        n: float,
        settings: Settings,
    ) -> "Linear":
        """Only the `targets` get coefficients."""
        p = mean.size
        if p == 1:
            return cls(mean, near.features, np.zeros((1, 0)), covariance[0])
        strength = odds(near.correlations)
        prior = priors(strength, float(np.median(strength[:, 0])), chance_odds(n, p), settings)
        shrinkage = settings["noise"] / n / (prior + settings["shared"] / p) + JITTER
        coefficients = np.zeros(shrinkage.shape)
        coefficients[targets] = solve_from_covariance(
            covariance, targets, near.features[targets], shrinkage[targets]
        )
        explained = np.sum(coefficients * np.take_along_axis(covariance, near.features, axis=1), axis=1)
        variances = np.maximum(covariance.diagonal() - explained, 0)
        variances[np.setdiff1d(np.arange(p), targets)] = variances[targets].mean()
        return cls(mean, near.features, coefficients, variances)

    @cached_property
    def _matrix(self) -> np.ndarray:
        p, count = self.candidates.shape
        parts = self.coefficients.ravel(), self.candidates.ravel(), np.arange(p + 1) * count
        return csr_array(parts, shape=(p, p)).toarray()

    def predict(self, z: np.ndarray, guess: np.ndarray) -> Prediction:
        """A gap among the predictors passes on part of its own uncertainty."""
        (starts, columns), p = list_gaps(z), z.shape[1]
        counts = self.coefficients.any(axis=1) * self.candidates.shape[1]
        if is_small(z.size) or _PRODUCTS_A_GATHER * counts[columns].sum() > z.size * p:
            gaps = np.flatnonzero(np.isnan(z))
            x, doubt = z - self.mean, np.zeros(z.shape, np.float32)
            x.ravel()[gaps], doubt.ravel()[gaps] = guess - self.mean[columns], self.variances[columns]
            fits = (x @ self._matrix.T).ravel()[gaps]
            passed_on = (doubt @ np.square(self._matrix, dtype=np.float32).T).ravel()[gaps]
        else:
            given = z, starts, columns, guess, self.mean, self.variances, self.candidates, self.coefficients
            fits, passed_on = out = np.empty((2, columns.size))
            regress_gaps(*map(read_only, given), counts, np.empty((2, p)), out)
        return Prediction(fits + self.mean[columns], passed_on + self.variances[columns])


class Geometry:
    """What the regressions on one filled matrix (p, n) have in common, whatever their settings."""

    def __init__(self, reference: np.ndarray, candidates: np.ndarray) -> None:
        self.reference, self.candidates, self.unit = reference, candidates, unit_rows(reference)
        self.inner = (reference.T @ reference).astype(np.float64) / len(reference)
        self.lengths = self.inner.diagonal()
        spacing = float(np.median(self.lengths[:, None] + self.lengths - 2 * self.inner))
        # Distances far below the lengths are float32's rounding, and would make the kernel indefinite.
        self.spacing = max(spacing, 1e-3 * float(self.lengths.mean()), 1e-6)
        self._last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def ranked(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features' candidates and those candidates' odds, strongest first."""
        if self._last is None or not np.array_equal(self._last[0], features):
            near = self.candidates[features]
            products = pair_products(self.unit, features, near)
            order = largest(np.abs(products), near.shape[1])
            near, products = (np.take_along_axis(part, order, axis=1) for part in (near, products))
            self._last = features, near, odds(products)
        return self._last[1:]

    def likeness(self, query: np.ndarray) -> np.ndarray:
        """The linear plus the Gaussian kernel, from the query's samples to the reference's."""
        products, own = self.inner, self.lengths
        if query is not self.reference:
            products = (query.T @ self.reference).astype(np.float64) / len(query)
            own = np.square(query, dtype=np.float64).mean(axis=0)
        return products + np.exp(-np.maximum(own[:, None] + self.lengths - 2 * products, 0) / self.spacing)


@record("sample-ridge")
@dataclass(frozen=True)
class SampleRidge(Predictor):
    """The weighted ridge on wide data, which is solved from the training rows for each feature asked for.

    In place of all the other features it has the sample kernel, half linear and half Gaussian.
    """

    reference: np.ndarray
    """(p, n) float32: the filled training data."""
    observed: np.ndarray
    candidates: np.ndarray
    row_weights: np.ndarray
    typical: float
    settings: Settings
    needs_guess = True

    def predict(self, z: np.ndarray, guess: np.ndarray) -> Prediction:
        gaps, geometry = FeatureGaps.of(z), Geometry(self.reference, self.candidates)
        return self.solve(filled_by_feature(z, guess), gaps, gaps.features, geometry)

    def solve(
        self, query: np.ndarray, gaps: FeatureGaps, features: np.ndarray, geometry: Geometry
    ) -> Prediction:
        """Predict the gaps of `features` from the filled query (p, rows); other gaps get zero."""
        p, n = self.reference.shape
        base = cross = 1 + self.settings["shared"] * geometry.likeness(self.reference)
        if query is not self.reference:
            cross = 1 + self.settings["shared"] * geometry.likeness(query)
        base = base + np.diag(self.settings["noise"] / self.row_weights + 1e-6 * n)
        factor = factorise(base)
        by_samples = self.reference, base, cross
        by_candidates, whitened = None, np.zeros(p, bool)
        values, misfit = np.zeros((2, gaps.samples.size))
        for start in range(0, features.size, _FEATURES_AT_ONCE):
            some = features[start : start + _FEATURES_AT_ONCE]
            chosen, strength = geometry.ranked(some)
            prior = priors(strength, self.typical, chance_odds(n, p), self.settings) if p > 1 else strength
            seen = self.observed[some].sum(axis=1)
            few = np.count_nonzero(prior, axis=1) + n - seen < seen
            if few.any():
                if by_candidates is None:
                    whitener = dtrtri(factor.T)[0]
                    single = np.ascontiguousarray(whitener, np.float32)
                    by_candidates = np.empty_like(self.reference), single, cross @ whitener
                # Tuning asks for few features, so only those in use are whitened.
                used = np.union1d(some[few], chosen[few][prior[few] > 0])
                used = used[~whitened[used]]
                by_candidates[0][used], whitened[used] = self.reference[used] @ single, True
            for solver, data, part in (
                (solve_by_candidates, by_candidates, few),
                (solve_by_samples, by_samples, ~few),
            ):
                if data is not None and part.any():
                    problem = self.observed, some[part], chosen[part], prior[part]
                    solver(*data, *problem, query, gaps.starts, gaps.samples, values, misfit)
        # The misfit is the factor by which the feature outruns the model's own noise.
        return gaps.by_row(values, misfit * (self.settings["noise"] + self.settings["shared"] / 2))
