"""Identifiers, times and nullable columns on their way into other formats."""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr

from tests.data.formats.test_remote import write_anndata

X = {"x": [1.5, None, 3.5], "y": [4.0, 5.0, 6.0]}
LONG = [1234567890123456789, None, 1234567890123456790]


def column_of(path, name):
    """As text, by the format's own library."""
    if path.suffix == ".csv":
        cells = pd.read_csv(path, dtype=str)[name]
    elif path.suffix == ".xlsx":
        header, *rows = openpyxl.load_workbook(path).active.values
        cells = [row[header.index(name)] for row in rows]
    elif path.suffix == ".parquet":
        cells = pq.read_table(path)[name].to_pylist()
    elif path.suffix == ".h5ad":
        cells = pytest.importorskip("anndata").read_h5ad(path).obs[name]
    else:
        cells = xr.load_dataset(path, engine="zarr" if path.suffix == ".zarr" else "h5netcdf")[name].values
    return ["" if pd.isna(cell) else str(cell) for cell in cells]


@pytest.mark.parametrize("ending", [".csv", ".xlsx", ".zarr", ".nc", ".h5ad"])
def test_long_identifiers_and_time_zones_are_converted_exactly(files, ending):
    pytest.importorskip("anndata")
    seen = pd.to_datetime(["2024-01-01 10:00", None, "2024-07-01 10:00"]).tz_localize("Europe/Paris")
    notes = {"kit_id": LONG, "tube_id": [LONG[0], 1, LONG[2]], "seen": seen, "tags": [[1, 2], None, []]}
    pq.write_table(pa.table({**X, **notes, "raw": [b"a", None, b"c"]}), path := files.folder / "in.parquet")
    output = files.convert(path, f"out{ending}")
    assert column_of(output, "kit_id") == [str(LONG[0]), "", str(LONG[2])]
    assert column_of(output, "tube_id") == [str(LONG[0]), "1", str(LONG[2])]
    assert column_of(output, "seen") == ["2024-01-01T10:00:00+01:00", "", "2024-07-01T10:00:00+02:00"]
    assert (column_of(output, "tags"), column_of(output, "raw")) == (["[1, 2]", "", "[]"], ["a", "", "c"])
    if ending == ".xlsx":  # as a number, a spreadsheet would round it
        assert openpyxl.load_workbook(output).active["D2"].data_type == "s"


@pytest.mark.parametrize("ending", [".csv", ".xlsx", ".parquet", ".nc"])
def test_the_nullable_columns_of_anndata_are_converted(files, ending):
    anndata = pytest.importorskip("anndata")
    obs = {
        "smokes": pd.array([True, None, False]),
        "note": pd.array([None, "b", "c"], "string"),
        "kit": pd.array(LONG, "Int64"),
        "with space": pd.Categorical(["a", None, "b"]),
    }
    with anndata.settings.override(allow_write_nullable_strings=True):
        anndata.AnnData(np.eye(3), pd.DataFrame(obs, list("abc"))).write_h5ad(
            path := files.folder / "in.h5ad"
        )
    with warnings.catch_warnings(action="error"):
        output = files.convert(path, f"out{ending}")
    found = [column_of(output, name) for name in obs]
    assert found == [["True", "", "False"], ["", "b", "c"], [str(n or "") for n in LONG], ["a", "", "b"]]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_no_library_warns_of_an_anndata_store(files, zarr_format):
    anndata = pytest.importorskip("anndata")
    data = anndata.AnnData(np.eye(3), layers={"counts": np.eye(3)}, obsm={"pca": np.eye(3)}, uns={"k": "a"})
    write_anndata(data, path := files.folder / "in.zarr", zarr_format)
    with warnings.catch_warnings(action="error"):
        files.fill(path, "out.zarr")
    assert files.open(path).only_in_own_format == ["layers/counts", "obsm/pca", "uns/k"]
