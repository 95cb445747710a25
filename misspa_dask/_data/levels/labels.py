"""Codes on their way into another format, where their labels are all that is known of the levels."""

from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from misspa_dask._data.document import Filled, LabelledMatrix
from misspa_dask._data.levels.choice import label_of
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Cells
from misspa_dask._kinds.levels import Levels
from misspa_dask._wording import listed


def typed(levels: Levels) -> np.ndarray:
    """The levels as truth values or numbers, if that changes the spelling of none, and else as text."""
    labels = levels.labels
    if set(labels) <= {"True", "False"}:
        return np.array([label == "True" for label in labels])
    try:
        numbers = np.array([float(label) for label in labels])
    except ValueError:
        return np.array(labels, object)
    if tuple(map(label_of, numbers)) != labels or not (np.abs(numbers) < 2**53).all():
        return np.array(labels, object)
    return numbers if (numbers % 1).any() else numbers.astype(np.int64)


def worded(matrix: LabelledMatrix) -> list[int]:
    """The features whose levels are words."""
    return [at for at, levels in (matrix.levels or {}).items() if typed(levels).dtype == object]


def check_are_numbers(matrix: LabelledMatrix, target: str) -> None:
    if words := worded(matrix):
        names = words if matrix.features is None else matrix.features[words]
        raise MisspaError(
            f"{target} can hold only numbers in its matrix, and the levels of {listed(names)} are words. "
            "Name the output .parquet, .csv, .xlsx, .zarr or .nc."
        )


def with_numbers(matrix: LabelledMatrix, result: Filled) -> Filled:
    """The result with each code replaced by its level, wherever the levels are numbers."""
    tables = {at: typed(levels) for at, levels in (matrix.levels or {}).items()}
    tables = {at: table.astype(np.float64) for at, table in tables.items() if table.dtype != object}
    if not tables:
        return result

    def decoded(cells: Cells) -> Cells:
        if not isinstance(cells, da.Array):
            return _with_numbers(cells, tables)
        whole_rows = cells.rechunk({cells.ndim - 1: -1})
        return da.map_blocks(
            partial(_with_numbers, tables=tables), whole_rows, meta=np.empty((0,) * cells.ndim)
        )

    return replace(
        result, values=decoded(result.values), draws=None if result.draws is None else decoded(result.draws)
    )


def as_words(codes: Cells, levels: Levels) -> Cells:
    """A gap is empty."""
    if isinstance(codes, da.Array):
        return da.map_blocks(
            partial(as_words, levels=levels), codes, meta=np.empty((0,) * codes.ndim, object)
        )
    return np.array([*levels.labels, ""], object)[np.nan_to_num(codes, nan=-1).astype(np.intp)]


def _with_numbers(block: np.ndarray, tables: dict[int, np.ndarray]) -> np.ndarray:
    block = block.astype(np.float64)
    for at, table in tables.items():
        block[..., at] = np.append(table, np.nan)[np.nan_to_num(block[..., at], nan=-1).astype(np.intp)]
    return block
