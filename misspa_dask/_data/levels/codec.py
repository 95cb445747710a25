"""The one codec for levels: counting a column's cells, turning them into codes, and codes into cells.

A column is an array of NumPy, pandas or Arrow. The other files here say what each type of column adds:
which cells are gaps, and in which type its levels are written.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from misspa_dask._kinds.description import Levels

CellType = Literal["number", "boolean", "text", "category"]
"""A `category` is declared as one by its type, as in pandas or Arrow."""
GapTest = Callable[[Any], bool]

# A column of measurements shows within its first cells that it has too many values.
_FIRST_PIECE, _PIECE, _VALUES_AT_ONCE = 2000, 2**18, 64


@dataclass(frozen=True)
class Codec:
    """A categorical column, of which the matrix holds each cell's position in `cells`."""

    levels: Levels
    cells: Any
    """An array with the cell that is written for each code."""
    cell_type: CellType = "text"
    spellings: Mapping[Any, int] | None = None
    """The code of each cell that is read, where those are not the `cells`."""

    def encode(self, cells: Any, unknown: float = np.nan) -> np.ndarray:
        """Return a flat array of codes, with NaN for a null and `unknown` for any other cell."""
        code_of = self.spellings
        if code_of is None:  # where rounding has made two levels one, the first holds
            code_of = {cell: code for code, cell in reversed(list(enumerate(self.cells.tolist())))}
        distinct, places = _factorise(cells)
        return np.array([*(code_of.get(cell, unknown) for cell in distinct.tolist()), np.nan])[places]

    def decode(self, codes: np.ndarray, gaps: Any = np.nan) -> Any:
        """Return an array like `cells`. Where a code is no level it is null, or in NumPy takes `gaps`."""
        known = codes < len(self.cells)
        places = np.where(known, codes, -1).astype(np.intp)
        if _is_arrow(self.cells):
            import pyarrow

            return self.cells.take(pyarrow.array(places, mask=~known))
        if not isinstance(self.cells, np.ndarray):
            return self.cells.take(places, allow_fill=not known.all())
        cells = np.empty(codes.shape, self.cells.dtype)
        cells[known], cells[~known] = self.cells[places[known]], np.broadcast_to(gaps, codes.shape)[~known]
        return cells


def count(cells: Any, most: int, is_gap: GapTest | None = None) -> Counter[Any]:
    """Count the distinct cells that are neither null nor gaps, until there are more than `most`."""
    counts, start = Counter[Any](), 0
    while start < len(cells):
        stop = start + (_PIECE if start else _FIRST_PIECE)
        distinct, places = _factorise(getattr(cells, "iloc", cells)[start:stop])
        sizes = np.bincount(places + 1, minlength=len(distinct) + 1)[1:]
        for first in range(0, len(distinct), _VALUES_AT_ONCE):
            some = slice(first, first + _VALUES_AT_ONCE)
            for cell, size in zip(distinct[some].tolist(), sizes[some].tolist(), strict=True):
                if size and cell is not None and cell == cell and not (is_gap and is_gap(cell)):
                    counts[cell] += size
                if len(counts) > most:
                    return counts
        start = stop
    return counts


def count_by_block(cells: Any, most: int, is_gap: GapTest) -> list[Any]:
    """Return counts to add up. Those of a Dask array are delayed, so that columns can share one pass."""
    if not hasattr(cells, "to_delayed"):
        return [count(cells, most, is_gap)]
    from dask import delayed

    return [delayed(count)(block, most, is_gap) for block in cells.to_delayed()]


def gap_test(missing_values: Sequence[str], numbers: Collection[float] = ()) -> GapTest:
    """Text is a gap if it is empty or one of `missing_values` in any case, and a number if it is listed."""
    return partial(_is_gap, ("", *(text.strip().lower() for text in missing_values)), numbers)


def _is_gap(words: Collection[str], numbers: Collection[float], cell: Any) -> bool:
    if isinstance(cell, str | bytes):
        return (cell if isinstance(cell, str) else cell.decode(errors="replace")).strip().lower() in words
    return bool(numbers) and not isinstance(cell, bool) and float(cell) in numbers


def _is_arrow(cells: Any) -> bool:
    return hasattr(cells, "dictionary_encode")


def _factorise(cells: Any) -> tuple[Any, np.ndarray]:
    """Return an array of the distinct cells, and each cell's place in it, or -1 for a null."""
    if _is_arrow(cells):
        coded = (cells.cast("float32") if cells.type == "halffloat" else cells).dictionary_encode()
        return coded.dictionary, coded.indices.cast("int64").fill_null(-1).to_numpy()
    import pandas

    if isinstance(cells, np.ndarray):
        cells = cells.astype(cells.dtype.newbyteorder("=") if cells.dtype.kind in "biuf" else object).ravel()
    places, distinct = pandas.factorize(cells)
    return distinct, places
