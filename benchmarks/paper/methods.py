"""Each method as a path of filled matrices, along which the paper picks the best against the truth."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import misspa_dask
from benchmarks.measuring import by_true_covariance
from benchmarks.paper import free_energy
from benchmarks.paper.cases import Case, nrmse
from misspa_dask._evaluation.comparators.knn import knn_path
from misspa_dask._evaluation.comparators.miss_glasso import miss_glasso_path
from misspa_dask._evaluation.comparators.soft_impute import soft_impute_path
from misspa_dask._evaluation.simulation import covariance

Fills = tuple[Sequence[Any], Iterator[np.ndarray]]


def knn(values: np.ndarray, case: Case) -> Fills:
    grid = (1, 2, 3, 4, 6, 8, 11, 15, 20, 30, 50)
    return grid, knn_path(values, grid)


def soft_impute(values: np.ndarray, case: Case) -> Fills:
    grid = 0.5 * 0.7 ** np.arange(14)
    return grid, soft_impute_path(values, grid)


def miss_glasso(values: np.ndarray, case: Case) -> Fills:
    if case.p <= 100:
        grid = 0.3 * 0.65 ** np.arange(10)
        return grid, miss_glasso_path(values, grid, assume_centered=True)
    # A cycle takes up to seconds here, and past the best penalty EM drifts for hundreds of them.
    grid = np.append((0.47, 0.36), 0.28 * 0.6 ** np.arange(8))
    return grid, miss_glasso_path(values, grid, assume_centered=True, max_iter=30)


def lasso_path(values: np.ndarray, grid: Sequence[float]) -> Iterator[np.ndarray]:
    return misspa_dask.MissPALasso(assume_centered=True, max_predictors=None).path(values, grid)


def misspa_lasso(values: np.ndarray, case: Case) -> Fills:
    # On the large real matrices the error falls all the way, and a fit takes many seconds.
    grid = 0.5 * 0.7 ** np.arange(16) if case.model or case.p <= 100 else 0.25 * 0.5 ** np.arange(8)
    return grid, lasso_path(values, grid)


def by_pattern(values: np.ndarray, case: Case) -> Fills:
    grid = (0.01, 0.003, 0.001)
    return grid, misspa_dask.MissPALasso(assume_centered=True, schedule="patterns").path(values, grid)


def screened_lasso(values: np.ndarray, case: Case) -> Fills:
    grid = (0.12, 0.06, 0.03, 0.015)
    return grid, misspa_dask.MissPALasso(assume_centered=True, max_predictors=100).path(values, grid)


def default(values: np.ndarray, case: Case) -> Fills:
    return [None], iter([misspa_dask.impute(values)])


def penalised_free_energy(values: np.ndarray, case: Case, ridge: float = 0.0) -> Fills:
    grid = (3, 1, 0.3, 0.1, 0)
    return grid, (free_energy.minimise(values, penalty, ridge)[0] for penalty in grid)


def true_covariance(values: np.ndarray, case: Case) -> Fills:
    assert case.model is not None
    return [None], iter([by_true_covariance(values, covariance(case.model, case.p))])


METHODS = {
    "KnnImpute": knn,
    "SoftImpute": soft_impute,
    "MissGLasso": miss_glasso,
    "MissPALasso": misspa_lasso,
    "by pattern": by_pattern,
    "screened": screened_lasso,
    "default": default,
    "free energy": penalised_free_energy,
    "free energy, ridge": lambda values, case: penalised_free_energy(values, case, ridge=0.1),
    "true Σ": true_covariance,
}


def with_zero_sums(filled: np.ndarray, deleted: np.ndarray) -> np.ndarray:
    """Use what standardising before deleting gives away: that each column sums to zero."""
    return filled - deleted * np.nansum(filled, axis=0) / np.maximum(deleted.sum(axis=0), 1)


def score(case: Case, method: str, data: Path, run: int) -> dict[str, Any]:
    """The least NRMSE along the path, which is left at its first rise. KnnImpute's is too rough for that."""
    truth, deleted = case.draw(data, run)
    grid, fills = METHODS[method](np.where(deleted, np.nan, truth), case)
    errors: list[float] = []
    leaked: list[float] = []
    for filled in fills:
        errors.append(nrmse(filled, truth, deleted))
        leaked.append(nrmse(with_zero_sums(filled, deleted), truth, deleted))
        if errors[-1] > min(errors) and method != "KnnImpute":
            break
    best = int(np.argmin(errors))
    return {"nrmse": errors[best], "setting": grid[best], "path": errors, "zero sums": leaked[best]}


def time_path(case: Case, method: str, data: Path, run: int) -> dict[str, Any]:
    """The processor time of a whole path of thirty penalties, and its least NRMSE."""
    truth, deleted = case.draw(data, run)
    values, grid = np.where(deleted, np.nan, truth), np.geomspace(1, 0.03, 30)

    def path(part: np.ndarray) -> Iterator[np.ndarray]:
        if method == "MissPALasso":
            return lasso_path(part, grid)
        return miss_glasso_path(part, grid, assume_centered=True)

    list(path(values[:, :3]))  # Loads the compiled kernels.
    start = time.process_time()
    least = min(nrmse(filled, truth, deleted) for filled in path(values))
    return {"nrmse": least, "seconds": time.process_time() - start}
