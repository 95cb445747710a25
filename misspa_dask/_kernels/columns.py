"""Column-wise summaries and scaling of a block of the user's values."""

import numpy as np
from numpy.typing import DTypeLike

from misspa_dask._kernels.compiling import is_small, lean_kernel, read_only
from misspa_dask._kernels.gaps import gap_bits
from misspa_dask._kernels.strips import dot, one_at_a_time

_FOLD, _GOLDEN, _TOP = np.uint64(37), np.uint64(0x9E3779B97F4A7C15), np.uint64(58)


@lean_kernel
def _add_up(x: np.ndarray, count: np.ndarray, total: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            value = np.float64(x[i, j])
            count[j] += np.float64(value == value)
            total[j] += value if value == value else 0.0
            low[j] = value if value < low[j] else low[j]
            high[j] = value if value > high[j] else high[j]


@lean_kernel
def _add_powers(x: np.ndarray, mean: np.ndarray, square: np.ndarray, cube: np.ndarray) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            deviation = np.float64(x[i, j]) - mean[j]
            deviation = deviation if deviation == deviation else 0.0
            square[j] += deviation * deviation
            cube[j] += deviation * deviation * deviation


def summarise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For x (n, p): count, mean, summed squared and cubed deviations, min and max (6, p); gaps by row."""
    count, mean, square, cube, low, high = table = np.zeros((6, x.shape[1]))
    if is_small(x.size):
        seen = ~np.isnan(x)
        count[:] = seen.sum(axis=0)
        low[:], high[:] = np.fmin.reduce(x, 0, initial=np.inf), np.fmax.reduce(x, 0, initial=-np.inf)
        with np.errstate(over="ignore", invalid="ignore"):
            mean[:] = np.where(seen, x, 0).sum(axis=0, dtype=np.float64) / np.maximum(count, 1)
            deviation = np.where(seen, x - mean, 0)
            squares = deviation * deviation
            square[:], cube[:] = squares.sum(axis=0), (squares * deviation).sum(axis=0)
    else:
        x, low[:], high[:] = read_only(x), np.inf, -np.inf
        _add_up(x, count, mean, low, high)
        mean /= np.maximum(count, 1)
        _add_powers(x, mean, square, cube)
    return table, np.einsum("ij->i", np.bitwise_count(gap_bits(x)), dtype=np.int64)


@lean_kernel
def _count_ends(
    x: np.ndarray, low: np.ndarray, high: np.ndarray, at_low: np.ndarray, at_high: np.ndarray
) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            at_low[j] += np.float64(x[i, j]) == low[j]
            at_high[j] += np.float64(x[i, j]) == high[j]


@lean_kernel
def _hash_values(x: np.ndarray, hashes: np.ndarray) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            bits = np.float64(x[i, j]).view(np.uint64)
            hashes[j] |= np.uint64(x[i, j] == x[i, j]) << (((bits ^ (bits >> _FOLD)) * _GOLDEN) >> _TOP)


def count_values(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How often each column holds its `low` and its `high` (2, p), and a bit of 64 for each of its values."""
    if is_small(x.size):
        bits = x.astype(np.float64).view(np.uint64)
        marks = (~np.isnan(x)).astype(np.uint64) << (((bits ^ (bits >> _FOLD)) * _GOLDEN) >> _TOP)
        return np.stack([(x == low).sum(axis=0), (x == high).sum(axis=0)]), np.bitwise_or.reduce(marks, 0)
    x, at_ends, hashes = read_only(x), np.zeros((2, x.shape[1]), np.int64), np.zeros(x.shape[1], np.uint64)
    _count_ends(x, low, high, *at_ends)
    _hash_values(x, hashes)
    return at_ends, hashes


@lean_kernel
def _standardise(x: np.ndarray, centre: np.ndarray, factor: np.ndarray, z: np.ndarray) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            z[i, j] = (np.float64(x[i, j]) - centre[j]) * factor[j]


def standardise(
    x: np.ndarray, centre: np.ndarray, factor: np.ndarray, dtype: DTypeLike = np.float64
) -> np.ndarray:
    """(x - centre) * factor for x (n, p), C-ordered."""
    z = np.empty(x.shape, dtype)
    if is_small(x.size):
        with np.errstate(over="ignore"):
            np.multiply(x - centre, factor, out=z)
    else:
        _standardise(read_only(x), read_only(centre), read_only(factor), z)
    return z


@lean_kernel
def write_gaps(
    out: np.ndarray,
    places: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    offset: np.ndarray,
    slope: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> None:
    """Write offset + slope * value, within bounds, for each gap. Its column j is places[j] of `out`."""
    for i in range(starts.size - 1):
        for gap in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            one_at_a_time()
            j = columns[gap]
            value = offset[j] + slope[j] * values[gap]
            value = value if value > lower[j] else lower[j]
            out[i, np.uint64(places[j])] = value if value < upper[j] else upper[j]


@lean_kernel
def regress_gaps(
    z: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    guess: np.ndarray,
    mean: np.ndarray,
    variances: np.ndarray,
    candidates: np.ndarray,
    coefficients: np.ndarray,
    counts: np.ndarray,
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each gap's centred fit from its first `counts` candidates, and the variance that their gaps pass on.

    `room` is (2, p), and `out` (2, gaps).
    """
    for i in range(len(z)):
        for j in range(z.shape[1]):
            room[0, j], room[1, j] = z[i, j] - mean[j], 0.0
        for gap in range(starts[i], starts[i + 1]):
            j = columns[gap]
            room[0, j], room[1, j] = guess[gap] - mean[j], variances[j]
        for gap in range(starts[i], starts[i + 1]):
            j, fit, passed_on = columns[gap], 0.0, 0.0
            for k in range(counts[j]):
                near, coefficient = np.uint32(candidates[j, k]), coefficients[j, k]
                fit += coefficient * room[0, near]
                passed_on += coefficient * coefficient * room[1, near]
            out[0, gap], out[1, gap] = fit, passed_on


@lean_kernel
def _pair_products(unit: np.ndarray, features: np.ndarray, candidates: np.ndarray, out: np.ndarray) -> None:
    for f in range(candidates.shape[0]):
        for k in range(candidates.shape[1]):
            out[f, k] = dot(unit, features[f], unit, candidates[f, k])


def pair_products(unit: np.ndarray, features: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Inner products (features, K) of rows of unit (p, n) with those of their candidates."""
    if is_small(features.size * len(unit) // 16):
        return np.take_along_axis(unit[features] @ unit.T, candidates, axis=1).astype(np.float32, copy=False)
    out = np.empty(candidates.shape, np.float32)
    _pair_products(read_only(unit), read_only(features), read_only(candidates), out)
    return out
