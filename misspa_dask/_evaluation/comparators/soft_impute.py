"""SoftImpute (Mazumder, Hastie and Tibshirani, 2010): completion under a nuclear-norm penalty."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from misspa_dask._errors import MisspaWarning


def largest_penalty(values: np.ndarray) -> float:
    """The smallest penalty that gives zero: the largest singular value, with zeros in the gaps."""
    zeroed = np.nan_to_num(values if values.shape[0] >= values.shape[1] else values.T)
    return float(np.sqrt(max(np.linalg.eigvalsh(zeroed.T @ zeroed)[-1], 0)))


def soft_impute(
    values: np.ndarray, penalty: float, start: np.ndarray, *, tol: float = 1e-2, max_iter: int = 1000
) -> np.ndarray:
    """Minimise `½ Σ_observed (z - x)² + penalty · ‖Z‖_*`, and return Z.

    These are the method's proximal steps, with momentum that restarts when it points uphill
    (O'Donoghue and Candès, 2015): the minimiser is the same. A step's norm bounds the violation
    of the optimality conditions, so it stops when that norm is at most `tol` times the penalty.
    """
    missing = np.isnan(values)
    current = ahead = start
    age = 0
    for _ in range(max_iter):
        following = _shrink_singular_values(np.where(missing, ahead, values), penalty)
        step, change = following - ahead, following - current
        if np.linalg.norm(step) <= tol * penalty:
            return following
        age = age + 1 if np.vdot(step, change) > 0 else 0
        current, ahead = following, following + age / (age + 3) * change
    message = f"SoftImpute had not converged after {max_iter} steps at penalty {penalty:.3g}."
    warnings.warn(message, MisspaWarning, stacklevel=2)
    return current


def soft_impute_path(values: np.ndarray, fractions: Sequence[float]) -> Iterator[np.ndarray]:
    """Fill the gaps at decreasing fractions of the largest penalty, each fit starting from the last."""
    largest = largest_penalty(values)
    low_rank = np.zeros(values.shape)
    for fraction in fractions:
        low_rank = soft_impute(values, fraction * largest, low_rank)
        yield np.where(np.isnan(values), low_rank, values)


def _shrink_singular_values(matrix: np.ndarray, penalty: float) -> np.ndarray:
    # The smaller Gram matrix is far cheaper to decompose than the matrix. It loses precision only
    # in the tiny singular values, which the penalty removes anyway.
    if matrix.shape[0] < matrix.shape[1]:
        return _shrink_singular_values(matrix.T, penalty).T
    squares, vectors = np.linalg.eigh(matrix.T @ matrix)
    kept = squares > penalty**2
    vectors = vectors[:, kept]
    return matrix @ ((vectors * (1 - penalty / np.sqrt(squares[kept]))) @ vectors.T)
