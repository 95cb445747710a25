"""MissPALasso with T implicit: the filled data, their decay weights, and the residual variances."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from misspa_dask._em.prediction import Prediction, Predictor
from misspa_dask._em.waves import History, Schedule, relative_change
from misspa_dask._kernels.coordinate_descent import fill_features
from misspa_dask._kernels.gaps import list_gaps
from misspa_dask._records import record

# Covers the rounding of float32 products, which could leave equal features with an indefinite T.
_JITTER = 1e-6


class FeatureGaps(NamedTuple):
    """The gaps feature by feature: those of feature j are samples[starts[j]:starts[j + 1]]."""

    starts: np.ndarray
    samples: np.ndarray
    order: np.ndarray
    """Where each of these gaps stands when the gaps are listed row by row."""

    @classmethod
    def of(cls, z: np.ndarray) -> "FeatureGaps":
        starts, columns = list_gaps(z)
        order = np.argsort(columns, kind="stable")
        rows = np.repeat(np.arange(len(z), dtype=np.uint32), np.diff(starts))
        return cls(np.append(0, np.cumsum(np.bincount(columns, minlength=z.shape[1]))), rows[order], order)

    @property
    def features(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.starts))

    def of_features(self, features: np.ndarray) -> "FeatureGaps":
        counts = np.diff(self.starts)
        chosen = np.isin(np.arange(counts.size), features)
        cells = np.repeat(chosen, counts)
        return FeatureGaps(np.append(0, np.cumsum(counts * chosen)), self.samples[cells], self.order[cells])

    def among(self, chosen: np.ndarray) -> "FeatureGaps":
        """`chosen` is a mask of the gaps, row by row."""
        cells = chosen[self.order]
        return FeatureGaps(
            np.append(0, np.cumsum(cells))[self.starts], self.samples[cells], self.order[cells]
        )

    def by_row(self, values: np.ndarray, variances: np.ndarray, total: int | None = None) -> Prediction:
        """`total` counts all the gaps, where these are only some."""
        out = Prediction(*np.zeros((2, total or values.size)))
        out.values[self.order], out.variances[self.order] = values, variances
        return out


def filled_by_feature(z: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The filled matrix as (p, n) float32."""
    out = z.astype(np.float32)
    out[np.isnan(z)] = values
    return np.ascontiguousarray(out.T)


@record("implicit-lasso")
@dataclass(frozen=True)
class ImplicitLasso(Predictor):
    reference: np.ndarray
    """(p, n) float32: the filled training data."""
    row_weights: np.ndarray
    residual: np.ndarray
    """For each feature, the weighted mean over rows of its residual variance."""
    candidates: np.ndarray
    betas: np.ndarray
    penalty: float
    tol: float
    centred: bool

    @property
    def mean(self) -> np.ndarray:
        shares = (self.row_weights / self.row_weights.sum()).astype(np.float32)
        return np.zeros(len(self.reference)) if self.centred else (self.reference @ shares).astype(np.float64)

    def predict(self, z: np.ndarray, guess: np.ndarray) -> Prediction:
        gaps = FeatureGaps.of(z)
        return replace(self, betas=self.betas.copy()).improve(z, gaps, gaps.features)

    def improve(self, z: np.ndarray, gaps: FeatureGaps, features: np.ndarray) -> Prediction:
        """The M-step of `features`, which updates `betas` in place, and their fills; other gaps get zero."""
        mean = self.mean
        root = self.reference - mean.astype(np.float32)[:, None]
        root *= np.sqrt(self.row_weights / self.row_weights.sum()).astype(np.float32)
        values, variances = np.zeros((2, gaps.samples.size))
        fill_features(
            mean, root, self.residual + _JITTER, self.candidates, self.betas, z, features, gaps.starts,
            gaps.samples, self.penalty, self.tol, values, variances,
        )  # fmt: skip
        return gaps.by_row(values, variances)


def cycles(
    z: np.ndarray, model: ImplicitLasso, start: Prediction, features: np.ndarray, schedule: Schedule
) -> tuple[ImplicitLasso, Prediction, History]:
    """Algorithm 2 for `features`, from a model whose reference holds the `start` fills."""
    n, p = z.shape
    starts, columns = list_gaps(z)
    rows = np.repeat(np.arange(n), np.diff(starts))
    wanted = np.isin(columns, features)
    waves = min(schedule.waves or 1, n)
    parts = [np.ascontiguousarray(z[wave::waves]) for wave in range(waves)]
    gaps = [FeatureGaps.of(part) for part in parts]
    values, variances = start.values.copy(), start.variances.copy()
    observed_square = float(np.nansum(np.square(z, dtype=np.float32), dtype=np.float64))
    own_weights = model.row_weights
    model = replace(model, reference=model.reference.copy(), betas=model.betas.copy())
    changes: list[float] = []
    while len(changes) < schedule.max_iter and not (changes and changes[-1] <= schedule.tol):
        before = values.copy()
        for wave in range(waves):
            in_wave = rows % waves == wave
            cells, fresh = in_wave & wanted, model.improve(parts[wave], gaps[wave], features)
            values[cells], variances[cells] = (vector[wanted[in_wave]] for vector in fresh)
            model.reference[columns[cells], rows[cells]] = values[cells]
            weights = model.row_weights * (1 - len(parts[wave]) / n)
            weights[wave::waves] += own_weights[wave::waves]
            residual = np.bincount(columns, variances * weights[rows], p) / weights.sum()
            model = replace(model, row_weights=weights, residual=residual)
        changes.append(relative_change(before, values, observed_square))
    residual = np.bincount(columns, variances * own_weights[rows], p) / own_weights.sum()
    model = replace(model, row_weights=own_weights, residual=residual)
    return model, Prediction(values, variances), History(changes, [], changes[-1] <= schedule.tol)
