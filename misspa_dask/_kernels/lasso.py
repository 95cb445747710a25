"""Coordinate descent for  -t'b + b'Tb/2 + penalty * |b|_1,  where T is a covariance matrix.

`slope` is t - Tb throughout: the negative of the paper's gradient S.
"""

import numpy as np

from misspa_dask._kernels.blas import lower_gram
from misspa_dask._kernels.compiling import kernel

_MAX_PASSES = 1000
# A pattern starts from its feature's solution, so a few passes recover nearly all there is to gain.
_PATTERN_PASSES = 30


@kernel
def _move(t: np.ndarray, beta: np.ndarray, slope: np.ndarray, k: int, step: float) -> None:
    beta[k] += step
    for v in range(slope.size):
        slope[v] -= step * t[k, v]


@kernel
def coordinate_pass(
    t: np.ndarray, beta: np.ndarray, slope: np.ndarray, free: np.ndarray, penalty: float, least_gain: float
) -> bool:
    """Soft-threshold each coordinate in `free` once. Returns whether any moved.

    A step that would lower the objective by less than `least_gain` / 2 is skipped.
    """
    moved = False
    for k in free:
        if beta[k] == 0.0 and abs(slope[k]) <= penalty:
            continue
        pull = t[k, k] * beta[k] + slope[k]
        best = np.sign(pull) * max(abs(pull) - penalty, 0.0) / t[k, k]
        step = best - beta[k]
        if step * step * t[k, k] > least_gain or (best == 0.0 and step != 0.0):
            _move(t, beta, slope, k, step)
            beta[k] = best
            moved = True
    return moved


@kernel
def _descend(
    t: np.ndarray,
    beta: np.ndarray,
    slope: np.ndarray,
    free: np.ndarray,
    penalty: float,
    least_gain: float,
    passes: int,
) -> None:
    for _ in range(passes):
        if not coordinate_pass(t, beta, slope, free, penalty, least_gain):
            break


@kernel
def _without(
    t: np.ndarray,
    beta: np.ndarray,
    slope: np.ndarray,
    candidates: np.ndarray,
    hidden: np.ndarray,
    free: np.ndarray,
    penalty: float,
    least_gain: float,
) -> None:
    """Force the hidden predictors to zero, and let the others make up for them."""
    count, moved = 0, False
    for k in candidates:
        free[count] = k
        count += not hidden[k]
        if hidden[k] and beta[k] != 0.0:
            _move(t, beta, slope, k, -beta[k])
            moved = True
    if moved:
        _descend(t, beta, slope, free[:count], penalty, least_gain, _PATTERN_PASSES)


@kernel
def solve_features(
    t: np.ndarray, betas: np.ndarray, candidates: np.ndarray, penalty: float, least_gain: float
) -> np.ndarray:
    """Regress each feature on its candidates (p, K), from and into betas (p, p). Returns the slopes."""
    slopes = t - betas @ t
    for j in range(t.shape[0]):
        _descend(t, betas[j], slopes[j], candidates[j], penalty, least_gain, _MAX_PASSES)
    return slopes


@kernel
def fill_patterns(
    x: np.ndarray,
    t: np.ndarray,
    betas: np.ndarray,
    slopes: np.ndarray,
    candidates: np.ndarray,
    penalty: float,
    least_gain: float,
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
    beta, slope = np.empty(p), np.empty(p)
    hidden, free = np.zeros(p, np.bool_), np.empty(p + 1, np.uint32)
    support, coefficient = np.empty((largest, p + 1), np.uint32), np.empty((largest, p + 1))
    sizes = np.empty(largest, np.int64)
    for head in first:
        missing = columns[starts[head] : starts[head + 1]]
        for j in missing:
            hidden[j] = True
        for a in range(missing.size):
            j = missing[a]
            for k in range(p):
                beta[k], slope[k] = betas[j, k], slopes[j, k]
            _without(t, beta, slope, candidates[j], hidden, free, penalty, least_gain)
            size = 0
            variance = slope[j]
            for k in candidates[j]:
                if beta[k] != 0.0:
                    support[a, size], coefficient[a, size] = k, beta[k]
                    variance -= beta[k] * slope[k]
                    size += 1
            sizes[a] = size
            i, weight = head, 0.0
            while i >= 0:
                fill = 0.0
                for s in range(size):
                    fill += coefficient[a, s] * x[i, support[a, s]]
                x[i, j] = values[starts[i] + a] = fill
                variances[starts[i] + a] = max(variance, 0.0)
                weight += weights[i]
                i = following[i]
            if residual.size:
                for b in range(a + 1):
                    covariance = slope[missing[b]]
                    for s in range(sizes[b]):
                        covariance -= coefficient[b, s] * slope[support[b, s]]
                    residual[j, missing[b]] += weight * covariance
        for j in missing:
            hidden[j] = False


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
    least_gain: float,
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
    beta, slope, solved = np.empty(count), np.empty(count), np.empty(count)
    target, seen = np.empty(count), np.empty(count)
    everyone = np.arange(count).astype(np.uint32)
    hidden, free = np.empty(count, np.bool_), np.empty(count + 1, np.uint32)
    for j in features:
        for k in range(count + 1):
            source = candidates[j, k] if k < count else j
            for i in range(root.shape[1]):
                gathered[k, i] = root[source, i]
        gram = lower_gram(gathered, True)
        for k in range(count):
            for v in range(k):
                t[k, v] = t[v, k] = gram[k, v]
            t[k, k] = gram[k, k] + diagonal[candidates[j, k]]
            target[k] = solved[k] = gram[count, k]
            beta[k] = 0.0
        for k in range(count):
            if betas[j, k] != 0.0:
                _move(t, beta, solved, k, betas[j, k])
        _descend(t, beta, solved, everyone, penalty, least_gain, _MAX_PASSES)
        for k in range(count):
            betas[j, k] = beta[k]
        for cell in range(starts[j], starts[j + 1]):
            for k in range(count):
                seen[k] = query[samples[cell], candidates[j, k]] - mean[candidates[j, k]]
                hidden[k] = seen[k] != seen[k]
                beta[k], slope[k] = betas[j, k], solved[k]
            _without(t, beta, slope, everyone, hidden, free, penalty, least_gain)
            fill, variance = mean[j], gram[count, count] + diagonal[j]
            for k in range(count):
                fill += 0.0 if hidden[k] else beta[k] * seen[k]
                variance -= beta[k] * (target[k] + slope[k])
            values[cell], variances[cell] = fill, max(variance, 0.0)
