"""Arrays of any numeric type and shape, read as a matrix of floats with NaN for the gaps."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
from dask.array.utils import meta_from_array

from misspa_dask._errors import MisspaError
from misspa_dask._execution.resources import memory_limit
from misspa_dask._execution.source import Cells, Matrix, Source

# Filling holds the dense input, the output and working copies at once.
_DENSE_SHARE_OF_MEMORY = 0.25


def parse_markers(spellings: Iterable[Any]) -> tuple[float, ...]:
    """The numbers that stand for a gap, besides NaN."""
    markers = []
    for spelling in spellings:
        try:
            marker = float(spelling)
        except (TypeError, ValueError):
            raise MisspaError(
                f"The missing value {spelling!r} is not a number, and this input holds only numbers. "
                "Give the number that marks a gap, such as 0 or -999."
            ) from None
        if not np.isnan(marker):
            markers.append(marker)
    return tuple(markers)


def check_numbers(dtype: Any) -> None:
    """Refuse a type of NumPy's or pandas' that holds no real numbers."""
    if dtype.kind == "c":
        raise MisspaError("Complex data not supported. Fill the real and imaginary parts as two features.")
    if dtype.kind not in "biuf":
        raise MisspaError(f"The values are of type {dtype}, not numbers. Convert them to a floating type.")


def working_dtype(dtype: np.dtype) -> np.dtype:
    """The narrower of float32 and float64 that holds the values of a type."""
    check_numbers(dtype)
    if dtype.itemsize > 8:
        raise MisspaError(f"Values of type {dtype} would be rounded. Convert them to float64 first.")
    return np.result_type(dtype, np.float32)


def as_gaps(data: Any, markers: Sequence[float] = ()) -> Cells:
    """Read a NumPy, masked, sparse or Dask array. The input is never changed, but may be returned."""
    dtype = working_dtype(data.dtype)
    if not isinstance(data, da.Array):
        if scipy.sparse.issparse(data):
            check_dense_size(data.shape, dtype)
        return _block_as_gaps(data, markers, dtype)
    if np.isnan(data.shape).any():
        raise MisspaError("The Dask array's chunk sizes are unknown. Call its compute_chunk_sizes() first.")
    if not markers and data.dtype == dtype and type(meta_from_array(data)) is np.ndarray:
        return data
    return da.map_blocks(_block_as_gaps, data, tuple(markers), dtype, meta=np.empty((0,) * data.ndim, dtype))


class MarkedSource(Source):
    """A source in which some numbers stand for gaps too."""

    def __init__(self, source: Source, markers: Sequence[float]) -> None:
        self.source, self.markers = source, tuple(markers)
        self.shape, self.dtype, self.chunks = source.shape, source.dtype, source.chunks

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return _block_as_gaps(self.source.read(rows, columns), self.markers, self.dtype)


def marked(values: Matrix, markers: Sequence[float]) -> Matrix:
    if isinstance(values, Source):
        return MarkedSource(values, markers) if markers else values
    return as_gaps(values, markers)


def doubt_about_axes(shape: Sequence[int], axis: int) -> list[str]:
    """The warning for samples that were said to lie in "columns", where those could be either axis."""
    if len(shape) < 3 or axis == 0:
        return []
    return [
        f"An array of {' x '.join(f'{length:,}' for length in shape)} has no single dimension of columns. "
        f"The {shape[axis]:,} samples are taken to lie along axis {axis} (counted from 0). "
        "Name the axis by its number with sample_dim (--sample-dim)."
    ]


def flatten(data: Cells, axis: int) -> Cells:
    """Samples by features, from an array with its samples along `axis`."""
    moved = data.transpose(axis, *(other for other in range(data.ndim) if other != axis))
    return moved.reshape(moved.shape[0], math.prod(moved.shape[1:]))


def unflatten(cells: Cells, shape: tuple[int, ...], axis: int) -> Cells:
    """Invert `flatten`, keeping a leading axis of draws."""
    lead = cells.ndim - 2
    data = cells.reshape(*cells.shape[:-1], *shape[:axis], *shape[axis + 1 :])
    return (da if isinstance(data, da.Array) else np).moveaxis(data, lead, lead + axis)


def sparse_like(dense: np.ndarray, original: Any) -> Any:
    """A sparse matrix of the original's class and format."""
    rows = scipy.sparse.csr_matrix if isinstance(original, scipy.sparse.spmatrix) else scipy.sparse.csr_array
    return rows(dense).asformat(original.format)


def check_dense_size(shape: tuple[int, ...], dtype: np.dtype) -> None:
    from dask.utils import format_bytes

    size, allowed = shape[0] * shape[-1] * dtype.itemsize, int(memory_limit() * _DENSE_SHARE_OF_MEMORY)
    if size > allowed:
        raise MisspaError(
            f"The sparse matrix of {shape[0]:,} x {shape[-1]:,} takes {format_bytes(size)} when dense, and "
            f"there is room for {format_bytes(allowed)}. Its zeros are observed values, so it must be made "
            "dense. Select fewer features, or store it dense in Zarr."
        )


def _block_as_gaps(block: Any, markers: Sequence[float], dtype: np.dtype) -> np.ndarray:
    if scipy.sparse.issparse(block):
        block = block.toarray()
    stored = np.asarray(block)
    gaps = np.ma.getmask(block)
    for marker in markers:
        # A Python float is compared in the array's own precision, so -999.9 is found in float32.
        with np.errstate(over="ignore"):
            gaps = gaps | (stored == float(marker))
    if stored.dtype.kind in "iu" and stored.dtype.itemsize == 8:
        _check_exact(stored, gaps)
    values = stored.astype(dtype, copy=False)
    return np.where(gaps, dtype.type(np.nan), values) if np.any(gaps) else values


def _check_exact(integers: np.ndarray, gaps: Any) -> None:
    large = integers[((integers > 2**53) | (integers < -(2**53))) & ~gaps]
    with np.errstate(invalid="ignore"):
        rounded = large[large.astype(np.float64).astype(large.dtype) != large]
    if rounded.size:
        raise MisspaError(
            f"The integer {rounded[0]} has no exact floating-point form. If it is an identifier, leave its "
            "column out or make it text; otherwise convert the values to float64 first."
        )
