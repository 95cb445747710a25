"""pandas' nullable, Arrow and sparse arrays of numbers, which DataFrames and xarray variables can hold."""

from typing import Any

import numpy as np
import pandas as pd

from misspa_dask._data.gaps import as_gaps, check_numbers


def stored_dtype(dtype: Any) -> np.dtype:
    """The NumPy type beneath a nullable, Arrow or sparse one; float64 if that is no type of number."""
    stored = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    return stored if isinstance(stored, np.dtype) and stored.kind in "iufc" else np.dtype(np.float64)


def masked(array: Any) -> np.ma.MaskedArray:
    """A pandas array's numbers in their stored type, with its nulls masked."""
    present = ~np.asarray(pd.isna(array), bool)
    cells = np.zeros(len(array), stored_dtype(array.dtype))
    cells[present] = np.asarray(array[present], dtype=cells.dtype)
    return np.ma.MaskedArray(cells, ~present)


def as_numpy(array: Any) -> np.ndarray:
    """A pandas array's numbers, with NaN for its nulls. Whole numbers become float64 if there is a null."""
    check_numbers(array.dtype)
    cells = masked(array)
    if not cells.mask.any():
        return cells.data
    return np.asarray(as_gaps(cells), cells.dtype if cells.dtype.kind == "f" else np.float64)


def in_family(stored: np.dtype, dtype: Any) -> Any:
    """The type that holds numbers of the NumPy type `stored` in the way that `dtype` holds its own."""
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow

        return pd.ArrowDtype(pyarrow.from_numpy_dtype(stored))
    if isinstance(dtype, pd.SparseDtype):
        return pd.SparseDtype(stored, float(dtype.fill_value))
    return pd.array(np.empty(0, stored)).dtype if hasattr(dtype, "numpy_dtype") else stored
