"""Categories in a plain matrix of numbers: read as codes, and given back as the numbers that they were."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np

from misspa_dask._data.document import LabelledMatrix
from misspa_dask._data.levels.choice import MOST_LEVELS, Categorical, Coding
from misspa_dask._execution.blocks import as_dask
from misspa_dask._execution.source import Cells, Source


def feature_names(matrix: LabelledMatrix) -> list[str]:
    """By which `categorical` knows the features: their labels, or else their positions."""
    return [
        str(name) for name in (range(matrix.values.shape[1]) if matrix.features is None else matrix.features)
    ]


def _few_values(block: np.ndarray) -> np.ndarray:
    """(3, p): each column's least and largest value, and one between them; NaN where there is none."""
    block = np.where(np.isfinite(block), block, np.nan)
    low, high = (extreme.reduce(block, axis=0, initial=np.nan) for extreme in (np.fmin, np.fmax))
    between = np.where((block > low) & (block < high), block, np.nan)
    return np.stack([low, high, np.fmin.reduce(between, axis=0, initial=np.nan)])


def _distinct(cells: np.ndarray) -> np.ndarray:
    return np.unique(cells[np.isfinite(cells)])[: MOST_LEVELS + 1]


def _gather(values: Cells, named: list[int], others: bool) -> dict[int, np.ndarray]:
    """In one pass: the distinct values of the named columns, and of the `others` that have two."""
    if isinstance(values, np.ndarray):
        few, lists = _few_values(values) if others else None, [[values[:, j]] for j in named]
    else:
        ends = da.map_blocks(_few_values, values, chunks=(3, values.chunks[1]), dtype=values.dtype)
        parts = [[dask.delayed(_distinct)(block) for block in values[:, j].to_delayed()] for j in named]
        few, lists = dask.compute(ends if others else None, parts)
    found = {j: _distinct(np.concatenate(own)) for j, own in zip(named, lists, strict=True)}
    if few is not None:
        low, high, between = _few_values(few)
        found = {
            int(j): np.array([low[j], high[j]]) for j in np.flatnonzero((low < high) & np.isnan(between))
        } | found
    return found


def _encode(block: np.ndarray, start: int, numbers: Mapping[int, np.ndarray]) -> np.ndarray:
    """A number that is no level gets the first code that is none. Infinities are left to the engine."""
    out = np.array(block)
    for j in numbers.keys() & range(start, start + block.shape[1]):
        cells, levels = block[:, j - start], numbers[j].astype(block.dtype)
        codes = np.select(
            [cells == level for level in levels] or [False], range(levels.size or 1), levels.size
        )
        out[:, j - start] = np.where(np.isfinite(cells), codes, cells)
    return out


def _decode(
    result: np.ndarray, block: np.ndarray, start: int, numbers: Mapping[int, np.ndarray]
) -> np.ndarray:
    out = np.array(result)
    for j in numbers.keys() & range(start, start + block.shape[-1]):
        cells, codes = block[..., j - start], result[..., j - start]
        levels = np.append(numbers[j], np.nan)[np.fmin(codes, numbers[j].size).astype(np.intp)]
        out[..., j - start] = np.where(np.isfinite(cells), cells, levels)
    return out


def _by_block(function: Any, numbers: Mapping[int, np.ndarray], *arrays: Any) -> Cells:
    if isinstance(arrays[0], np.ndarray):
        return function(*arrays, 0, numbers)

    def call(*blocks: np.ndarray, block_info: Any = None) -> np.ndarray:
        return function(*blocks, block_info[0]["array-location"][-1][0], numbers)

    return da.map_blocks(
        call, *arrays, dtype=arrays[0].dtype, meta=np.empty((0,) * arrays[0].ndim, arrays[0].dtype)
    )


class NumericLevels:
    """A matrix whose reader did not look for categories. `matrix` is the one for the engine."""

    def __init__(self, matrix: LabelledMatrix, request: Categorical, names: list[str] | None = None) -> None:
        """`names` replace those of the matrix, where it has the features of a fit but no labels."""
        self.matrix, self._numbers = matrix, dict[int, np.ndarray]()
        if matrix.levels is not None or not request:
            return
        names = names or feature_names(matrix)
        request.check(set(names))
        values = self._values = as_dask(matrix.values) if isinstance(matrix.values, Source) else matrix.values
        named = [j for j, name in enumerate(names) if name in request.names]
        if request.fitted is not None and not isinstance(values, np.ndarray):
            found = dict.fromkeys(named, np.empty(0))  # A lazy input is not read before its result is.
        else:
            found = _gather(values, named, request.choice is True and request.fitted is None)
        codings = {
            j: request.decide(names[j], "number", dict.fromkeys(found[j].tolist(), 1)) for j in sorted(found)
        }
        levels = {j: one.levels for j, one in codings.items() if isinstance(one, Coding)}
        self._numbers = {
            j: np.array(one.values, float) for j, one in codings.items() if isinstance(one, Coding)
        }
        coded = _by_block(_encode, self._numbers, values) if levels else matrix.values
        self.matrix = replace(matrix, values=coded, levels=levels)

    def restore(self, result: Cells) -> Cells:
        """Filled values or draws, with the matrix's own numbers for the codes."""
        if not self._numbers:
            return result
        values = self._values
        if isinstance(result, da.Array):
            values = da.asarray(values).rechunk(result.chunks[-2:])
        return _by_block(_decode, self._numbers, result, values)
