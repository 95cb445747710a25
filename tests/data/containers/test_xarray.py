import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from misspa_dask import MissPA, MisspaError, MisspaWarning, impute
from tests.support.factors import correlated


@pytest.fixture
def cube(gaps):
    """The matrix as y by time by x."""
    coords = {"y": [10, 20], "time": np.arange(120).astype("M8[D]").astype("M8[ns]"), "x": list("uvw")}
    array = xr.DataArray(gaps.reshape(120, 2, 3), coords, ("time", "y", "x"), "rain", {"units": "mm"})
    array = array.assign_coords(height=2.0, area=(("x", "y"), np.ones((3, 2)), {"units": "ha"}))
    return array.transpose("y", "time", "x")


def as_matrix(cube):
    return cube.transpose(..., "time", "y", "x").values.reshape(120, 6)


@pytest.mark.parametrize("lazy", [False, True])
def test_three_dimensions_keep_all_labels(cube, expected, lazy):
    cube = cube.chunk(time=50, x=2) if lazy else cube
    filled = cube.misspa.impute("misspa", sample_dim="time")
    assert filled.chunks == cube.chunks
    assert_allclose(as_matrix(filled), expected)
    xr.testing.assert_identical(filled.where(cube.notnull()), cube)


def test_further_outputs_are_lazy_and_labelled(cube, no_compute):
    fitted, lazy = MissPA(sample_dim="time").fit(cube), cube.chunk(time=50)
    with no_compute():
        errors, mask, draws = fitted.standard_error(lazy), fitted.filled_mask(lazy), fitted.draw(lazy, 4)
    xr.testing.assert_equal(mask, cube.isnull())
    xr.testing.assert_equal(errors > 0, cube.isnull())
    assert errors.attrs["units"] == "mm"
    assert draws.dims == ("draw", *cube.dims)
    xr.testing.assert_equal(draws.max("draw") > draws.min("draw"), cube.isnull())


def test_transposed_and_reversed_features_are_matched(cube):
    fitted = MissPA(sample_dim="time").fit(cube)
    other = cube.transpose("x", "y", "time").isel(x=slice(None, None, -1))
    xr.testing.assert_allclose(
        fitted.transform(other).transpose(*cube.dims).sortby("x"), fitted.transform(cube)
    )


def test_unknown_dimension_and_doubtful_default(gaps):
    array = xr.DataArray(gaps, dims=("gene", "sample"))
    with pytest.raises(MisspaError, match="one of 'gene', 'sample'"):
        impute(array, sample_dim="patient")
    with pytest.warns(MisspaWarning, match="although there is a dimension 'sample'"):
        impute(array, "misspa")


def test_each_variable_of_a_dataset_has_its_own_model(cube, expected):
    other = correlated(seed=1)[1]
    dataset = xr.Dataset(
        {"rain": cube, "wind": (("time", "station"), other), "day": ("time", np.full(120, np.nan))},
        attrs={"title": "weather"},
    )
    fitted = MissPA(sample_dim="time").fit(dataset)
    filled = fitted.transform(dataset)
    assert list(fitted.estimators_) == ["rain", "wind"]
    assert_allclose(as_matrix(filled["rain"]), expected)
    assert_allclose(filled["wind"], impute(other, "misspa"))
    xr.testing.assert_identical(filled.drop_vars(["rain", "wind"]), dataset.drop_vars(["rain", "wind"]))
    assert list(fitted.standard_error(dataset)) == ["rain", "wind"]
    assert fitted.draw(dataset, 2)["wind"].dims == ("draw", "time", "station")
    only_wind = dataset.misspa.impute("misspa", variables="wind")
    xr.testing.assert_identical(only_wind["rain"], dataset["rain"])


def test_dataset_of_series_is_a_table(gaps, expected):
    dataset = xr.Dataset({name: ("time", gaps[:, i]) for i, name in enumerate("abcdef")})
    assert_allclose(impute(dataset, "misspa").to_dataframe(), expected)


def test_sgkit_store_with_panels_by_contig(tmp_path):
    rng = np.random.default_rng(0)
    truth = np.repeat(rng.integers(0, 3, (4, 150)), 3, axis=0)
    dosage = np.where(rng.random(truth.shape) < 0.04, -1, truth).astype(np.int8)
    contig = np.repeat([0, 1], [9, 3])
    xr.Dataset(
        {
            "call_dosage": (("variants", "samples"), dosage),
            "call_genotype": (("variants", "samples", "ploidy"), np.full((12, 150, 2), -1, np.int8)),
            "variant_contig": ("variants", contig),
            "sample_id": ("samples", np.array([f"NA{i}" for i in range(150)], object)),
        }
    ).chunk(variants=5).to_zarr(tmp_path / "calls.zarr", consolidated=False)
    store = xr.open_zarr(tmp_path / "calls.zarr", consolidated=False)

    options = {"sample_dim": "samples", "missing_values": -1, "min_value": 0, "max_value": 2}
    filled = store.misspa.impute("lasso", panels="variant_contig", **options)
    assert isinstance(filled["call_dosage"].data, da.Array)
    filled.to_zarr(tmp_path / "filled.zarr", consolidated=False)
    written = xr.open_zarr(tmp_path / "filled.zarr", consolidated=False)
    assert written["call_dosage"].dtype == np.float32
    assert np.abs(written["call_dosage"].values - truth)[dosage < 0].mean() < 0.1
    xr.testing.assert_identical(written.drop_vars("call_dosage"), store.drop_vars("call_dosage"))


