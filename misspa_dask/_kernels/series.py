"""A Kalman smoother for series that each have a level, a part that wanders, and noise.

At a distance of t in time, the level has the correlation exp(-fading t), and the wandering part has
(1 + bend x) exp(-x), where x = rate t. A bend of 0 is an autoregression in continuous time, and 1 is
Matérn's smooth process, which carries a local trend. The state is (level, position, velocity). The
backward pass is de Jong's (1989, JASA 84, 1085-1088).

A strip of columns is worked on at once. Its quantities lie in one array at fixed distances, which shows
the compiler that they do not overlap, so that it uses vector instructions.
"""

import math

import numpy as np

from misspa_dask._kernels.compiling import lean_kernel, subroutine

FILTER, SMOOTH, SIMULATE = range(3)
STRIP = 32
_LEVEL, _WANDER, _NOISE, _RATE, _BEND, _FADING, _A0, _A1, _A2, _D00, _D01, _D02, _D11, _D12, _D22 = range(
    0, (STATE := 15 * STRIP), STRIP
)
_Y, _MEAN, _VARIANCE, _M0, _M1, _M2, _DECAY, _TURN, _FADE = range(0, (ROW := 9 * STRIP), STRIP)
_FARTHEST = 40.0
"""At this distance nothing is left of a correlation."""


@subroutine
def _decayed(x: float) -> float:
    """exp(-x) up to `_FARTHEST`, to nine digits. The library's has no vector form."""
    x /= -256
    e = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x / 5040))))))
    for _ in range(8):
        e *= e
    return e


@subroutine
def _move(s: np.ndarray, r: np.ndarray, width: int, step: float) -> None:
    """Set a row's transition, for a `step` that is infinite where it is unknown."""
    known = step if step < np.inf else 0.0
    for j in range(width):
        distance = min(s[_RATE + j] * step, _FARTHEST)
        r[_DECAY + j] = decay = _decayed(distance)
        r[_TURN + j] = decay * s[_BEND + j] * distance
        r[_FADE + j] = _decayed(min(s[_FADING + j] * known, _FARTHEST))


@subroutine
def _forward(s: np.ndarray, r: np.ndarray, width: int, simulates: bool) -> None:
    """The state has the means a, and its covariance less the one that it has before any value, d."""
    for j in range(width):
        fade, turn = r[_FADE + j], r[_TURN + j]
        up, down = r[_DECAY + j] + turn, r[_DECAY + j] - turn
        a0, a1, a2 = fade * s[_A0 + j], s[_A1 + j], s[_A2 + j]
        a1, a2 = up * a1 + turn * a2, down * a2 - turn * a1
        d00, d01, d02 = fade * fade * s[_D00 + j], fade * s[_D01 + j], fade * s[_D02 + j]
        d01, d02 = up * d01 + turn * d02, down * d02 - turn * d01
        d11, d12, d22 = s[_D11 + j], s[_D12 + j], s[_D22 + j]
        b11, b12 = up * d11 + turn * d12, up * d12 + turn * d22
        b21, b22 = down * d12 - turn * d11, down * d22 - turn * d12
        d11, d12, d22 = up * b11 + turn * b12, down * b12 - turn * b11, down * b22 - turn * b21
        m0, m1, m2 = s[_LEVEL + j] + d00 + d01, s[_WANDER + j] + d01 + d11, d02 + d12
        mean, variance, y = a0 + a1, m0 + m1 + s[_NOISE + j], r[_Y + j]
        news = y * math.sqrt(variance) if simulates else y - mean
        r[_MEAN + j], r[_VARIANCE + j] = mean + news if simulates else mean, variance
        r[_M0 + j], r[_M1 + j], r[_M2 + j] = m0, m1, m2
        inverse, news = 1 / variance if y == y else 0.0, news if y == y else 0.0
        k0, k1, k2 = m0 * inverse, m1 * inverse, m2 * inverse
        s[_A0 + j], s[_A1 + j], s[_A2 + j] = a0 + k0 * news, a1 + k1 * news, a2 + k2 * news
        s[_D00 + j], s[_D01 + j], s[_D02 + j] = d00 - k0 * m0, d01 - k0 * m1, d02 - k0 * m2
        s[_D11 + j], s[_D12 + j], s[_D22 + j] = d11 - k1 * m1, d12 - k1 * m2, d22 - k2 * m2


