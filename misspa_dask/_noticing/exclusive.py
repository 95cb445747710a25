"""Columns of 0 and 1 that are the levels of one category, so that each row has exactly one 1."""

from collections.abc import Sequence

import numpy as np

from misspa_dask._codebook.spelling import meaning
from misspa_dask._noticing.sample import Column

_ENOUGH = 12.0
"""Odds of 160,000 to 1 against independent columns, which leaves room for the many sets that are tried."""


def exclusive_sets(columns: Sequence[Column]) -> list[tuple[int, ...]]:
    """The places of the features in each such set. A set grows from its first column, in their order."""
    places = [j for j, one in enumerate(columns) if one.is_feature and _is_indicator(one)]
    if len(places) < 2:
        return []
    cells = np.array([np.where(columns[j].seen, columns[j].values, np.nan) for j in places], np.float32)
    ones, found, free = np.nan_to_num(cells), [], np.ones(len(places), bool)
    apart = ones @ ones.T == 0
    for first in range(len(places)):
        members, open_to = [first], apart[first] & free & free[first] & (np.arange(len(places)) > first)
        while open_to.any():
            members.append(int(open_to.argmax()))
            open_to &= apart[members[-1]]
            if _evidence(cells[members]) > _ENOUGH:
                found.append(tuple(places[k] for k in members))
                free[members] = False
                break
    return found


def _is_indicator(column: Column) -> bool:
    if column.labels is not None and list(map(meaning, column.labels)) != [0, 1]:
        return False
    return column.is_whole and column.tally[0].tolist() == [0, 1]


def _evidence(cells: np.ndarray) -> float:
    """Against independent columns. `cells` is columns by rows, and no row has two ones."""
    complete = cells[:, ~np.isnan(cells).any(axis=0)]
    if not complete.size or not complete.any(axis=0).all():
        return 0.0
    shares = np.nanmean(cells, axis=1, dtype=np.float64)
    return float(-complete.shape[1] * np.log(np.prod(1 - shares) * (shares / (1 - shares)).sum()))
