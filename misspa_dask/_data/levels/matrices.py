"""Categories in a plain matrix of numbers: read as codes, and given back as the numbers that they were."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np

from misspa_dask._data.document import LabelledMatrix
from misspa_dask._data.levels.choice import MOST_LEVELS, Categorical
from misspa_dask._data.levels.codec import Codec, count_by_block
from misspa_dask._execution.blocks import as_dask
from misspa_dask._execution.source import Cells, Source


def feature_names(matrix: LabelledMatrix) -> list[str]:
    """The names by which `categorical` knows the features: their labels, or else their positions."""
    return [
        str(name) for name in (range(matrix.values.shape[1]) if matrix.features is None else matrix.features)
    ]


def _few_values(block: np.ndarray) -> np.ndarray:
    """(3, p): each column's least and largest value, and one between them; NaN where there is none."""
    block = np.where(np.isfinite(block), block, np.nan)
    low, high = (extreme.reduce(block, axis=0, initial=np.nan) for extreme in (np.fmin, np.fmax))
    between = np.where((block > low) & (block < high), block, np.nan)
    return np.stack([low, high, np.fmin.reduce(between, axis=0, initial=np.nan)])


def _gather(values: Cells, named: list[int], others: bool) -> dict[int, Counter[float]]:
    """Count in one pass the values of the named columns, and list those of the `others` that have two."""
    few: Any = None
    if isinstance(values, np.ndarray):
        few = _few_values(values) if others else None
    elif others:
        few = da.map_blocks(_few_values, values, chunks=(3, values.chunks[1]), dtype=values.dtype)
    parts = {j: count_by_block(values[:, j], MOST_LEVELS, math.isinf) for j in named}
    if not isinstance(values, np.ndarray):
        few, parts = dask.compute(few, parts)
    found = {}
    if others:
        low, high, between = _few_values(few)
        for j in np.flatnonzero((low < high) & np.isnan(between)).tolist():
            found[j] = Counter([float(low[j]), float(high[j])])
    return found | {j: sum(own, Counter()) for j, own in parts.items()}


def _encode(block: np.ndarray, start: int, codecs: Mapping[int, Codec]) -> np.ndarray:
    """Encode a block. A number that is no level gets the first free code, and infinities stay."""
    out = np.array(block)
    for j in codecs.keys() & range(start, start + block.shape[1]):
        cells = block[:, j - start]
        out[:, j - start] = np.where(np.isinf(cells), cells, codecs[j].encode(cells, len(codecs[j].cells)))
    return out


def _decode(result: np.ndarray, block: np.ndarray, start: int, codecs: Mapping[int, Codec]) -> np.ndarray:
    out = np.array(result)
    for j in codecs.keys() & range(start, start + block.shape[-1]):
        cells = block[..., j - start]
        out[..., j - start] = codecs[j].decode(
            result[..., j - start], np.where(np.isinf(cells), np.nan, cells)
        )
    return out


def _by_block(function: Any, codecs: Mapping[int, Codec], *arrays: Any) -> Cells:
    if isinstance(arrays[0], np.ndarray):
        return function(*arrays, 0, codecs)

    def call(*blocks: np.ndarray, block_info: Any = None) -> np.ndarray:
        return function(*blocks, block_info[0]["array-location"][-1][0], codecs)

    return da.map_blocks(
        call, *arrays, dtype=arrays[0].dtype, meta=np.empty((0,) * arrays[0].ndim, arrays[0].dtype)
    )


class NumericLevels:
    """A matrix whose reader did not look for categories. `matrix` is the one for the engine."""

    def __init__(self, matrix: LabelledMatrix, request: Categorical, names: list[str] | None = None) -> None:
        """`names` replace those of the matrix, where it has the features of a fit but no labels."""
        self.matrix, self._codecs = matrix, dict[int, Codec]()
        if matrix.levels is not None or not request:
            return
        names = names or feature_names(matrix)
        request.check(set(names))
        values = self._values = as_dask(matrix.values) if isinstance(matrix.values, Source) else matrix.values
        named = [j for j, name in enumerate(names) if request.most_values(name, "number") > 2]
        if request.fitted is not None and not isinstance(values, np.ndarray):
            # A lazy input is not read before its result is, so any mark may turn up.
            found = {j: Counter(request.book.marks(names[j]).examples) for j in named}
        else:
            found = _gather(values, named, request.choice is True and request.fitted is None)
        for j in sorted(found):
            if isinstance(codec := request.decide(names[j], "number", found[j]), Codec):
                self._codecs[j] = replace(codec, cells=codec.cells.astype(values.dtype))
        levels = {j: codec.levels for j, codec in self._codecs.items()}
        coded = _by_block(_encode, self._codecs, values) if levels else matrix.values
        self.matrix = replace(matrix, values=coded, levels=levels)

    def restore(self, result: Cells) -> Cells:
        """Filled values or draws, with the matrix's own numbers for the codes."""
        if not self._codecs:
            return result
        values = self._values
        if isinstance(result, da.Array):
            values = da.asarray(values).rechunk(result.chunks[-2:])
        return _by_block(_decode, self._codecs, result, values)
