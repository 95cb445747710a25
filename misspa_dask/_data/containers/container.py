"""What an estimator asks of the user's data."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from misspa_dask._data.document import LabelledMatrix
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Cells


@dataclass(frozen=True)
class Reading:
    sample_dim: Hashable | None = None
    markers: tuple[float, ...] = ()
    """The numbers that stand for a gap, besides NaN."""
    variables: tuple[str, ...] = ()
    layer: str | None = None
    fitted_dim: str | None = None
    """The samples' dimension at the fit, which stands in for the default where the input has it."""
    features: Sequence[str] = ()
    """The fitted features. A table's column with no value at all does not show its type."""
    annotations: Sequence[str] = ()
    """A table's columns that are no features, whatever their type."""


class Container(ABC):
    matrices: Sequence[LabelledMatrix]
    remarks: Sequence[str] = ()
    """What the user should be warned of."""
    variables: Sequence[str] = ()
    """The variables that were taken from a dataset."""
    sample_dim: str | None = None
    """The name of the samples' dimension, if it has one."""
    columns: Sequence[Hashable] | None = None
    """All of a table's columns, where they are features or stand among them."""
    passed_through: Sequence[str] = ()
    """The columns that come back as they are."""
    is_tabular = False
    """Whether it has two axes with the samples in rows, as scikit-learn assumes."""
    keeps_labels = True
    """Whether results carry the features' labels. If not, they must come in the order of the fit."""

    @abstractmethod
    def restore(self, cells: Sequence[Cells], field: str) -> Any:
        """Give one field of `Filled`, with an entry for each matrix, the form of the input."""


class Table(Container):
    """A container to which columns can be added, if its samples lie in rows."""

    @abstractmethod
    def append(self, filled: Any, indicator: Cells, names: Sequence[str]) -> Any:
        """Add columns to what `restore` gave."""


def appendable(container: Container) -> Table:
    if not isinstance(container, Table) or not container.is_tabular:
        raise MisspaError(
            "add_indicator adds columns, which only a DataFrame or an array with its samples in rows can "
            "take. Use filled_mask(X) instead."
        )
    return container


def sample_axis(sample_dim: Hashable | None, ndim: int) -> int:
    """The axis that `sample_dim` means for data without named dimensions."""
    axis = {None: 0, "rows": 0, "index": 0, "columns": 1}.get(sample_dim, sample_dim)  # type: ignore[arg-type]
    if not isinstance(axis, int | np.integer) or not -ndim <= axis < ndim:
        raise MisspaError(
            f"sample_dim={sample_dim!r} is no axis of this input, whose {ndim} dimensions have no names. "
            "Give 'rows', 'columns' or the number of an axis."
        )
    return int(axis) % ndim


def like(result: Any, original: Any, field: str, marked: bool) -> Any:
    """Give a result the type of the original array, where that loses nothing, and its chunks."""
    if field in ("values", "draws") and result.dtype != original.dtype:
        if original.dtype.kind == "f":
            # float16 is filled as float32, and a fill beyond its range must not become infinite.
            limit = np.finfo(original.dtype).max
            result = result.clip(-limit, limit).astype(original.dtype)
        elif original.dtype.kind in "biu" and not marked:
            result = result.astype(original.dtype)
    if isinstance(original, da.Array):
        result = result.rechunk(result.chunks[: result.ndim - original.ndim] + original.chunks)
    return result
