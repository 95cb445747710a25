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
_MOST_SWEEPS, _SETTLED = 3, 0.03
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
def sample_offsets(z: np.ndarray, lower: np.ndarray, softness: np.ndarray, sway: np.ndarray) -> np.ndarray:
    """Each row's standard normal offset given its observed cells, as (n, 2) means and variances.

    The offset moves the thresholds `lower` (p) by `sway` (p) times itself.
    """
    out = np.empty((len(z), 2))
    for i in range(len(z)):
        mean, variance = 0.0, 1.0
        for j in range(z.shape[1]):
            if sway[j] > 0 and z[i, j] == z[i, j]:
                step = sway[j] / math.sqrt(softness[j] ** 2 + variance * sway[j] ** 2)
                _, slope, bend = probit(((z[i, j] - lower[j]) / sway[j] - mean) * step, 0.0)
                mean -= variance * step * slope
                variance -= (variance * step) ** 2 * bend
        out[i, 0], out[i, 1] = mean, variance
    return out


@kernel
def _tilt_row(
    inverse: np.ndarray,
    missing: np.ndarray,
    cells: np.ndarray,
    offset: np.ndarray,
    decide: bool,
    work: np.ndarray,
    weight: float,
    residual: np.ndarray,
) -> None:
    """Expectation propagation over a row's m gaps, with its offset as one more. See `tilt_rows`."""
    m = missing.size
    size = m + 1
    a = work[: size * size].reshape(size, size)
    mean, link, root = work[-3 * size : -2 * size], work[-2 * size : -size], work[-size:]
    for r in range(m):
        mean[r], root[r] = cells[r, 0], math.sqrt(max(cells[r, 1], 1e-18) / inverse[r, r])
        for c in range(r + 1):
            a[r, c] = a[c, r] = inverse[r, c] * root[r] * root[c]
        a[r, m] = a[m, r] = 0.0
    mean[m], a[m, m] = offset[0], offset[1]
    unchanged = 0
    for turn in range(_MOST_SWEEPS * m):
        k, unchanged = turn % m, unchanged + 1
        if turn >= m and unchanged >= m:
            break
        lower, upper, softness, loss, sway = cells[k, 2], cells[k, 3], cells[k, 4], cells[k, 5], cells[k, 6]
        variance = max(a[k, k] - sway * (2 * a[m, k] - sway * a[m, m]), 1e-18)
        centre, rest = mean[k] - sway * mean[m], 1 - cells[k, 7] * variance
        if loss >= 1 or rest < 1e-6:
            continue
        # The law without this gap's own factor, as an earlier sweep has matched it.
        other_mean, other = (centre - variance * cells[k, 8]) / rest, variance / rest
        step = 1 / math.sqrt(softness**2 + other)
        slope, bend = _either_side((lower - other_mean) * step, (other_mean - upper) * step, loss, decide)
        new_mean, new = other_mean + other * slope * step, other * max(1 - other * bend * step * step, 1e-6)
        slope, bend = (new_mean - centre) / variance, (variance - new) / variance**2
        if turn >= m and slope**2 * variance + (bend * variance / 2) ** 2 < _SETTLED**2:
            continue
        cells[k, 7], cells[k, 8], unchanged = 1 / new - 1 / other, new_mean / new - other_mean / other, 0
        for r in range(size):
            link[r] = a[k, r] - sway * a[m, r]
        for r in range(size):
            mean[r] += slope * link[r]
            factor = bend * link[r]
            for c in range(size):
                a[r, c] -= factor * link[c]
    for r in range(m):
        cells[r, 0], cells[r, 1] = mean[r], max(a[r, r], 0.0)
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
    offsets: np.ndarray,
    decide: bool,
    weights: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Match moments in each row of the patterns in `first`, which are sorted by size.

    `cells` (gaps, 9) holds each gap's mean and variance, which are overwritten; its lower, upper, s, loss
    and sway; and zeros, in place of the precision and the precision times the mean that its factor adds.
    A row's gaps are correlated as `precision` (p, p) has them; if it is empty, not at all. Unless it is
    empty, the lower triangle of `residual` (p, p) gains the weighted covariances.
    """
    if first.size == 0:
        return
    largest = starts[first[-1] + 1] - starts[first[-1]]
    small = min(largest, _LARGEST_IN_LANES)
    packed, spare = np.zeros(((small + 2) * (small + 3) // 2, LANES)), np.empty((9 * (small + 2), LANES))
    work = np.empty((largest + 1) * (largest + 4))
    done = 0
    while done < first.size:
        m = starts[first[done] + 1] - starts[first[done]]
        in_lanes, used = precision.size > 0 and m <= small, 1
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
        inverse = np.eye(m)
        for lane in range(used):
            i = first[done + lane]
            missing = columns[starts[i] : starts[i] + m]
            for r in range(m if precision.size else 0):
                for c in range(r + 1):
                    inverse[r, c] = (
                        -packed[r * (r + 1) // 2 + c, lane] if in_lanes else precision[missing[r], missing[c]]
                    )
            if precision.size and not in_lanes:
                invert_in_place(inverse)
            while i >= 0:
                own = cells[starts[i] : starts[i] + m]
                _tilt_row(inverse, missing, own, offsets[i], decide, work, weights[i], residual)
                i = following[i]
        done += used
