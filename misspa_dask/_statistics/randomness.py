"""Random numbers that depend on a seed and a cell's place alone, so that chunking cannot change them."""

import numpy as np
from scipy.special import ndtri

from misspa_dask._kernels.gaps import mix_all

_CELLS_AT_ONCE = 2**14


def uniform(seed: tuple[int, ...], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Strictly between 0 and 1, with shape (rows, columns)."""
    key = np.random.SeedSequence([len(seed), *seed]).generate_state(1, np.uint64)[0]
    rows, columns = (places.astype(np.int64).view(np.uint64) for places in (rows, columns))
    row_keys, out = mix_all(key ^ mix_all(rows)), np.empty((rows.size, columns.size))
    size = max(_CELLS_AT_ONCE // max(columns.size, 1), 1)
    for start in range(0, rows.size, size):
        bits = mix_all(row_keys[start : start + size, None] + columns) >> np.uint64(12)
        out[start : start + size] = (bits.view(np.int64) + 0.5) / 2.0**52
    return out


def normal(seed: tuple[int, ...], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return ndtri(uniform(seed, rows, columns))


class Resampling(tuple[int, ...]):
    """The seed of a bootstrap in which the rows with the same entry in `units` have the same weight."""

    units: np.ndarray

    @classmethod
    def of(cls, seed: tuple[int, ...], units: np.ndarray) -> "Resampling":
        resampling = cls(seed)
        resampling.units = units
        return resampling


def bootstrap_weights(seed: tuple[int, ...] | None, rows: np.ndarray) -> np.ndarray:
    """The Bayesian bootstrap's exponential weights; all one without a seed."""
    if seed is None:
        return np.ones(rows.size)
    rows = seed.units[rows] if isinstance(seed, Resampling) else rows
    return -np.log(uniform(seed, rows, np.array([-1]))[:, 0])
