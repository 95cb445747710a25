"""A source as a Dask array, in blocks of whole chunks."""

import math
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from misspa_dask._execution.source import Source

BLOCK_BYTES = 32 * 2**20


def block_shape(source: Source, size: int = BLOCK_BYTES) -> tuple[int, int]:
    """Whole chunks that make about `size` bytes, spanning the matrix's shorter side first."""
    shape = [max(1, length) for length in source.shape]
    block = [min(pair) for pair in zip(source.chunks, shape, strict=True)]
    for axis in sorted((0, 1), key=shape.__getitem__):
        count = max(1, size // (math.prod(block) * source.dtype.itemsize))
        block[axis] = min(shape[axis], count * block[axis])
    return block[0], block[1]


def as_dask(source: Source, size: int = BLOCK_BYTES) -> da.Array:
    chunks = da.core.normalize_chunks(block_shape(source, size), source.shape)
    return da.map_blocks(_Reader(source), chunks=chunks, meta=np.empty((0, 0), source.dtype), token="read")


@dataclass(frozen=True)
class _Reader:
    source: Source

    def __call__(self, block_info: Any = None) -> np.ndarray:
        rows, columns = (slice(*side) for side in block_info[None]["array-location"])
        return self.source.read(rows, columns)
