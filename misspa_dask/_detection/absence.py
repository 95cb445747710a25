"""Features of tall data that are high in some samples and switched off in the others.

Their observed values say nothing of the others, so the model takes their gaps as random. Each gap then
gets a second law, under the detection limit, as far as its sample resembles those that lack the feature.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from misspa_dask._records import record

MOST_SHARE = 0.2
"""The most features that are switched off, as a share. More lack only where a study has not measured them."""


@record("absence")
@dataclass(frozen=True)
class Absence:
    features: np.ndarray
    law: np.ndarray
    """(2, features): the mean and the variance when switched off, standardised."""
    slopes: np.ndarray
    """(p, features): with `intercepts`, the log odds that a gap is switched off, and no random loss."""
    intercepts: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, absent: np.ndarray, law: np.ndarray, loss: float) -> "Absence | None":
        """A linear discriminant for each `absent` feature, between the rows that lack it and the rest."""
        (n, p), features = z.shape, np.flatnonzero(absent)
        if not 0 < features.size <= max(MOST_SHARE * p, 1):
            return None
        x = _predictors(z, features)
        slopes = np.zeros((p, features.size))
        intercepts = np.empty(features.size)
        centred = x - x.mean(axis=0)
        precision = np.linalg.inv(centred.T @ centred / n + (0.1 + p / n) * np.eye(p))
        for k, j in enumerate(features):
            lacking = np.isnan(z[:, j])
            share, means = lacking.mean(), (x[lacking].mean(axis=0), x[~lacking].mean(axis=0))
            step = means[0] - means[1]
            # Without the feature itself, and with the covariance within the two kinds of row.
            slope = precision @ step
            slope -= precision[j] * slope[j] / precision[j, j]
            slopes[:, k] = slope / max(1 - share * (1 - share) * slope @ step, 1e-3)
            intercepts[k] = np.log(share / (1 - share) / max(loss, 1e-3)) - slopes[:, k] @ sum(means) / 2
        return cls(features, law[:, features], slopes, intercepts)

    def mixed(
        self, z: np.ndarray, values: np.ndarray, variances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each gap of z, from those that it has if its feature is switched on."""
        rows, columns = np.nonzero(np.isnan(z))
        own = np.isin(columns, self.features) & ~np.isnan(z).all(axis=1)[rows]
        k = np.searchsorted(self.features, columns[own])
        off = expit(_predictors(z, self.features) @ self.slopes + self.intercepts)[rows[own], k]
        values, variances, step = values.copy(), variances.copy(), self.law[0, k] - values[own]
        values[own] += off * step
        variances[own] += off * (self.law[1, k] - variances[own]) + off * (1 - off) * step**2
        return values, variances


def _predictors(z: np.ndarray, features: np.ndarray) -> np.ndarray:
    """The rows as predictors. Of a feature that is switched off, only whether it is there."""
    x = np.nan_to_num(z)
    x[:, features] = 2 * np.isnan(z[:, features]) - 1
    return x
