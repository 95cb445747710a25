"""A region of the user's matrix, and the refusal of one of its cells."""

from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np

from misspa_dask._errors import MisspaError
from misspa_dask._statistics.visits import Visits

_IDLE: dict[int, np.generic] = {4: np.uint32(0x7FE00000), 8: np.uint64(0x7FFC000000000000)}
"""By size in bytes, a NaN that arithmetic never makes, and that stays itself when copied or cast."""


def idle(dtype: np.dtype) -> np.ndarray:
    """What a cell holds that does not apply. The models see no value there, and it counts as no gap."""
    return np.array(_IDLE[dtype.itemsize]).view(dtype)


def is_idle(values: np.ndarray) -> np.ndarray:
    return values.view(_IDLE[values.itemsize].dtype) == _IDLE[values.itemsize]


class BadCell(MisspaError):
    """A value that cannot be modelled. The driver, which has the labels, can name it."""

    def __init__(self, row: int, column: int, problem: str) -> None:
        super().__init__(row, column, problem)
        self.row, self.column, self.problem = row, column, problem

    def __str__(self) -> str:
        return f"The value at row {self.row}, column {self.column} (counted from 0) {self.problem}"


class Tile(NamedTuple):
    """Values, which are never written to, with the numbers of their rows and columns in the matrix."""

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    visits: tuple[Visits, ...] = ()
    """Where rows belong together: those of each batch, one after another. A part of the tile has none."""

    def of_rows(self, chosen: slice | np.ndarray) -> "Tile":
        return Tile(self.values[chosen], self.rows[chosen], self.columns)

    def batches(self) -> Iterator[tuple[slice, "Tile"]]:
        """The rows of each of the `visits`, and their tile."""
        start = 0
        for visits in self.visits:
            span = slice(start, start := start + len(visits))
            yield span, self.of_rows(span)._replace(visits=(visits,))

    def refuse(self, cells: np.ndarray, problem: str) -> NoReturn:
        """Name the first of the marked `cells`."""
        i, j = np.unravel_index(np.argmax(cells), cells.shape)
        raise BadCell(int(self.rows[i]), int(self.columns[j]), f"is {self.values[i, j]:g}, {problem}")
