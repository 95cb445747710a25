"""Categorical columns: read as codes, and written back in their own types. The fill is a known level."""

from decimal import Decimal

import dask.array as da
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from misspa_dask import MisspaError
from misspa_dask._data.arrays.labelled import LabelledDataset
from misspa_dask._data.document import Filled, ReadOptions, WriteOptions
from misspa_dask._data.formats.writing import write_document
from misspa_dask._data.levels.choice import Categorical
from misspa_dask._execution.source import Source
from misspa_dask._kinds.description import Levels

ALL = Categorical(True)
STAGES = pd.CategoricalDtype(["low", "mid", "unused", "high"], ordered=True)


def cohort(repeats=2):
    columns = {
        "sex": ["m", "f", None, "f"],
        "age": [30.5, None, 41.5, 52.5],
        "stage": pd.Categorical(["high", None, "low", "mid"], dtype=STAGES),
        "smokes": pd.array([True, False, None, False]),
        "dead": pd.array([5, None, 9, 5], "Int8"),
        "seen": pd.to_datetime(["2024-01-01"] * 4),
    }
    frame = pd.concat([pd.DataFrame(columns)] * repeats, ignore_index=True)
    return frame.assign(remark=[f"remark {row}" for row in range(len(frame))])


FILLS = {"sex": "m", "age": 1.0, "stage": "mid", "smokes": True, "dead": 9}
"""The level with the code 1."""
CODES = [[1, 30.5, 2, 1, 0], [0, np.nan, np.nan, 0, np.nan], [np.nan, 41.5, 0, np.nan, 1], [0, 52.5, 1, 0, 0]]


def test_parquet_columns_become_codes(files):
    cohort().to_parquet(path := files.folder / "in.parquet", row_group_size=3)
    document = files.open(path, categorical=ALL)
    (matrix,) = document.matrices
    assert_array_equal(matrix.values, CODES * 2)
    assert matrix.levels == {
        0: Levels(("f", "m")),
        2: Levels(("low", "mid", "high"), True),
        3: Levels(("False", "True")),
        4: Levels(("5", "9"), True),
    }
    assert "'seen' (dates or times), 'remark' (most values occur once" in document.remarks[-1]
    assert "--categorical" in " ".join(files.open(path).remarks)


def test_a_large_parquet_table_comes_back_in_its_own_types(files, little_memory):
    frame = cohort(300)
    frame.loc[1199, "sex"] = "x"  # a level of the last batch
    frame.to_parquet(path := files.folder / "in.parquet", row_group_size=500)
    assert isinstance(files.open(path, categorical=ALL).matrices[0].values, Source)
    output = files.fill(path, "out.parquet", 1, categorical=ALL)
    pd.testing.assert_frame_equal(pd.read_parquet(output), frame.fillna(FILLS))
    assert pq.read_schema(output).equals(pq.read_schema(path))


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (["a", "b"], pa.large_string()),
        (["a", "b"], pa.dictionary(pa.int8(), pa.string())),
        ([0.1, 0.7], pa.float32()),
        ([2**63 + 1, 2**63 + 2], pa.uint64()),
        ([Decimal("0.10"), Decimal("0.20")], pa.decimal128(4, 2)),
    ],
)
def test_any_arrow_type_of_level_is_kept(files, cells, kind):
    pq.write_table(pa.table({"k": pa.array([*cells, None], kind)}), path := files.folder / "in.parquet")
    after = pq.read_table(files.fill(path, "out.parquet", 1, categorical=Categorical(("k",))))["k"]
    assert (after.type, after.to_pylist()) == (
        pq.read_schema(path).types[0],
        pa.array([*cells, cells[1]], kind).to_pylist(),
    )


def test_markers_and_choices_in_parquet(files):
    table = pa.table(
        {"site": list("aabb"), "k": ["a", "", "Unknown", "b"], "rating": [1, 2, -9, 3], "x": [0.5] * 4}
    )
    pq.write_table(table, path := files.folder / "in.parquet")
    options = {"categorical": Categorical(("k", "rating")), "missing_values": ("unknown", "-9")}
    after = pq.read_table(files.fill(path, "out.parquet", 1, **options)).to_pydict()
    assert (after["k"], after["rating"]) == (list("abbb"), [1, 2, 2, 3])
    matrix = files.open(path, categorical=ALL, annotations=("site",), exclude=("k",)).matrices[0]
    assert (list(matrix.features), matrix.levels) == (["rating", "x"], {})
    with pytest.raises(MisspaError, match="names 'absent'"):
        files.open(path, categorical=Categorical(("absent",)))


@pytest.mark.parametrize(
    "cells", [pa.array(["z", None]), pa.array(["z", None]).dictionary_encode(), pa.nulls(2)]
)
def test_a_level_of_the_fit_that_the_file_lacks_is_written(files, cells):
    pq.write_table(pa.table({"k": cells}), path := files.folder / "in.parquet")
    output = files.fill(path, "out.parquet", 1, categorical=Categorical(fitted={"k": Levels(("a", "b"))}))
    assert pq.read_table(output)["k"].to_pylist() == [cells[0].as_py() or "b", "b"]


