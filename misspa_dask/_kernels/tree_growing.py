"""Growing one tree of a boosted model, from the loss's derivatives summed over the bins of each input.

A leaf whose rows' first and second derivatives sum to G and H takes the Newton step -G / (H + penalty), which
saves G² / (H + penalty) of twice the loss. Each node gets the split that saves most.

No library grows them. XGBoost without a GPU runtime overwrites a user's own XGBoost, and on macOS it needs
a system package. scikit-learn's histogram boosting took eight times as long, and has no public way to start
from given logits or to read its trees.
"""

from typing import Any

import numpy as np

from misspa_dask._kernels.compiling import lean_kernel, subroutine

DEPTH = 4
MOST_NODES = 2 ** (DEPTH + 1) - 1
_LEAST_SAVING = 1e-6
"""Less than this may be rounding."""


def workspace(rows: int, bins: int) -> tuple[np.ndarray, ...]:
    """The last four arguments of `grow_tree`, for at most so many rows, and bins of all inputs together."""
    sums, totals = np.empty((MOST_NODES // 2, 2 * bins)), np.empty((MOST_NODES, 2))
    return sums, totals, np.empty((MOST_NODES, 3), np.int64), np.empty((2, rows), np.uint32)


@subroutine
def _sum_by_bin(
    bins: np.ndarray, offered: np.ndarray, rows: np.ndarray, slopes: np.ndarray, out: np.ndarray
) -> None:
    """Bin b gets its rows' first derivatives in out[2b], and their second in out[2b + 1]."""
    for place in range(out.size):
        out[place] = 0.0
    for i in range(rows.size):
        row = rows[i]
        first, second = slopes[0, row], slopes[1, row]
        for k in range(offered.size):
            # Unsigned, so that Numba does not test for an index from the end.
            even = np.uint64(2) * bins[row, offered[k]]
            out[even] += first
            out[even + np.uint64(1)] += second


@subroutine
def _best_split(
    sums: np.ndarray,
    starts: np.ndarray,
    offered: np.ndarray,
    g: float,
    h: float,
    penalty: float,
    least_weight: float,
) -> tuple[int, int, float, float]:
    """The input (-1 if no split helps), the first bin that goes right, and the left side's G and H."""
    best, found = g * g / (h + penalty) + _LEAST_SAVING, (-1, 0, 0.0, 0.0)
    for k in range(offered.size):
        column: Any = np.int64(offered[k])
        left_g = left_h = 0.0
        for cut in range(starts[column] + 1, starts[column + 1]):
            left_g += sums[np.uint64(2 * cut - 2)]
            left_h += sums[np.uint64(2 * cut - 1)]
            right_g, a, b = g - left_g, left_h + penalty, h - left_h + penalty
            saving = left_g * left_g * b + right_g * right_g * a  # times a * b, which spares two divisions
            if saving > (best + _LEAST_SAVING) * a * b and least_weight <= left_h <= h - least_weight:
                best, found = saving / (a * b), (column, cut, left_g, left_h)
    return found


@lean_kernel
def grow_tree(
    bins: np.ndarray,
    starts: np.ndarray,
    edges: np.ndarray,
    offered: np.ndarray,
    rows: np.ndarray,
    slopes: np.ndarray,
    penalty: float,
    least_weight: float,
    step: float,
    nodes: np.ndarray,
    numbers: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
    spans: np.ndarray,
    orders: np.ndarray,
) -> int:
    """Grow a tree on the given `rows` and `offered` inputs, and return its number of nodes.

    `bins` (n, inputs) counts through all inputs: input j has those from starts[j] to starts[j + 1], and bin b
    begins at edges[b]. `slopes` (2, n) holds the first and second derivatives. No leaf gets an H below
    `least_weight`, and each takes the share `step` of its Newton step. The tree is written to `nodes`
    (2, MOST_NODES), as inputs and left children, and to `numbers`, in the form that `add_trees` reads.
    """
    order, spare = orders[0], orders[1]
    g = h = 0.0
    for i in range(rows.size):
        order[i] = rows[i]
        g += slopes[0, rows[i]]
        h += slopes[1, rows[i]]
    totals[0, 0], totals[0, 1] = g, h
    spans[0, 0], spans[0, 1], spans[0, 2] = 0, rows.size, 0
    _sum_by_bin(bins, offered, order[: rows.size], slopes, sums[0])
    node, count = -1, 1
    while (node := node + 1) < count:
        g, h = totals[node, 0], totals[node, 1]
        start, stop, depth = spans[node, 0], spans[node, 1], spans[node, 2]
        nodes[0, node], nodes[1, node], numbers[node] = 0, node, -step * g / (h + penalty)
        if depth == DEPTH or h < 2 * least_weight:
            continue
        column, cut, left_g, left_h = _best_split(sums[node], starts, offered, g, h, penalty, least_weight)
        if column < 0:
            continue
        left, right, count = count, count + 1, count + 2
        nodes[0, node], nodes[1, node], numbers[node] = column, left, edges[cut]
        totals[left, 0], totals[left, 1] = left_g, left_h
        totals[right, 0], totals[right, 1] = g - left_g, h - left_h
        spans[left, 2] = spans[right, 2] = depth + 1
        if depth + 1 == DEPTH:
            continue

        # Each row is written to both sides, and counted on one, so that no branch is mispredicted.
        middle = start
        for i in range(start, stop):
            row = order[np.uint64(i)]
            order[np.uint64(middle)] = spare[np.uint64(i - middle)] = row
            middle += bins[row, np.uint64(column)] < cut
        for i in range(stop - middle):
            order[np.uint64(middle + i)] = spare[i]
        spans[left, 0], spans[left, 1], spans[right, 0], spans[right, 1] = start, middle, middle, stop

        # The larger side's sums are what the smaller leaves of their parent's.
        small, large = (left, right) if middle - start < stop - middle else (right, left)
        _sum_by_bin(bins, offered, order[spans[small, 0] : spans[small, 1]], slopes, sums[small])
        for place in range(sums.shape[1]):
            sums[large, place] = sums[node, place] - sums[small, place]
    return count
