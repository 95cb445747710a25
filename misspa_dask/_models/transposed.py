"""The dense model on wide data: ridge MissPA with the features as rows, so that T is n x n.

The features are scaled but not centred. Centring a feature on its observed cells would teach the
model that its gaps sum to zero; uncentred, it learns the offsets and any centring done upstream.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve

from misspa_dask._em.e_step import Prediction
from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.implicit import FeatureGaps
from misspa_dask._em.rows import Resident, batch_spans
from misspa_dask._em.waves import History, Schedule, misspa
from misspa_dask._models.blend import Member
from misspa_dask._records import record
from misspa_dask._statistics.moments import Moments

_LARGEST_OFFSET = 1e3


def bounded(offsets: np.ndarray) -> np.ndarray:
    """Offsets too large for float64's squares are replaced by ones that leave the intercept as free."""
    alternating = _LARGEST_OFFSET * (1 - 2 * (np.arange(offsets.size) % 2))
    return np.where(np.abs(offsets) <= _LARGEST_OFFSET, offsets, alternating)


def _safe_ridge(ridge: float, n: int, p: int) -> float:
    """A ridge tuned on a wide panel would let a regression on fewer features than samples interpolate."""
    return max(ridge, 0.1 * n / p) if p < n else ridge


@record("transposed")
@dataclass(frozen=True)
class Transposed(Member):
    reference: np.ndarray
    """(p, n) float32: the filled training data."""
    offsets: np.ndarray
    ridge: float
    misfit: np.ndarray
    """For each feature, its residual variance over that of a typical one."""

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
            ridge = _safe_ridge(self.ridge, n, seen)
            system = gram - absent.T @ absent + np.diag(np.append(np.full(n, seen * ridge), 0))
            beta = solve(system, design.T @ y, assume_a="sym", check_finite=False)
            fits = design @ beta
            variance = np.mean((y - fits)[~gaps] ** 2) / max(1 - n / seen, 0.25) + ridge
            parts.append(Prediction(fits[gaps] - self.offsets[gaps], variance * self.misfit[gaps]))
        return Prediction(*map(np.concatenate, zip(*parts, strict=True)))


def fit_transposed(
    z: np.ndarray,
    gaps: FeatureGaps,
    offsets: np.ndarray,
    ridge: float,
    schedule: Schedule,
    start: Moments | None,
) -> tuple[Prediction, np.ndarray, Moments, History]:
    """Returns the fills, each feature's misfit, T, from which another ridge can start, and the cycles."""
    n, p = z.shape
    y = np.add(z.T, offsets[:, None], order="C")
    if start is None:
        by_means = np.where(np.isnan(y), offsets[:, None], y)
        start = Moments(p, by_means.sum(axis=0), by_means.T @ by_means + np.diag(np.isnan(y).sum(axis=0)))
        del by_means
    ridge = _safe_ridge(ridge, n, p)
    moments, history = misspa(Resident(y), ridge, schedule, start)
    gaussian = Gaussian(*moments.parameters(False), ridge)
    values, variances = gaussian.predict(y)
    y[np.isnan(y)] = values
    distance = np.empty(p)
    for span in batch_spans(p, n):
        centred = y[span] - gaussian.mean
        distance[span] = np.einsum("ij,ij->i", centred @ gaussian.precision, centred)
    counts = np.diff(gaps.starts)
    misfit = distance / np.maximum(n - counts, 1)
    fills = gaps.by_row(values - np.repeat(offsets, counts), variances * np.repeat(misfit, counts))
    return fills, misfit, moments, history
