"""Excel workbooks: a sheet is a grid like any other."""

import datetime
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from dask.utils import format_bytes
from openpyxl.cell.text import Text
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import range_boundaries
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
from openpyxl.xml.functions import iterparse

from misspa_dask._data.document import Document, Filled, ReadOptions, WriteOptions
from misspa_dask._data.formats.opening import InputFile
from misspa_dask._data.formats.text.text_file import FREE_EXPANSION
from misspa_dask._data.formats.xlsx import sheet_xml
from misspa_dask._data.formats.xlsx.sheet_xml import MAX_COLUMNS, MAX_ROWS
from misspa_dask._data.tables.body import Body
from misspa_dask._data.tables.grid import TEXT, Grid, RowBlock
from misspa_dask._data.tables.numbers import NUMBER, kinds, matches
from misspa_dask._data.tables.outputs import Bands, write_files
from misspa_dask._data.tables.table import Table
from misspa_dask._errors import MisspaError
from misspa_dask._wording import listed, shown

MAX_CELLS = 50_000_000
MAX_EXPANDED = 2 * 2**30
MAX_EXPANSION = 100
_BLOCK_CELLS = 2**19


class _BookReader(ExcelReader):
    def read_strings(self) -> None:
        """Read the strings as stored: once openpyxl has undone some escapes, others look like text."""
        if (part := self.package.find(SHARED_STRINGS)) is not None:
            with self.archive.open(part.PartName[1:]) as content:
                for _, node in iterparse(content):
                    if node.tag == f"{{{SHEET_MAIN_NS}}}si":
                        self.shared_strings.append(Text.from_tree(node).content)
                        node.clear()


