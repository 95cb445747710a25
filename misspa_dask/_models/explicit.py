"""The dense and the sparse model as they are stored, for a panel whose T is explicit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from misspa_dask._em.e_step import Prediction
from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.penalised import Lasso
from misspa_dask._models.blend import Member
from misspa_dask._records import record


@record("dense")
@dataclass(frozen=True)
class Dense(Member):
    mean: np.ndarray
    covariance: np.ndarray
    ridge: float

    @cached_property
    def regression(self) -> Gaussian:
        return Gaussian(self.mean, self.covariance, self.ridge)

    def predict(self, z: np.ndarray, guess: np.ndarray) -> Prediction:
        return self.regression.predict(z)


@record("sparse")
@dataclass(frozen=True)
class Sparse(Member):
    mean: np.ndarray
    covariance: np.ndarray
    penalty: float
    tol: float
    max_predictors: int | None
    places: np.ndarray
    """Where the coefficients that are not zero stand in the flattened (p, p) matrix of them all."""
    coefficients: np.ndarray

    @classmethod
    def fit(
        cls,
        mean: np.ndarray,
        covariance: np.ndarray,
        penalty: float,
        tol: float,
        max_predictors: int | None,
        start: np.ndarray | None,
    ) -> "Sparse":
        betas = Lasso(mean, covariance, penalty, tol, max_predictors, start).betas
        places = np.flatnonzero(betas)
        return cls(mean, covariance, penalty, tol, max_predictors, places, betas.flat[places])

    @property
    def betas(self) -> np.ndarray:
        betas = np.zeros(self.covariance.shape)
        betas.flat[self.places] = self.coefficients
        return betas

    @cached_property
    def regression(self) -> Lasso:
        return Lasso(self.mean, self.covariance, self.penalty, self.tol, self.max_predictors, self.betas)

    def predict(self, z: np.ndarray, guess: np.ndarray) -> Prediction:
        return self.regression.predict(z)
