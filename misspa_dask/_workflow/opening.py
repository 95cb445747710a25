"""Opening a file or store: as a document for the other functions, and as xarray for the user."""

import atexit
import logging
from typing import TYPE_CHECKING, Unpack

import numpy as np

from misspa_dask._data.document import Document, Filled, ReadOptions
from misspa_dask._data.formats.opening import open_document
from misspa_dask._data.levels.matrices import feature_names
from misspa_dask._estimators.ruling import Ruled, annotations
from misspa_dask._estimators.splitting import as_cells
from misspa_dask._options.declaring import with_keywords
from misspa_dask._options.reading import Path, Reading
from misspa_dask._warning import warn
from misspa_dask._workflow.options import Options, path_of

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger("misspa_dask")


def open_input(path: str, options: ReadOptions, log: bool = True, masks: bool = False) -> Document:
    """Open a document, and tell the user how it was read. If no estimator follows, it `masks` the marks."""
    document = open_document(path, options)
    try:
        for remark in document.remarks if log else ():
            logger.info("%s", remark)
        for text in document.warnings:
            warn(text)
        if masks and options.codebook:
            options.codebook.check_names(
                [name for one in document.matrices for name in (*feature_names(one), *annotations(one))]
            )
            book = options.codebook.without("role", "only_if", "formula")
            document.matrices = [Ruled(one, book, feature_names(one)).seen() for one in document.matrices]
    except BaseException:  # a warning may have been made an error
        document.close()
        raise
    return document


@with_keywords()
def open_file(source: Path, **options: Unpack[Reading]) -> "xr.DataArray | xr.Dataset":
    """Open any supported file or store as a lazy xarray object, with NaN for its gaps.

    One matrix gives a DataArray, and several a Dataset. The samples lie along the first dimension, and
    labels and annotations are coordinates. A table or a bare array has the dimensions `sample` and
    `feature`; named dimensions are kept.

    A text table or a workbook is parsed at once, into a working copy if it is large. That copy, and any
    open file, last until the result's `close` or the end of the process.

    Parameters
    ----------
    source : path or URL
    """
    given = Options("open_file", options)
    reading = given.reading()
    given.finish()
    document = open_input(path_of("source", source), reading, masks=True)
    try:
        opened = _as_xarray(document)
    except BaseException:
        document.close()
        raise
    if all(isinstance(matrix.values, np.ndarray) for matrix in document.matrices):
        document.close()
        return opened

    def close() -> None:
        atexit.unregister(close)
        document.close()

    # Lazy results may outlive the object that they were made from, so its collection must close nothing.
    atexit.register(close)
    opened.set_close(close)
    return opened


def _as_xarray(document: Document) -> "xr.DataArray | xr.Dataset":
    import dask.array as da
    import xarray as xr

    from misspa_dask._data.formats.zarr.output import as_dataset

    cells = [as_cells(matrix.values) for matrix in document.matrices]
    cells = [da.from_array(own, name=False) if isinstance(own, np.ndarray) else own for own in cells]
    labelled = getattr(document, "labelled", None)
    if labelled is None or labelled.is_table:
        dataset = as_dataset(document.matrices, [Filled(own) for own in cells])
    else:
        dataset = xr.Dataset(labelled.restore(cells))
        notes = {
            name: variable
            for name, variable in labelled.dataset.variables.items()
            if name not in dataset.variables and variable.ndim == 1 and variable.dims[0] in dataset.dims
        }
        dataset = dataset.assign_coords(notes).transpose(labelled.sample_dim, ...)
        dataset = dataset.assign_coords(dataset.coords.to_dataset().compute().coords)
    arrays = list(dataset.data_vars.values())
    return arrays[0] if len(arrays) == 1 else dataset
