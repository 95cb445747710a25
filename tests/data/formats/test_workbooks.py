"""Workbooks: the filled cells change, and every other byte stays."""

import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from openpyxl.chart import BarChart, Reference
from openpyxl.styles import Font

from misspa_dask._data.formats.xlsx import document as workbook
from misspa_dask._errors import MisspaError

SHEET = "xl/worksheets/sheet1.xml"
ROWS = [
    ["sample", "seen", "a", "b", "c"],
    ["01005", datetime.date(2024, 1, 2), 1.5, None, 3],
    ["SEPT2", datetime.date(2024, 1, 3), "#N/A", 5, None],
    ["NA", datetime.date(2024, 1, 4), 7, "8.5", 9],
]
VALUES = [[1.5, np.nan, 3], [np.nan, 5, np.nan], [7, 8.5, 9]]


def save(files, sheets, decorate=None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if decorate:
        decorate(book)
    book.save(files.folder / "in.xlsx")
    return files.folder / "in.xlsx"


def parts(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def edit(path, change):
    """Write the sheet as another program would."""
    content = parts(path)
    changed = change(content[SHEET].decode()).encode()
    assert changed != content[SHEET]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in {**content, SHEET: changed}.items():
            archive.writestr(name, data)
    return path


def cells(path, **how):
    return [list(row) for row in openpyxl.load_workbook(path, **how).worksheets[0].values]


@pytest.mark.parametrize(
    "sheets",
    [
        {"data": ROWS},
        {"notes": [["Made with version", 3]], "data": ROWS},
        {"data": [["A title"], [], *ROWS[:2], [], *ROWS[2:]]},
        {"data": [[], *([None, *row] for row in ROWS)]},
        {"data": [[{1.5: "1,5", "8.5": 8.5}.get(cell, cell) for cell in row] for row in ROWS]},
    ],
)
def test_the_table_is_found_and_filled(files, sheets):
    path = save(files, sheets)
    matrix = files.open(path).matrices[0]
    assert_array_equal(matrix.values, VALUES)
    assert (list(matrix.samples), matrix.sample_notes["seen"][0]) == (["01005", "SEPT2", "NA"], "2024-01-02")
    filled = files.open(files.fill(path, "out.xlsx", 0.1 + 0.2)).matrices[0]
    assert_array_equal(filled.values, np.nan_to_num(VALUES, nan=0.1 + 0.2))


def test_charts_styles_and_other_sheets_are_kept(files):
    def decorate(book):
        chart = BarChart()
        chart.add_data(Reference(book["data"], 3, 1, 3, 4))
        book["data"].add_chart(chart)
        book["data"]["D2"].font = Font(bold=True)

    path = save(files, {"data": ROWS, "legend": [["a", "=1+1"]]}, decorate)
    output = files.fill(path, "out.xlsx")
    before, after = parts(path), parts(output)
    assert [name for name in before if before[name] != after[name]] == [SHEET]
    assert b"<drawing" in after[SHEET]
    assert openpyxl.load_workbook(output)["data"]["D2"].font.bold
    expected = cells(path)
    expected[1][3] = expected[2][2] = expected[2][4] = 7.25
    assert cells(output) == expected


@pytest.mark.parametrize(
    "change",
    [
        lambda xml: re.sub(r"<(/?)(\w)", r"<\1x:\2", xml).replace("xmlns=", "xmlns:x=", 1),
        lambda xml: re.sub(r' r="\w+"', "", xml.replace('<c r="E2"', '<c r="D2"/><c r="E2"')),
        lambda xml: xml.replace("A1:E4", "A1:XFD1048576"),
        lambda xml: xml.replace("A1:E4", "A1"),
        lambda xml: xml.replace("<c ", "\n  <c "),
    ],
    ids=["prefixes", "no cell addresses", "declared too large", "declared too small", "indented"],
)
def test_sheets_from_other_programs(files, change):
    output = files.fill(edit(save(files, {"data": ROWS}), change), "out.xlsx")
    assert_array_equal(files.open(output).matrices[0].values, np.nan_to_num(VALUES, nan=7.25))


def test_formulas_keep_their_values_when_the_one_they_share_is_filled(files):
    def share(xml):
        xml = xml.replace("<v>#N/A</v>", '<f t="shared" ref="C3:C4" si="0">E3-2</f><v>#N/A</v>')
        return xml.replace("<v>7</v>", '<f t="shared" si="0"/><v>7</v>')

    output = files.fill(edit(save(files, {"data": ROWS}), share), "out.xlsx")
    assert [row[2] for row in cells(output)] == ["a", 1.5, 7.25, "=E4-2"]
    assert cells(output, data_only=True)[3][2] == 7


def test_several_sheets_are_filled_at_once(files):
    path = save(files, {"one": ROWS, "two": [["a", "b"], [1, None], [2, 3]]})
    output = files.fill(path, "out.xlsx", variables=("two", "one"))
    matrices = files.open(output, variables=("one", "two")).matrices
    assert [(matrix.values == 7.25).sum() for matrix in matrices] == [3, 1]
    with pytest.raises(MisspaError, match=r"one matrix.*--var"):
        files.fill(path, "out.csv", variables=("one", "two"))
    with pytest.raises(MisspaError, match=r"no sheet 'three'.*'one', 'two'"):
        files.open(path, variables=("three",))


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("<LOD", r"sheet 'data', row 5, column 3 \('a'\).*--missing-value"),
        (datetime.date(2024, 5, 1), r"row 5, column 3.*'2024-05-01'"),
        ("=C2*2", r"row 5, column 'a': the formula has no value"),
    ],
)
def test_a_cell_that_is_no_number_is_named(files, cell, message):
    with pytest.raises(MisspaError, match=message):
        files.open(save(files, {"data": [*ROWS, ["x", None, cell, 1, 2]]}))


def test_limits(files, monkeypatch):
    path = save(files, {"data": ROWS})
    with pytest.raises(MisspaError, match="limit of 1,048,576 rows"):
        files.open(edit(path, lambda xml: xml.replace('<row r="4"', '<row r="99999999999"')))
    monkeypatch.setattr(workbook, "FREE_EXPANSION", 2**20)
    with pytest.raises(MisspaError, match=r"expands to 4\.\d+ MiB"):
        files.open(edit(path, lambda xml: xml + " " * 2**22))
    np.save(files.folder / "wide.npy", np.ones((2, 20_000)))
    with pytest.raises(MisspaError, match="16,384 columns"):
        files.convert(files.folder / "wide.npy", "out.xlsx")


def test_a_new_workbook_keeps_labels_as_text_and_numbers_exact(files):
    output = files.convert(files.put("id,=b,c\n=1+1,0.30000000000000004,\n#N/A,1e-300,2\n"), "out.xlsx")
    assert cells(output) == [["id", "=b", "c"], ["=1+1", 0.1 + 0.2, None], ["#N/A", 1e-300, 2]]
    sheet = openpyxl.load_workbook(output).active
    assert {sheet[place].data_type for place in ("B1", "A2", "A3")} == {"s"}


def test_a_known_format_is_recognised_in_a_sheet(files):
    rows = [["Protein IDs", "Score", "LFQ intensity x", "LFQ intensity y"], ["P1", 0, 0, 5], ["P2", 3, 6, 7]]
    assert_array_equal(files.open(save(files, {"data": rows})).matrices[0].values, [[np.nan, 6], [5, 7]])
