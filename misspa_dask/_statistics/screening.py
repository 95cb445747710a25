"""Each feature's candidates: the features most correlated with it."""

from typing import NamedTuple

import numpy as np

from misspa_dask._kernels.selection import strongest

_PRODUCT_CELLS = 2**22


class Candidates(NamedTuple):
    features: np.ndarray
    """(targets, K) int32, the most correlated first."""
    correlations: np.ndarray


def screen_covariance(covariance: np.ndarray, count: int) -> Candidates:
    spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    # Rounded, so that the order of summation cannot choose between equal features.
    scores = np.abs(covariance / spread / spread[:, None]).astype(np.float32)
    chosen = strongest(np.ascontiguousarray(scores), min(count, len(scores) - 1), np.arange(len(scores)))
    return Candidates(chosen, np.take_along_axis(scores, chosen, axis=1))


def unit_rows(z: np.ndarray) -> np.ndarray:
    """Rows whose inner products are correlations."""
    unit = z - z.mean(axis=1, keepdims=True)
    unit /= np.maximum(np.sqrt(np.einsum("ij,ij->i", unit, unit)), 1e-30)[:, None]
    return unit


def screen_data(z: np.ndarray, count: int, targets: np.ndarray) -> np.ndarray:
    """Candidates (p, K) from filled float32 data z (p, n), with no p x p matrix; set only for `targets`."""
    unit = unit_rows(z)
    p = len(unit)
    count = min(count, p - 1)
    found = np.zeros((p, count), np.int32)
    size = max(_PRODUCT_CELLS // p, 256)
    buffer = np.empty((min(size, targets.size), p), np.float32)
    for start in range(0, targets.size if count else 0, size):
        block = targets[start : start + size]
        scores = np.matmul(unit[block], unit.T, out=buffer[: block.size])
        found[block] = strongest(scores, count, block)
    return found
