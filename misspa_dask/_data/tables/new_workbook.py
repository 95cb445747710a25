"""A new workbook, for matrices from another format."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from misspa_dask._data.document import LabelledMatrix
from misspa_dask._data.tables.arrangement import Arrangement
from misspa_dask._data.tables.frame import Frame, as_text
from misspa_dask._data.tables.numbers import spell
from misspa_dask._data.tables.outputs import Bands
from misspa_dask._data.tables.sheet_xml import MAX_COLUMNS, MAX_ROWS, MAX_TEXT, escaped
from misspa_dask._errors import MisspaError
from misspa_dask._wording import shown

_LONGEST_TITLE = 31
_LARGEST_WHOLE = 10**15 - 1
"""A spreadsheet keeps 15 digits."""


def check_fits(matrix: LabelledMatrix, target: str) -> None:
    arrangement, (rows, columns), notes = Arrangement.of(matrix), matrix.values.shape, matrix.sample_notes
    if arrangement.samples_in == "columns":
        rows, columns, notes = columns, rows, matrix.feature_notes
    rows, columns = rows + 1 + len(arrangement.note_rows), columns + 1 + len(notes)
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise MisspaError(
            f"A table of {rows:,} x {columns:,} does not fit in {target}: a sheet has at most "
            f"{MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns. Name the output .csv, .parquet or .zarr."
        )


def write_workbook(path: Path, frames: dict[str, Frame], results: Sequence[Bands]) -> None:
    book = openpyxl.Workbook(write_only=True)
    for title, frame, result in zip(_titles(frames), frames.values(), results, strict=True):
        sheet, order = book.create_sheet(title), frame.order()
        numeric = [_are_numbers(cells) for _, cells in frame.notes]
        for row in frame.top():
            sheet.append([_cell(sheet, text, False) for text in row])
        for rows, values in result.all(2**16):
            notes = [as_text(cells[rows]).to_pylist() for _, cells in frame.notes]
            for index, own in enumerate(values):
                cells = [
                    _cell(sheet, texts[index], is_number)
                    for texts, is_number in zip(notes, numeric, strict=True)
                ]
                cells += [_cell(sheet, text, True) for text in spell(own, gap=frame.gap).to_pylist()]
                sheet.append([cells[place] for place in order])
    book.save(path)


def _cell(sheet: Any, text: str, is_number: bool) -> Any:
    if not text:
        return None
    if len(escaped(text)) > MAX_TEXT or ILLEGAL_CHARACTERS_RE.search(text):
        raise MisspaError(
            f"The label {shown(text)} has control characters, or more than {MAX_TEXT:,} characters, "
            "which a workbook cannot hold. Name the output .csv."
        )
    # Left to itself, openpyxl would round a number to 16 digits, and make a formula of "=A1".
    cell = WriteOnlyCell(sheet, escaped(text))
    cell.data_type = "n" if is_number and text[-1].isdigit() else "s"
    return cell


def _are_numbers(cells: np.ndarray) -> bool:
    if cells.dtype.kind not in "iu":
        return cells.dtype.kind == "f"
    return int(cells.min()) >= -_LARGEST_WHOLE and int(cells.max()) <= _LARGEST_WHOLE


def _titles(names: Iterable[str]) -> list[str]:
    """Excel's rules: short, distinct in any case, with no apostrophe at an end, and not its own `History`."""
    titles: list[str] = []
    for name in names:
        plain = re.sub(r"[\\*?:/\[\]\x00-\x1f]", "_", name)
        plain = re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", " ", plain).strip("'") or "values"
        title, number = plain[:_LONGEST_TITLE].rstrip("'"), 1
        while title.casefold() in ("history", *(taken.casefold() for taken in titles)):
            number += 1
            title = f"{plain[: _LONGEST_TITLE - len(str(number)) - 1]}_{number}"
        titles.append(title)
    return titles
