"""A new workbook, for matrices from another format."""

import re
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from misspa_dask._data.document import Document
from misspa_dask._data.formats.xlsx.sheet_xml import MAX_COLUMNS, MAX_ROWS, MAX_TEXT, escaped
from misspa_dask._data.levels.labels import typed
from misspa_dask._data.tables.arrangement import Arrangement
from misspa_dask._data.tables.frame import Frame, label_cells, plain_frame, write_frames
from misspa_dask._data.tables.outputs import Bands
from misspa_dask._errors import MisspaError
from misspa_dask._wording import shown

_LONGEST_TITLE = 31
_LARGEST_WHOLE = 10**15 - 1
"""A spreadsheet keeps 15 digits."""


def check_fits(document: Document, target: str) -> None:
    for matrix in document.matrices:
        arrangement, (rows, columns), notes = Arrangement.of(matrix), matrix.values.shape, matrix.sample_notes
        if arrangement.samples_in == "columns":
            rows, columns, notes = columns, rows, matrix.feature_notes
        rows, columns = rows + 1 + len(arrangement.note_rows), columns + 1 + len(notes)
        if rows > MAX_ROWS or columns > MAX_COLUMNS:
            raise MisspaError(
                f"A table of {rows:,} x {columns:,} does not fit in {target}: a sheet has at most "
                f"{MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns. Name the output .csv, .parquet or .zarr."
            )


def _write(path: Path, frames: dict[str, Frame], results: Sequence[Bands]) -> None:
    book = openpyxl.Workbook(write_only=True)
    for title, frame, result in zip(_titles(frames), frames.values(), results, strict=True):
        sheet, order = book.create_sheet(title), frame.order()
        kinds = [_kind(cells) for _, cells in frame.notes] + ["n"] * len(frame.names)
        for at, levels in frame.levels.items():
            kinds[len(frame.notes) + at] = "b" if (own := typed(levels)).dtype == bool else _kind(own)
        for row in frame.top():
            sheet.append([sheet_cell(sheet, text, "s") for text in row])
        for rows, values in result.all(2**16):
            notes = [label_cells(cells).to_pylist() for cells in frame.beside(rows)]
            texts, width = frame.spell(values).to_pylist(), len(frame.names)
            for index in range(len(values)):
                row = [*(own[index] for own in notes), *texts[index * width : (index + 1) * width]]
                sheet.append([sheet_cell(sheet, row[place], kinds[place]) for place in order])
    book.save(path)


write_workbook = partial(write_frames, plain_frame, _write)


def sheet_cell(sheet: Any, text: str, kind: str) -> Any:
    """A cell to append. `kind` is n for a number, b for a truth value and s for text."""
    if kind == "b" and text in ("True", "False"):
        return text == "True"
    if not text:
        return None
    if len(escaped(text)) > MAX_TEXT or ILLEGAL_CHARACTERS_RE.search(text):
        raise MisspaError(
            f"The label {shown(text)} has control characters, or more than {MAX_TEXT:,} characters, "
            "which a workbook cannot hold. Name the output .csv."
        )
    # Left to itself, openpyxl would round a number to 16 digits, and make a formula of "=A1".
    cell = WriteOnlyCell(sheet, escaped(text))
    cell.data_type = "n" if kind == "n" and text[-1].isdigit() else "s"
    return cell


def _kind(cells: np.ndarray) -> str:
    is_short = cells.dtype.kind in "iu" and max(-int(cells.min()), int(cells.max())) <= _LARGEST_WHOLE
    return "n" if is_short or cells.dtype.kind == "f" else "s"


def _titles(names: Iterable[str]) -> list[str]:
    """Titles that Excel takes: short, distinct in any case, with no apostrophe at an end, not `History`."""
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
