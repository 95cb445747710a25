"""Categories of 0 and 1 that are the levels of one, so that each row has exactly one 1 among them."""

from collections.abc import Iterator

import numpy as np

from misspa_dask._kinds.kind import Gaps

_LEAST = 1e-12
"""A row's only gap must be its 1, however unlikely the model finds that."""


def exclusive_gaps(gaps: Gaps) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each set that the window has whole: its rows with gaps, and whether each still lacks its 1.

    The first is (rows, members): the places among `gaps`, and -1 for an observed cell.
    """
    features = gaps.belief.features
    categories, values = features.description.categories, gaps.belief.tile.values
    places = dict(zip(categories.names, categories.features, strict=True))
    for names in dict.fromkeys(levels.one_of for levels in categories.levels if levels.one_of):
        members = np.sort([places.get(name, -1) for name in names])
        if members[0] >= 0 and features.fillable[members].all():
            own = np.flatnonzero(np.isin(gaps.columns, members))
            rows, row_of = np.unique(gaps.rows[own], return_inverse=True)
            cells = np.full((rows.size, members.size), -1)
            cells[row_of, np.searchsorted(members, gaps.columns[own])] = own
            yield cells, ~(values[np.ix_(rows, members)] == 1).any(axis=1)


def shared_out(cells: np.ndarray, lacking: np.ndarray, ones: np.ndarray) -> np.ndarray:
    """(rows, members): each gap's chance to be its row's 1, from its chance to be a 1 by itself."""
    weights = np.where(cells < 0, 0, np.maximum(ones[cells], _LEAST))
    return weights / weights.sum(axis=1, keepdims=True) * lacking[:, None]
