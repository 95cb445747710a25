"""Scoring the fills of hidden levels, block by block."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from misspa_dask._evaluation.blocks import compute, in_blocks, region
from misspa_dask._execution.source import Cells, Matrix
from misspa_dask._kinds.description import Categories
from misspa_dask._kinds.tile import Tile
from misspa_dask._statistics.survey import tally

Split = Callable[[Tile], tuple[np.ndarray, np.ndarray]]


def _counts(
    block: np.ndarray, split: Split, categories: Categories, filled: np.ndarray | None, block_info: Any = None
) -> np.ndarray:
    """(1, features, kept or hidden or rightly filled, levels). Other tools' fills go to the nearest code."""
    tile = Tile(block, *region(block_info))
    kept, hidden = split(tile)
    right = np.where(hidden == (np.nan if filled is None else np.round(filled)), hidden, np.nan)
    coded, levels = categories.among(tile.columns), max(categories.sizes)
    return np.stack([tally(part, coded, levels).T for part in (kept, hidden, right)], axis=1)[None]


class LevelExam:
    """The hidden cells of a matrix's categories. `split` gives a tile's kept cells and its hidden ones."""

    def __init__(self, values: Matrix, split: Split, categories: Categories) -> None:
        self._values, self._split, self._categories, self.cells = values, split, categories, 0
        if any(categories.sizes):
            kept, hidden, _ = self._tally(None)
            self._hidden = hidden.sum(axis=1) * kept.any(axis=1)
            self._commonest = hidden[np.arange(len(kept)), kept.argmax(axis=1)] * kept.any(axis=1)
            self.cells = int(self._hidden.sum())

    def _tally(self, filled: Cells | None) -> np.ndarray:
        fills = None if filled is None else in_blocks(filled)
        blocks = in_blocks(self._values) if fills is None else in_blocks(self._values, fills.chunks)
        chunks, meta = (1, blocks.chunks[1], 3, max(self._categories.sizes)), np.empty((0,) * 4, np.int64)
        arguments = blocks, self._split, self._categories, fills
        counts = da.map_blocks(_counts, *arguments, new_axis=(2, 3), chunks=chunks, meta=meta)
        return compute(self._values, counts.sum(axis=0))[0].transpose(1, 0, 2)

    def wrong(self, filled: Cells | None) -> tuple[float, np.ndarray]:
        """The share of wrong levels, overall and by feature. Without fills, that of the commonest level."""
        right = self._commonest if filled is None else self._tally(filled)[2].sum(axis=1) * (self._hidden > 0)
        return float(1 - right.sum() / self.cells), 1 - right / np.where(self._hidden, self._hidden, np.nan)
