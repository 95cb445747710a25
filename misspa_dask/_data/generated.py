"""A matrix that comes from no file, as a document that every format can write."""

from collections.abc import Sequence

from misspa_dask._data.document import Document, Filled, LabelledMatrix, WriteOptions
from misspa_dask._data.stores.zarr_output import write_array
from misspa_dask._execution.source import Cells


class Generated(Document):
    """Its own format is a bare Zarr array."""

    def __init__(self, values: Cells) -> None:
        self.matrices, self.remarks, self.format = [LabelledMatrix("values", values)], [], "zarr"

    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        write_array(target, results[0].values, options)
