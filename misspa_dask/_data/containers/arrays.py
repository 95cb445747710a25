"""Arrays without labels: NumPy, masked, Dask and sparse."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
from dask.array.utils import meta_from_array

from misspa_dask._data.containers.container import like, sample_axis
from misspa_dask._data.document import Document, LabelledMatrix, ReadOptions
from misspa_dask._data.gaps import as_gaps, doubt_about_axes, flatten, sparse_like, unflatten
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Cells


class ArrayContainer(Document):
    keeps_labels = False

    def __init__(self, data: Any, options: ReadOptions) -> None:
        # Tables of other libraries, such as Polars and Arrow, come back as arrays but keep their names.
        names = getattr(data, "column_names", getattr(data, "columns", None))
        self._array: Any = data if isinstance(data, da.Array | np.ma.MaskedArray) else _as_numpy(data)
        check_dimensions(self._array.shape)
        self._axis = sample_axis(options.sample_dim, self._array.ndim)
        if options.sample_dim == "columns":
            self.warnings = doubt_about_axes(self._array.shape, self._axis)
        block = meta_from_array(self._array) if isinstance(self._array, da.Array) else self._array
        self._masked = isinstance(block, np.ma.MaskedArray)
        self._marked = options.is_marked or self._masked
        self.is_tabular = self._array.ndim == 2 and self._axis == 0
        values = flatten(as_gaps(self._array, options.markers), self._axis)
        features = np.array(list(names), dtype=object) if names is not None and self.is_tabular else None
        self.matrices = [LabelledMatrix("values", values, features=features)]

    def restore(self, cells: Sequence[Cells], field: str) -> Any:
        result = like(unflatten(cells[0], self._array.shape, self._axis), self._array, field, self._marked)
        if self._masked and field != "mask":
            return (da.ma if isinstance(result, da.Array) else np.ma).masked_invalid(result)
        return result

    def append(self, filled: Any, indicator: Cells, names: Sequence[str]) -> Any:
        library: Any = np.ma if isinstance(filled, np.ma.MaskedArray) else np
        return library.concatenate([filled, indicator.astype(filled.dtype)], axis=1)


class SparseContainer(Document):
    """A sparse matrix, whose zeros are observed values and whose gaps are the stored NaNs."""

    def __init__(self, data: Any, options: ReadOptions) -> None:
        check_dimensions(data.shape)
        self._sparse = data
        self._dense = ArrayContainer(as_gaps(data, options.markers), replace(options, missing_values=()))
        self._marked = options.is_marked
        self.matrices, self.is_tabular = self._dense.matrices, self._dense.is_tabular

    def restore(self, cells: Sequence[Cells], field: str) -> Any:
        dense = like(self._dense.restore(cells, field), self._sparse, field, self._marked)
        if field == "draws":
            return [sparse_like(draw, self._sparse) for draw in dense]
        return sparse_like(dense, self._sparse)

    def append(self, filled: Any, indicator: Cells, names: Sequence[str]) -> Any:
        columns = sparse_like(np.asarray(indicator, dtype=filled.dtype), filled)
        return scipy.sparse.hstack([filled, columns], format=filled.format)


def check_dimensions(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise MisspaError(
            f"Expected samples by features, and got an array of shape {shape}. Reshape your data with "
            "reshape(-1, 1) if it is one feature, or reshape(1, -1) if it is one sample."
        )


def _as_numpy(data: Any) -> np.ndarray:
    try:
        array = np.asarray(data)
        if array.dtype == object and array.ndim:
            array = np.where(pd.isna(array), np.nan, array).astype(np.float64)
    except ValueError as error:
        raise MisspaError(
            f"The input is no matrix of numbers ({error}). Give rows of equal length with NaN or None for "
            "the gaps, or a pandas DataFrame, whose text columns pass through."
        ) from None
    if array.dtype == object:
        raise MisspaError(
            f"A {type(data).__name__} cannot be filled. Give a NumPy, Dask, Zarr or sparse array, "
            "a DataFrame, a DataArray, a Dataset or an AnnData."
        )
    return array
