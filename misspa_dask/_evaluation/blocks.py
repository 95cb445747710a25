"""A matrix as a Dask array, so that one piece of code summarises it in memory and out of core."""

from typing import Any

import dask
import dask.array as da
import numpy as np

from misspa_dask._execution.blocks import block_shape
from misspa_dask._execution.source import Matrix, Source

_BLOCK_BYTES = 2**24


def in_blocks(values: Matrix, chunks: Any = None) -> da.Array:
    """A source is read in the blocks that are asked for, with no shuffle between tasks."""
    if isinstance(values, Source):
        chunks = da.core.normalize_chunks(chunks or block_shape(values, _BLOCK_BYTES), values.shape)
        return da.map_blocks(_read, values, chunks=chunks, meta=np.empty((0, 0), values.dtype))
    if isinstance(values, np.ndarray):
        chunks = da.core.normalize_chunks(chunks or "auto", values.shape, _BLOCK_BYTES, values.dtype)
        return da.from_array(values, chunks, name=False)
    return values if chunks is None else values.rechunk(chunks)


def loaded(values: Matrix) -> np.ndarray:
    return values.read(slice(None), slice(None)) if isinstance(values, Source) else np.asarray(values)


def region(block_info: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the block that `map_blocks` has passed first."""
    rows, columns = block_info[0]["array-location"]
    return np.arange(*rows), np.arange(*columns)


def compute(values: Matrix, *summaries: Any) -> tuple[Any, ...]:
    """Summaries of a matrix in memory are worked out here, and not sent to a cluster."""
    return dask.compute(*summaries, scheduler="synchronous" if isinstance(values, np.ndarray) else None)


def _read(source: Source, block_info: Any = None) -> np.ndarray:
    return source.read(*(slice(*side) for side in block_info[None]["array-location"]))
