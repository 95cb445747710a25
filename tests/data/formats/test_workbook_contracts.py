"""Workbooks as XlsxWriter writes them, and as Excel must be able to open them."""

import zipfile
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from openpyxl.utils.escape import unescape

from misspa_dask import MisspaError
from misspa_dask._data.formats.xlsx import sheet_xml
from misspa_dask._data.formats.xlsx.output import _titles

xlsxwriter = pytest.importorskip("xlsxwriter")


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
