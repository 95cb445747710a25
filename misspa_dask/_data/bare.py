"""A matrix that comes from no container and no file."""

from collections.abc import Sequence

from misspa_dask._data.document import Document, Filled, LabelledMatrix, WriteOptions
from misspa_dask._data.formats.registry import ZARR
from misspa_dask._execution.source import Matrix


class BareMatrix(Document):
    """A lone matrix. Its results are samples by features, and its own format is a bare Zarr array."""

    is_tabular, format = True, ZARR

    def __init__(self, data: LabelledMatrix | Matrix) -> None:
        self.matrices = [data if isinstance(data, LabelledMatrix) else LabelledMatrix("values", data)]

    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        from misspa_dask._data.formats.zarr.output import write_array

        write_array(target, results[0].values, options)
