"""The levels of a batch of rows: their probabilities, the likeliest, or a draw."""

from collections.abc import Iterator

import numpy as np

from misspa_dask._kinds.features import Features
from misspa_dask._models.refinement import Gaps, pick


def gap_chances(
    features: Features, wanted: np.ndarray, gaps: Gaps | None
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each fillable category's place, its `wanted` rows, and their chances (rows, levels)."""
    among_modelled = np.cumsum(features.modelled) - 1
    for place, one in enumerate(features.indicators):
        if one is not None and features.fillable[place] and (rows := np.flatnonzero(wanted[:, place])).size:
            if gaps is not None and features.modelled[place]:
                yield place, rows, gaps.chances(int(among_modelled[place]), rows)
            else:
                yield place, rows, np.tile(one.counts / one.counts.sum(), (rows.size, 1))


def gap_levels(
    features: Features, wanted: np.ndarray, gaps: Gaps | None, lots: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """(rows, features): the likeliest levels, or those that `lots` draw; and their chances to be wrong."""
    levels, doubts = np.full((2, *wanted.shape), np.nan)
    for place, rows, chances in gap_chances(features, wanted, gaps):
        chosen = chances.argmax(axis=1) if lots is None else pick(chances, lots[rows, place])
        levels[rows, place], doubts[rows, place] = chosen, 1 - chances[np.arange(rows.size), chosen]
    return levels, doubts


def level_table(
    features: Features, values: np.ndarray, wanted: np.ndarray, gaps: Gaps | None
) -> dict[int, np.ndarray]:
    """Each category's (rows, levels): 1 for an observed level, and NaN where it is new or left missing."""
    tables = {}
    for place, one in enumerate(features.indicators):
        if one is not None:
            codes = values[:, place, None]
            tables[place] = np.where(codes < one.counts.size, codes == np.arange(one.counts.size), np.nan)
    for place, rows, chances in gap_chances(features, wanted, gaps):
        tables[place][rows] = chances
    return tables