class SheetGrid(Grid):
    line_word = "row"

    def __init__(self, sheet: Any, part: str, file_name: str) -> None:
        self.name, self.part = f"{file_name}, sheet {sheet.title!r}", part
        self._rows: list[tuple[int, list[Any]]] = []
        self._width = 1
        for line, cells in enumerate(_rows(sheet), 1):
            self._width = max(self._width, len(cells))
            if cells or not self._rows or self._rows[-1][1]:  # one empty row stands for a run of them
                self._rows.append((line, cells))
            if line > MAX_ROWS or self._width > MAX_COLUMNS or len(self._rows) * self._width > MAX_CELLS:
                raise MisspaError(
                    f"{self.name} is past the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns or "
                    f"{MAX_CELLS:,} cells. Delete any stray cells far from the table, or save it as CSV."
                )
        self.length = len(self._rows)
        step = max(1, _BLOCK_CELLS // self._width)
        self._blocks = [
            self._block(self._rows[start : start + step]) for start in range(0, self.length, step)
        ]
        del self._rows

    def _block(self, rows: list[tuple[int, list[Any]]]) -> RowBlock:
        cells = [cell for _, row in rows for cell in (*row, *[None] * (self._width - len(row)))]
        numbers = np.array([cell if type(cell) in (int, float) else np.nan for cell in cells], np.float64)
        texts = pa.array([_text(cell) for cell in cells], TEXT)
        return RowBlock(
            texts, np.arange(len(rows) + 1) * self._width, np.array([line for line, _ in rows]), numbers
        )

    def blocks(self) -> Iterator[RowBlock]:
        return iter(self._blocks)


def _rows(sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # what a sheet declares is often far too large, and sometimes too small
    for row in sheet.iter_rows(values_only=True):
        length = len(row)
        if row.count(None) == length:
            length = 0
        while length and row[length - 1] in (None, ""):
            length -= 1
        yield list(row[:length])


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    if isinstance(cell, bool):
        return str(cell).upper()
    return "" if cell is None else sheet_xml.unescaped(str(cell)).strip()


@contextmanager
def _opened(path: Path, name: str, data_only: bool = True) -> Iterator[Any]:
    try:
        with open(path, "rb") as file, warnings.catch_warnings():
            # It warns of what it would drop on saving, and it is never used to save this workbook.
            warnings.filterwarnings("ignore", module="openpyxl")
            _check_expansion(path, name)
            reader = _BookReader(file, read_only=True, data_only=data_only, keep_links=False)
            with closing(reader.archive):
                reader.read()
                yield reader
    except MisspaError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        SyntaxError,
        LookupError,
        ValueError,
        TypeError,
    ) as error:
        raise MisspaError(
            f"{name} is not a whole .xlsx workbook ({error}). If it is cut off, copy it again; "
            "if it has a password or another format, save it as a plain .xlsx or .csv."
        ) from None


def sheet_texts(file: InputFile) -> list[list[list[str]]]:
    """Every sheet's rows, with formulas as they were typed."""
    with _opened(file.local, file.name, data_only=False) as reader:
        return [[list(map(_text, row)) for row in _rows(sheet)] for sheet in reader.wb.worksheets]


class WorkbookDocument(Document):
    def __init__(self, file: InputFile, options: ReadOptions) -> None:
        self._input, self._name, self._path = file, file.name, file.local
        with _opened(self._path, self._name) as reader:
            book, self._main_part = reader.wb, reader.parser.workbook_part_name
            parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            for title in options.variables:
                if title not in sheets:
                    raise MisspaError(
                        f"{self._name} has no sheet {title!r}. Give --var one of {listed(list(sheets))}."
                    )
            titles = list(dict.fromkeys(options.variables)) or [_main_sheet(book.worksheets)]
            self._grids = [SheetGrid(sheets[title], parts[title], self._name) for title in titles]
        self._tables = [
            Table(grid, os.path.basename(self._name), replace(options, variables=()), file.scratch)
            for grid in self._grids
        ]
        for table, grid in zip(self._tables, self._grids, strict=True):
            self._refuse_hidden_values(table, grid)
        self.matrices = [
            replace(table.matrix, name=title) for table, title in zip(self._tables, titles, strict=True)
        ]
        remarks = [remark for table in self._tables for remark in table.remarks()]
        if others := [title for title in sheets if title not in titles]:
            remarks.append(f"Sheets kept and not filled (--var chooses): {listed(others)}.")
        self.warnings = [text for table in self._tables for text in table.warnings]
        self.only_in_own_format = others + [rows for table in self._tables for rows in table.kept_rows]
        self.remarks = remarks

    def _refuse_hidden_values(self, table: Table, grid: SheetGrid) -> None:
        """Refuse cells that only look like gaps: uncomputed formulas, and cells beneath a merged one."""
        with zipfile.ZipFile(self._path) as archive:
            content = archive.read(grid.part)
            is_stale = sheet_xml.asks_for_calculation(archive.read(self._main_part))
        _refuse_merged(table, sheet_xml.merged(content))
        layout = table.layout
        for line, column in sheet_xml.uncomputed(content, is_stale):
            if line > layout.last_line and column < len(layout.data) and layout.data[column]:
                raise MisspaError(
                    f"{grid.at(line)}, column {shown(layout.title(column))}: the formula has no value. "
                    "Open the workbook in a spreadsheet and save it, or leave the column out with --exclude."
                )

    def write(self, target: str, results: Sequence[Filled], options: WriteOptions) -> None:
        transposed = [table.layout.samples_in == "columns" for table in self._tables]
        write_files(target, results, transposed, options, self.scratch, self._rewrite)

    def _rewrite(self, path: Path, results: Sequence[Bands], keeps_observed: bool) -> None:
        self._input.confirm()
        edits = {
            grid.part: _edits(table, result, keeps_observed)
            for grid, table, result in zip(self._grids, self._tables, results, strict=True)
        }
        sheet_xml.copy_workbook(self._path, path, edits, self._main_part)


def _refuse_merged(table: Table, ranges: list[str]) -> None:
    if not ranges:
        return
    body, columns = Body(table.grid, table.layout), np.flatnonzero(table.layout.data) + 1
    lines = np.concatenate([rows.lines[body.select(rows)] for rows in table.grid.blocks()])
    for cells in ranges:
        left, top, right, bottom = range_boundaries(cells)
        rows = lines[slice(*np.searchsorted(lines, [top or 1, (bottom or MAX_ROWS) + 1]))]
        within = columns[(columns >= (left or 1)) & (columns <= (right or MAX_COLUMNS))]
        # The first cell of the range holds its value, and hides the others.
        if rows.size and within.size and (rows[-1], within[-1]) != (top, left):
            raise MisspaError(
                f"{table.grid.name} has the merged cells {cells} among its values, so it is not clear which "
                "are gaps. Unmerge them, and enter the value in each cell to which it belongs."
            )


def _check_expansion(path: Path, name: str) -> None:
    with zipfile.ZipFile(path) as archive:
        size = sum(part.file_size for part in archive.infolist())
    allowed = min(MAX_EXPANDED, max(FREE_EXPANSION, MAX_EXPANSION * path.stat().st_size))
    if size > allowed:
        raise MisspaError(
            f"{name} expands to {format_bytes(size)}, past the limit of {format_bytes(allowed)} for a "
            "workbook of its size. Save the sheet as CSV."
        )


def _main_sheet(sheets: list[Any]) -> str:
    """The visible sheet with the most numbers at its top: notes and legends may come first."""

    def merit(sheet: Any) -> tuple[bool, int, int]:
        rows = list(islice(_rows(sheet), 200))
        cells = pa.array([_text(cell) for row in rows for cell in row], TEXT)
        is_number = kinds(cells) == NUMBER
        is_first = np.array([not at for row in rows for at in range(len(row))], bool)
        # A sheet of quality tags is as large, and may have numbers for its samples' names.
        is_measured = is_number & ~is_first & ~matches(cells, "^[01]$")
        return sheet.sheet_state == "visible", int(is_measured.sum()), int(is_number.sum())

    return (sheets[0] if len(sheets) == 1 else max(sheets, key=merit)).title


def _edits(table: Table, result: Bands, keeps_observed: bool) -> Iterator[sheet_xml.Edit]:
    body, done, columns = Body(table.grid, table.layout), 0, np.flatnonzero(table.layout.data)
    for rows in table.grid.blocks():
        selected = body.select(rows)
        values = result.rows(done, done + len(selected))
        done += len(selected)
        changed, texts, is_word = table.edits(rows, rows.places(selected, columns), values, keeps_observed)
        new = iter(zip(texts.to_pylist(), is_word.tolist(), strict=True))
        for line, where in zip(rows.lines[selected], changed, strict=True):
            if where.any():
                yield int(line), {column: next(new) for column in columns[where].tolist()}
