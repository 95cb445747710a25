"""Stata's missing values .a to .z, and SAS's .A to .Z and ._, held as the last byte of a NaN.

pyreadstat neither reads nor writes those of a transport file. They are the first byte of a number in records
of one width, so they are taken from the bytes and put back there.
"""

import mmap
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from misspa_dask._errors import MisspaError

_NAN = np.array(np.nan).view(np.uint64)
_CARD, _HEADER = 80, b"HEADER RECORD*******"


def with_tags(numbers: np.ndarray, tags: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(numbers), (_NAN | tags.astype(np.uint64)).view(np.float64), numbers)


def tags_of(numbers: np.ndarray) -> np.ndarray:
    """The letter of each cell, as a byte, or 0."""
    return np.where(np.isnan(numbers), numbers.view(np.uint64).astype(np.uint8), 0)


def from_letters(cells: np.ndarray) -> np.ndarray:
    """A column of numbers as pyreadstat gives it, with letters among them."""
    numbers = np.asarray(pd.to_numeric(cells, errors="coerce"), np.float64)
    if cells.dtype != object:
        return numbers
    gaps, tags = np.flatnonzero(np.isnan(numbers)), np.zeros(len(cells), np.uint8)
    tags[gaps] = [ord(cell) if isinstance(cell, str) else 0 for cell in cells[gaps]]
    return with_tags(numbers, tags)


def first_bytes(
    path: Path, name: str, widths: Mapping[str, int], writable: bool = False
) -> dict[str, np.ndarray]:
    """The first byte of each cell of a transport file, by column.

    It refuses the two kinds of file that pyreadstat would misread in silence.
    """
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start, width = content.find(_HEADER + b"OBS") + _CARD, sum(widths.values())
        if content.find(_HEADER + b"MEMB", start) >= 0:
            raise MisspaError(f"{name} holds several data sets. In SAS, write each to a file of its own.")
        rows, rest = divmod(len(content) - start, width)
        if content[len(content) - rest :].strip(b" \0") or rest >= _CARD:
            raise MisspaError(f"{name} ends within a row, so it is cut off. Copy it again.")
    records = np.memmap(path, np.uint8, "r+" if writable else "r")[start : start + rows * width]
    ends = np.cumsum(list(widths.values()))
    return {
        column: records[end - own :: width] for (column, own), end in zip(widths.items(), ends, strict=True)
    }