def results(document):
    values = np.asarray(document.matrices[0].values)
    gaps = np.isnan(values)
    filled = [da.from_array(np.where(gaps, code, values), chunks=(3, 2)) for code in (1, 0)]
    return [Filled(filled[0], gaps * 0.25, gaps, da.stack(filled))]


def test_a_workbook_gets_text_truth_values_and_numbers(files):
    frame = cohort().drop(columns=["seen", "remark"]).replace({"sex": {"m": "m & <x>"}})
    frame.astype(object).to_excel(path := files.folder / "in.xlsx", index=False)
    sheet = openpyxl.load_workbook(files.fill(path, "out.xlsx", 1, categorical=ALL)).active
    rows = list(sheet.values)
    assert (rows[2], rows[3]) == (("f", 1, "low", False, 9), ("m & <x>", 41.5, "low", True, 9))
    assert (sheet["D4"].data_type, sheet["E3"].data_type) == ("b", "n")


def survey():
    variables = {
        "sex": np.array(["m", "f", None, "f"], object),
        "age": [30.5, np.nan, 41.5, 52.5],
        "site": np.array(["b", "", "aa", "b"]),
        "kit": np.array([b"k2", b"k1", b"", b"k1"]),
        "smokes": [True, False, True, False],
        "dead": np.int8([5, -9, 9, 5]),
        "seen": np.arange(4).astype("M8[ns]"),
    }
    dataset = xr.Dataset({name: ("s", cells) for name, cells in variables.items()})
    dataset["sky"] = ("s", [1, np.nan, 2, 4], {"flag_values": [1, 2, 4], "flag_meanings": "clear haze rain"})
    dataset["sky"].encoding = {"dtype": "int8", "_FillValue": -1}
    return dataset.isel(s=[0, 1, 2, 3] * 2)


SURVEY_FILLS = {
    "sex": (2, "m"),
    "age": (1, 1),
    "site": (1, "b"),
    "kit": (2, b"k2"),
    "dead": (1, 9),
    "sky": (1, 2),
}


def assert_filled(after, before):
    expected = before.copy(deep=True)
    for name, (row, value) in SURVEY_FILLS.items():
        expected[name][row::4] = value
    xr.testing.assert_identical(after[list(before)], expected)
    assert dict(after[list(before)].dtypes) == dict(before.dtypes)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_the_variables_of_a_dataset_keep_their_types(is_lazy):
    dataset = survey().chunk(3) if is_lazy else survey()
    labelled = LabelledDataset(dataset, ReadOptions(categorical=ALL, missing_values=("-9",)))
    (matrix,) = labelled.matrices
    assert list(matrix.features) == ["sex", "age", "site", "kit", "smokes", "dead", "sky"]
    assert (list(matrix.levels), list(matrix.sample_notes)) == ([0, 2, 3, 4, 5, 6], ["seen"])
    assert isinstance(matrix.values, da.Array) == is_lazy
    after = labelled.assemble(results(labelled)).compute()
    assert_filled(after, survey())
    assert after["sex_draws"][:, 2].values.tolist() == ["m", "f"]


def test_a_pandas_category_in_a_dataset_keeps_its_order():
    dataset = xr.Dataset.from_dataframe(cohort()[["age", "stage"]])
    labelled = LabelledDataset(dataset, ReadOptions(categorical=ALL))
    assert labelled.matrices[0].levels == {1: Levels(("low", "mid", "high"), True)}
    stage = labelled.assemble(results(labelled))["stage"]
    assert (stage.dtype, stage.values.tolist()[:2]) == (STAGES, ["high", "mid"])


@pytest.mark.filterwarnings("ignore:.*Zarr (format |V)3 specification")
@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4", 2, 3])
def test_so_they_do_in_a_file(files, kind):
    dataset, name = survey().drop_vars("seen"), "in.zarr" if kind in (2, 3) else "in.nc"
    dataset["sex"][2::4] = ""
    path, output = files.folder / name, files.folder / name.replace("in", "out")
    if kind in (2, 3):
        dataset.to_zarr(path, zarr_format=kind)
    else:
        pytest.importorskip("netCDF4")
        dataset.to_netcdf(path, format=kind, engine="netcdf4")
    document = files.open(path, categorical=ALL, missing_values=("-9",))
    write_document(document, str(output), results(document), WriteOptions())
    how = {"engine": "zarr" if kind in (2, 3) else "netcdf4"}
    after = xr.load_dataset(output, **how)
    assert_filled(after, xr.load_dataset(path, **how))
    assert (after["sex_draws"][1, 2], after["sky_draws"][1, 1], after["sex_standard_error"][2]) == (
        "f",
        1,
        0.25,
    )
    assert after["sky"].encoding["dtype"] == np.int8
