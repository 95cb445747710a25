"""Discriminant analysis for the categories that a row lacks, from the cells that it has."""

import numpy as np

from misspa_dask._kernels.compiling import kernel


@kernel
def _invert(a: np.ndarray) -> None:
    """A positive definite matrix, in place, by Gauss-Jordan elimination."""
    for k in range(len(a)):
        pivot, row = 1.0 / max(a[k, k], 1e-30), a[k]
        row[k] = 1.0
        for j in range(len(a)):
            row[j] *= pivot
        for i in range(len(a)):
            if i != k:
                other, factor = a[i], a[i, k]
                other[k] = 0.0
                for j in range(len(a)):
                    other[j] -= factor * row[j]


@kernel
def class_distances(
    offsets: np.ndarray,
    precision: np.ndarray,
    widths: np.ndarray,
    steps: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    heads: np.ndarray,
    following: np.ndarray,
    out: np.ndarray,
) -> None:
    """How much further each class is from a row's conditional mean than the commonest class is.

    The distances are squared, under the conditional covariance of the category's columns, and go to the
    class's column of `out` (n, p). `widths` (p,) is a category's number of columns at its first one, else 0.
    `offsets` (n, p) is the commonest class less that mean, and another class lies `steps` (p,) from it along
    its own column. The other arguments are those of `Patterns`.
    """
    for head in heads:
        missing = columns[starts[head] : starts[head + 1]]
        if not widths[missing].any():
            continue
        covariance = np.empty((missing.size, missing.size))
        for a in range(missing.size):
            for b in range(missing.size):
                covariance[a, b] = precision[missing[a], missing[b]]
        _invert(covariance)
        for place in range(missing.size):
            first, width = np.int64(missing[place]), widths[missing[place]]
            if not width:
                continue
            block = covariance[place : place + width, place : place + width].copy()
            _invert(block)
            row = head
            while row >= 0:
                for a in range(width):
                    pull, step = 0.0, steps[first + a]
                    for b in range(width):
                        pull += block[a, b] * offsets[row, first + b]
                    out[row, first + a] = step * (2 * pull + step * block[a, a])
                row = following[row]
