"""MissPALasso as a model: Algorithm 2, on the user's schedule. Each penalty starts from the last."""

from dataclasses import replace

import numpy as np

from misspa_dask._em.by_pattern import LassoByPattern
from misspa_dask._em.implicit import ImplicitLasso, cycles
from misspa_dask._em.penalised import Lasso
from misspa_dask._em.prediction import Prediction, Predictor
from misspa_dask._em.rows import Spread
from misspa_dask._em.waves import misspa_lasso
from misspa_dask._kernels.gaps import row_keys
from misspa_dask._models.dense import USUAL_RIDGE, DenseModel
from misspa_dask._models.fitter import TallFitter, WideFitter
from misspa_dask._models.method import Method, Settings
from misspa_dask._models.mixture import MixtureModel
from misspa_dask._models.model import Axis, Model
from misspa_dask._models.sparse import Sparse, lasso_at_zero
from misspa_dask._statistics.moments import Moments

_PENALTIES = Axis(tuple(0.8 / 2 ** (step / 2) for step in range(26)), 0.2)


class LassoModel(Model):
    name, methods = "lasso", ("lasso",)

    def grid(self, method: Method, chosen: dict[str, Settings]) -> dict[str, Axis]:
        return {"penalty": Axis(method.penalties, method.penalties[0]) if method.penalties else _PENALTIES}

    def for_all_rows(self, settings: Settings, method: Method, share: float) -> Settings:
        return settings if method.penalties else {"penalty": settings["penalty"] * share**0.5}

    def tall_memory(self, rows: int, width: int) -> int:
        return 8 * (7 * rows * width + 12 * width * width)

    def wide_memory(self, rows: int, width: int, method: Method) -> int:
        candidates = min(method.predictors(True, width) or 0, width)
        return DenseModel().wide_memory(rows, width, method) + 12 * width * candidates

    def fit_tall(self, fitter: TallFitter, settings: Settings) -> Predictor:
        method, penalty, (n, p) = fitter.method, settings["penalty"], fitter.rows.shape
        moments, betas = fitter.warm.get(self.name, (None, None))
        if moments is None and fitter.start and isinstance(last := fitter.start.first, Sparse):
            moments, betas = Moments.of(last.mean, last.covariance, n), last.betas
        predictors = None if method.literal else method.predictors(False, p)
        if method.literal:
            by_pattern = fitter.cached(self.name, lambda: _by_pattern(fitter, moments, betas))
            fitter.history, moments = by_pattern.run(penalty), by_pattern.total
            # The paper's last step fills each pattern from its own coefficients.
            fitter.own_fills = by_pattern.fills()
        else:
            m_step = _WarmLasso(penalty, method.tol, predictors, betas)
            moments, fitter.history = misspa_lasso(fitter.rows, m_step, fitter.schedule, moments)
            betas = m_step.betas
        fitter.warm[self.name] = moments, betas
        return Sparse.fit(
            *moments.parameters(method.centred), penalty, method.tol, predictors, betas, fitter.rows.spread
        )

    def try_tall(self, fitter: TallFitter, settings: Settings) -> Prediction:
        predictor = self.fit_tall(fitter, settings)
        if fitter.own_fills is None:
            return predictor.predict(fitter.scored, np.empty(0))
        scored = np.zeros(len(fitter.z), bool)
        scored[fitter.scored_rows] = True
        cells = np.repeat(scored, np.isnan(fitter.z).sum(axis=1))
        return Prediction(*(vector[cells] for vector in fitter.own_fills))

    def fit_wide(self, fitter: WideFitter, settings: Settings) -> tuple[Predictor, Prediction]:
        lasso, start = fitter.warm.get(self.name) or _wide_start(fitter)
        lasso, schedule = replace(lasso, penalty=settings["penalty"]), fitter.method.schedule(None)
        lasso, fills, fitter.history = cycles(fitter.z, lasso, Prediction(*start), fitter.targets, schedule)
        fitter.warm[self.name] = lasso, fills
        return lasso, fills


def _by_pattern(fitter: TallFitter, moments: Moments | None, betas: np.ndarray | None) -> LassoByPattern:
    by_pattern = LassoByPattern(fitter.z, fitter.schedule)
    if moments is not None and betas is not None:
        by_pattern.start_from(moments, betas)
    return by_pattern


def _wide_start(fitter: WideFitter) -> tuple[ImplicitLasso, Prediction]:
    """An earlier fit to these very rows, or else the dense model's fills."""
    if fitter.start and fitter.units is None and isinstance(last := fitter.start.first, ImplicitLasso):
        known = fitter.start.training_fills
        if known is not None and np.array_equal(known.keys, row_keys(fitter.z)):
            fitter.warm["candidates"] = last.candidates
            return replace(last, row_weights=fitter.weights), Prediction(known.values, known.variances)
    first = DenseModel() if fitter.units is None else MixtureModel()
    fitter.complete_with(first.fit_wide(fitter, {"ridge": USUAL_RIDGE})[1])
    return lasso_at_zero(fitter, fitter.candidates, 0.0, fitter.method.tol)


class _WarmLasso:
    """The lasso's M-step, each started from the one before."""

    def __init__(
        self, penalty: float, tol: float, max_predictors: int | None, betas: np.ndarray | None
    ) -> None:
        self.options, self.betas = (penalty, tol, max_predictors), betas

    def __call__(self, mean: np.ndarray, covariance: np.ndarray, spread: Spread) -> Lasso:
        lasso = Lasso(mean, covariance, *self.options, self.betas, spread)
        self.betas = lasso.betas
        return lasso
