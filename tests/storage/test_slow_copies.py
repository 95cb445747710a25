"""Publishing on an object store whose copies finish after the request has returned."""

import threading

import fsspec
import numpy as np
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem
from numpy.testing import assert_array_equal

from misspa_dask._data.document import WriteOptions
from misspa_dask._data.formats.zarr.output import write_array
from misspa_dask._errors import MisspaError
from misspa_dask._storage import location
from misspa_dask._storage.location import Location


class SlowCopies(MemoryFileSystem):
    """Copies as Azure does: an empty file appears at once, and its content later if the original lasts."""

    protocol = "slow"
    finishes = True

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("slow://"))

    def cp_file(self, origin, copy):
        self.pipe_file(copy, b"")
        if self.finishes:
            threading.Timer(0.05, super().cp_file, (origin, copy)).start()


def test_a_copy_that_the_server_only_begins_is_awaited(tmp_path, monkeypatch):
    fsspec.register_implementation("slow", SlowCopies, clobber=True)
    write_array(target := f"slow://{tmp_path.name}/out.zarr", np.eye(3), WriteOptions())
    assert_array_equal(zarr.open_array(target, mode="r")[:], np.eye(3))
    monkeypatch.setattr(SlowCopies, "finishes", False)
    monkeypatch.setattr(location, "_COPY_PAUSES", (0, 0))
    with pytest.raises(MisspaError, match="has not finished copying"):
        write_array(f"{target}.2", np.eye(3), WriteOptions())
    assert not Location.of(f"{target}.2/zarr.json").exists()
