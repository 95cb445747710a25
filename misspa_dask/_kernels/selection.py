"""The largest few entries of each row."""

import numpy as np

from misspa_dask._kernels.compiling import kernel

_STRIDE = 16


@kernel
def largest(scores: np.ndarray, count: int) -> np.ndarray:
    """Columns (rows, count) of each row's largest scores, best first; a tie goes to the earlier one."""
    rows, width = scores.shape
    chosen = np.empty((rows, count), np.int32)
    heap = np.empty(count, scores.dtype)
    for i in range(rows):
        row, where = scores[i], chosen[i]
        heap[:] = -np.inf
        where[:] = 0
        for start in range(0, width, _STRIDE):
            stop = min(start + _STRIDE, width)
            if stop - start == _STRIDE:
                # Few scores beat the heap's least, so they are first tested a vector at a time.
                least, hits = heap[0], 0
                for k in range(_STRIDE):
                    hits += row[np.uint64(start + k)] > least
                if hits == 0:
                    continue
            for j in range(start, stop):
                if row[j] > heap[0]:
                    _sift(heap, where, count, row[j], j)
        for size in range(count - 1, 0, -1):
            value, j = heap[size], where[size]
            heap[size], where[size] = heap[0], where[0]
            _sift(heap, where, size, value, j)
    return chosen


@kernel
def _sift(heap: np.ndarray, where: np.ndarray, size: int, value: float, column: int) -> None:
    """Replace the root of a min-heap."""
    node = 0
    while 2 * node + 1 < size:
        child = 2 * node + 1
        if child + 1 < size:
            left, right = heap[child], heap[child + 1]
            child += (right < left) | ((right == left) & (where[child + 1] > where[child]))
        if heap[child] > value or (heap[child] == value and where[child] < column):
            break
        heap[node], where[node] = heap[child], where[child]
        node = child
    heap[node], where[node] = value, column
