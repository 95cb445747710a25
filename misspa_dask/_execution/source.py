"""The forms in which a matrix reaches the engine."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np

if TYPE_CHECKING:
    import dask.array


class Source(ABC):
    """A stored matrix of samples by features, from which a task reads just the region it needs.

    A source is sent with every task, so it is small and opens its store where it is read.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    """A floating type: that of `read`, after any decoding."""
    chunks: tuple[int, int]
    """The rows and columns that must be decoded together. The plan sets memory aside for one."""

    @abstractmethod
    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """Return a region, in any memory order, with NaN for the gaps. The slices have step one."""


Cells: TypeAlias = Union[np.ndarray, "dask.array.Array"]

Matrix: TypeAlias = Union[np.ndarray, "dask.array.Array", Source]
"""Samples by features, of a floating type, with NaN for the gaps."""


def on_grid(start: int, stop: int, step: int) -> list[tuple[int, int]]:
    """The ends of the pieces into which the multiples of `step` cut a span."""
    return [(max(at, start), min(at + step, stop)) for at in range(start - start % step, stop, step)]
