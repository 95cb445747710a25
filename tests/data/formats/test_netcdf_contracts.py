"""NetCDF and the CF conventions, with the NetCDF library itself as the oracle."""

import warnings

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from misspa_dask import MissPA, MisspaError
from misspa_dask._data.arrays import array_files
from misspa_dask._data.document import Filled, WriteOptions
from misspa_dask._data.formats.netcdf import classic as netcdf_classic
from misspa_dask._data.formats.netcdf import document as netcdf
from misspa_dask._data.formats.writing import write_document

netCDF4 = pytest.importorskip("netCDF4")
FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4_CLASSIC", "NETCDF4"]


def make(path, stored, kind="NETCDF4", fill=None, **attributes):
    stored = np.asarray(stored)
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("s", len(stored)), file.createDimension("f", stored.shape[1])
        variable = file.createVariable("x", stored.dtype, ("s", "f"), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable[:] = stored
        variable.setncatts(attributes)
    return path


def oracle(path, name="x"):
    with netCDF4.Dataset(path) as file:
        return file[name][:].astype(float).filled(np.nan)


SHORTS = np.int16([[0, 1, 10000, 10001], [32765, -32767, -32768, -1], [5, 6, 7, 8]])
FLOATS = np.float32(
    [[0.1, 0.7, -999, 0.5], [0.70001, 0.09999, 9.969209968386869e36, 0.2], [0.3, 0.4, 0.5, 0.6]]
)
CASES = {
    "range": (FLOATS, {"valid_range": np.float32([0.1, 0.7])}),
    "least": (FLOATS.astype("f8"), {"valid_min": 0.0}),
    "most, and a marker": (FLOATS, {"valid_max": np.float32(0.7), "missing_value": np.float32(-999)}),
    "packed": (SHORTS, {"scale_factor": np.float32(0.01), "valid_range": np.int16([0, 10000])}),
    "falling": (SHORTS, {"scale_factor": -0.3, "add_offset": 273.15, "valid_min": np.int16(1)}),
    "floating range": (SHORTS, {"scale_factor": 0.01, "valid_range": np.float32([0, 10000])}),
    "never written": (SHORTS, {"scale_factor": np.float32(0.01), "add_offset": np.float32(5)}),
    "another fill": (SHORTS, {"scale_factor": 0.01, "fill": -1}),
    "integers": (SHORTS, {"valid_max": np.int16(10000)}),
    "unsigned": (SHORTS + (SHORTS == -32767), {"_Unsigned": "true", "valid_range": np.int16([1, -2])}),
}


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("case", CASES)
def test_gaps_are_those_of_the_library(files, monkeypatch, case, kind):
    stored, attributes = CASES[case]
    expected = oracle(path := make(files.folder / "in.nc", stored, kind, **attributes))
    assert np.isnan(expected).any()
    for largest in (2**20, 8):
        for module in (netcdf, array_files):
            monkeypatch.setattr(module, "LARGEST_IN_MEMORY", largest)
        assert_allclose(files.values(files.open(path).matrices[0]), expected, rtol=1e-6)
    # However far out a fill lies, the library finds no gap, and the same observed values.
    after = oracle(files.fill(path, "out.nc", 1e4 + 0.5))
    assert not np.isnan(after).any()
    assert_allclose(np.where(np.isnan(expected), np.nan, after), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("case", CASES)
def test_so_they_are_in_python(tmp_path, case, chunks):
    stored, attributes = CASES[case]
    expected = oracle(path := make(tmp_path / "in.nc", np.tile(stored, (3, 1)), **attributes))
    with xr.open_dataset(path, chunks=chunks) as dataset:
        fitted = MissPA().fit(np.random.default_rng(0).normal(size=(30, 4)))
        assert_array_equal(fitted.filled_mask(dataset.x), np.isnan(expected))
        filled = fitted.transform(dataset.x).values
    assert filled.dtype.kind == "f"
    assert_allclose(np.where(np.isnan(expected), np.nan, filled), expected, rtol=1e-6)


@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"])
def test_a_cell_never_written_is_a_gap_in_every_type_but_bytes(files, kind):
    path = make(files.folder / "in.nc", np.array([[1, netCDF4.default_fillvals[kind]]], kind))
    assert np.isnan(files.open(path).matrices[0].values).tolist() == [[False, kind[1] != "1"]]


def test_the_signed_default_is_a_value_among_unsigned_ones(files):
    """It lies in the middle of their range. netCDF4 is no oracle here: it masks it only since 1.7.6."""
    path = make(files.folder / "in.nc", np.int16([[1, -32767]]), _Unsigned="true")
    assert files.open(path).matrices[0].values.tolist() == [[1, 32769]]


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.filterwarnings("ignore:.*Zarr (format |V)3 specification")
def test_a_valid_range_holds_in_zarr_too(files, zarr_format):
    for case in ("range", "packed"):
        stored, attributes = CASES[case]
        expected = oracle(path := make(files.folder / "in.nc", stored, **attributes))
        store = files.folder / f"{case}.zarr"
        xr.load_dataset(path, decode_cf=False).to_zarr(store, zarr_format=zarr_format)
        for name in (store, store / "x"):
            assert_allclose(files.values(files.open(name).matrices[0]), expected, rtol=1e-6)
            assert not np.isnan(files.values(files.open(files.fill(name, "out.zarr")).matrices[0])).any()


def test_a_range_in_unpacked_units_is_read_as_such(files):
    attributes = {"scale_factor": 0.01, "add_offset": 477.66, "valid_range": np.float32([150, 350])}
    document = files.open(make(files.folder / "in.nc", np.int16([[-20000, 0]]), **attributes))
    assert_allclose(document.matrices[0].values, [[277.66, np.nan]])
    assert any("below 150 or above 350" in remark for remark in document.remarks)


def test_a_range_that_has_outlived_the_units_is_refused():
    celsius = xr.DataArray(np.arange(60.0).reshape(20, 3), attrs={"valid_range": [150, 350]}, name="t")
    with pytest.raises(MisspaError, match="Most values of 't'"):
        MissPA().fit(celsius)


@pytest.mark.parametrize("target", ["out.zarr", "out.h5ad", "out.csv"])
def test_a_conversion_has_no_flag_for_a_value_and_no_bytes_for_a_label(files, target):
    pytest.importorskip("anndata")
    with netCDF4.Dataset(make(path := files.folder / "in.nc", FLOATS), "a") as file:
        file.createDimension("n", 4)
        for name in ("s", "site"):
            names = file.createVariable(name, "S1", ("s", "n"))
            names[:] = np.array([b"ST0", name.encode(), "é".encode()], "S4").view("S1").reshape(3, 4)
        height = file.createVariable("height", "i2", "s")
        height[:] = [1, 32765, 3]
        height.setncatts({"scale_factor": 0.5, "valid_range": np.int16([0, 2000])})
    matrix = files.open(files.convert(path, target)).matrices[0]
    assert [*matrix.samples, *matrix.sample_notes["site"]] == ["ST0", "s", "é", "ST0", "site", "é"]
    if target != "out.csv":
        assert_array_equal(matrix.sample_notes["height"], [0.5, np.nan, 1.5])


def contents(group, but=()):
    """All that the library tells of a file."""
    group.set_auto_maskandscale(False), group.set_auto_chartostring(False)

    def attributes(holder):
        return {key: repr(holder.getncattr(key, encoding="latin-1")) for key in holder.ncattrs()}

    return {
        "model": group.data_model,
        "dimensions": [(name, len(own), own.isunlimited()) for name, own in group.dimensions.items()],
        "attributes": attributes(group),
        "variables": [
            (name, own.dimensions, own.chunking(), own.filters())
            + (() if name in but else (str(own.datatype), attributes(own), np.asarray(own[...]).tolist()))
            for name, own in group.variables.items()
        ],
        "groups": {name: contents(own) for name, own in group.groups.items()},
    }


def make_awkward(path, kind):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, size in {"time": None, "unused": 7, "x": 3, "length": 5}.items():
            file.createDimension(name, size)
        file.setncatts({"title": "awkward", "numbers": np.int16([1, 2, 3]), "degrees": np.bytes_(b"\xb0C")})
        file.createVariable("crs", "S1").grid_mapping_name = "latitude_longitude"
        rain = file.createVariable("rain", "i2", ("time", "x"), zlib=True, fill_value=-1)
        rain[:] = [[1, 2, -1], [4, -1, 6], [7, 8, 9]]
        rain.setncatts({"scale_factor": 0.5, "units": "mm", "grid_mapping": "crs"})
        file.createVariable("is_land", "i1", "x").setncattr("dtype", "bool")
        file["is_land"][:] = [0, 1, 0]
        file.createVariable("height", "f8").assignValue(2.5)
        file.createVariable("mark", "S1", "time")[:] = [b"a", b"b", b"c"]
        file.createVariable("name", "S1", ("x", "length"))[:] = np.full((3, 5), b"n")
        file.createVariable("time", "i4", "time")[:] = [5, 6, 7]
        if kind == "NETCDF4":
            sky = file.createEnumType("u1", "sky", {"clear": 0, "cloudy": 1})
            file.createGroup("more").createVariable("sky", sky, "x")[:] = np.uint8([0, 1, 0])
    return path


@pytest.mark.parametrize("kind", FORMATS)
def test_all_but_the_filled_variable_is_unchanged(files, kind):
    output = files.fill(path := make_awkward(files.folder / "in.nc", kind), "out.nc")
    with netCDF4.Dataset(path) as before, netCDF4.Dataset(output) as after:
        assert contents(after, but=["rain"]) == contents(before, but=["rain"])
        assert (after["rain"].units, after["rain"].grid_mapping) == ("mm", "crs")
    assert_array_equal(oracle(output, "rain"), np.nan_to_num(oracle(path, "rain"), nan=7.25))


@pytest.mark.parametrize("kind", FORMATS)
def test_the_library_reads_the_further_outputs(files, kind):
    document = files.open(make_awkward(files.folder / "in.nc", kind))
    gaps = np.isnan(values := document.matrices[0].values)
    result = Filled(values, gaps * 0.5, gaps, np.stack([values, values + 1]))
    options = WriteOptions(provenance={"method": "auto", "held_out_error": 0.5})
    write_document(document, str(output := files.folder / "out.nc"), [result], options)
    for name, expected in zip(
        ["", "_standard_error", "_mask", "_draws"], vars(result).values(), strict=False
    ):
        assert_array_equal(oracle(output, f"rain{name}"), expected)
    with netCDF4.Dataset(output, "a") as file:
        assert (file["rain_draws"].dimensions, file.misspa_method) == (("draw", "time", "x"), "auto")
        file["time"][0] = 4
    assert files.open(output, variables=("rain",)).matrices[0].samples.tolist() == [4, 6, 7]


@given(st.data())
def test_any_classic_file_is_copied_as_it_is(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("classic")
    records = data.draw(st.integers(1, 3))
    with netCDF4.Dataset(folder / "in.nc", "w", format=data.draw(st.sampled_from(FORMATS[:2]))) as file:
        sizes = {"t": records, "a": 1, "é": 3}
        for name, size in sizes.items():
            file.createDimension(name, None if name == "t" else size)
        for number in range(data.draw(st.integers(1, 4))):
            dims = tuple(dim for dim in sizes if data.draw(st.booleans()))
            kind = data.draw(st.sampled_from(["i1", "S1", "i2", "i4", "f4", "f8"]))
            shape = [sizes[dim] for dim in dims]
            variable = file.createVariable(f"v{number}", kind, dims)
            variable[...] = np.arange(1, 1 + np.prod(shape, dtype=int)).reshape(shape).astype(kind)
            variable.note = "n" * number
        if any(
            "t" in variable.dimensions and variable.dtype.itemsize < 4 for variable in file.variables.values()
        ):
            file.createVariable("t", "f4", "t")[:] = np.arange(records)  # SciPy cannot read a sole such one
    netcdf_classic.copy_with(str(folder / "in.nc"), folder / "out.nc", {}, {})
    with netCDF4.Dataset(folder / "in.nc") as before, netCDF4.Dataset(folder / "out.nc") as after:
        assert contents(after) == contents(before)


def test_plain_hdf5_under_the_name_of_netcdf(files):
    with h5py.File(files.folder / "in.nc", "w") as file:
        file["x"] = [[1, np.nan, 3], [4, 5, 6]]
    assert oracle(files.fill(files.folder / "in.nc", "out.nc")).tolist() == [[1, 7.25, 3], [4, 5, 6]]


def test_a_group_inherits_its_parents_coordinates_and_the_rest_is_named(files):
    variable = (("time", "x"), [[1, np.nan], [3, 4]])
    root = xr.Dataset({"crs": 0}, {"time": [10, 20], "x": ["a", "b"]}, {"title": "tree"})
    tree = {"/": root, "obs": xr.Dataset({"t": variable}), "model": xr.Dataset({"t": variable})}
    xr.DataTree.from_dict(tree).to_netcdf(path := files.folder / "in.nc")
    assert files.open(path, variables=("obs/t",)).only_in_own_format == ["model/t"]
    with warnings.catch_warnings(action="ignore"):
        converted = xr.open_zarr(files.fill(path, "out.zarr", variables=("obs/t",)))
    assert (converted.t.sel(time=10, x="b"), converted.title, converted.crs) == (7.25, "tree", 0)
    with netCDF4.Dataset(files.fill(path, "out.nc", variables=("obs/t",))) as file:
        assert (list(file["obs"].variables), file["obs/t"][0, 1]) == (["t"], 7.25)


@pytest.mark.filterwarnings("ignore:.*Zarr (format |V)3 specification")
def test_long_identifiers_beside_a_gap_keep_their_digits(files):
    with netCDF4.Dataset(make(path := files.folder / "in.nc", FLOATS), "a") as file:
        file.createVariable("kit", "i8", "s", fill_value=-1)[:] = [2**60 + 1, -1, 2**60 + 2]
    back = files.convert(files.convert(path, "between.zarr"), "out.nc")
    lines = files.convert(back, "out.csv").read_text().splitlines()
    assert [line.partition(",")[0] for line in lines] == ["kit", str(2**60 + 1), "", str(2**60 + 2)]


def test_a_variable_too_large_for_a_classic_file_makes_it_netcdf4(files, monkeypatch):
    monkeypatch.setattr(netcdf_classic, "_LARGEST_VARIABLE", 8)
    with pytest.warns(UserWarning, match="The output is NetCDF-4"):
        output = files.fill(make(files.folder / "in.nc", FLOATS, "NETCDF3_CLASSIC"), "out.nc")
    assert (output.read_bytes()[1:4], oracle(output)[1, 2]) == (b"HDF", 7.25)
