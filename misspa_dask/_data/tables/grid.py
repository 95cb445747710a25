"""Rows of cells as a file holds them, before any is taken for a name or a number."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()


def flags(condition: pa.Array) -> np.ndarray:
    return condition.fill_null(False).to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class RowBlock:
    """A run of rows. Their cells lie end to end, so that a wide table costs no more than a long one."""

    cells: pa.Array
    """The text of each cell, without its quotes and padding."""
    offsets: np.ndarray
    """Where each row begins among the cells, and where the last one ends."""
    lines: np.ndarray
    """The line on which each row begins, from 1."""
    numbers: np.ndarray | None = None
    """For a file whose cells have types: each cell's value if it is a number, else NaN."""

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.offsets)

    def filled(self) -> np.ndarray:
        """Count the cells of each row that are not empty."""
        present = pc.binary_length(self.cells).to_numpy() > 0
        return np.add.reduceat(present, self.offsets[:-1], dtype=np.int64)

    def row(self, index: int) -> pa.Array:
        return self.cells[int(self.offsets[index]) : int(self.offsets[index + 1])]

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the positions among the cells of some rows by some columns."""
        return self.offsets[rows][:, None] + columns


class Grid(ABC):
    """A text file or a sheet. It can be read more than once, and every row has a cell at least."""

    name: str
    """How messages refer to the file or sheet."""
    line_word = "line"
    separator: str | None = None
    length: int
    """An upper bound on the number of rows."""

    @abstractmethod
    def blocks(self) -> Iterator[RowBlock]: ...

    def at(self, line: int) -> str:
        return f"{self.name}, {self.line_word} {line}"


@dataclass(frozen=True)
class HeadRow:
    line: int
    cells: pa.Array

    @property
    def first(self) -> str:
        return self.cells[0].as_py()

    @property
    def corner(self) -> int:
        """The first cell that is not empty. A row of notes may have its name right beside the matrix."""
        return 0 if self.first else int(np.argmax(pc.binary_length(self.cells).to_numpy() > 0))

    @property
    def name(self) -> str:
        return self.cells[self.corner].as_py()

    def texts(self) -> list[str]:
        return self.cells.to_pylist()


class Head:
    """The rows that are not empty, read from the top only as far as they are asked for."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._read: list[HeadRow] = []
        self._rest = (
            HeadRow(int(rows.lines[index]), rows.row(int(index)))
            for rows in grid.blocks()
            for index in np.flatnonzero(rows.filled())
        )

    def get(self, index: int) -> HeadRow | None:
        while len(self._read) <= index:
            row = next(self._rest, None)
            if row is None:
                return None
            self._read.append(row)
        return self._read[index]

    def __iter__(self) -> Iterator[HeadRow]:
        index = 0
        while (row := self.get(index)) is not None:
            yield row
            index += 1

    def close(self) -> None:
        self._rest.close()
