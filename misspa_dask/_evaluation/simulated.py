"""The paper's models as lazy arrays of any size."""

from typing import Any

import dask.array as da
import numpy as np

from misspa_dask._evaluation import simulation

_BLOCK_CELLS = 2**21
_WIDEST_BLOCK = 2048


def _block(model: int, p: int, missing: float, seed: int, block_info: Any = None) -> np.ndarray:
    (top, bottom), sides = block_info[None]["array-location"]
    rows, columns = np.arange(top, bottom), range(*sides)
    values = simulation.truth(model, p, seed, rows, columns).astype(block_info[None]["dtype"], order="C")
    if missing:
        values[simulation.gaps(missing, seed, rows, columns)] = np.nan
    return values


def simulated(model: int, n: int, p: int, missing: float, seed: int, dtype: str) -> da.Array:
    width = min(p, max(_WIDEST_BLOCK, _BLOCK_CELLS // n))
    chunks = da.core.normalize_chunks((_BLOCK_CELLS // width, width), (n, p))
    return da.map_blocks(
        _block, model, p, missing, seed, chunks=chunks, dtype=dtype, meta=np.empty((0, 0), dtype)
    )
