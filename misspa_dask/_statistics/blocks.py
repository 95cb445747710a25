"""Telling the gaps that come in blocks from those that stand alone.

A gap in a block lacks its best predictors too, and is much harder to fill than one that stands alone.
"""

import numpy as np

from misspa_dask._kernels.gaps import list_gaps

_COMPARED_FEATURES = 256
_COMPARED_ROWS = 2048
_COMPANIONS = 3
_LEAST_CORRELATION = 0.3
_LEAST_SHARED_ROWS = 4
_RUN_BY_CHANCE = 1e-5
_POOR_ROW = 3
"""A row with so many times the gaps of a good row has lost them together."""


def in_blocks(z: np.ndarray) -> np.ndarray:
    """Which gaps of z are in a block, in the order of `z[np.isnan(z)]`."""
    starts, columns = list_gaps(z)
    if not columns.size:
        return np.zeros(0, bool)
    counts, columns = np.diff(starts), columns.astype(np.intp)
    rows = np.repeat(np.arange(len(z)), counts)
    limit = _POOR_ROW * np.quantile(counts, 0.25)
    poor = counts > limit + 4 * np.sqrt(limit + 1)
    return poor[rows] | _in_runs(rows, columns, columns.size / z.size) | _with_companions(z, rows, columns)


def _in_runs(rows: np.ndarray, columns: np.ndarray, share: float) -> np.ndarray:
    """In a run of adjacent gaps that is too long for chance."""
    run = np.cumsum((np.diff(columns, prepend=-2) != 1) | (np.diff(rows, prepend=-1) != 0))
    return share ** np.bincount(run)[run] < _RUN_BY_CHANCE


def _with_companions(z: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Missing together with most of the features whose gaps follow those of its own."""
    gaps = np.isnan(z)
    some = gaps[:: -(-len(z) // _COMPARED_ROWS)]
    n, counts = len(some), some.sum(axis=0)
    features = np.flatnonzero((counts >= _LEAST_SHARED_ROWS) & (counts < n))
    if features.size < 2:
        return np.zeros(rows.size, bool)
    # Large blocks show in a spaced subset of the features, and small ones lie next to each other.
    stride = -(-features.size // _COMPARED_FEATURES)
    indicator, place = some[:, features].astype(np.float32), np.arange(features.size)
    shared, others = indicator.T @ indicator[:, ::stride], place[::stride]
    feature, other = np.nonzero(shared >= _LEAST_SHARED_ROWS)
    shared, other = shared[feature, other], others[other]
    if stride > 1:
        adjacent = np.einsum("ij,ij->j", indicator[:, :-1], indicator[:, 1:])
        feature, other = np.r_[feature, place[:-1], place[1:]], np.r_[other, place[1:], place[:-1]]
        shared = np.r_[shared, adjacent, adjacent]
    mean = (counts[features] / n).astype(np.float32)
    spread = np.sqrt(mean * (1 - mean))
    correlation = (shared / n - mean[feature] * mean[other]) / (spread[feature] * spread[other])
    by_chance = (np.sqrt(2 * np.log(others.size)) + 1.5) / np.sqrt(n)
    linked = (correlation > max(_LEAST_CORRELATION, by_chance)) & (shared >= _LEAST_SHARED_ROWS)
    linked = np.flatnonzero(linked & (feature != other))
    linked = linked[np.lexsort((-correlation[linked], feature[linked]))]
    feature, other = features[feature[linked]], features[other[linked]]
    rank = np.arange(feature.size) - np.searchsorted(feature, feature)
    votes = np.zeros(rows.size, int)
    for k in range(_COMPANIONS if feature.size else 0):
        companion = np.full(z.shape[1], -1)
        companion[feature[rank == k]] = other[rank == k]
        votes += (companion[columns] >= 0) * (2 * gaps[rows, companion[columns]] - 1)
    return votes > 0
