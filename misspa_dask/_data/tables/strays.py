"""What to tell the user of a word that stands among numbers."""

import re
import shlex

import numpy as np
import pyarrow as pa

from misspa_dask._data.tables.grid import TEXT, Grid, RowBlock
from misspa_dask._data.tables.layout import PLAIN, TableLayout, choosing_name
from misspa_dask._data.tables.limit_cells import BEYOND_LIMIT
from misspa_dask._data.tables.numbers import NUMBER, WORD, is_ambiguous, kinds, matches
from misspa_dask._errors import MisspaError
from misspa_dask._wording import shown

_ACCOUNTING = re.compile(r"\(\s*([\d.,' ]*\d)\s*\)|([\d.,' ]*\d)\s*-")


def stray_error(
    grid: Grid, layout: TableLayout, rows: RowBlock, row: int, column: int, decimal: str | None
) -> MisspaError:
    text, name = rows.row(row)[int(column)].as_py(), layout.names[column]
    place = f"{grid.at(int(rows.lines[row]))}, column {column + 1}" + (f" ({shown(name)})" if name else "")
    if layout.calls:
        cause = f"{shown(text)} is no call such as AA, AG or R. Mend the cell, or write NN if it is a gap."
    elif text != name and (line := _lower_header(layout, rows, row)):
        cause = (
            f"{shown(text)} is not a number. If {grid.line_word} {line} is the header, give --header {line}."
        )
    else:
        cause = _explain(text, layout, column, decimal)
    return MisspaError(f"{place}: {cause}")


def _lower_header(layout: TableLayout, rows: RowBlock, row: int) -> int | None:
    """The line of the first row with a name, if it is not above `row` and has varied words and no number."""
    below = np.flatnonzero((rows.lines > layout.last_line) & (rows.widths == len(layout.names)))
    named = below[~matches(rows.cells.take(rows.offsets[below]), "^$")]
    if layout.form != PLAIN or not named.size or named[0] < row:
        return None
    cells = rows.row(named[0]).filter(layout.data)
    is_header = NUMBER not in kinds(cells) and len(cells.filter(kinds(cells) == WORD).unique()) > 2
    return int(rows.lines[named[0]]) if is_header else None


def _explain(text: str, layout: TableLayout, column: int, decimal: str | None) -> str:
    name = layout.names[column]
    exclude = ""
    if layout.data.sum() > 1:
        flag = _flag("--exclude", choosing_name(layout.names, column))
        exclude = f" If the column is not to be filled, give {flag}."
    if is_ambiguous(text):
        return (
            f"the mark in {text!r} may be the decimal mark or may group thousands. "
            "Name the decimal mark with --decimal point or --decimal comma."
        )
    if kinds(pa.array([text], TEXT))[0] == NUMBER:
        return (
            f"{shown(text)} is not written with a decimal {'comma' if decimal == ',' else 'point'}, as the "
            "table is read. Mend the cell, or name the decimal mark with --decimal."
        )
    if text == name:
        return (
            "the header is repeated, so the file holds more than one table. Save each in a file of its own."
        )
    if negative := _ACCOUNTING.fullmatch(text):
        return (
            f"{shown(text)} looks like a negative number, as accounts show them. "
            f"Save the table with such numbers written as -{negative[1] or negative[2]}.{exclude}"
        )
    marker = text if len(text) <= 60 and text.isprintable() else "TEXT"
    limit = (
        "If it lies beyond a detection limit, give --read-limits. " if re.match(BEYOND_LIMIT, text) else ""
    )
    gap = f"If it marks a gap, give {_flag('--missing-value', marker)}."
    return f"{shown(text)} is not a number. {limit}{gap}{exclude}"


def _flag(flag: str, value: str) -> str:
    return f"{flag}{'=' if value.startswith('-') else ' '}{shlex.quote(value)}"
