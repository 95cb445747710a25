"""The missingness patterns of one block."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from misspa_dask._kernels.gaps import group_rows, list_gaps


class Patterns(NamedTuple):
    """Row i lacks columns[starts[i]:starts[i + 1]]. A vector over the gaps has that order too."""

    starts: np.ndarray
    columns: np.ndarray
    first: np.ndarray
    """Each pattern's first row, smallest pattern first."""
    following: np.ndarray
    """For each row, the next row of its pattern, or -1."""

    @classmethod
    def of(cls, z: np.ndarray) -> "Patterns":
        starts, columns = list_gaps(np.ascontiguousarray(z))
        return cls(starts, columns, *group_rows(starts, columns))

    def members(self, heads: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows and the missing columns of the patterns whose first rows are given."""
        for head in heads:
            rows = [head]
            while self.following[rows[-1]] >= 0:
                rows.append(self.following[rows[-1]])
            yield np.array(rows), self.columns[self.starts[head] : self.starts[head + 1]].astype(np.intp)
