"""Categorical variables of xarray: their levels, their cells as codes, and codes as cells again."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from misspa_dask._data.arrays.cf import PACKING_KEYS
from misspa_dask._data.document import ReadOptions
from misspa_dask._data.label_text import text_of
from misspa_dask._data.levels.choice import Coding, Kind
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Cells

_PIECE = 2**18
_STORAGE_KEYS = ("dtype", "_FillValue", "missing_value", *PACKING_KEYS)


class CodedVariable:
    """`cells` are the variable's, and floats with NaN for the gaps if it holds numbers."""

    def __init__(self, array: xr.DataArray, cells: Any, coding: Coding) -> None:
        self.levels, self._array, self._values = coding.levels, array, list(coding.values)
        self.codes = _blockwise(_encode, np.float32, self._values, cells)
        self._table = np.array(self._values, object)
        if array.dtype.kind in "biuf" or array.dtype.kind == "T":
            self._table = self._exactly(self._table, array.dtype)
        elif array.dtype.kind in "SU":  # as long as the longest level
            self._table = np.array(self._values, array.dtype.kind)
            self._table = self._table.astype(np.result_type(self._table, array.dtype))

    def _exactly(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        try:
            if np.array_equal(cast := values.astype(dtype), values) or dtype.kind == "f":
                return cast
        except (OverflowError, ValueError):
            pass
        raise MisspaError(
            f"The variable {self._array.name!r} is of type {dtype}, which cannot hold all the levels of the "
            "fit. Give it the type that it had."
        )

    def cells(self, codes: Cells) -> Any:
        """A cell that stays missing keeps what it had. Draws lie along a first axis."""
        dtype, own = self._array.dtype, self._array.data
        if not isinstance(dtype, pd.api.extensions.ExtensionDtype):
            return _blockwise(_decode, self._table.dtype, self._table, codes, own)
        cells = _decode(self._table, np.asarray(codes), np.asarray(own, object))
        if cells.ndim > 1:  # pandas' arrays have one axis
            return cells
        if isinstance(dtype, pd.CategoricalDtype):
            dtype = pd.CategoricalDtype(
                list(dict.fromkeys([*dtype.categories, *self._values])), dtype.ordered
            )
        return pd.array(cells, dtype)

    def as_stored(self, filled: xr.Variable, stored: xr.Variable) -> xr.Variable:
        """What `cells` gave, in the type of the file. `stored` is the variable there, with no decoding."""
        codes, table, own = _encode(self._values, filled.values), self._table, stored.values
        is_text = stored.dtype.kind in "OSUT"
        if not is_text:
            encoding = {key: value for key, value in self._array.encoding.items() if key in _STORAGE_KEYS}
            table = xr.conventions.encode_cf_variable(xr.Variable("level", table, encoding=encoding)).values
        elif stored.dtype.kind == "S":
            text = stored.attrs.get("_Encoding", "utf-8")
            table = np.array([own if isinstance(own, bytes) else own.encode(text) for own in self._values])
            own = np.ascontiguousarray(own).view(f"S{own.nbytes // len(own)}").ravel()
        data = _decode(self._exactly(table, own.dtype), codes, own)
        if stored.ndim > 1:  # NetCDF's characters have a dimension of their own
            data = data[..., None].view("S1")
        return xr.Variable((*filled.dims, *stored.dims[1:]), data, stored.attrs)


def find_codings(
    arrays: Mapping[Hashable, xr.DataArray], cells: Mapping[Hashable, Any], options: ReadOptions
) -> dict[Hashable, Coding | str | None]:
    """What `Categorical.decide` says of each variable. Lazy ones are counted in one pass, chunk by chunk."""
    categorical = options.categorical
    gaps = frozenset({"", *(text.strip().lower() for text in options.missing_values)})
    tallies = {}
    for name, array in arrays.items():
        if most := categorical.most_values(str(name), _kind(array, {})):
            own, count = cells[name], dask.delayed(_count)
            is_lazy = isinstance(own, da.Array)
            tallies[name] = (
                [count(b, most, gaps) for b in own.to_delayed()] if is_lazy else [_count(own, most, gaps)]
            )
    verdicts = {}
    for name, parts in dask.compute(tallies)[0].items():
        counts, dtype = sum(parts, Counter[Any]()), arrays[name].dtype
        declared, is_ordered = list(getattr(dtype, "categories", ())), bool(getattr(dtype, "ordered", False))
        verdicts[name] = categorical.decide(
            str(name), _kind(arrays[name], counts), counts, declared, is_ordered
        )
    return verdicts


def _kind(array: xr.DataArray, counts: Mapping[Any, int]) -> Kind:
    is_enum = "enum" in (getattr(array.encoding.get("dtype"), "metadata", None) or {})
    if isinstance(array.dtype, pd.CategoricalDtype) or "flag_values" in array.attrs or is_enum:
        return "category"
    if array.dtype.kind == "b" or (counts and all(isinstance(value, bool) for value in counts)):
        return "boolean"
    return "number" if array.dtype.kind in "iuf" else "text"


def _count(cells: Any, most: int, gaps: frozenset[str]) -> Counter[Any]:
    counts = Counter[Any]()
    for start in range(0, len(cells), _PIECE):
        piece = np.asarray(cells[start : start + _PIECE])
        found = pd.Series(piece if piece.dtype.kind in "biuf" else piece.astype(object)).value_counts()
        for value, count in found.items():
            if not (isinstance(value, str | bytes) and text_of(value).strip().lower() in gaps):
                counts[value.item() if isinstance(value, np.generic) else value] += count
            if len(counts) > most:
                return counts
    return counts


def _encode(values: Sequence[Any], cells: Any) -> np.ndarray:
    cells = np.asarray(cells)
    kind = cells.dtype if cells.dtype.kind == "f" else np.dtype(object)
    found = pd.Index(np.array(values, kind), kind).get_indexer(pd.Index(cells.astype(kind).ravel(), kind))
    return np.where(found < 0, np.nan, found).astype(np.float32).reshape(cells.shape)


def _decode(table: np.ndarray, codes: np.ndarray, own: np.ndarray) -> np.ndarray:
    gaps = np.isnan(codes)
    cells = table[np.where(gaps, 0, codes).astype(np.intp)]
    cells[gaps] = np.broadcast_to(own, codes.shape)[gaps]
    return cells


def _blockwise(function: Callable[..., np.ndarray], dtype: Any, constant: Any, *arrays: Any) -> Cells:
    """The arrays share their last axis."""
    if not any(isinstance(array, da.Array) for array in arrays):
        return function(constant, *arrays)
    axes = "ds"[-arrays[0].ndim :]
    pairs = [
        part
        for array in arrays
        for part in (array if isinstance(array, da.Array) else da.from_array(array, -1), axes[-array.ndim :])
    ]
    return da.blockwise(partial(function, constant), axes, *pairs, meta=np.empty((0,) * len(axes), dtype))
