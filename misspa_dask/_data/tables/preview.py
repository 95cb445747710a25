"""The first rows beneath a header, from which the columns' parts are judged."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import pyarrow as pa

from misspa_dask._data.tables.body import Body
from misspa_dask._data.tables.grid import TEXT, Grid, Head
from misspa_dask._data.tables.layout import TableLayout
from misspa_dask._data.tables.numbers import NumberReader

ROWS, CELLS = 300, 300_000


class Preview:
    def __init__(self, head: Head, layout: TableLayout) -> None:
        self._width = width = len(layout.names)
        below = (row for row in head if row.line > layout.last_line)
        rows = [
            row.cells for row in islice(below, np.clip(CELLS // width, 8, ROWS)) if len(row.cells) == width
        ]
        self._cells, self._separator = pa.concat_arrays([pa.array([], TEXT), *rows]), head.grid.separator

    def column(self, index: int) -> pa.Array:
        return self._cells.take(np.arange(index, len(self._cells), self._width))

    def values(self, columns: np.ndarray, missing_values: Sequence[str], decimal: str | None) -> np.ndarray:
        """Rows by the chosen columns, with NaN for all that is no number."""
        places = np.arange(len(self._cells)).reshape(-1, self._width)[:, columns]
        reader = NumberReader(missing_values, decimal, self._separator)
        return reader.read(self._cells.take(places.ravel()))[0].reshape(places.shape)


def read_columns(grid: Grid, layout: TableLayout, columns: Sequence[int], most_rows: int) -> list[pa.Array]:
    """The cells of a few columns, much further down than a preview goes."""
    body, count = Body(grid, layout), 0
    parts: list[list[pa.Array]] = [[pa.array([], TEXT)] for _ in columns]
    for rows in grid.blocks():
        places = rows.places(body.select(rows), np.array(columns))
        for part, own in zip(parts, places.T, strict=True):
            part.append(rows.cells.take(own))
        if (count := count + len(places)) >= most_rows:
            break
    return [pa.concat_arrays(part) for part in parts]
