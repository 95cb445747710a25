"""The dense model: MissPA, with a ridge.

On wide data it takes the features as rows, so that T is n x n. They are then scaled but not centred.
Centring a feature on its observed cells would teach the model that its gaps sum to zero; uncentred, it
learns the offsets and any centring done upstream. Where gaps are censored, `mixture` takes its place.
"""

from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter

import numpy as np
from scipy.linalg import cho_solve

from misspa_dask._em.by_pattern import misspa_by_pattern
from misspa_dask._em.gaussian import Gaussian, factorise
from misspa_dask._em.low_rank import LowRankGaussian
from misspa_dask._em.prediction import Prediction, Predictor
from misspa_dask._em.rows import Resident, batch_spans
from misspa_dask._em.starts import by_stages
from misspa_dask._em.waves import Schedule, misspa
from misspa_dask._models.fitter import TallFitter, WideFitter
from misspa_dask._models.method import Method, Settings
from misspa_dask._models.model import Axis, Model
from misspa_dask._records import record
from misspa_dask._statistics.moments import Moments

RIDGES = (1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.8, 2.0, 5.0)
USUAL_RIDGE = 0.1
_LIKELY_RIDGES = (1e-3, 0.01, 0.04, 0.15, 0.5, 2.0)
_LARGEST_OFFSET = 1e3
_LARGE, _NEARLY_ALL = 512, 0.75


class DenseModel(Model):
    name, methods = "dense", ("auto", "misspa")
    guides_wide = True

    def suits(self, wide: bool, censored: bool) -> bool:
        return not (wide and censored)

    def grid(self, method: Method, chosen: dict[str, Settings]) -> dict[str, Axis]:
        return {"ridge": Axis(RIDGES, USUAL_RIDGE) if method.blends else Axis((method.ridge,), method.ridge)}

    def for_all_rows(self, settings: Settings, method: Method, share: float) -> Settings:
        return {"ridge": settings["ridge"] * share} if method.blends else settings

    def tall_memory(self, rows: int, width: int) -> int:
        return 8 * (5 * rows * width + 12 * width * width)

    def wide_memory(self, rows: int, width: int, method: Method) -> int:
        return 44 * rows * width + 8 * 12 * rows * rows

    def fit_tall(self, fitter: TallFitter, settings: Settings) -> Predictor:
        method, ridge = fitter.method, settings["ridge"]
        if method.literal:
            moments, fitter.history = misspa_by_pattern(fitter.z, ridge, method.leave_out, fitter.schedule)
        else:
            moments, fitter.history = misspa(fitter.rows, ridge, fitter.schedule, self._start(fitter, ridge))
        fitter.warm[self.name] = moments
        return Dense(*moments.parameters(method.centred), ridge)

    def _start(self, fitter: TallFitter, ridge: float) -> Moments | None:
        rows, start = fitter.rows.real, fitter.warm.get(self.name)
        in_blocks = fitter.method.blends and fitter.in_blocks
        if fitter.start and isinstance(last := fitter.start.first, Dense):
            start, in_blocks = Moments.of(last.mean, last.covariance, rows.shape[0]), False
        # The stages know nothing of the rows' weights.
        return start if fitter.bootstrap else by_stages(rows, ridge, in_blocks, start)

    def try_tall(self, fitter: TallFitter, settings: Settings) -> Prediction:
        """Where few values are missing, T hardly depends on the ridge. A large one is not fitted again."""
        n, p = fitter.rows.shape
        if self.name not in fitter.warm or p < _LARGE or fitter.rows.observed.min() < _NEARLY_ALL * n:
            self.fit_tall(fitter, settings)
        mean, covariance = fitter.warm[self.name].parameters(fitter.method.centred)
        gaussian = Gaussian(mean, covariance, settings["ridge"], fitter.single)
        return gaussian.predict(fitter.scored, fitter.single)

    def fit_wide(self, fitter: WideFitter, settings: Settings) -> tuple[Predictor, Prediction]:
        (n, p), gaps, offsets = fitter.z.shape, fitter.gaps, bounded(fitter.offsets)
        y = np.add(fitter.z.T, offsets[:, None], order="C")
        gaussian = self._transposed_law(fitter, y, safe_ridge(settings["ridge"], n, p), settings)
        values, variances = gaussian.predict(y)
        y[np.isnan(y)] = values
        distance = np.empty(p)
        for span in batch_spans(p, n):
            centred = y[span] - gaussian.mean
            distance[span] = np.einsum("ij,ij->i", centred @ gaussian.precision, centred)
        counts = np.diff(gaps.starts)
        misfit = distance / np.maximum(n - counts, 1)
        fills = gaps.by_row(values - np.repeat(offsets, counts), variances * np.repeat(misfit, counts))
        return Transposed(np.empty((0, 0), np.float32), offsets, settings["ridge"], misfit), fills

    def _transposed_law(
        self, fitter: WideFitter, y: np.ndarray, ridge: float, settings: Settings
    ) -> Gaussian:
        start = fitter.warm.get(self.name) or by_means(y, bounded(fitter.offsets))
        # With many samples a cycle is costly, and T's own noise is far above either tolerance.
        tol = 1e-2 if fitter.one_trial else 3e-4 if y.shape[1] <= 256 else 2e-3
        schedule = Schedule(max_iter=40, tol=tol, waves=1, bootstrap=fitter.bootstrap)
        moments, fitter.history = misspa(Resident(y), ridge, schedule, start)
        fitter.warm[self.name] = moments
        return Gaussian(*moments.parameters(False), ridge)


