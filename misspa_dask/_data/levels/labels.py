"""Codes on their way into another format, where their labels are all that is known of the levels."""

from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from misspa_dask._codebook.spelling import label_of
from misspa_dask._data.document import Filled, LabelledMatrix
from misspa_dask._data.levels.codec import Codec
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Cells
from misspa_dask._kinds.description import Levels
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
    own = [(at, levels, typed(levels)) for at, levels in (matrix.levels or {}).items()]
    codecs = {
        at: Codec(levels, cells.astype(np.float64)) for at, levels, cells in own if cells.dtype != object
    }
    if not codecs:
        return result

    def decoded(cells: Cells) -> Cells:
        if not isinstance(cells, da.Array):
            return _with_numbers(cells, codecs)
        whole_rows = cells.rechunk({cells.ndim - 1: -1})
        return da.map_blocks(
            partial(_with_numbers, codecs=codecs), whole_rows, meta=np.empty((0,) * cells.ndim)
        )

    return replace(
        result, values=decoded(result.values), draws=None if result.draws is None else decoded(result.draws)
    )


def as_words(codes: Cells, levels: Levels) -> Cells:
    """The label of each code, and empty text for a gap."""
    decode = partial(Codec(levels, np.array(levels.labels, object)).decode, gaps="")
    if isinstance(codes, da.Array):
        return da.map_blocks(decode, codes, meta=np.empty((0,) * codes.ndim, object))
    return decode(codes)


def _with_numbers(block: np.ndarray, codecs: dict[int, Codec]) -> np.ndarray:
    block = block.astype(np.float64)
    for at, codec in codecs.items():
        block[..., at] = codec.decode(block[..., at])
    return block
