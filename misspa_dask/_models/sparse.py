"""The sparse model: the lasso on the dense model's T, or on wide data two cycles from its fills."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.implicit import ImplicitLasso, cycles
from misspa_dask._em.penalised import Lasso
from misspa_dask._em.prediction import Prediction, Predictor
from misspa_dask._em.rows import Spread, in_turn
from misspa_dask._em.waves import Schedule
from misspa_dask._models.fitter import TallFitter, WideFitter
from misspa_dask._models.method import CANDIDATES, Method, Settings
from misspa_dask._models.model import Axis, Model
from misspa_dask._records import record

_TALL_TOL = 3e-4
_WIDE_CANDIDATES = 50
_WIDE_SCHEDULE = Schedule(max_iter=2, tol=1e-3)


class SparseModel(Model):
    name, methods, needs = "sparse", ("auto",), ("dense",)
    guides_wide = True
    # Its fills cost many times those of the weighted ridge, which can see to a few rare features.
    needless_from = 0.5

    def grid(self, method: Method, chosen: dict[str, Settings]) -> dict[str, Axis]:
        return {"penalty": Axis(tuple(0.4 / 2**step for step in range(8)), 0.1)}

    def for_all_rows(self, settings: Settings, method: Method, share: float) -> Settings:
        return {"penalty": settings["penalty"] * share**0.5}

    def tall_memory(self, rows: int, width: int) -> int:
        return 8 * (5 * rows * width + 12 * width * width)

    def wide_memory(self, rows: int, width: int, method: Method) -> int:
        return 44 * rows * width + 12 * width * min(CANDIDATES, width)

    def fit_tall(self, fitter: TallFitter, settings: Settings) -> Predictor:
        dense = fitter.first
        return Sparse.fit(
            dense.mean, dense.covariance, settings["penalty"], _TALL_TOL, CANDIDATES, None, fitter.rows.spread
        )

    def try_tall(self, fitter: TallFitter, settings: Settings) -> Prediction:
        problem = fitter.first.mean, fitter.first.covariance, settings["penalty"], _TALL_TOL, CANDIDATES
        lasso = Lasso(*problem, wanted=fitter.targets, near=fitter.candidates)
        return lasso.predict(fitter.scored, fitter.held, few=fitter.history.cut_short)

    def fit_wide(self, fitter: WideFitter, settings: Settings) -> tuple[Predictor, Prediction]:
        near = fitter.candidates[:, :_WIDE_CANDIDATES]
        lasso, start = lasso_at_zero(fitter, near, settings["penalty"], _WIDE_SCHEDULE.tol)
        return cycles(fitter.z, lasso, start, fitter.gapped, _WIDE_SCHEDULE)[:2]


def lasso_at_zero(
    fitter: WideFitter, near: np.ndarray, penalty: float, tol: float
) -> tuple[ImplicitLasso, Prediction]:
    """A lasso with no coefficient yet on the fitter's completed matrix, and that matrix's fills."""
    lasso = ImplicitLasso(
        fitter.reference, fitter.weights, np.zeros(len(near)), np.ascontiguousarray(near),
        np.zeros(near.shape, np.float32), penalty, tol, fitter.method.centred,
    )  # fmt: skip
    return lasso, Prediction(fitter.guess.values, np.zeros_like(fitter.guess.values))


@record("sparse")
@dataclass(frozen=True)
class Sparse(Predictor):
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
        spread: Spread = in_turn,
    ) -> "Sparse":
        betas = Lasso(mean, covariance, penalty, tol, max_predictors, start, spread).betas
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

    @cached_property
    def gaussian(self) -> Gaussian:
        return Gaussian(self.mean, self.covariance, self.penalty)

    def predict(self, z: np.ndarray, guess: np.ndarray) -> Prediction:
        return self.regression.predict(z)
