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
from misspa_dask._execution.reader import numbers
from misspa_dask._models.blend import Blend
from misspa_dask._models.explicit import Dense, Sparse
from misspa_dask._observation.features import Features


def _modelled(fit: Fit, index: int) -> np.ndarray:
    columns = numbers(fit.panels.columns[index])
    return columns[fit.features.modelled[columns]]


def _member(model: Blend) -> Any:
    """The single member of MissPA or MissPALasso; None in a panel with nothing to model."""
    return next(iter(model.members.values()), None)


def _mean(_: int, model: Blend) -> np.ndarray:
    return np.empty(0) if _member(model) is None else _member(model).mean


def mean(fit: Fit) -> np.ndarray:
    out = fit.survey.mean.copy()
    for index, standardised in enumerate(map_parts(fit, _mean)):
        own = _modelled(fit, index)
        out[own] = fit.features.centre[own] + fit.features.spread[own] * standardised
    return out


def _covariance(_: int, model: Blend) -> np.ndarray:
    member = _member(model)
    return member.covariance if isinstance(member, Dense | Sparse) else np.empty((0, 0))


def covariance(fit: Fit) -> np.ndarray:
    """Zero between panels, and between the features that are not modelled and all others."""
    out = np.diag(fit.survey.sd**2)
    out[fit.survey.count == 0] = out[:, fit.survey.count == 0] = np.nan
    for index, standardised in enumerate(map_parts(fit, _covariance)):
        own = _modelled(fit, index)
        out[np.ix_(own, own)] = standardised * np.outer(fit.features.spread[own], fit.features.spread[own])
    return out


def _coefficients(_: int, model: Blend) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    member = _member(model)
    if isinstance(member, ImplicitLasso):
        rows, places = np.nonzero(member.betas)
        return rows, member.candidates[rows, places], member.betas[rows, places]
    if isinstance(member, Sparse):
        return *np.divmod(member.places, member.mean.size), member.coefficients
    return np.empty(0, int), np.empty(0, int), np.empty(0)


def coefficients(fit: Fit) -> csr_array:
    spread, parts = fit.features.spread, []
    for index, (rows, columns, values) in enumerate(map_parts(fit, _coefficients)):
        own = _modelled(fit, index)
        parts.append((values * spread[own[rows]] / spread[own[columns]], own[rows], own[columns]))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return coo_array((values, (rows, columns)), shape=(spread.size, spread.size)).tocsr()


def _residual_covariance(member: Sparse | ImplicitLasso, missing: np.ndarray) -> np.ndarray:
    if isinstance(member, ImplicitLasso):
        row = np.zeros((1, len(member.reference)))
        row[0, missing] = np.nan
        return np.diag(member.predict(row, np.empty(0)).variances)
    row = member.mean[None].copy()
    row[0, missing] = np.nan
    scatter = partial_e_step(member.regression, None, False, [Batch(row, np.arange(1))]).scatter()
    return scatter[np.ix_(missing, missing)]


def _pattern_residual(patterns: dict[int, np.ndarray], index: int, model: Blend) -> np.ndarray:
    return _residual_covariance(_member(model), patterns[index])


def residual_covariance(fit: Fit, missing: np.ndarray) -> np.ndarray:
    """Of the features `missing`, in their order, when they are regressed on all the others."""
    out = np.diag(fit.survey.sd[missing] ** 2)
    patterns = {
        index: np.flatnonzero(np.isin(_modelled(fit, index), missing)) for index in range(len(fit.parts))
    }
    needed = [index for index, pattern in patterns.items() if pattern.size]
    place = np.zeros(fit.survey.count.size, int)
    place[missing] = np.arange(missing.size)
    for index, block in zip(
        needed, map_parts(fit, partial(_pattern_residual, patterns), needed), strict=True
    ):
        own = _modelled(fit, index)[patterns[index]]
        out[np.ix_(place[own], place[own])] = block * np.outer(
            fit.features.spread[own], fit.features.spread[own]
        )
    return out


def _filled_rows(features: Features, n: int, model: Blend) -> np.ndarray:
    """A wide panel's filled data, with one more row that holds each feature's summed residual variance."""
    out = np.vstack([np.tile(features.plain, (n, 1)), np.zeros(features.plain.size)])
    if (member := _member(model)) is not None:
        centre, spread = features.centre[features.modelled], features.spread[features.modelled]
        out[:n, features.modelled] = centre + spread * member.reference.T
        out[n, features.modelled] = n * member.residual * spread**2
    return out


def implicit_gram(fit: Fit) -> Any:
    import dask.array as da

    n, graph = fit.survey.rows, Graph(fit.token)
    for index in range(len(fit.parts)):
        graph.add(
            graph.key("rows", 0, index), _filled_rows, fit.panel(index).features, n, fit.node(graph, index)
        )
    rows = graph.as_array("rows", ((n + 1,), fit.panels.widths), np.dtype(np.float64))
    if fit.panels.order is not None:
        rows = rows[:, np.argsort(fit.panels.order)]
    rows = rows.rechunk((-1, 2048))
    places = da.arange(rows.shape[1], chunks=(rows.chunks[1],))
    operands = rows, "ki", rows, "kj", places, "i", places, "j"
    return da.blockwise(_gram_block, "ij", *operands, meta=np.empty((0, 0)), concatenate=True)


def _gram_block(left: np.ndarray, right: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    block = left[:-1].T @ right[:-1]
    return block + np.diag(left[-1]) if down[0] == across[0] else block
