"""Parquet and workbooks as Spark, pandas and XlsxWriter write them, and annotations through conversions."""

import datetime
import warnings
import zipfile
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from openpyxl.utils.escape import unescape

from misspa_dask import MisspaError, MisspaWarning
from misspa_dask._data.formats.xlsx import sheet_xml
from misspa_dask._data.formats.xlsx.output import _titles
from tests.data.stores.test_remote import write_anndata

xlsxwriter = pytest.importorskip("xlsxwriter")
X = {"x": [1.5, None, 3.5], "y": [4.0, 5.0, 6.0]}
FAR = [datetime.datetime(9999, 12, 31, 23, 59, 59, 999999), None, datetime.datetime(1, 1, 1, 3, 4, 5)]
SPARK = {"use_deprecated_int96_timestamps": True, "store_schema": False}
LONG = [1234567890123456789, None, 1234567890123456790]


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (pa.array(FAR, pa.timestamp("us")), "us"),
        (pa.array([1, None, -(10**18) - 1], pa.timestamp("ns")), "ns"),
        (pa.array([[{"at": time}] for time in FAR]), "us"),
    ],
)
def test_the_times_of_spark_pass_through(files, times, unit):
    pq.write_table(
        pa.table({**X, "until": times}), path := files.folder / "in.parquet", compression="zstd", **SPARK
    )
    after = pq.ParquetFile(files.fill(path, "out.parquet"), coerce_int96_timestamp_unit=unit)
    assert after.read()["until"].to_pylist() == times.to_pylist()
    column = after.metadata.row_group(0).column(2)
    assert (column.physical_type, column.compression) == ("INT96", "ZSTD")


def test_such_times_are_converted_and_a_loss_is_told(files):
    table = pa.table({**X, "until": pa.array(FAR, pa.timestamp("us"))})
    pq.write_table(table, path := files.folder / "in.parquet", **SPARK)
    text = files.convert(path, "out.csv").read_text()
    assert text.splitlines()[1:3] == ["1.5,4,9999-12-31T23:59:59.999999", ",5,"]
    pq.write_table(table.append_column("fine", pa.array([1, 2, 3], pa.timestamp("ns"))), path, **SPARK)
    with pytest.warns(MisspaWarning, match="nanoseconds"):
        files.fill(path, "out.parquet")


def test_sparks_record_of_the_types_never_contradicts_them(files):
    key = b"org.apache.spark.sql.parquet.row.metadata"
    for cells, is_kept in (([1, 2], True), ([1, None], False)):
        pq.write_table(pa.table({"n": cells}, metadata={key: "long"}), path := files.folder / "in.parquet")
        assert (key in (pq.read_schema(files.fill(path, "out.parquet")).metadata or {})) == is_kept


@pytest.mark.parametrize("name", [None, "patient"])
@pytest.mark.parametrize("parts", [1, 2])
def test_an_index_that_lies_in_the_metadata_is_kept(files, name, parts):
    frame = pd.DataFrame({**X, "site": list("abc")}, pd.RangeIndex(1001, 1007, 2, name=name))
    (folder := files.folder / "in.parquet").mkdir()
    for number, part in enumerate([frame] if parts == 1 else [frame[:2], frame[2:]]):
        part.to_parquet(folder / f"part.{number}.parquet")
    lines = files.fill(folder, "out.csv").read_text().splitlines()
    assert lines[:3] == [f"{name or 'sample'},x,y,site", "1001,1.5,4,a", "1003,7.25,5,b"]
    assert xr.open_zarr(files.fill(folder, "out.zarr")).sample.values.tolist() == [1001, 1003, 1005]
    pd.testing.assert_frame_equal(pd.read_parquet(files.fill(folder, "out.parquet")), frame.fillna(7.25))


def test_such_an_index_stands_beside_other_labels_and_a_default_one_is_none(files):
    frame = pd.DataFrame({"name": list("abc"), **X})
    for index, line in ((pd.RangeIndex(3), "a,1.5,4"), (pd.RangeIndex(5, 8, name="n"), "5,a,1.5,4")):
        frame.set_axis(index).to_parquet(path := files.folder / "in.parquet")
        assert files.fill(path, "out.csv").read_text().splitlines()[1] == line
        assert list(files.open(path).matrices[0].samples) == list("abc")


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


def workbook(files, finish):
    with xlsxwriter.Workbook(path := files.folder / "in.xlsx") as book:
        sheet = book.add_worksheet("data")
        for line, row in enumerate(
            [["id", "a", "b", "c"], ["p", 1, None, 3], ["q", 4, 5, 6], ["r", 7, 8, 9]]
        ):
            sheet.write_row(line, 0, row)
        finish(book, sheet)
    return path


