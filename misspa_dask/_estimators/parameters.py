"""A fit's parameters in the user's units (on the log or logit scale, if one was chosen)."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from misspa_dask._em.e_step import partial_e_step
from misspa_dask._em.implicit import ImplicitLasso
from misspa_dask._em.rows import Batch
from misspa_dask._execution.fit import Fit, map_parts
from misspa_dask._execution.graph import Graph
from misspa_dask._execution.streaming import Window
from misspa_dask._models.blend import Blend
from misspa_dask._models.dense import Dense
from misspa_dask._models.sparse import Sparse


def of_numbers(fit: Fit) -> Fit:
    """A category has several parameters where a number has one."""
    if fit.features.is_category.any():
        raise AttributeError("The parameters are given only for a fit without categorical features.")
    return fit


def _mean(_: int, model: Blend) -> np.ndarray:
    first: Any = model.first
    return np.empty(0) if first is None else first.mean


def mean(fit: Fit) -> np.ndarray:
    out = fit.survey.mean.copy()
    for index, standardised in enumerate(map_parts(fit, _mean)):
        window = fit.window(index)
        own = window.modelled[window.targets]
        out[own] = fit.features.centre[own] + fit.features.spread[own] * standardised[window.targets]
    return out


def _covariance(_: int, model: Blend) -> np.ndarray:
    predictor = model.first
    return predictor.covariance if isinstance(predictor, Dense | Sparse) else np.empty((0, 0))


def covariance(fit: Fit) -> np.ndarray:
    """Zero between windows, and between the features that are not modelled and all others."""
    out = np.diag(fit.survey.sd**2)
    out[fit.survey.count == 0] = out[:, fit.survey.count == 0] = np.nan
    for index, standardised in enumerate(map_parts(fit, _covariance)):
        own = fit.window(index).modelled
        out[np.ix_(own, own)] = standardised * np.outer(fit.features.spread[own], fit.features.spread[own])
    return out


def _coefficients(_: int, model: Blend) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    predictor = model.first
    if isinstance(predictor, ImplicitLasso):
        rows, places = np.nonzero(predictor.betas)
        return rows, predictor.candidates[rows, places], predictor.betas[rows, places]
    if isinstance(predictor, Sparse):
        return *np.divmod(predictor.places, predictor.mean.size), predictor.coefficients
    return np.empty(0, int), np.empty(0, int), np.empty(0)


def coefficients(fit: Fit) -> csr_array:
    spread, parts = fit.features.spread, []
    for index, (rows, columns, values) in enumerate(map_parts(fit, _coefficients)):
        window = fit.window(index)
        own = np.isin(rows, window.targets)
        rows, columns = window.modelled[rows[own]], window.modelled[columns[own]]
        parts.append((values[own] * spread[rows] / spread[columns], rows, columns))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return coo_array((values, (rows, columns)), shape=(spread.size, spread.size)).tocsr()


def _residual_covariance(predictor: Sparse | ImplicitLasso, missing: np.ndarray) -> np.ndarray:
    if isinstance(predictor, ImplicitLasso):
        row = np.zeros((1, len(predictor.reference)))
        row[0, missing] = np.nan
        return np.diag(predictor.predict(row, np.empty(0)).variances)
    row = predictor.mean[None].copy()
    row[0, missing] = np.nan
    scatter = partial_e_step(predictor.regression, None, False, [Batch(row, np.arange(1))]).scatter()
    return scatter[np.ix_(missing, missing)]


def _pattern_residual(patterns: dict[int, np.ndarray], index: int, model: Blend) -> np.ndarray:
    assert isinstance(model.first, Sparse | ImplicitLasso)
    return _residual_covariance(model.first, patterns[index])


def residual_covariance(fit: Fit, missing: np.ndarray) -> np.ndarray:
    """The covariance of the features `missing`, in their order, when they are regressed on all the others."""
    out = np.diag(fit.survey.sd[missing] ** 2)
    windows = [fit.window(index) for index in range(len(fit.parts))]
    patterns = {index: np.flatnonzero(np.isin(one.modelled, missing)) for index, one in enumerate(windows)}
    filled = {index: np.isin(pattern, windows[index].targets) for index, pattern in patterns.items()}
    needed = [index for index in patterns if filled[index].any()]
    place = np.zeros(fit.survey.count.size, int)
    place[missing] = np.arange(missing.size)
    for index, block in zip(
        needed, map_parts(fit, partial(_pattern_residual, patterns), needed), strict=True
    ):
        own = windows[index].modelled[patterns[index][filled[index]]]
        block = block[np.ix_(filled[index], filled[index])]
        out[np.ix_(place[own], place[own])] = block * np.outer(
            fit.features.spread[own], fit.features.spread[own]
        )
    return out


def _filled_rows(window: Window, n: int, model: Blend) -> np.ndarray:
    """A wide window's filled data, with one more row that holds each feature's summed residual variance."""
    features = window.features
    out = np.vstack([np.tile(features.plain, (n, 1)), np.zeros(features.plain.size)])
    if isinstance(predictor := model.first, ImplicitLasso):
        centre, spread = features.centre[features.modelled], features.spread[features.modelled]
        out[:n, features.modelled] = centre + spread * predictor.reference.T
        out[n, features.modelled] = n * predictor.residual * spread**2
    return out[:, window.own]


def implicit_gram(fit: Fit) -> Any:
    import dask.array as da

    n, graph = fit.survey.rows, Graph(fit.token)
    for index in range(len(fit.parts)):
        graph.add(graph.key("rows", 0, index), _filled_rows, fit.window(index), n, fit.node(graph, index))
    rows = graph.as_array("rows", ((n + 1,), fit.windows.widths), np.dtype(np.float64))
    if fit.windows.order is not None:
        rows = rows[:, np.argsort(fit.windows.order)]
    rows = rows.rechunk((-1, 2048))
    places = da.arange(rows.shape[1], chunks=(rows.chunks[1],))
    operands = rows, "ki", rows, "kj", places, "i", places, "j"
    return da.blockwise(_gram_block, "ij", *operands, meta=np.empty((0, 0)), concatenate=True)


def _gram_block(left: np.ndarray, right: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    block = left[:-1].T @ right[:-1]
    return block + np.diag(left[-1]) if down[0] == across[0] else block
