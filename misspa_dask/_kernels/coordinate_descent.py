"""Coordinate descent for  -t'b + b'Tb/2 + penalty * |b|_1,  where T is a covariance matrix.

`slope` is t - Tb throughout: the negative of the paper's gradient S.
"""

import numpy as np

from misspa_dask._kernels.blas import lower_gram
from misspa_dask._kernels.compiling import kernel

_PLACE_BITS = 2**20 - 1
_LEAST_VARIANCE = 1e-8
# A pattern starts from its feature's solution, so it has far less to gain than a feature has.
_FEATURE_STEPS = 20


@kernel
def coordinate_pass(
    t: np.ndarray, beta: np.ndarray, slope: np.ndarray, free: np.ndarray, penalty: float
) -> None:
    """The paper's update: soft-threshold each coordinate in `free` once, in order."""
    for k in free:
        pull = t[k, k] * beta[k] + slope[k]
        best = np.sign(pull) * max(abs(pull) - penalty, 0.0) / t[k, k]
        if best != beta[k]:
            for v in range(slope.size):
                slope[v] -= (best - beta[k]) * t[k, v]
            beta[k] = best


@kernel
def _descend(
    t: np.ndarray,
    diagonal: np.ndarray,
    reciprocal: np.ndarray,
    beta: np.ndarray,
    slope: np.ndarray,
    penalty: float,
    least_gain: float,
    steps: int,
) -> None:
    """The same update, always of the coordinate that gains most, until none gains `least_gain`.

    `reciprocal` is 1 / diagonal, but zero for a predictor that must stay out; its beta must be zero.
    The search for the best coordinate shares a loop with the update of the slope, and both vectorise.
    """
    k, step = np.int64(0), 0.0
    for _ in range(steps):
        top = np.int64(0)
        for v in range(slope.size):
            slope[v] -= step * t[k, v]
            pull = diagonal[v] * beta[v] + slope[v]
            above = pull if pull < penalty else penalty
            change = slope[v] - (above if above > -penalty else -penalty)
            # Positive doubles order as their bits do, so the place can ride in the last of them.
            key = (np.float64(change * change * reciprocal[v]).view(np.int64) & ~_PLACE_BITS) | v
            top = key if key > top else top
        if not np.int64(top & ~_PLACE_BITS).view(np.float64) > least_gain:
            return
        k = top & _PLACE_BITS
        pull = diagonal[k] * beta[k] + slope[k]
        best = np.sign(pull) * max(abs(pull) - penalty, 0.0) * reciprocal[k]
        step, beta[k] = best - beta[k], best
    for v in range(slope.size):
        slope[v] -= step * t[k, v]


@kernel
def _steps(tol: float) -> int:
    """A limit for nearly collinear predictors, which a stricter tolerance lifts."""
    return int(min(max(3e-3 / max(tol, 1e-300), 100.0), 1e5))


@kernel
def _solve(
    t: np.ndarray,
    diagonal: np.ndarray,
    reciprocal: np.ndarray,
    beta: np.ndarray,
    slope: np.ndarray,
    target: np.ndarray,
    total: float,
    penalty: float,
    tol: float,
) -> float:
    """Solve for one feature, whose variance is `total`. Returns the least gain worth a step.

    That is `tol` times the residual variance, so it is lowered for as long as the residual shrinks.
    """
    variance = np.inf
    while True:
        left = total
        for k in range(beta.size):
            left -= beta[k] * (target[k] + slope[k])
        left = max(left, _LEAST_VARIANCE)
        if not left < variance / 2:
            return tol * variance
        variance = left
        _descend(t, diagonal, reciprocal, beta, slope, penalty, tol * variance, _FEATURE_STEPS * _steps(tol))


