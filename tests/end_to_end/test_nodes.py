"""What differs on a compute node: nothing of the install is writable, and not every folder is there."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import misspa_dask
from misspa_dask._data.formats.zarr.output import Skeleton
from misspa_dask._data.formats.zarr.source import zarr_source
from misspa_dask._storage.location import Location
from tests.support.cases import low_rank
from tests.support.processes import misspa


def test_the_kernels_work_where_neither_the_package_nor_the_home_folder_is_writable(tmp_path):
    # Root may write anywhere, so files stand where the caches' folders would be made.
    package = tmp_path / "misspa_dask"
    shutil.copytree(Path(misspa_dask.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for blocker in (
        *(file.with_name("__pycache__") for file in package.rglob("__init__.py")),
        tmp_path / "home",
    ):
        blocker.touch()
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("NUMBA_", "XDG_"))}
    environment["HOME"] = str(tmp_path / "home")
    values = low_rank(60, 4)[1]
    np.save(tmp_path / "in.npy", values)
    run = misspa("impute", "in.npy", "out.npy", "--method", "misspa", cwd=tmp_path, env=environment)
    assert run.returncode == 0, run.stderr
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), misspa_dask.impute(values, method="misspa"))
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_worker_that_cannot_see_a_store_neither_reads_zeros_nor_writes(tmp_path):
    values = np.ones((4, 2))
    source = zarr_source(zarr.create_array(tmp_path / "in", data=values))
    destination = Skeleton(Location.of(tmp_path / "out")).add_array("", values)
    shutil.rmtree(tmp_path / "in")
    with pytest.raises(misspa_dask.MisspaError, match="storage that all workers share"):
        source.read(slice(0, 4), slice(0, 2))
    with pytest.raises(misspa_dask.MisspaError, match="storage that all workers share"):
        destination.write(values, (slice(0, 4), slice(0, 2)))
    assert not (tmp_path / "out").exists()
