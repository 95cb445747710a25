"""Random numbers that depend on a seed and a cell's place alone, so that chunking cannot change them."""

import numpy as np
from scipy.special import ndtri

from misspa_dask._kernels.compiling import kernel
from misspa_dask._kernels.gaps import mix


@kernel
def _uniform(key: np.uint64, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    out = np.empty((rows.size, columns.size))
    for i in range(rows.size):
        row_key = mix(key ^ mix(np.uint64(rows[i])))
        for j in range(columns.size):
            out[i, j] = (np.float64(mix(row_key + np.uint64(columns[j])) >> np.uint64(12)) + 0.5) / 2.0**52
    return out


def uniform(seed: tuple[int, ...], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Strictly between 0 and 1, with shape (rows, columns)."""
    key = np.random.SeedSequence([len(seed), *seed]).generate_state(1, np.uint64)[0]
    return _uniform(key, rows.astype(np.int64), columns.astype(np.int64))


def normal(seed: tuple[int, ...], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return ndtri(uniform(seed, rows, columns))


def bootstrap_weights(seed: tuple[int, ...] | None, rows: np.ndarray) -> np.ndarray:
    """The Bayesian bootstrap's exponential weights; all one without a seed."""
    if seed is None:
        return np.ones(rows.size)
    return -np.log(uniform(seed, rows, np.array([-1]))[:, 0])
