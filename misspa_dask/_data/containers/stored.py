"""Zarr arrays, which tasks read where they lie."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import zarr

from misspa_dask._data.containers.arrays import ArrayContainer, check_dimensions
from misspa_dask._data.containers.container import like, sample_axis
from misspa_dask._data.document import LabelledMatrix, ReadOptions
from misspa_dask._data.formats.zarr.source import dimension_names, zarr_source
from misspa_dask._data.gaps import doubt_about_axes, unflatten
from misspa_dask._execution.source import Cells


class ZarrContainer(ArrayContainer):
    def __init__(self, data: zarr.Array, options: ReadOptions) -> None:
        check_dimensions(data.shape)
        names = dimension_names(data) or ()
        named = options.sample_dim is not None and options.sample_dim in names
        self._axis = names.index(options.sample_dim) if named else sample_axis(options.sample_dim, data.ndim)
        if options.sample_dim == "columns" and not named:
            self.warnings = doubt_about_axes(data.shape, self._axis)
        self._array = data
        self.is_tabular = data.ndim == 2 and self._axis == 0
        self.matrices = [LabelledMatrix("values", zarr_source(data, options.markers, self._axis))]

    def restore(self, cells: Sequence[Cells], field: str) -> Any:
        result = like(unflatten(cells[0], self._array.shape, self._axis), self._array, field, marked=True)
        # `to_zarr` takes only regular chunks, which the user's panels need not be.
        return da.rechunk(result, result.chunksize)
