"""What to tell the user of a word that stands among numbers."""

import re
import shlex

import pyarrow as pa

from misspa_dask._data.tables.grid import TEXT
from misspa_dask._data.tables.layout import Layout, choosing_name
from misspa_dask._data.tables.limit_cells import BEYOND_LIMIT
from misspa_dask._data.tables.numbers import NUMBER, is_ambiguous, kinds
from misspa_dask._wording import shown

_ACCOUNTING = re.compile(r"\(\s*([\d.,' ]*\d)\s*\)|([\d.,' ]*\d)\s*-")


def explain(text: str, layout: Layout, column: int, decimal: str | None) -> str:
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
