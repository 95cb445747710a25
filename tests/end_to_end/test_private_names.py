"""Private names of xarray and scikit-learn that have no public equivalent. A test fails if one moves."""

import numpy as np
import xarray as xr
from sklearn.base import clone

from misspa_dask import MissPA


def test_xarray_says_whether_a_variable_is_still_on_disk(tmp_path):
    xr.Dataset({"x": (("s", "f"), np.eye(2))}).to_netcdf(tmp_path / "in.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "in.nc", engine="h5netcdf") as opened:
        assert opened.x.variable._in_memory is False
        assert opened.x.load().variable._in_memory is True


def test_scikit_learn_keeps_the_choice_of_output_on_the_estimator():
    assert clone(MissPA().set_output(transform="pandas"))._sklearn_output_config == {"transform": "pandas"}
