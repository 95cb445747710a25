"""Conditional means and covariances of the gaps, from a precision matrix."""

import numpy as np

from misspa_dask._kernels.compiling import is_small, lean_kernel, read_only, subroutine
from misspa_dask._kernels.lanes import (
    aligned,
    gather,
    lanes_of,
    load,
    load_four,
    reciprocal,
    store,
    subtract_at,
    vectors,
)
from misspa_dask._kernels.strips import dot, one_at_a_time, prefetch_row, set_row


def room_to_sweep(m: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The arrays `a` and `spare` of `sweep`, for systems of up to m unknowns."""
    a = vectors((m + 2) * (m + 3) // 2, dtype)
    a.fill(0)
    return a, vectors(9 * (m + 2), dtype)


@subroutine
def sweep(a: np.ndarray, spare: np.ndarray, m: int, invert: bool) -> None:
    """Solve A x = b in every lane by Gauss-Jordan sweeps, four pivots to each walk over the matrix.

    a has the lower triangle of the positive definite A (m, m), packed by rows, and then b.
    It leaves x in place of b, the pivots in spare[:m], and with `invert`, -A^-1 in place of A.
    """
    # From spare[m + 8 * i] on lie row i's entries in the pivots' columns, and then the same over the pivots.
    end = m + 8 * (m + 2)
    for k in range(m):
        q, own, diagonal = k & 3, m + 8 * k, (k * (k + 3)) >> 1
        if q == 0:
            for at in range(m, end):
                store(spare, at, 0)
        (v0, v1, v2, _), (w0, w1, w2, _) = load_four(spare, own), load_four(spare, own + 4)
        pivot = load(a, diagonal) - w0 * v0 - w1 * v1 - w2 * v2
        store(spare, k, pivot)
        over, cell = reciprocal(pivot), diagonal - k
        for i in range(m + 1):
            at = m + 8 * i
            v0, v1, v2, _ = load_four(spare, at)
            entry = load(a, cell) - w0 * v0 - w1 * v1 - w2 * v2
            store(a, cell, 0)
            store(spare, at + q, entry)
            store(spare, at + q + 4, entry * over)
            cell += 1 + i * (i >= k)
        # With its row and column cleared and -1 in its place, the pivot is updated like any other entry.
        for at in range(own, own + 8):
            store(spare, at, 0)
        store(spare, own + q, -1)
        store(spare, own + q + 4, load(spare, own + q) * over)
        if (q == 3) | (k == m - 1):
            # Two rows at a time, which share what they load. Row m + 1 is scratch.
            for i in range(0 if invert else k + 1, m + 1, 2):
                at, upper = m + 8 * i, (i * (i + 1)) >> 1
                w0, w1, w2, w3 = load_four(spare, at + 4)
                u0, u1, u2, u3 = load_four(spare, at + 12)
                for j in range(i + 1):
                    v0, v1, v2, v3 = load_four(spare, m + 8 * j)
                    cell, below = upper + j, upper + j + i + 1
                    store(a, cell, load(a, cell) - w0 * v0 - w1 * v1 - w2 * v2 - w3 * v3)
                    store(a, below, load(a, below) - u0 * v0 - u1 * v1 - u2 * v2 - u3 * v3)
                v0, v1, v2, v3 = load_four(spare, at + 8)
                store(a, below + 1, load(a, below + 1) - u0 * v0 - u1 * v1 - u2 * v2 - u3 * v3)


@lean_kernel
def _to_lanes(
    x: np.ndarray,
    precision: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    lanes: np.uint64,
    row: np.ndarray,
    padded: np.ndarray,
    table: np.ndarray,
    real: np.ndarray,
    pulls: np.ndarray,
) -> None:
    """For each gap j of row i, down the lane that starts at the row's place: j, 1 and -precision[j] @ x[i].

    `row` is the start of `padded`, which is as long as the rows of `precision`.
    """
    for k in range(rows.size):
        i, at = rows[k], places[k]
        prefetch_row(x, rows[k + 2 * (k + 2 < rows.size)])
        set_row(row, 0, 1, x, i)
        for gap in range(starts[i], starts[i + 1]):
            j = table[at] = columns[np.uint64(gap)]
            real[at] = 1
            pulls[at] = -dot(precision, j, padded, 0)
            at += lanes


@lean_kernel
def _solve(
    precision: np.ndarray,
    borders: np.ndarray,
    table: np.ndarray,
    real: np.ndarray,
    weights: np.ndarray,
    a: np.ndarray,
    spare: np.ndarray,
    invert: bool,
    fills: np.ndarray,
    diagonals: np.ndarray,
    pivots: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Group g's systems are given by the vectors borders[g]:borders[g + 1]. `fills` comes with the pulls."""
    for group in range(borders.size - 1):
        first = borders[group]
        m = borders[group + 1] - first
        last = (m * (m + 1)) >> 1
        store(a, last + m, 1)
        for r in range(m):
            cell, used = (r * (r + 1)) >> 1, load(real, first + r)
            for c in range(r + 1):
                store(a, cell + c, used * gather(precision, table, first + r, first + c))
            # A smaller system is padded with the identity.
            store(a, cell + r, load(a, cell + r) + (load(a, last + m) - used))
            store(a, last + r, load(fills, first + r))
        sweep(a, spare, m, invert)
        for r in range(m):
            cell = (r * (r + 1)) >> 1
            store(fills, first + r, load(a, last + r))
            store(diagonals, first + r, load(a, cell + r))
            store(pivots, first + r, load(spare, r))
            if residual.size:
                weight = load(weights, group) * load(real, first + r)
                for c in range(r + 1):
                    subtract_at(residual, table, first + r, first + c, weight * load(a, cell + c))


@lean_kernel
def _from_lanes(
    x: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    lanes: np.uint64,
    fills: np.ndarray,
    diagonals: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray,
) -> None:
    for k in range(rows.size):
        i, at = rows[k], places[k]
        prefetch_row(x, rows[k + 2 * (k + 2 < rows.size)])
        for gap in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            one_at_a_time()
            x[np.uint64(i), columns[gap]] = values[gap] = fills[at]
            if variances.size:
                variances[gap] = -diagonals[at]
            at += lanes


class _Layout:
    """Moves the gaps of some rows of x to their lanes and back. rows[k] has the lane from places[k] on."""

    def __init__(
        self, x: np.ndarray, starts: np.ndarray, columns: np.ndarray, rows: np.ndarray, places: np.ndarray
    ) -> None:
        self.x, self.gaps = x, (starts, columns, rows, places, np.uint64(lanes_of(x.dtype)))

    def to_lanes(self, precision: np.ndarray, table: np.ndarray, real: np.ndarray, pulls: np.ndarray) -> None:
        padded = aligned(1, precision.shape[1], self.x.dtype)[0]
        _to_lanes(self.x, precision, *self.gaps, padded[: self.x.shape[1]], padded, table, real, pulls)

    def from_lanes(
        self, fills: np.ndarray, diagonals: np.ndarray, values: np.ndarray, variances: np.ndarray
    ) -> None:
        _from_lanes(self.x, *self.gaps, fills, diagonals, values, variances)


class _SmallLayout(_Layout):
    def __init__(
        self, x: np.ndarray, starts: np.ndarray, columns: np.ndarray, rows: np.ndarray, places: np.ndarray
    ) -> None:
        sizes = starts[rows + 1] - starts[rows]
        own = np.repeat(np.arange(rows.size), sizes)
        steps = np.arange(own.size) - (np.cumsum(sizes) - sizes)[own]
        self.x, self.in_values = x, starts[rows[own]] + steps
        self.in_x = rows[own], columns[self.in_values]
        self.in_lanes = places[own].astype(np.intp) + lanes_of(x.dtype) * steps

    def to_lanes(self, precision: np.ndarray, table: np.ndarray, real: np.ndarray, pulls: np.ndarray) -> None:
        table[self.in_lanes], real[self.in_lanes] = self.in_x[1], 1
        pulls[self.in_lanes] = -(self.x @ precision)[self.in_x]

    def from_lanes(
        self, fills: np.ndarray, diagonals: np.ndarray, values: np.ndarray, variances: np.ndarray
    ) -> None:
        self.x[self.in_x] = values[self.in_values] = fills[self.in_lanes]
        if variances.size:
            variances[self.in_values] = -diagonals[self.in_lanes]


def condition(
    x: np.ndarray,
    precision: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray,
    residual: np.ndarray,
) -> float:
    """Fill these `rows` of the centred block x (n, p) in place, in the type of x and of `precision`.

    Writes each gap's fill to `values`. Unless they are empty, `variances` gets its variance, and the lower
    triangle of `residual` (p, p) gains the weighted residual covariances; it then returns the weighted
    sum over rows of log det precision[m, m].
    """
    precision, lanes, sizes = read_only(precision), lanes_of(x.dtype), starts[rows + 1] - starts[rows]
    # Rows with much the same number of gaps make a group, with a lane each.
    order = np.argsort(sizes.astype(np.uint16), kind="stable")[::-1]
    borders = np.concatenate([[0], np.cumsum(sizes[order[::lanes]])])
    places = np.empty(rows.size, np.uint64)
    places[order] = (lanes * borders[:-1, None] + np.arange(lanes)).ravel()[: rows.size]
    group_weights = np.zeros((borders.size - 1, lanes), x.dtype)
    group_weights.ravel()[: rows.size] = weights[rows[order]]

    table = np.zeros((borders[-1], lanes), np.uint32)
    real, fills = np.zeros((2, *table.shape), x.dtype)
    diagonals, pivots = np.empty((2, *table.shape), x.dtype)
    # A small block can afford its whole product with the precision.
    layout = (_SmallLayout if is_small(x.size * x.shape[1] // 64) else _Layout)(
        x, starts, columns, rows, places
    )
    layout.to_lanes(precision, table.ravel(), real.ravel(), fills.ravel())
    m, invert = int(borders[1]), variances.size + residual.size > 0
    a, spare = room_to_sweep(m, x.dtype)
    _solve(
        precision, borders, table, real, group_weights, a, spare, invert, fills, diagonals, pivots, residual
    )
    layout.from_lanes(fills.ravel(), diagonals.ravel(), values, variances)
    if not residual.size:
        return 0.0
    np.log(pivots, out=pivots)
    if (weights != 1).any():
        pivots *= np.repeat(group_weights, np.diff(borders), axis=0)
    return float(pivots.sum())


@lean_kernel
def _add_lower(residual: np.ndarray, missing: np.ndarray, block: np.ndarray, weight: float) -> None:
    for r in range(missing.size):
        for c in range(r + 1):
            one_at_a_time()
            residual[missing[r], missing[c]] += weight * block[r, c]


def add_lower(residual: np.ndarray, missing: np.ndarray, block: np.ndarray, weight: float) -> None:
    """Add the lower triangle of weight * block to residual[missing, missing]; `missing` ascends."""
    if is_small(residual.size):
        residual[np.ix_(missing, missing)] += weight * np.tril(block)
    else:
        _add_lower(residual, missing.astype(np.uint32), np.ascontiguousarray(block), float(weight))


@lean_kernel
def _place(
    x: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    missing: np.ndarray,
    fills: np.ndarray,
    values: np.ndarray,
) -> None:
    for k in range(rows.size):
        i, start = rows[k], starts[rows[k]]
        for r in range(missing.size):
            one_at_a_time()
            x[np.uint64(i), missing[r]] = values[np.uint64(start + r)] = fills[k, r]


def place(
    x: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    missing: np.ndarray,
    fills: np.ndarray,
    values: np.ndarray,
) -> None:
    """Write the fills (rows, missing) of one pattern to the block x and to the vector over its gaps."""
    if is_small(x.size):
        x[np.ix_(rows, missing)] = values[starts[rows, None] + np.arange(missing.size)] = fills
    else:
        _place(x, starts, rows, missing.astype(np.uint32), np.ascontiguousarray(fills, x.dtype), values)