@record("dense")
@dataclass(frozen=True)
class Dense(Predictor):
    mean: np.ndarray
    covariance: np.ndarray
    ridge: float
    loadings: np.ndarray | None = None
    """Where the factor model stands alone: the covariance is their product, but for its diagonal."""

    @cached_property
    def regression(self) -> Gaussian:
        law = self.mean, self.covariance, self.ridge
        return Gaussian(*law) if self.loadings is None else LowRankGaussian(*law, self.loadings)

    @property
    def gaussian(self) -> Gaussian:
        return self.regression

    def predict(self, z: np.ndarray, guess: np.ndarray) -> Prediction:
        return self.regression.predict(z)


def by_means(y: np.ndarray, offsets: np.ndarray) -> Moments:
    """The transposed T, with each gap at its feature's mean."""
    whole = np.where(np.isnan(y), offsets[:, None], y)
    return Moments(len(y), whole.sum(axis=0), whole.T @ whole + np.diag(np.isnan(y).sum(axis=0)))


def bounded(offsets: np.ndarray) -> np.ndarray:
    """Offsets too large for float64's squares are replaced by ones that leave the intercept as free."""
    alternating = _LARGEST_OFFSET * (1 - 2 * (np.arange(offsets.size) % 2))
    return np.where(np.abs(offsets) <= _LARGEST_OFFSET, offsets, alternating)


def safe_ridge(ridge: float, n: int, p: int) -> float:
    """A ridge tuned on a wide window would let a regression on fewer features than samples interpolate."""
    return max(ridge, 0.1 * n / p) if p < n else ridge


@record("transposed")
@dataclass(frozen=True)
class Transposed(Predictor):
    reference: np.ndarray
    """(p, n) float32: the filled training data."""
    offsets: np.ndarray
    ridge: float
    misfit: np.ndarray
    """For each feature, its residual variance over that of a typical one."""
    finds_ridge: bool = False
    """Whether each new sample takes its likeliest ridge, as the fit stopped early and so tuned none."""

    def predict(self, z: np.ndarray, guess: np.ndarray) -> Prediction:
        """Regress each new sample on the training samples, over the features that it has."""
        p, n = self.reference.shape
        design = np.column_stack([self.reference + self.offsets[:, None], np.ones(p)])
        gram = design.T @ design
        parts = [Prediction(np.empty(0), np.empty(0))]
        for row in z:
            gaps = np.isnan(row)
            seen = p - int(gaps.sum())
            if seen in (0, p):
                parts.append(Prediction(np.zeros(p - seen), np.ones(p - seen)))
                continue
            y, absent = np.where(gaps, 0, row + self.offsets), design[gaps]
            ridge = safe_ridge(self.ridge, n, seen)
            system, products, found = gram - absent.T @ absent, design.T @ y, []
            for tried in _LIKELY_RIDGES if self.finds_ridge else (ridge,):
                factor = factorise(system + np.diag(np.append(np.full(n, seen * tried), 0)))
                beta = cho_solve((factor, True), products, check_finite=False)
                fits = design @ beta
                misfit = np.mean((y - fits)[~gaps] ** 2)
                spread = misfit + tried * beta[:n] @ beta[:n] + 1e-300
                # Twice the negative log of the evidence, with the residual variance at its best.
                cost = seen * np.log(spread) + 2 * np.log(factor.diagonal()).sum() - n * np.log(tried)
                found.append((cost, fits, misfit, spread))
            _, fits, misfit, spread = min(found, key=itemgetter(0))
            variance = misfit / max(1 - n / seen, 0.25) + ridge
            if self.finds_ridge:
                variance = spread * spread / max(misfit, spread / 4)
            parts.append(Prediction(fits[gaps] - self.offsets[gaps], variance * self.misfit[gaps]))
        return Prediction(*map(np.concatenate, zip(*parts, strict=True)))
