"""A codebook as users hold it: a mapping, a DataFrame, or a CSV or xlsx file."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import pandas as pd

from misspa_dask._codebook.book import Codebook
from misspa_dask._codebook.spelling import FIELDS, TITLE, as_cell, csv_text, unguarded
from misspa_dask._data.document import ReadOptions, WriteOptions
from misspa_dask._data.formats.opening import InputFile
from misspa_dask._data.formats.text import text_file
from misspa_dask._data.formats.text.delimited import TextGrid
from misspa_dask._data.tables.grid import Head
from misspa_dask._errors import MisspaError
from misspa_dask._storage.output import whole_file
from misspa_dask._wording import shown

Line = tuple[str, Any, Mapping[Any, Any]]

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
"""Where semicolons separate cells, a point may group thousands."""
_EXAMPLE = '{"sleep": {"missing": [-1, -3]}}'


def read_codebook(given: Any, storage_options: Mapping[str, Any] | None = None) -> Codebook:
    if given is None or isinstance(given, Codebook):
        return Codebook() if given is None else given
    if isinstance(given, str | os.PathLike):
        with ExitStack() as cleanup:
            file = InputFile(os.fspath(given), ReadOptions(storage_options=storage_options or {}), cleanup)
            if not (os.path.exists(given) or file.place.exists()) or os.path.isdir(given):
                raise MisspaError(f"The codebook {file.name} does not exist, or is a folder. Check the path.")
            rows = _sheet_rows(file) if _is_workbook(file.place.name) else _text_rows(file)
            return Codebook.of(_of_rows(rows, file.name))
    if isinstance(given, pd.DataFrame):
        return Codebook.of(_of_frame(given))
    if not isinstance(given, Mapping) or not all(isinstance(entry, Mapping) for entry in given.values()):
        raise MisspaError(
            f"codebook must be a DataFrame, a CSV or xlsx file, or a mapping such as {_EXAMPLE}."
        )
    return Codebook.of(("The codebook", name, entry) for name, entry in given.items())


def _of_frame(frame: pd.DataFrame) -> Iterator[Line]:
    frame = frame.set_index(TITLE) if TITLE in frame.columns else frame
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name != TITLE:
        raise MisspaError(f"The codebook has no names. Put them in its index, or in a column {TITLE!r}.")
    rows = frame.astype(object).where(frame.notna(), None).to_numpy()
    for name, row in zip(frame.index, rows, strict=True):
        cells = [unguarded(cell) if isinstance(cell, str) else cell for cell in (str(name), *row)]
        yield "The codebook", cells[0], dict(zip(frame.columns, cells[1:], strict=True))


def _is_workbook(path: str) -> bool:
    return path.lower().endswith((".xlsx", ".xlsm"))


def _sheet_rows(file: InputFile) -> list[tuple[str, list[str]]]:
    """Of the first sheet that has a header. A formula of the spreadsheet's own comes as it was typed."""
    from misspa_dask._data.formats.xlsx.document import sheet_texts

    sheets = (
        [(f"{file.name}, row {line}", row) for line, row in enumerate(rows, 1)] for rows in sheet_texts(file)
    )
    return next((rows for rows in sheets if any(_titles(row) for _, row in rows)), [])


def _text_rows(file: InputFile) -> Iterator[tuple[str, list[str]]]:
    text = text_file.examine(file.local, file.name, None)
    # Lists and conditions hold marks of all sorts, so only the header can show which one separates cells.
    with text.open() as lines:
        marks = (mark for line in lines for mark in ",;\t" if _titles(line.replace('"', "").split(mark)))
        grid = TextGrid(text, next(marks, ","))
    for row in Head(grid):
        for cell in filter(_GROUPED.fullmatch, row.texts()[1:] if grid.separator == ";" else ()):
            raise MisspaError(
                f"{grid.at(row.line)}: {cell!r} may have a decimal point or thousands. Write it without "
                "the point, or with a further 0."
            )
        yield grid.at(row.line), row.texts()


def _titles(cells: Sequence[str]) -> list[str] | None:
    """A header's titles, or None for any other row."""
    titles = ["_".join(cell.lower().split()) for cell in cells]
    return titles if TITLE in titles and set(titles) & set(FIELDS) else None


def _of_rows(rows: Iterable[tuple[str, list[str]]], file: str) -> Iterator[Line]:
    """Whatever stands above the first header is a title. A later header begins another table."""
    titles = name = None
    for place, row in rows:
        cells = [unguarded(cell.strip()) for cell in row]
        if header := _titles(cells):
            titles = header
            if len(set(named := [title for title in titles if title])) < len(named):
                raise MisspaError(f"{place} has a title twice. Keep one of the two columns.")
        elif titles and any(cells):
            if stray := [cell for k, cell in enumerate(cells) if cell and not "".join(titles[k : k + 1])]:
                raise MisspaError(
                    f"{place}: {shown(stray[0])} stands under no title. Put a cell that holds the "
                    "separator in double quotes, and write lists with |."
                )
            entry = {title: cell for title, cell in zip(titles, cells, strict=False) if title}
            if not (name := entry.pop(TITLE, "")):
                raise MisspaError(f"{place} names no column. Give it one, or delete it.")
            yield place, name, entry
    if name is None:
        raise MisspaError(
            f"{file} is no codebook: it needs the title {TITLE!r} beside a field such as role, and a line "
            "beneath. `misspa codebook IN OUT.csv` writes one."
        )


def check_codebook_name(path: str) -> None:
    if not path.lower().endswith((".csv", ".xlsx")):
        raise MisspaError(f"A codebook is a table. End its name in .csv or .xlsx, unlike {shown(path)}.")


def write_codebook(table: pd.DataFrame, path: str, options: WriteOptions) -> None:
    rows: Iterable[Sequence[Any]] = [[TITLE, *table.columns], *table.itertuples()]
    with whole_file(path, options) as local:
        if _is_workbook(path):
            import openpyxl

            from misspa_dask._data.formats.xlsx.output import sheet_cell

            sheet = (book := openpyxl.Workbook(write_only=True)).create_sheet("codebook")
            for row in rows:
                sheet.append(
                    [sheet_cell(sheet, as_cell(one), "s" if isinstance(one, str) else "n") for one in row]
                )
            book.save(local)
        else:
            text = csv_text(rows)
            # Without the byte-order mark, Excel takes UTF-8 for the local code page.
            local.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")
