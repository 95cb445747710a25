"""Moment matching of a row's Gaussian gaps to what their being missing says.

A gap y counts with the factor loss + (1 - loss) (Phi((lower - y) / s) + Phi((y - upper) / s)).
"""

import math

import numpy as np

from misspa_dask._kernels.blas import invert_in_place
from misspa_dask._kernels.compiling import kernel
from misspa_dask._kernels.conditional import sweep
from misspa_dask._kernels.lanes import LANES

_LARGEST_IN_LANES = 160
_MOST_SWEEPS, _SETTLED, _NEWTON_STEPS = 3, 0.03, 4
_CERTAIN = 5.0
"""A factor so many standard deviations inside its bound is taken as 1."""


@kernel
def probit(z: float, loss: float) -> tuple[float, float, float]:
    """log(loss + (1 - loss) Phi(z)), its derivative, and minus its second derivative."""
    if z > _CERTAIN:
        return 0.0, 0.0, 0.0
    if z < -20 and loss == 0:
        slope = -z - 1 / z + 2 / z**3
        return -(z * z + math.log(2 * math.pi)) / 2 - math.log(slope), slope, 1 - 1 / (z * z)
    chance = loss + (1 - loss) * math.erfc(-z / math.sqrt(2)) / 2
    slope = (1 - loss) * math.exp(-z * z / 2) / math.sqrt(2 * math.pi) / chance
    return math.log(chance), slope, slope * (slope + z)


@kernel
def _either_side(below: float, above: float, loss: float, decide: bool) -> tuple[float, float]:
    """The derivatives of the log factor in y, as `probit` gives them. `decide` keeps the likelier side."""
    if decide or min(below, above) < max(below, above) - 2 * _CERTAIN:
        _, slope, bend = probit(max(below, above), loss)
        return (-slope if below >= above else slope), bend
    log_low, slope_low, bend_low = probit(below, loss)
    log_high, slope_high, bend_high = probit(above, 0.0)
    share = 1 / (1 + math.exp(log_high - log_low))
    slope = (1 - share) * slope_high - share * slope_low
    second = share * (slope_low**2 - bend_low) + (1 - share) * (slope_high**2 - bend_high)
    return slope, slope**2 - second


@kernel
def move_by_samples(z: np.ndarray, table: np.ndarray, starts: np.ndarray, cells: np.ndarray) -> None:
    """Move the gaps' thresholds by their row's offset, a standard normal that Newton's method finds.

    `table` (p, 9) has each feature's curve and `cells` each gap's, as in `tilt_rows`.
    """
    for i in range(len(z)):
        offset, information = 0.0, 1.0
        for _ in range(_NEWTON_STEPS):
            score, information = -offset, 1.0
            for j in range(z.shape[1]):
                if table[j, 6] > 0 and z[i, j] == z[i, j]:
                    step = table[j, 6] / max(table[j, 4], table[j, 6] / 10)
                    _, slope, bend = probit(((z[i, j] - table[j, 2]) / table[j, 6] - offset) * step, 0.0)
                    score, information = score - slope * step, information + bend * step * step
            for k in range(starts[i], starts[i + 1]):
                if cells[k, 6] > 0:
                    step = cells[k, 6] / math.sqrt(cells[k, 4] ** 2 + cells[k, 1] + 1e-18)
                    distance = (cells[k, 2] - cells[k, 0]) / cells[k, 6] + offset
                    _, slope, bend = probit(distance * step, cells[k, 5])
                    score, information = score + slope * step, information + max(bend, 0.0) * step * step
            offset += score / information
        for k in range(starts[i], starts[i + 1]):
            cells[k, 2] += cells[k, 6] * offset
            cells[k, 4] = math.sqrt(cells[k, 4] ** 2 + cells[k, 6] ** 2 / information)


@kernel
def _match(cell: np.ndarray, mean: float, variance: float, decide: bool) -> tuple[float, float]:
    """The moments of a normal law times the cell's factor."""
    step = 1 / math.sqrt(cell[4] ** 2 + variance)
    slope, bend = _either_side((cell[2] - mean) * step, (mean - cell[3]) * step, cell[5], decide)
    return mean + variance * slope * step, variance * max(1 - variance * bend * step * step, 1e-6)


@kernel
def tilt_singly(cells: np.ndarray) -> None:
    """As `tilt_rows`, for the means and variances of gaps that are not correlated."""
    for cell in cells:
        if cell[5] < 1:
            cell[0], cell[1] = _match(cell, cell[0], max(cell[1], 1e-18), True)


