"""NumPy's .npy files, read in place and written a band at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError

import numpy as np

from misspa_dask._data.document import Document, Filled, LabelledMatrix, ReadOptions, WriteOptions
from misspa_dask._data.formats.opening import InputFile
from misspa_dask._data.gaps import as_gaps, parse_markers, working_dtype
from misspa_dask._data.tables import scratch as spooling
from misspa_dask._data.tables.arrangement import Arrangement, describe
from misspa_dask._data.tables.layout import refuse_options
from misspa_dask._data.tables.outputs import Bands, write_files
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Source


@dataclass(frozen=True)
class NpySource(Source):
    path: str
    shape: tuple[int, int]
    dtype: np.dtype
    chunks: tuple[int, int]
    is_transposed: bool
    markers: tuple[float, ...]

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        try:
            array = np.load(self.path, mmap_mode="r")
        except FileNotFoundError:
            raise MisspaError(
                f"A worker cannot reach {self.path}. Put it where all the workers can."
            ) from None
        region = (array.T if self.is_transposed else array)[rows, columns]
        return np.asarray(as_gaps(np.array(region), self.markers))


class NpyDocument(Document):
    def __init__(self, file: InputFile, options: ReadOptions) -> None:
        refuse_options(options, "a NumPy array", "columns", "exclude", "variables", "sample_dim")
        name, local = file.name, file.local
        try:
            array = np.lib.format.open_memmap(local, mode="r")
        except (ValueError, OverflowError, SyntaxError, TokenError) as error:
            raise MisspaError(
                f"{name} is not a whole NumPy array of numbers ({error}). Save or copy it again."
            ) from None
        if array.ndim != 2 or not array.size:
            raise MisspaError(f"{name} has the shape {array.shape}. Save it as samples by features.")
        samples_in = options.samples_in or "rows"
        self._is_transposed = samples_in == "columns"
        shape = array.T.shape if self._is_transposed else array.shape
        markers = parse_markers(options.missing_values)
        source = NpySource(
            str(local), shape, working_dtype(array.dtype), (1, 1), self._is_transposed, markers
        )
        is_small = array.size * source.dtype.itemsize <= spooling.IN_MEMORY_BYTES
        values = source.read(slice(None), slice(None)) if is_small else source
        matrix: LabelledMatrix = Arrangement(samples_in).label_matrix(
            "values", values, (None, None), ({}, {})
        )
        self.matrices = [matrix]
        self.remarks = [f"Read {name} as a NumPy array: {describe(matrix, samples_in)}."]

    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        write_files(target, results, [self._is_transposed], options, self.scratch, _write)


def write_npy(document: Document, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
    write_files(target, results, [False], options, document.scratch, _write)


def _write(path: Path, results: Sequence[Bands], keeps_observed: bool) -> None:
    result = results[0]
    header = {
        "descr": np.lib.format.dtype_to_descr(result.dtype),
        "fortran_order": False,
        "shape": result.shape,
    }
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for _, values in result.all():
            file.write(np.ascontiguousarray(values).data)
