"""Finding the gaps of a block, and grouping its rows by missingness pattern."""

import numpy as np

from misspa_dask._kernels.compiling import kernel


@kernel
def mix(value: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser: a cheap hash whose bits all look independent."""
    value = np.uint64(value) + np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@kernel
def list_gaps(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For z (n, p), the gaps of row i are columns[starts[i]:starts[i + 1]]."""
    n, p = z.shape
    total = 0
    flat = z.ravel()
    for cell in range(flat.size):
        total += flat[cell] != flat[cell]
    starts = np.zeros(n + 1, np.int64)
    columns = np.empty(total + 1, np.uint32)
    found = np.uint64(0)
    for i in range(n):
        for j in range(p):
            # Written whether or not it is a gap: a branch here would be mispredicted.
            columns[found] = j
            found += np.uint64(z[i, j] != z[i, j])
        starts[i + 1] = found
    return starts, columns[:total]


@kernel
def group_rows(starts: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pattern's first row, and for each row the next of its pattern, or -1.

    Patterns come in order of size, then of first appearance. Complete rows belong to none.
    """
    n = starts.size - 1
    slots = 4
    while slots < 2 * n:
        slots *= 2
    latest = np.full(slots, -1, np.int64)
    following = np.full(n, -1, np.int64)
    first = np.empty(n, np.int64)
    patterns = largest = 0
    for i in range(n):
        start, size = starts[i], starts[i + 1] - starts[i]
        if size == 0:
            continue
        key = np.uint64(0)
        for a in range(size):
            key = key * np.uint64(1_000_003) + np.uint64(columns[start + a]) + np.uint64(1)
        slot = np.int64(mix(key) & np.uint64(slots - 1))
        while latest[slot] >= 0:
            other = starts[latest[slot]]
            if starts[latest[slot] + 1] - other == size:
                a = 0
                while a < size and columns[start + a] == columns[other + a]:
                    a += 1
                if a == size:
                    break
            slot = (slot + 1) & (slots - 1)
        if latest[slot] >= 0:
            following[latest[slot]] = i
        else:
            first[patterns] = i
            patterns += 1
            largest = max(largest, size)
        latest[slot] = i

    place = np.zeros(largest + 2, np.int64)
    for k in range(patterns):
        place[starts[first[k] + 1] - starts[first[k]] + 1] += 1
    for size in range(largest):
        place[size + 1] += place[size]
    ordered = np.empty(patterns, np.int64)
    for k in range(patterns):
        size = starts[first[k] + 1] - starts[first[k]]
        ordered[place[size]] = first[k]
        place[size] += 1
    return ordered, following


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


@kernel
def row_keys(z: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row of z (n, p), blind to differences below float32's precision."""
    keys = np.zeros(z.shape[0], np.uint64)
    row = np.empty(z.shape[1], np.float32)
    bits = row.view(np.uint32)
    for i in range(z.shape[0]):
        for j in range(z.shape[1]):
            row[j] = z[i, j] if z[i, j] == z[i, j] else np.inf
        for j in range(z.shape[1]):
            keys[i] += mix((np.uint64(j) << np.uint64(32)) + np.uint64(bits[j]))
    return keys
