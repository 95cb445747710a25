"""Column-wise summaries and scaling of a block of the user's values."""

import numpy as np

from misspa_dask._kernels.compiling import kernel


@kernel
def summarise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For x (n, p): count, mean, summed squared and cubed deviations, min and max (6, p); gaps by row."""
    n, p = x.shape
    count, mean, square, cube = np.zeros(p), np.zeros(p), np.zeros(p), np.zeros(p)
    low, high = np.full(p, np.inf), np.full(p, -np.inf)
    gaps = np.zeros(n, np.int64)
    for i in range(n):
        absent = 0
        for j in range(p):
            value = np.float64(x[i, j])
            seen = value == value
            absent += not seen
            count[j] += 1.0 if seen else 0.0
            mean[j] += value if seen else 0.0
        gaps[i] = absent
        for j in range(p):
            value = np.float64(x[i, j])
            low[j] = value if value < low[j] else low[j]
            high[j] = value if value > high[j] else high[j]
    for j in range(p):
        mean[j] /= max(count[j], 1.0)
    for i in range(n):
        for j in range(p):
            deviation = np.float64(x[i, j]) - mean[j]
            deviation = deviation if deviation == deviation else 0.0
            square[j] += deviation * deviation
            cube[j] += deviation * deviation * deviation
    out = np.empty((6, p))
    for j in range(p):
        out[0, j], out[1, j], out[2, j] = count[j], mean[j], square[j]
        out[3, j], out[4, j], out[5, j] = cube[j], low[j], high[j]
    return out, gaps


@kernel
def count_values(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How often each column holds its `low` and its `high` (2, p), and a bit of 64 for each of its values."""
    n, p = x.shape
    at_low, at_high, hashes = np.zeros(p, np.int64), np.zeros(p, np.int64), np.zeros(p, np.uint64)
    for i in range(n):
        for j in range(p):
            value = np.float64(x[i, j])
            at_low[j] += value == low[j]
            at_high[j] += value == high[j]
            bits = np.float64(value).view(np.uint64)
            bit = ((bits ^ (bits >> np.uint64(37))) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(58)
            hashes[j] |= np.uint64(value == value) << bit
    at_ends = np.empty((2, p), np.int64)
    for j in range(p):
        at_ends[0, j], at_ends[1, j] = at_low[j], at_high[j]
    return at_ends, hashes


@kernel
def standardise(x: np.ndarray, centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
    z = np.empty(x.shape)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            z[i, j] = (np.float64(x[i, j]) - centre[j]) * factor[j]
    return z


@kernel
def pair_products(unit: np.ndarray, features: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Inner products (features, K) of rows of unit (p, n) with those of their candidates."""
    out = np.empty(candidates.shape, np.float32)
    for f in range(features.size):
        own = unit[features[f]]
        for k in range(candidates.shape[1]):
            other = unit[candidates[f, k]]
            total = np.float32(0.0)
            for i in range(own.size):
                total += own[i] * other[i]
            out[f, k] = total
    return out
