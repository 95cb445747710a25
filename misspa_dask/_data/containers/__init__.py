"""The forms in which users hold data, each read as labelled matrices and rebuilt from the results."""

import os
import sys
from typing import Any

from misspa_dask._data.containers.arrays import ArrayContainer, BareContainer, SparseContainer
from misspa_dask._data.containers.container import Container, Reading, appendable
from misspa_dask._data.document import LabelledMatrix
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Source

__all__ = ["Container", "Reading", "appendable", "open_container"]


def open_container(data: Any, reading: Reading, remembered: bool = False) -> Container:
    """`remembered` says that the layer and variables are those of a fit, and apply only where they can."""
    first = data[0] if isinstance(data, list) and data else data
    if isinstance(first, LabelledMatrix | Source):
        return BareContainer(data, reading)
    if _is(data, "anndata", "AnnData"):
        from misspa_dask._data.containers.annotated import AnnDataContainer

        if reading.variables and not remembered:
            raise MisspaError("An AnnData has layers, not variables. Choose one with layer=.")
        return AnnDataContainer(data, reading)
    if reading.layer is not None and not remembered:
        raise MisspaError(f"layer={reading.layer!r} applies to AnnData, not to a {type(data).__name__}.")
    if _is(data, "xarray", "Dataset"):
        from misspa_dask._data.containers.labelled import DatasetContainer

        return DatasetContainer(data, reading)
    if reading.variables and not remembered:
        raise MisspaError(
            f"The variables {list(reading.variables)} belong to an xarray Dataset, "
            f"and this is a {type(data).__name__}."
        )
    if _is(data, "xarray", "DataArray"):
        from misspa_dask._data.containers.labelled import DataArrayContainer

        return DataArrayContainer(data, reading)
    if _is(data, "pandas", "DataFrame", "Series"):
        from misspa_dask._data.containers.frames import FrameContainer

        return FrameContainer(data, reading)
    if _is(data, "scipy.sparse", "sparray", "spmatrix"):
        return SparseContainer(data, reading)
    if _is(data, "zarr", "Array"):
        from misspa_dask._data.containers.stored import ZarrContainer

        return ZarrContainer(data, reading)
    _refuse_lookalikes(data)
    return ArrayContainer(data, reading)


def _is(data: Any, module: str, *classes: str) -> bool:
    """`isinstance` without an import: data cannot come from a library that is not loaded."""
    library = sys.modules.get(module)
    return library is not None and isinstance(data, tuple(getattr(library, name) for name in classes))


def _refuse_lookalikes(data: Any) -> None:
    if isinstance(data, str | os.PathLike):
        raise MisspaError(
            "Expected data, and got a path. Open it first, for example with pandas.read_csv, "
            "xarray.open_zarr or zarr.open_array, or run `misspa impute IN OUT`."
        )
    if _is(data, "zarr", "Group"):
        raise MisspaError("This is a Zarr group. Pass one of its arrays, or open it with xarray.open_zarr.")
    if _is(data, "xarray", "DataTree"):
        raise MisspaError("This is a DataTree. Pass one node's dataset, as in tree['name'].to_dataset().")
    if _is(data, "dask.dataframe", "DataFrame", "Series"):
        raise MisspaError(
            "A Dask DataFrame does not know its length. Pass its numeric columns as "
            "frame.to_dask_array(lengths=True), or run `misspa impute` on its Parquet files."
        )