@subroutine
def _backward(s: np.ndarray, r: np.ndarray, width: int) -> None:
    """Here a is what the later cells say of the state, and d the variance of that."""
    for j in range(width):
        a0, a1, a2, m0, m1, m2 = s[_A0 + j], s[_A1 + j], s[_A2 + j], r[_M0 + j], r[_M1 + j], r[_M2 + j]
        d00, d01, d02 = s[_D00 + j], s[_D01 + j], s[_D02 + j]
        d11, d12, d22 = s[_D11 + j], s[_D12 + j], s[_D22 + j]
        g0, g1 = d00 * m0 + d01 * m1 + d02 * m2, d01 * m0 + d11 * m1 + d12 * m2
        g2 = d02 * m0 + d12 * m1 + d22 * m2
        y, variance, gain = r[_Y + j], r[_VARIANCE + j], m0 * g0 + m1 * g1 + m2 * g2
        mean, inverse = r[_MEAN + j] + m0 * a0 + m1 * a1 + m2 * a2, 1 / variance if y == y else 0.0
        pull, weight = (y - mean if y == y else 0.0) * inverse, inverse * (1 + gain * inverse)
        left_out = 1 / weight
        r[_VARIANCE + j] = left_out if y == y else max(variance - gain, s[_NOISE + j])
        r[_MEAN + j] = y - pull * left_out if y == y else mean
        g0, g1, g2, a0, a1 = g0 * inverse, g1 * inverse, g2 * inverse, a0 + pull, a1 + pull
        d00, d01, d11 = d00 + weight - 2 * g0, d01 + weight - g0 - g1, d11 + weight - 2 * g1
        d02, d12, fade, turn = d02 - g2, d12 - g2, r[_FADE + j], r[_TURN + j]
        up, down = r[_DECAY + j] + turn, r[_DECAY + j] - turn
        s[_A0 + j], s[_A1 + j], s[_A2 + j] = fade * a0, up * a1 - turn * a2, turn * a1 + down * a2
        s[_D00 + j] = fade * fade * d00
        s[_D01 + j], s[_D02 + j] = fade * (up * d01 - turn * d02), fade * (turn * d01 + down * d02)
        b11, b12 = up * d11 - turn * d12, up * d12 - turn * d22
        b21, b22 = turn * d11 + down * d12, turn * d12 + down * d22
        s[_D11 + j], s[_D12 + j] = up * b11 - turn * b12, turn * b11 + down * b12
        s[_D22 + j] = turn * b21 + down * b22


@lean_kernel
def run_series(
    mode: int,
    y: np.ndarray,
    borders: np.ndarray,
    steps: np.ndarray,
    laws: np.ndarray,
    state: np.ndarray,
    work: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Set `means` and `variances` of each cell of `y`, all (rows, columns), with NaN in the gaps of `y`.

    They are given the subject's earlier cells (FILTER), or all its other cells (SMOOTH). To SIMULATE, `y`
    holds standard normal noise, and `means` gets the series that it drives. Subjects lie between `borders`,
    and `steps` is the time since the row before. `laws` has a row for each column: the variances of the
    level, the wandering part and the noise, then the rate, the bend and the fading. `state` has `STATE`
    entries, and `work` has `ROW` for each row of the largest subject.
    """
    for first in range(0, y.shape[1], STRIP):
        width = min(y.shape[1] - first, STRIP)
        for k in range(6):
            for j in range(width):
                state[k * STRIP + j] = laws[first + j, k]
        for subject in range(borders.size - 1):
            start, size = borders[subject], borders[subject + 1] - borders[subject]
            for k in range(_A0, STATE):
                state[k] = 0.0
            for i in range(size):
                row, cells = work[i], y[start + i, first:]
                for j in range(width):
                    row[_Y + j] = cells[j]
                _move(state, row, width, steps[start + i])
                _forward(state, row, width, mode == SIMULATE)
            for k in range(_A0, STATE):
                state[k] = 0.0
            for i in range(size - 1, -1, -1):
                row, mean, variance = work[i], means[start + i, first:], variances[start + i, first:]
                if mode == SMOOTH:
                    _backward(state, row, width)
                for j in range(width):
                    mean[j], variance[j] = row[_MEAN + j], row[_VARIANCE + j]
