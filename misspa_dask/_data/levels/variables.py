"""The levels of an xarray variable, which comes back in its own type, and as its file stored it."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from misspa_dask._data.arrays.cf import PACKING_KEYS
from misspa_dask._data.document import ReadOptions
from misspa_dask._data.levels.choice import cannot_hold
from misspa_dask._data.levels.codec import CellType, Codec, count_by_block, gap_test
from misspa_dask._execution.source import Cells

_STORAGE_KEYS = ("dtype", "_FillValue", "missing_value", *PACKING_KEYS)


class CodedVariable:
    """A categorical variable's codes, and the way from codes back to its type, in memory or as stored."""

    def __init__(self, array: xr.DataArray, cells: Any, codec: Codec) -> None:
        """`cells` are the variable's, and floats with NaN for the gaps if it holds numbers."""
        self.levels, self._array, table = codec.levels, array, codec.cells
        if array.dtype.kind in "biufT":
            table = self._exactly(table, getattr(array.dtype, "numpy_dtype", array.dtype))
        elif array.dtype.kind in "SU":  # as long as the longest level
            table = np.array(table.tolist(), array.dtype.kind)
            table = table.astype(np.result_type(table, array.dtype))
        self._codec = replace(codec, cells=table)
        self.codes = _blockwise(partial(_encode, self._codec), np.float32, cells)

    def _exactly(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        with suppress(OverflowError, ValueError):
            if np.array_equal(cast := values.astype(dtype), values) or dtype.kind == "f":
                return cast
        raise cannot_hold(self._array.name, dtype)

    def cells(self, codes: Cells) -> Any:
        """Decode the codes, with draws along a first axis. A cell that stays missing keeps what it had."""
        dtype, own, codec = self._array.dtype, self._array.data, self._codec
        if not isinstance(dtype, pd.api.extensions.ExtensionDtype):
            return _blockwise(codec.decode, codec.cells.dtype, codes, own)
        codec = replace(codec, cells=codec.cells.astype(object))  # so that a cell can stay null
        cells = codec.decode(np.asarray(codes), np.asarray(own, object))
        if cells.ndim > 1:  # pandas' arrays have one axis
            return cells
        if isinstance(dtype, pd.CategoricalDtype):
            dtype = pd.CategoricalDtype(list(dict.fromkeys([*dtype.categories, *codec.cells])), dtype.ordered)
        return pd.array(cells, dtype)

    def as_stored(self, filled: xr.Variable, stored: xr.Variable) -> xr.Variable:
        """What `cells` gave, in the type of the file. `stored` is the variable there, with no decoding."""
        codes, table, own = _encode(self._codec, filled.values), self._codec.cells, stored.values
        if stored.dtype.kind not in "OSUT":
            encoding = {key: value for key, value in self._array.encoding.items() if key in _STORAGE_KEYS}
            table = xr.conventions.encode_cf_variable(xr.Variable("level", table, encoding=encoding)).values
        elif stored.dtype.kind == "S":
            text = stored.attrs.get("_Encoding", "utf-8")
            table = np.array(
                [cell if isinstance(cell, bytes) else cell.encode(text) for cell in table.tolist()]
            )
            own = np.ascontiguousarray(own).view(f"S{own.nbytes // len(own)}").ravel()
        data = Codec(self.levels, self._exactly(table, own.dtype)).decode(codes, own)
        if stored.ndim > 1:  # NetCDF's characters have a dimension of their own
            data = data[..., None].view("S1")
        return xr.Variable((*filled.dims, *stored.dims[1:]), data, stored.attrs)


def find_codecs(
    arrays: Mapping[Hashable, xr.DataArray], cells: Mapping[Hashable, Any], options: ReadOptions
) -> dict[Hashable, Codec | str | None]:
    """What `Categorical.decide` says of each variable. Lazy ones are counted in one pass, chunk by chunk."""
    request, verdicts = options.categorical, {}
    tallies = {
        name: count_by_block(cells[name], most, gap_test(options.missing_values))
        for name, array in arrays.items()
        if (most := request.most_values(str(name), _cell_type(array, {})))
    }
    for name, parts in dask.compute(tallies)[0].items():
        total, dtype = sum(parts, Counter[Any]()), arrays[name].dtype
        counts = {cell.item() if isinstance(cell, np.generic) else cell: size for cell, size in total.items()}
        declared, is_ordered = list(getattr(dtype, "categories", ())), bool(getattr(dtype, "ordered", False))
        verdicts[name] = request.decide(
            str(name), _cell_type(arrays[name], counts), counts, declared, is_ordered
        )
    return verdicts


def _cell_type(array: xr.DataArray, counts: Mapping[Any, int]) -> CellType:
    is_enum = "enum" in (getattr(array.encoding.get("dtype"), "metadata", None) or {})
    if isinstance(array.dtype, pd.CategoricalDtype) or "flag_values" in array.attrs or is_enum:
        return "category"
    if array.dtype.kind == "b" or (counts and all(isinstance(value, bool) for value in counts)):
        return "boolean"
    return "number" if array.dtype.kind in "iuf" else "text"


def _encode(codec: Codec, cells: Any) -> np.ndarray:
    return codec.encode(cells).astype(np.float32).reshape(cells.shape)


def _blockwise(function: Callable[..., np.ndarray], dtype: Any, *arrays: Any) -> Cells:
    """Apply a function to arrays that share their last axis, lazily if any of them is lazy."""
    if not any(isinstance(array, da.Array) for array in arrays):
        return function(*arrays)
    axes = "ds"[-arrays[0].ndim :]
    pairs = [
        part
        for array in arrays
        for part in (array if isinstance(array, da.Array) else da.from_array(array, -1), axes[-array.ndim :])
    ]
    return da.blockwise(function, axes, *pairs, meta=np.empty((0,) * len(axes), dtype))