@kernel
def solve_features(
    t: np.ndarray, betas: np.ndarray, reciprocals: np.ndarray, penalty: float, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Regress each feature on those with a `reciprocals` entry (p, p), from and into betas (p, p).

    Returns the slopes, and each feature's least gain.
    """
    p = t.shape[0]
    slopes, gains, diagonal = t.copy(), np.empty(p), np.diag(t).copy()
    for j in range(p):
        for k in np.nonzero(betas[j])[0]:
            for v in range(p):
                slopes[j, v] -= betas[j, k] * t[k, v]
        gains[j] = _solve(t, diagonal, reciprocals[j], betas[j], slopes[j], t[j], t[j, j], penalty, tol)
    return slopes, gains


@kernel
def fill_patterns(
    x: np.ndarray,
    t: np.ndarray,
    betas: np.ndarray,
    slopes: np.ndarray,
    reciprocals: np.ndarray,
    gains: np.ndarray,
    penalty: float,
    tol: float,
    starts: np.ndarray,
    columns: np.ndarray,
    first: np.ndarray,
    following: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray,
    residual: np.ndarray,
) -> None:
    """The penalised M-step and the fill for each pattern of the centred block x (n, p), in place.

    The outputs are those of `conditional.condition`.
    """
    p = t.shape[0]
    largest = starts[first[-1] + 1] - starts[first[-1]] if first.size else 0
    beta, slope, reciprocal = np.empty(p), np.empty(p), np.empty(p)
    diagonal, steps = np.diag(t).copy(), _steps(tol)
    support, coefficient = np.empty((largest, p + 1), np.uint32), np.empty((largest, p + 1))
    sizes = np.empty(largest, np.int64)
    for head in first:
        missing = columns[starts[head] : starts[head + 1]]
        for a in range(missing.size):
            j = missing[a]
            for k in range(p):
                beta[k], slope[k], reciprocal[k] = betas[j, k], slopes[j, k], reciprocals[j, k]
            moved = False
            for gap in missing:
                reciprocal[gap] = 0.0
                lost = beta[gap]
                if lost != 0.0:
                    for v in range(p):
                        slope[v] += lost * t[gap, v]
                    beta[gap], moved = 0.0, True
            if moved:
                _descend(t, diagonal, reciprocal, beta, slope, penalty, gains[j], steps)
            size = 0
            for k in range(p):
                support[a, np.uint64(size)] = k
                size += beta[k] != 0.0
            variance = slope[j]
            for s in range(size):
                coefficient[a, s] = beta[support[a, s]]
                variance -= coefficient[a, s] * slope[support[a, s]]
            sizes[a] = size
            i, weight = head, 0.0
            while i >= 0:
                fill = 0.0
                for s in range(size):
                    fill += coefficient[a, s] * x[i, support[a, s]]
                x[i, j] = values[starts[i] + a] = fill
                if variances.size:
                    variances[starts[i] + a] = max(variance, 0.0)
                weight += weights[i]
                i = following[i]
            if residual.size:
                for b in range(a + 1):
                    covariance = slope[missing[b]]
                    for s in range(sizes[b]):
                        covariance -= coefficient[b, s] * slope[support[b, s]]
                    residual[j, missing[b]] += weight * covariance


@kernel
def fill_features(
    mean: np.ndarray,
    root: np.ndarray,
    diagonal: np.ndarray,
    candidates: np.ndarray,
    betas: np.ndarray,
    query: np.ndarray,
    features: np.ndarray,
    starts: np.ndarray,
    samples: np.ndarray,
    penalty: float,
    tol: float,
    values: np.ndarray,
    variances: np.ndarray,
) -> None:
    """The same step with T implicit, as root @ root.T + diag(diagonal); root is (p, n) float32.

    Goes feature by feature, since forming a feature's part of T is most of the work. Updates betas
    (p, K). The gaps of feature j are samples[starts[j]:starts[j + 1]], in query (rows, p).
    """
    count = candidates.shape[1]
    gathered = np.empty((count + 1, root.shape[1]), np.float32)
    t = np.empty((count, count))
    beta, solved, target = np.empty(count), np.empty(count), np.empty(count)
    own, reciprocal = np.empty(count), np.empty(count)
    for j in features:
        for k in range(count + 1):
            source = candidates[j, k] if k < count else j
            for i in range(root.shape[1]):
                gathered[k, i] = root[source, i]
        gram = lower_gram(gathered, True)
        for k in range(count):
            for v in range(k):
                t[k, v] = t[v, k] = gram[k, v]
            t[k, k] = own[k] = gram[k, k] + diagonal[candidates[j, k]]
            target[k] = solved[k] = gram[count, k]
            beta[k], reciprocal[k] = betas[j, k], 1.0 / own[k]
        for k in range(count):
            start = beta[k]
            if start != 0.0:
                for v in range(count):
                    solved[v] -= start * t[k, v]
        total = gram[count, count] + diagonal[j]
        least_gain = _solve(t, own, reciprocal, beta, solved, target, total, penalty, tol) if count else 0.0
        for k in range(count):
            betas[j, k] = beta[k]
        cells = slice(starts[j], starts[j + 1])
        _fill_feature(
            t, own, reciprocal, beta, solved, target, total, penalty, least_gain, _steps(tol), mean, query,
            j, candidates[j], samples[cells], values[cells], variances[cells],
        )  # fmt: skip


@kernel
def fill_from_candidates(
    mean: np.ndarray,
    covariance: np.ndarray,
    candidates: np.ndarray,
    betas: np.ndarray,
    slopes: np.ndarray,
    gains: np.ndarray,
    query: np.ndarray,
    starts: np.ndarray,
    samples: np.ndarray,
    penalty: float,
    tol: float,
    values: np.ndarray,
    variances: np.ndarray,
) -> None:
    """The fills of `fill_patterns`, feature by feature on the candidates' part of an explicit T."""
    count = candidates.shape[1]
    t = np.empty((count, count))
    for j in np.nonzero(np.diff(starts))[0]:
        near, cells = candidates[j], slice(starts[j], starts[j + 1])
        for k in range(count):
            for v in range(k + 1):
                t[k, v] = t[v, k] = covariance[near[k], near[v]]
        own = np.diag(t).copy()
        _fill_feature(
            t, own, 1.0 / own, betas[j][near], slopes[j][near], covariance[j][near], covariance[j, j],
            penalty, gains[j], _steps(tol), mean, query, j, near, samples[cells], values[cells],
            variances[cells],
        )  # fmt: skip


@kernel
def _fill_feature(
    t: np.ndarray,
    diagonal: np.ndarray,
    reciprocal: np.ndarray,
    solution: np.ndarray,
    solved: np.ndarray,
    target: np.ndarray,
    total: float,
    penalty: float,
    least_gain: float,
    steps: int,
    mean: np.ndarray,
    query: np.ndarray,
    feature: int,
    candidates: np.ndarray,
    samples: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Each gap starts from the feature's `solution`, whose slope is `solved`, less its sample's gaps."""
    count = candidates.size
    beta, slope, seen, allowed = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for cell in range(samples.size):
        for k in range(count):
            seen[k] = query[samples[cell], candidates[k]] - mean[candidates[k]]
            beta[k], slope[k], allowed[k] = solution[k], solved[k], reciprocal[k]
        moved = False
        for k in range(count):
            if seen[k] != seen[k]:
                seen[k] = allowed[k] = 0.0
                lost = beta[k]
                if lost != 0.0:
                    for v in range(count):
                        slope[v] += lost * t[k, v]
                    beta[k], moved = 0.0, True
        if moved:
            _descend(t, diagonal, allowed, beta, slope, penalty, least_gain, steps)
        fill, variance = mean[feature], total
        for k in range(count):
            fill += beta[k] * seen[k]
            variance -= beta[k] * (target[k] + slope[k])
        values[cell], variances[cell] = fill, max(variance, 0.0)
