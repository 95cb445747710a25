"""Finding the gaps of a block, and hashing its rows and cells."""

import numpy as np

from misspa_dask._kernels.compiling import is_small, kernel, lean_kernel, read_only
from misspa_dask._kernels.strips import WORD, centre_cells, lowest_bit, nan_bits

_HASHED_AT_ONCE = 2**14


def mix_all(value: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser: a cheap hash whose bits all look independent."""
    value = np.uint64(value) + np.uint64(0x9E3779B97F4A7C15)  # type: ignore[assignment]
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


mix = kernel(mix_all)
"""The hash of one number, for other kernels."""


@lean_kernel
def _mark_gaps(z: np.ndarray, words: np.ndarray) -> None:
    for i in range(words.shape[0]):
        for k in range(words.shape[1]):
            words[i, k] = nan_bits(z, i, WORD * k)


def gap_bits(z: np.ndarray) -> np.ndarray:
    """For z (n, p), uint64 words (n, p / 64) with a bit for each gap, the first column lowest."""
    words = np.zeros((len(z), -(-z.shape[1] // WORD)), np.uint64)
    if is_small(z.size):
        words.view(np.uint8)[:, : -(-z.shape[1] // 8)] = np.packbits(np.isnan(z), axis=1, bitorder="little")
    else:
        _mark_gaps(read_only(z), words)
    return words


@lean_kernel
def _centre(z: np.ndarray, mean: np.ndarray, x: np.ndarray, words: np.ndarray) -> None:
    for i in range(words.shape[0]):
        for k in range(words.shape[1]):
            words[i, k] = centre_cells(x, z, i, WORD * k, mean)


def centre(z: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """z (n, p) less its mean, in z's type and with zero in the gaps; and its `gap_bits`."""
    x, mean = np.empty(z.shape, z.dtype), mean.astype(z.dtype)
    if is_small(z.size):
        np.subtract(z, mean, out=x)
        np.putmask(x, np.isnan(z), 0)
        return x, gap_bits(z)
    words = np.empty((len(z), -(-z.shape[1] // WORD)), np.uint64)
    _centre(read_only(z), mean, x, words)
    return x, words


@lean_kernel
def _list_bits(words: np.ndarray, starts: np.ndarray, columns: np.ndarray) -> None:
    found = 0
    for i in range(words.shape[0]):
        for k in range(words.shape[1]):
            word = words[i, k]
            while word:
                columns[np.uint64(found)] = WORD * k + lowest_bit(word)
                word &= word - np.uint64(1)
                found += 1
        starts[i + 1] = found


def list_bits(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bits of row i are columns[starts[i]:starts[i + 1]]."""
    starts, counts = np.zeros(len(words) + 1, np.int64), np.bitwise_count(words)
    if is_small(WORD // 2 * words.size):
        np.cumsum(counts.sum(axis=1, dtype=np.int64), out=starts[1:])
        places = np.flatnonzero(np.unpackbits(words.view(np.uint8), bitorder="little").view(bool))
        return starts, (places % max(WORD * words.shape[1], 1)).astype(np.uint32)
    columns = np.empty(counts.sum(dtype=np.int64), np.uint32)
    _list_bits(words, starts, columns)
    return starts, columns


def list_gaps(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For z (n, p), the gaps of row i are columns[starts[i]:starts[i + 1]]."""
    return list_bits(gap_bits(z))


@kernel
def add_to_sketch(
    sketch: np.ndarray, rows: np.ndarray, starts: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> None:
    """Add gap values to a count sketch, keyed by each cell's place in the whole matrix."""
    for i in range(rows.size):
        row_key = mix(np.uint64(rows[i]))
        for cell in range(starts[i], starts[i + 1]):
            key = mix(row_key + np.uint64(columns[cell]))
            sign = 1.0 - 2.0 * np.float64(key >> np.uint64(63))
            sketch[key & np.uint64(sketch.size - 1)] += sign * values[cell]


def row_keys(z: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row of z (n, p), blind to differences below float32's precision."""
    keys, places = np.empty(len(z), np.uint64), np.arange(z.shape[1], dtype=np.uint64) << np.uint64(32)
    size = max(_HASHED_AT_ONCE // max(z.shape[1], 1), 1)
    for start in range(0, len(z), size):
        with np.errstate(over="ignore"):
            rows = np.fmin(z[start : start + size], np.inf).astype(np.float32)
        keys[start : start + size] = mix_all(places + rows.view(np.uint32)).sum(axis=1)
    return keys
