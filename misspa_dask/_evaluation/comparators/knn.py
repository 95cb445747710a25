"""KnnImpute (Troyanskaya et al., 2001), in which the neighbours are features."""

from collections.abc import Iterator, Sequence

import numpy as np

_DISTANCES_AT_ONCE = 4_000_000


def nearest_features(values: np.ndarray, k: int) -> np.ndarray:
    """Each feature's `k` nearest others, nearest first, and -1 where it has fewer.

    The distance is the mean squared difference over the samples in which both are observed.
    """
    p = values.shape[1]
    observed = (~np.isnan(values)).astype(float)
    zeroed = np.nan_to_num(values)
    left = np.vstack([zeroed**2, observed, -2 * zeroed])
    right = np.vstack([observed, zeroed**2, zeroed])
    nearest = np.full((p, k), -1)
    found = min(k, p)
    step = max(_DISTANCES_AT_ONCE // p, 1)
    for start in range(0, p, step):
        block = slice(start, start + step)
        common = observed[:, block].T @ observed
        np.fill_diagonal(common[:, block], 0)
        distance = np.full(common.shape, np.inf)
        np.divide(left[:, block].T @ right, common, out=distance, where=common > 0)
        best = np.argpartition(distance, found - 1, axis=1)[:, :found]
        best = np.take_along_axis(best, np.take_along_axis(distance, best, 1).argsort(axis=1), 1)
        nearest[block, :found] = np.where(np.isfinite(np.take_along_axis(distance, best, 1)), best, -1)
    return nearest


def knn_path(values: np.ndarray, neighbours: Sequence[int]) -> Iterator[np.ndarray]:
    """Fill a gap with the mean of what its feature's nearest features hold in that sample.

    Where none of them is observed, the gap gets zero, the feature's mean. `neighbours` increases.
    """
    nearest = nearest_features(values, max(neighbours))
    rows, columns = np.nonzero(np.isnan(values))
    total, count = np.zeros(rows.size), np.zeros(rows.size)
    for rank in range(max(neighbours)):
        donor = nearest[columns, rank]
        given = values[rows, donor]
        usable = (donor >= 0) & ~np.isnan(given)
        total += np.where(usable, given, 0)
        count += usable
        if rank + 1 in neighbours:
            filled = values.copy()
            filled[rows, columns] = total / np.maximum(count, 1)
            yield filled