@kernel
def _propagate(a: np.ndarray, cells: np.ndarray, link: np.ndarray, decide: bool) -> None:
    """Expectation propagation over one row's m gaps, whose covariance a (m, m) is overwritten."""
    m, unchanged = len(a), 0
    for turn in range(_MOST_SWEEPS * m):
        k, unchanged = turn % m, unchanged + 1
        if turn >= m and unchanged >= m:
            break
        cell, variance = cells[k], max(a[k, k], 1e-18)
        rest = 1 - cell[7] * variance
        if cell[5] >= 1 or rest < 1e-6:
            continue
        # The law without this gap's own factor, as an earlier sweep has matched it.
        other_mean, other = (cell[0] - variance * cell[8]) / rest, variance / rest
        new_mean, new = _match(cell, other_mean, other, decide)
        slope, bend = (new_mean - cell[0]) / variance, (variance - new) / variance**2
        if turn >= m and slope**2 * variance + (bend * variance / 2) ** 2 < _SETTLED**2:
            continue
        cell[7], cell[8], unchanged = 1 / new - 1 / other, new_mean / new - other_mean / other, 0
        for r in range(m):
            link[r] = a[k, r]
        for r in range(m):
            cells[r, 0] += slope * link[r]
            factor, row = bend * link[r], a[r]
            for c in range(m):
                row[c] -= factor * link[c]


@kernel
def _tilt_row(
    inverse: np.ndarray,
    missing: np.ndarray,
    cells: np.ndarray,
    decide: bool,
    work: np.ndarray,
    weight: float,
    residual: np.ndarray,
) -> None:
    """The gaps keep their own variances, and take their correlations from `inverse`."""
    m = missing.size
    a, root = work[: m * m].reshape(m, m), work[m * m :]
    for r in range(m):
        root[r] = math.sqrt(max(cells[r, 1], 1e-18) / inverse[r, r])
        for c in range(r + 1):
            a[r, c] = a[c, r] = inverse[r, c] * root[r] * root[c]
    _propagate(a, cells, root, decide)
    for r in range(m):
        cells[r, 1] = max(a[r, r], 0.0)
        if residual.size:
            for c in range(r + 1):
                residual[missing[r], missing[c]] += weight * a[r, c]


@kernel
def tilt_rows(
    precision: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    first: np.ndarray,
    following: np.ndarray,
    cells: np.ndarray,
    decide: bool,
    weights: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Match moments in each row of the patterns in `first`, which are sorted by size.

    `cells` (gaps, 9) holds each gap's mean and variance, which are overwritten; its lower, upper, s, loss
    and sway; and zeros, in place of the precision and the precision times the mean that its factor adds.
    A row's gaps are correlated as `precision` (p, p) has them. Unless it is empty, the
    lower triangle of `residual` (p, p) gains the weighted covariances.
    """
    if first.size == 0:
        return
    largest = starts[first[-1] + 1] - starts[first[-1]]
    small = min(largest, _LARGEST_IN_LANES)
    packed, spare = np.zeros(((small + 2) * (small + 3) // 2, LANES)), np.empty((9 * (small + 2), LANES))
    work = np.empty(largest * (largest + 1))
    done = 0
    while done < first.size:
        m = starts[first[done] + 1] - starts[first[done]]
        in_lanes, used = m <= small, 1
        while in_lanes and used < LANES and done + used < first.size:
            if starts[first[done + used] + 1] - starts[first[done + used]] != m:
                break
            used += 1
        if in_lanes:
            for lane in range(LANES):
                missing = columns[starts[first[done + min(lane, used - 1)]] :]
                for r in range(m):
                    for c in range(r + 1):
                        packed[r * (r + 1) // 2 + c, lane] = precision[missing[r], missing[c]]
            for r in range(m * (m + 1) // 2, (m + 1) * (m + 2) // 2):
                for lane in range(LANES):
                    packed[r, lane] = 0.0
            sweep(packed, spare, m, True)
        inverse = np.empty((m, m))
        for lane in range(used):
            i = first[done + lane]
            missing = columns[starts[i] : starts[i] + m]
            for r in range(m):
                for c in range(r + 1):
                    inverse[r, c] = (
                        -packed[r * (r + 1) // 2 + c, lane] if in_lanes else precision[missing[r], missing[c]]
                    )
            if not in_lanes:
                invert_in_place(inverse)
            while i >= 0:
                own = cells[starts[i] : starts[i] + m]
                _tilt_row(inverse, missing, own, decide, work, weights[i], residual)
                i = following[i]
        done += used
