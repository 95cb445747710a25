"""xarray's DataArray and Dataset."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from misspa_dask._data.arrays.labelled import DRAW, LabelledArray, LabelledDataset, doubt_about
from misspa_dask._data.containers.container import like, sample_axis
from misspa_dask._data.document import Document, ReadOptions
from misspa_dask._data.nullable import in_family
from misspa_dask._execution.source import Cells

# A variable that xarray opened without chunks is loaded whole when touched.
_LARGEST_LOADED = 2**29


class DataArrayContainer(Document):
    def __init__(self, data: xr.DataArray, options: ReadOptions) -> None:
        sample_dim = _sample_dim(data, options)
        if isinstance(sample_dim, int) and sample_dim not in data.dims:
            sample_dim = data.dims[sample_axis(sample_dim, data.ndim)]
        self._labelled = LabelledArray(within_memory(data), sample_dim, options.markers)
        self.matrices, self._marked = [self._labelled.matrix], bool(options.codebook.all_marks.texts)
        self.sample_dim = _own_name(self._labelled.sample_dim)
        self.warnings = _doubts(data, sample_dim)
        self.is_tabular = data.ndim == 2 and self._labelled.sample_dim == data.dims[0]

    def restore(self, cells: Sequence[Cells], field: str) -> xr.DataArray:
        return _like(self._labelled.restore(cells[0], field), self._labelled, field, self._marked)


class DatasetContainer(Document):
    def __init__(self, data: xr.Dataset, options: ReadOptions) -> None:
        data = data.assign({name: within_memory(array).variable for name, array in data.data_vars.items()})
        sample_dim = _sample_dim(data, options)
        chosen = replace(options, sample_dim=sample_dim)
        self._labelled = LabelledDataset(data, chosen, annotations=options.annotations)
        self.matrices, self._marked = self._labelled.matrices, bool(options.codebook.all_marks.texts)
        self.sample_dim = _own_name(self._labelled.sample_dim)
        self.variables = list(self._labelled.arrays)
        doubts = [_doubts(part.array, sample_dim) for part in self._labelled.arrays.values()]
        self.warnings = list(dict.fromkeys(doubt for found in doubts for doubt in found))

    def restore(self, cells: Sequence[Cells], field: str) -> xr.Dataset:
        """Filled values and draws stand among the other variables; errors and masks stand alone."""
        dataset = self._labelled.dataset
        variables = {
            name: _like(array, self._labelled.arrays[str(name)], field, self._marked).variable
            for name, array in self._labelled.restore(cells, field).items()
        }
        result = dataset.assign(variables)
        if field == "draws":
            return result.assign_coords({DRAW: np.arange(len(cells[0]))})
        return result if field == "values" else result[list(variables)]


def _sample_dim(data: xr.DataArray | xr.Dataset, options: ReadOptions) -> Hashable | None:
    if options.sample_dim is None and options.fitted_dim in data.dims:
        return options.fitted_dim
    return options.sample_dim


def _own_name(dim: Hashable) -> str | None:
    """A dimension's name; None for xarray's `dim_0` and `dim_1`, which mean nothing in another array."""
    return dim if isinstance(dim, str) and not re.fullmatch(r"dim_\d+", dim) else None


def _like(result: xr.DataArray, labelled: LabelledArray, field: str, marked: bool) -> xr.DataArray:
    if not isinstance(labelled.array.dtype, np.dtype):  # levels, which have been given their type
        return result
    data = like(result.data, labelled.array.data, field, marked or bool(labelled.markers))
    if labelled.nullable is not None and field == "values":  # pandas' arrays have one axis, and draws two
        data = pd.array(np.asarray(data), in_family(data.dtype, labelled.nullable))
    return result.copy(deep=False, data=data)


def within_memory(array: xr.DataArray) -> xr.DataArray:
    unread = array.chunks is None and not array.variable._in_memory
    return array.chunk("auto") if unread and array.nbytes > _LARGEST_LOADED else array


def _doubts(array: xr.DataArray, sample_dim: Hashable | None) -> list[str]:
    doubts = []
    if sample_dim is None and (doubt := doubt_about(array.dims)):
        doubts.append(doubt)
    if array.encoding.get("_FillValue") == 0 and "chunks" in array.encoding:
        doubts.append(
            f"xarray has read every zero of {array.name!r} as a gap, because its Zarr store has the fill "
            "value 0. If the zeros are measurements, open the store with mask_and_scale=False."
        )
    return doubts
