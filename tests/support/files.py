"""Reading, filling and converting small files. The fill is a known number, so that no model is involved."""

from contextlib import ExitStack, closing

import dask.array as da
import numpy as np
import pytest

from misspa_dask._data.document import Filled, ReadOptions, WriteOptions
from misspa_dask._data.formats.opening import open_document
from misspa_dask._data.formats.text import delimited
from misspa_dask._data.formats.writing import write_document
from misspa_dask._data.tables import scratch
from misspa_dask._execution.blocks import as_dask
from misspa_dask._execution.source import Source


class Files:
    def __init__(self, folder, cleanup):
        self.folder, self._cleanup = folder, cleanup

    def put(self, content, name="in.csv"):
        path = self.folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def open(self, path, **options):
        options = ReadOptions(**{"scratch": str(self.folder), **options})
        return self._cleanup.enter_context(closing(open_document(str(path), options)))

    def read(self, content, name="in.csv", **options):
        return self.open(self.put(content, name), **options).matrices[0]

    def fill(self, path, name, value=7.25, **options):
        """Write the input with `value` in its gaps, and return the output's path."""
        document = self.open(path, **options)
        matrices = [
            as_dask(m.values) if isinstance(m.values, Source) else m.values for m in document.matrices
        ]
        results = [
            Filled((da if isinstance(cells, da.Array) else np).where(np.isnan(cells), value, cells))
            for cells in matrices
        ]
        write_document(document, str(self.folder / name), results, WriteOptions(overwrite=True))
        return self.folder / name

    def convert(self, path, name, **options):
        return self.fill(path, name, np.nan, **options)

    @staticmethod
    def values(matrix):
        cells = matrix.values
        return cells.read(slice(None), slice(None)) if isinstance(cells, Source) else np.asarray(cells)


@pytest.fixture
def files(tmp_path):
    with ExitStack() as cleanup:
        yield Files(tmp_path, cleanup)


@pytest.fixture
def little_memory(monkeypatch):
    """Make a table of a few thousand cells take the way of one that is larger than memory."""
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 3000)
    monkeypatch.setattr(scratch, "IN_MEMORY_BYTES", 4000)
    monkeypatch.setattr(scratch, "BAND_BYTES", 8000)
    monkeypatch.setattr(scratch, "_CHUNK_COLUMNS", 64)
