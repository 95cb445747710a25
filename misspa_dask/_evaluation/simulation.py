"""The paper's four Gaussian models, drawn one region at a time."""

import numpy as np
from scipy.signal import lfilter

from misspa_dask._errors import MisspaError
from misspa_dask._statistics.randomness import normal, uniform

_CORRELATION = 0.9
# 0.9 ** 400 is below float64's rounding, so a chain that starts this far back has forgotten its start.
_MEMORY = 400
_OWN, _SHARED, _GAPS = range(3)


def _blocks(model: int, columns: np.ndarray) -> np.ndarray:
    """Model 1 has blocks of two; model 3 has blocks of size 1, 2, 3 and so on."""
    return columns // 2 if model == 1 else ((np.sqrt(8 * columns + 1) - 1) // 2).astype(np.int64)


def _chain_start(model: int, p: int) -> int:
    if model not in (2, 4):
        raise MisspaError(f"There is no model {model}; choose 1, 2, 3 or 4.")
    return p // 2 if model == 2 else 0


def covariance(model: int, p: int) -> np.ndarray:
    index = np.arange(p)
    if model in (1, 3):
        block = _blocks(model, index)
        matrix = _CORRELATION * (block[:, None] == block)
    else:
        chained = index >= _chain_start(model, p)
        matrix = _CORRELATION ** np.abs(index[:, None] - index) * np.outer(chained, chained)
    np.fill_diagonal(matrix, 1.0)
    return matrix


def truth(model: int, p: int, seed: int, rows: np.ndarray, columns: range) -> np.ndarray:
    """A region of the complete matrix, which is the same however it is cut into regions."""
    if model in (1, 3):
        index = np.arange(columns.start, columns.stop)
        blocks, member = np.unique(_blocks(model, index), return_inverse=True)
        shared = normal((seed, _SHARED), rows, blocks)[:, member]
        return _CORRELATION**0.5 * shared + (1 - _CORRELATION) ** 0.5 * normal((seed, _OWN), rows, index)
    start = max(columns.start - _MEMORY, 0)
    values = normal((seed, _OWN), rows, np.arange(start, columns.stop))
    chain = values[:, max(_chain_start(model, p) - start, 0) :]
    if chain.size:
        chain[:, 1:] *= (1 - _CORRELATION**2) ** 0.5
        chain[:] = lfilter([1.0], [1.0, -_CORRELATION], chain, axis=1)
    return values[:, columns.start - start :]


def gaps(missing: float, seed: int, rows: np.ndarray, columns: range) -> np.ndarray:
    return uniform((seed, _GAPS), rows, np.arange(columns.start, columns.stop)) < missing


def simulate(model: int, n: int, p: int, missing: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A complete matrix, and a copy with each cell deleted with probability `missing`."""
    complete = np.ascontiguousarray(truth(model, p, seed, np.arange(n), range(p)))
    return complete, np.where(gaps(missing, seed, np.arange(n), range(p)), np.nan, complete)
