"""Sums over decision trees, and the sums by bin from which the use of trees is judged."""

import numpy as np

from misspa_dask._kernels.compiling import kernel

_ROWS_AT_ONCE = 128


@kernel
def add_trees(
    x: np.ndarray,
    roots: np.ndarray,
    outputs: np.ndarray,
    depth: int,
    inputs: np.ndarray,
    numbers: np.ndarray,
    left: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add tree t's leaf for each row of x (rows, inputs) to out[:, outputs[t]].

    A node sends a row to `left` if x[row, inputs] < numbers, and else to the node after that. A leaf is
    its own `left`, and its number is its value. Rows go down side by side, so that no branch is mispredicted.
    """
    nodes = np.empty(_ROWS_AT_ONCE, np.uint32)
    for start in range(0, len(x), _ROWS_AT_ONCE):
        part = x[start : start + _ROWS_AT_ONCE]
        for tree in range(roots.size):
            nodes[:] = roots[tree]
            for _ in range(depth):
                for i in range(len(part)):
                    node = nodes[i]
                    nodes[i] = left[node] + ((part[i, inputs[node]] >= numbers[node]) & (left[node] != node))
            for i in range(len(part)):
                out[start + i, outputs[tree]] += numbers[nodes[i]]


@kernel
def binned_chi_squares(
    bins: np.ndarray, candidates: np.ndarray, residuals: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each candidate row of bins (inputs, n), how far the residuals' (n,) means by bin are from zero.

    Each bin is judged by its own squares, since residuals are often wider where an input is large.
    Returns the statistics and their degrees of freedom.
    """
    statistics, degrees = np.zeros(candidates.size), np.zeros(candidates.size)
    sums = np.empty((count, 2))
    for place, candidate in enumerate(candidates):
        sums[:] = 0.0
        own = bins[candidate]
        for i in range(residuals.size):
            sums[own[i], 0] += residuals[i]
            sums[own[i], 1] += residuals[i] * residuals[i]
        for total, square in sums:
            if square > 0:
                statistics[place] += total * total / square
                degrees[place] += 1
    return statistics, degrees
