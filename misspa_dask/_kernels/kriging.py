"""A regression for each gap, on the most alike of the series that have a value there."""

import numpy as np

from misspa_dask._kernels.compiling import kernel

_MOST_INPUTS = 20
_RIDGE = 0.25
"""With `_MOST_INPUTS`, a bound on what noisy correlations can add up to."""
_NEGLIGIBLE = 0.03
"""A correlation that explains under a thousandth of the variance."""


@kernel
def krige(
    towards: np.ndarray,
    among: np.ndarray,
    nearest: np.ndarray,
    inputs: np.ndarray,
    wanted: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set the `wanted` cells of `out` (targets, cases), from `inputs` (references, cases) with NaN for gaps.

    All series have unit variance. `towards` (targets, references) and `among` (references, references) are
    correlations, and `nearest` (targets, candidates) lists references, best first. A Cholesky factor grows
    by one input at a time. Correlations over different cells can contradict each other, so an input that
    would leave too small a pivot is passed over.
    """
    most = nearest.shape[1]
    gram, factor = np.empty((most, most), np.float32), np.empty((_MOST_INPUTS, _MOST_INPUTS), np.float32)
    taken = np.empty(_MOST_INPUTS, np.int64)
    scales, slopes, news = np.empty((3, _MOST_INPUTS), np.float32)
    for target in range(len(nearest)):
        near, count = nearest[target], 0
        while count < most and abs(towards[target, near[count]]) > _NEGLIGIBLE:
            for b in range(count):
                gram[count, b] = among[near[count], near[b]]
            count += 1
        for case in np.flatnonzero(wanted[target]):
            size, mean = 0, np.float32(0)
            for a in range(count):
                new, slope, pivot = inputs[near[a], case], towards[target, near[a]], np.float32(1 + _RIDGE)
                if np.isnan(new):
                    continue
                for u in range(size):
                    entry = gram[a, taken[u]]
                    for v in range(u):
                        entry -= factor[size, v] * factor[u, v]
                    factor[size, u] = entry = entry * scales[u]
                    pivot, slope, new = (
                        pivot - entry * entry,
                        slope - entry * slopes[u],
                        new - entry * news[u],
                    )
                if pivot < _RIDGE:
                    continue
                scale = np.float32(1) / np.sqrt(pivot)
                taken[size], scales[size], slopes[size], news[size] = a, scale, slope * scale, new * scale
                mean += slopes[size] * news[size]
                size += 1
                if size == _MOST_INPUTS:
                    break
            out[target, case] = mean
