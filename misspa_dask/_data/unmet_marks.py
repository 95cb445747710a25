"""The marks for a gap that a table's reader takes out itself, and whether it has met each of them."""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from misspa_dask._codebook.spelling import label_of
from misspa_dask._data.document import ReadOptions
from misspa_dask._data.tables.numbers import matches, numeric_markers
from misspa_dask._wording import listed


class UnmetMarks:
    """Only a fit asks: new samples may well lack a mark. Once all are met, it looks no further."""

    def __init__(self, options: ReadOptions) -> None:
        marks = (*options.missing_values, *options.codebook.all_marks.words)
        self.left = [] if options.fitted_features else [mark for mark in dict.fromkeys(marks) if mark.strip()]

    def see(self, cells: Any) -> None:
        """`cells` are Arrow's or NumPy's, of any type."""
        self.left = [mark for mark in self.left if not _occurs(mark, cells)]

    def warnings(self) -> list[str]:
        return [f"Marks for a gap that match nothing: {listed(self.left)}. Check their spelling."] * bool(
            self.left
        )


def _occurs(mark: str, cells: Any) -> bool:
    numbers, pattern = numeric_markers([mark]), re.escape(mark.strip())
    if not (isinstance(cells, pa.Array) and "string" in str(cells.type)):
        cells = cells.to_numpy(zero_copy_only=False) if isinstance(cells, pa.Array) else cells
        if cells.dtype.kind in "iuf":
            with np.errstate(over="ignore"):
                return any((cells == number).any() or number != number for number in numbers)
        cells = pa.array(map(label_of, cells), pa.string())
    for label in map(label_of, numbers):
        pattern += "|" + (label.replace(".", "[.,]") + "0*" if "." in label else label + "([.,]0*)?")
    return bool(matches(cells.cast(pa.large_string()), rf"(?i)^\s*({pattern})\s*$").any())
