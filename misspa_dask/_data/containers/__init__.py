"""The forms in which users hold data, each read as labelled matrices and rebuilt from the results."""

import os
import sys
from dataclasses import replace
from typing import Any

from misspa_dask._data.bare import BareMatrix
from misspa_dask._data.containers.arrays import ArrayContainer, SparseContainer
from misspa_dask._data.document import Document, LabelledMatrix, ReadOptions
from misspa_dask._data.gaps import marked
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Source


def open_container(data: Any, options: ReadOptions, remembered: bool = False) -> Document:
    """Read data in memory. A layer or variables `remembered` from a fit apply only where they can."""
    if isinstance(data, LabelledMatrix | Source):
        data = BareMatrix(data)
    if isinstance(data, Document):
        return data.with_matrices(
            [replace(matrix, values=marked(matrix.values, options.markers)) for matrix in data.matrices]
        )
    if _is(data, "anndata", "AnnData"):
        from misspa_dask._data.containers.annotated import AnnDataContainer

        if options.variables and not remembered:
            raise MisspaError("An AnnData has layers, not variables. Choose one with layer=.")
        return AnnDataContainer(data, options)
    if options.layer is not None and not remembered:
        raise MisspaError(f"layer={options.layer!r} applies to AnnData, not to a {type(data).__name__}.")
    if _is(data, "xarray", "Dataset", "DataArray") and "ploidy" in data.dims:
        from misspa_dask._data.genotypes.dataset import open_calls

        if (calls := open_calls(data, options)) is not None:
            return calls
    if _is(data, "xarray", "Dataset"):
        from misspa_dask._data.containers.labelled import DatasetContainer

        return DatasetContainer(data, options)
    if options.variables and not remembered:
        raise MisspaError(
            f"The variables {list(options.variables)} belong to an xarray Dataset, "
            f"and this is a {type(data).__name__}."
        )
    if _is(data, "xarray", "DataArray"):
        from misspa_dask._data.containers.labelled import DataArrayContainer

        return DataArrayContainer(data, options)
    if _is(data, "pandas", "DataFrame", "Series"):
        from misspa_dask._data.containers.frames import FrameContainer

        return FrameContainer(data, options)
    if is_columnar(data):
        from misspa_dask._data.containers.columnar import open_columnar

        return open_columnar(data, options)
    if _is(data, "scipy.sparse", "sparray", "spmatrix"):
        return SparseContainer(data, options)
    if _is(data, "zarr", "Array"):
        from misspa_dask._data.containers.stored import ZarrContainer

        return ZarrContainer(data, options)
    _refuse_lookalikes(data)
    return ArrayContainer(data, options)


def is_columnar(data: Any) -> bool:
    return _is(data, "pyarrow", "Table", "RecordBatch") or _is(data, "polars", "DataFrame")


def _is(data: Any, module: str, *classes: str) -> bool:
    """`isinstance` without an import: data cannot come from a library that is not loaded."""
    library = sys.modules.get(module)
    return library is not None and isinstance(data, tuple(getattr(library, name) for name in classes))


def _refuse_lookalikes(data: Any) -> None:
    if isinstance(data, str | os.PathLike):
        raise MisspaError(
            "Expected data, and got a path. Open it first with misspa_dask.open_file, or go from file "
            "to file with misspa_dask.impute_file or `misspa impute IN OUT`."
        )
    if _is(data, "zarr", "Group"):
        raise MisspaError("This is a Zarr group. Pass one of its arrays, or open it with xarray.open_zarr.")
    if _is(data, "xarray", "DataTree"):
        raise MisspaError("This is a DataTree. Pass one node's dataset, as in tree['name'].to_dataset().")
    if _is(data, "polars", "LazyFrame"):
        raise MisspaError(
            "A LazyFrame has no values yet. Pass frame.collect(), or write it with sink_parquet and run "
            "`misspa impute` on that file."
        )
    if _is(data, "dask.dataframe", "DataFrame", "Series"):
        raise MisspaError(
            "A Dask DataFrame does not know its length. Pass its numeric columns as "
            "frame.to_dask_array(lengths=True), or run `misspa impute` on its Parquet files."
        )