def test_a_formula_that_xlsxwriter_has_stored_as_zero_is_no_observed_zero(files):
    with pytest.raises(MisspaError, match="row 3, column 'b': the formula has no value"):
        files.open(workbook(files, lambda _, sheet: sheet.write_formula("C3", "=B3+1")))
    given_value = workbook(files, lambda _, sheet: sheet.write_formula("C3", "=B3+1", None, 5))
    assert files.open(given_value).matrices[0].values[1, 1] == 5

    def computed(book, sheet):
        book.calc_on_load = False
        sheet.write_formula("C3", "=B3-4")

    assert files.open(workbook(files, computed)).matrices[0].values[1, 1] == 0


def test_formulas_over_filled_cells_are_marked_for_recalculation(files):
    def summed(book, _):
        book.calc_on_load = False
        book.add_worksheet("sums").write_formula("A1", "=SUM(data!C2:C4)", None, 13)

    with zipfile.ZipFile(files.fill(workbook(files, summed), "out.xlsx")) as archive:
        (settings,) = ElementTree.fromstring(archive.read("xl/workbook.xml")).findall("{*}calcPr")
    assert settings.get("fullCalcOnLoad") == "1"


@pytest.mark.parametrize(
    "parts",
    [
        "<x:sheets><x:sheet/></x:sheets>{}",
        "<x:sheets/><x:definedNames><x:definedName/></x:definedNames>{}<x:extLst/>",
        "<x:sheets></x:sheets><x:definedNames/>{}<x:pivotCaches/>",
    ],
)
def test_the_mark_stands_where_the_schema_wants_it(parts):
    marked = sheet_xml._marked_for_calculation(f"<x:workbook>{parts.format('')}</x:workbook>".encode())
    mark = '<x:calcPr fullCalcOnLoad="1"/>'
    assert marked.decode() == f"<x:workbook>{parts.format(mark)}</x:workbook>"


@pytest.mark.parametrize(
    ("cells", "value", "is_refused"),
    [
        ("B3:C3", 4, True),
        ("D3:D4", 6, True),
        ("A5:D5", "B", True),
        ("A3:A4", "q", False),
        ("A6:D6", "Values are in mg per litre.", False),
    ],
)
def test_merged_cells_among_the_values_are_refused(files, cells, value, is_refused):
    path = workbook(files, lambda book, sheet: sheet.merge_range(cells, value, book.add_format()))
    if is_refused:
        with pytest.raises(MisspaError, match=f"merged cells {cells}"):
            files.open(path)
    else:
        assert_array_equal(files.open(path).matrices[0].values, [[1, np.nan, 3], [4, 5, 6], [7, 8, 9]])


def test_a_label_that_looks_like_an_escape_stays_itself(files):
    labels = ["_x0041_", "a_x005F_b", "x005F_"]
    path = workbook(files, lambda _, sheet: sheet.write_column("A2", labels))
    assert list(files.open(path).matrices[0].samples) == labels
    output = files.convert(files.convert(path, "between.csv"), "out.xlsx")
    assert [unescape(cell.value) for cell in openpyxl.load_workbook(output).active["A"][1:]] == labels
    assert list(files.open(output).matrices[0].samples) == labels


@given(st.lists(st.sampled_from(["_", "x0041", "x005F", "x", "é"])).map("".join))
def test_any_text_is_escaped_so_that_it_reads_back(text):
    assert unescape(sheet_xml.escaped(text)) == sheet_xml.unescaped(sheet_xml.escaped(text)) == text


@given(st.lists(st.lists(st.sampled_from(["a" * 15, "A" * 15, "'", "/", "_2", "History"])).map("".join)))
def test_xlsxwriter_accepts_any_titles(names):
    book = xlsxwriter.Workbook(None)
    assert [book.add_worksheet(title).name for title in _titles(names)] == _titles(names)


def test_long_names_that_clash_become_distinct_sheets(files):
    names = [f"{'concentration_' * 3}{end}" for end in "ab"]
    dataset = xr.Dataset({name: (("s", "f"), np.eye(2)) for name in names})
    dataset.to_netcdf(path := files.folder / "in.nc", engine="h5netcdf")
    titles = openpyxl.load_workbook(files.convert(path, "out.xlsx")).sheetnames
    assert titles == [names[0][:31], f"{names[0][:29]}_2"]
