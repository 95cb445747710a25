import json
from contextlib import closing

import h5netcdf
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from misspa_dask import MisspaError
from misspa_dask._cli.main import main
from misspa_dask._data.arrays import array_files
from misspa_dask._data.document import ReadOptions
from misspa_dask._data.formats.netcdf import document as netcdf
from misspa_dask._data.formats.opening import open_document
from misspa_dask._execution.source import Source

AS_STORED = {"decode_cf": False}


def misspa(*arguments):
    assert main([str(argument) for argument in arguments]) == 0


@pytest.fixture
def weather(gaps):
    return xr.Dataset(
        {
            "rain": (("time", "y", "x"), gaps.reshape(120, 2, 3), {"units": "mm"}, {"_FillValue": 1e20}),
            "time_bounds": (("time", "side"), np.ones((120, 2)), {}, {"_FillValue": None}),
            "height": ("x", [1.5, np.nan, 2], {}, {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}),
            "station": ("x", np.array([b"ab", b"c", b"de"])),
        },
        {"time": ("time", np.arange(120.0), {"units": "months since 2000-01-01", "bounds": "time_bounds"})},
        {"title": "weather"},
    )


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
def test_all_but_the_gaps_comes_back_as_stored(weather, expected, tmp_path, kind):
    source, target = tmp_path / "in.nc", tmp_path / "out.nc"
    weather.to_netcdf(source, format=kind, unlimited_dims=["time"])
    misspa("impute", source, target, "--method", "misspa")
    before, after = (xr.load_dataset(path, **AS_STORED) for path in (source, target))
    assert target.read_bytes()[:4] == source.read_bytes()[:4]
    assert after.encoding["unlimited_dims"] == {"time"}
    assert_allclose(after["rain"].values.reshape(120, 6), expected)
    assert after["rain"].attrs == before["rain"].attrs
    assert {"title", "misspa_version", "misspa_method"} <= set(after.attrs)
    xr.testing.assert_identical(
        after.drop_vars("rain").drop_attrs(deep=False), before.drop_vars("rain").drop_attrs(deep=False)
    )


def test_further_outputs_in_a_classic_file_with_a_record_dimension(weather, gaps, tmp_path):
    weather.to_netcdf(tmp_path / "in.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"])
    flags = ["--method", "misspa", "--standard-error", "--mask", "--draws", 2]
    misspa("impute", tmp_path / "in.nc", tmp_path / "out.nc", *flags)
    after = xr.load_dataset(tmp_path / "out.nc", decode_times=False)
    assert_array_equal(after["rain_mask"].values.reshape(120, 6), np.isnan(gaps))
    assert_array_equal(after["rain_standard_error"] > 0, after["rain_mask"])
    assert_array_equal(after["rain_draws"].std("draw") > 0, after["rain_mask"])


def test_packed_variable_in_a_group(weather, tmp_path):
    weather["rain"].encoding = {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -99}
    xr.DataTree.from_dict({"/": xr.Dataset(), "a": weather, "b": weather}).to_netcdf(tmp_path / "in.nc")
    with pytest.raises(MisspaError, match="--var GROUP/NAME"):
        open_document(str(tmp_path / "in.nc"), ReadOptions())
    misspa("impute", tmp_path / "in.nc", tmp_path / "out.nc", "--var", "b/rain", "--method", "misspa")
    untouched, filled = (
        xr.load_dataset(tmp_path / "out.nc", group=name, **AS_STORED)["rain"] for name in "ab"
    )
    assert untouched.dtype == np.int16
    assert "scale_factor" not in filled.attrs
    assert np.isfinite(filled).all()
    observed = untouched.values != -99
    assert_array_equal(filled.values[observed], 0.25 * untouched.values[observed])


def test_large_file_is_read_and_written_in_blocks(weather, gaps, expected, tmp_path, monkeypatch, cluster):
    for module in (netcdf, array_files):
        monkeypatch.setattr(module, "LARGEST_IN_MEMORY", 1000)
    weather.transpose("y", "time", ...).to_netcdf(tmp_path / "in.nc")
    with closing(open_document(str(tmp_path / "in.nc"), ReadOptions(sample_dim="time"))) as document:
        assert isinstance(document.matrices[0].values, Source)
    flags = ["--sample-dim", "time", "--method", "misspa", "--mask", "--draws", 2]
    misspa(
        "impute", tmp_path / "in.nc", tmp_path / "out.nc", *flags, "--scheduler", cluster.scheduler_address
    )
    after = xr.load_dataset(tmp_path / "out.nc", decode_times=False).transpose(..., "time", "y", "x")
    assert_allclose(after["rain"].values.reshape(120, 6), expected)
    assert_array_equal(after["rain_mask"].values.reshape(120, 6), np.isnan(gaps))
    assert after["rain_draws"].shape == (2, 120, 2, 3)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.nc", "out.nc"]


def test_through_zarr_and_back(weather, tmp_path):
    weather.to_netcdf(tmp_path / "in.nc")
    misspa("convert", tmp_path / "in.nc", tmp_path / "between.zarr")
    misspa("convert", tmp_path / "between.zarr", tmp_path / "out.nc")
    before, after = (xr.load_dataset(tmp_path / name, decode_times=False) for name in ("in.nc", "out.nc"))
    xr.testing.assert_identical(after, before)


def test_cells_never_written_are_gaps(tmp_path, capsys):
    unwritten = np.float32(9.969209968386869e36)
    variable = xr.Variable(("a", "b"), np.float32([[1, 2], [3, unwritten]]), encoding={"_FillValue": None})
    xr.Dataset({"x": variable}).to_netcdf(tmp_path / "in.nc")
    misspa("inspect", tmp_path / "in.nc", "--json")
    assert json.loads(capsys.readouterr().out)["missing"] == 1


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_cut_off_file(weather, tmp_path, kind):
    weather.to_netcdf(tmp_path / "in.nc", format=kind)
    (tmp_path / "cut.nc").write_bytes((tmp_path / "in.nc").read_bytes()[:-3000])
    with pytest.raises(MisspaError, match=r"cut\.nc cannot be read as NetCDF"):
        open_document(str(tmp_path / "cut.nc"), ReadOptions())


def test_absurd_declared_shape(tmp_path):
    with h5netcdf.File(tmp_path / "in.nc", "w") as file:
        file.dimensions = {"a": 10**7, "b": 10**7}
        file.create_variable("x", ("a", "b"), float, chunks=(10, 10))
    with pytest.raises(MisspaError, match="declares 10,000,000 x 10,000,000"):
        open_document(str(tmp_path / "in.nc"), ReadOptions())


def test_real_climate_file(shared, tmp_path):
    source = shared / "files/bcsd_obs_1999.nc"
    with closing(open_document(str(source), ReadOptions())) as document:
        assert [(m.values.shape, np.isnan(m.values).sum()) for m in document.matrices] == [
            ((12, 2673), 7116)
        ] * 2
    misspa("impute", source, tmp_path / "out.nc", "--method", "lasso", "--penalty", 0.5)
    # Its only gaps are sea cells, which are never observed.
    before, after = xr.load_dataset(source), xr.load_dataset(tmp_path / "out.nc")
    after.attrs = {key: value for key, value in after.attrs.items() if not key.startswith("misspa_")}
    xr.testing.assert_identical(after, before)