def test_panels_are_fitted_apart(gaps):
    array = xr.DataArray(gaps, {"chromosome": ("gene", list("121212"))}, ("sample", "gene"))
    filled = impute(array, "misspa", panels="chromosome", tol=1e-10, max_iter=500)
    assert_allclose(filled[:, ::2], impute(gaps[:, ::2], "misspa", tol=1e-10, max_iter=500), atol=1e-3)
    with pytest.raises(MisspaError, match="Choose from 'chromosome'"):
        impute(array, panels="contig")


def test_output_inherits_no_packing(cube, tmp_path):
    cube.encoding = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -99}
    cube.to_netcdf(tmp_path / "in.nc")
    with xr.open_dataarray(tmp_path / "in.nc") as packed:
        filled = impute(packed, "misspa", sample_dim="time")
    filled.to_netcdf(tmp_path / "out.nc")
    assert_array_equal(xr.load_dataarray(tmp_path / "out.nc"), filled)


def test_zeros_masked_by_xarray_are_pointed_out(gaps, tmp_path):
    gaps[0] = 0
    dataset = xr.Dataset({"x": (("sample", "gene"), gaps)})
    dataset.to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding={"x": {"_FillValue": None}})
    (tmp_path / "a.zarr/.zmetadata").unlink()
    metadata = tmp_path / "a.zarr/x/.zarray"
    metadata.write_text(metadata.read_text().replace('"fill_value": null', '"fill_value": 0'))
    with pytest.warns(MisspaWarning) as caught:
        impute(xr.open_zarr(tmp_path / "a.zarr", consolidated=False), "misspa")
    assert any("mask_and_scale=False" in str(warning.message) for warning in caught)
    unmasked = xr.open_zarr(tmp_path / "a.zarr", consolidated=False, mask_and_scale=False)
    assert_array_equal(impute(unmasked, "misspa")["x"][0], 0)


@pytest.mark.parametrize("imports", ["misspa_dask, xarray", "xarray, misspa_dask"])
def test_accessor_exists_in_either_import_order(imports):
    code = f"import {imports}; xarray.DataArray([1]).misspa.impute; xarray.Dataset().misspa.impute"
    assert subprocess.run([sys.executable, "-W", "error", "-c", code]).returncode == 0


def test_import_loads_nothing_heavy():
    code = (
        "import sys, misspa_dask; print(*{'numpy', 'dask', 'xarray', 'sklearn', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_the_samples_dimension_of_the_fit_is_remembered(gaps, expected):
    array = xr.DataArray(gaps, dims=("patient", "gene"))
    assert_allclose(MissPA().fit(array).transform(array[:6].T), expected[:6].T)


def test_warnings_point_at_the_callers_line(gaps):
    with pytest.warns(MisspaWarning) as caught:
        xr.DataArray(gaps, dims=("gene", "sample")).misspa.impute("misspa")
    assert {warning.filename for warning in caught} == {__file__}


def with_third_column(dtype):
    truth, values = correlated(p=3)
    third = truth[:, 2] > 6 if "bool" in dtype else (truth[:, 2] * 4).round()
    table = pd.DataFrame({"a": values[:, 0], "b": values[:, 1], "c": pd.Series(third).astype(dtype)})
    return table.assign(whole=table.c, c=table.c.mask(np.isnan(values[:, 2])))


@pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")
@pytest.mark.parametrize(
    ("dtype", "categorical"),
    [
        *((dtype, False) for dtype in ("Int64", "UInt8", "Float32", "Float64", "int64[pyarrow]")),
        *((dtype, ["c"]) for dtype in ("boolean", "bool[pyarrow]", "Int64")),
    ],
    ids=str,
)
def test_nullable_variables_are_filled_as_the_columns_that_they_came_from(dtype, categorical):
    table = with_third_column(dtype)
    options = {"method": "misspa", "categorical": categorical}
    expected, filled = impute(table, **options), impute(table.to_xarray(), **options)
    assert expected.c.notna().all()
    for name in "c", "whole":
        assert filled[name].dtype == expected[name].dtype
        assert_allclose(np.asarray(filled[name], float), expected[name].astype(float), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")
@pytest.mark.parametrize(("dtype", "categorical"), [("Int64", False), ("boolean", True)])
def test_nullable_variables_have_errors_masks_and_draws_and_may_stay_missing(dtype, categorical):
    table = with_third_column(dtype).drop(columns="whole")
    data, gaps, empty = table.to_xarray(), table.c.isna().to_numpy(), table.isna().all(axis=1).to_numpy()
    assert empty.any()
    fitted = MissPA(categorical=categorical, max_sample_missing=0.9).fit(data)
    assert_array_equal(pd.isna(fitted.transform(data).c.values), empty)
    assert_array_equal(fitted.filled_mask(data).c, gaps & ~empty)
    assert_array_equal(fitted.standard_error(data).c > 0, gaps & ~empty)
    assert not pd.isna(fitted.draw(data, 2).c.values[:, ~empty]).any()


@pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")
def test_a_lone_nullable_variable_is_filled_and_one_of_categories_is_refused():
    data = pd.DataFrame({"n": pd.array([1, None, 2, 6], "Int64"), "c": pd.Categorical([*"abab"])}).to_xarray()
    assert_allclose(np.asarray(impute(data.n, method="misspa"), float), [1, 3, 2, 6])
    with pytest.raises(MisspaError, match="not numbers"):
        impute(data.c)
