"""The lasso's M-step and fills, by feature and by pattern. `descent` has the problem and its state."""

import numpy as np

from misspa_dask._kernels.blas import gram_of_rows
from misspa_dask._kernels.compiling import kernel, lean_kernel, read_only, subroutine
from misspa_dask._kernels.descent import (
    BETA,
    DIAGONAL,
    RECIPROCAL,
    SLOPE,
    STATE_ROWS,
    TARGET,
    descend,
    most_steps,
    solve,
)
from misspa_dask._kernels.strips import add_row, dot, one_at_a_time, set_row

_SEEN, _SUPPORT, _KEPT = range(STATE_ROWS, STATE_ROWS + 3)
"""Further rows of the state: a sample's values, the predictors in use, and three for the solution."""


def _state(diagonal: np.ndarray) -> np.ndarray:
    state = np.zeros((_KEPT + 3, diagonal.size))
    state[DIAGONAL] = diagonal
    return state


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


def solve_features(
    t: np.ndarray, penalty: float, tol: float, features: np.ndarray, start: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Regress each of `features` on the `allowed` ones, from the coefficients `start`; both (features, p).

    Returns the coefficients, their slopes, and each feature's least gain.
    """
    out = np.multiply(start, allowed, dtype=np.float64), np.empty(start.shape), np.empty(features.size)
    problem = read_only(t), read_only(features), allowed / t.diagonal(), float(penalty), float(tol)
    _solve_features(*problem, most_steps(tol), _state(t.diagonal()), *out)
    return out


@lean_kernel
def _solve_features(
    t: np.ndarray,
    features: np.ndarray,
    reciprocals: np.ndarray,
    penalty: float,
    tol: float,
    steps: int,
    state: np.ndarray,
    betas: np.ndarray,
    slopes: np.ndarray,
    gains: np.ndarray,
) -> None:
    for f in range(features.size):
        j = features[f]
        set_row(state, RECIPROCAL, 1, reciprocals, f)
        set_row(state, BETA, 1, betas, f)
        set_row(state, TARGET, 1, t, j)
        gains[f] = solve(t, state, t[j, j], penalty, tol, steps)
        set_row(betas, f, 1, state, BETA)
        set_row(slopes, f, 1, state, SLOPE)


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
    *rest: np.ndarray,
) -> None:
    """The penalised M-step and the fill for each pattern of the centred block x (n, p), in place.

    From `starts` on come the unpacked `Patterns`, the weights, and the outputs of `conditional.condition`.
    """
    shape = int(np.diff(starts).max(initial=0)), len(t) + 1
    room = _state(t.diagonal()), np.empty(shape, np.uint32), np.empty(shape), np.empty(shape[0], np.int64)
    _fill_patterns(
        x,
        read_only(t),
        betas,
        slopes,
        reciprocals,
        gains,
        float(penalty),
        most_steps(tol),
        *room,
        starts,
        *rest,
    )


@lean_kernel
def _fill_patterns(
    x: np.ndarray,
    t: np.ndarray,
    betas: np.ndarray,
    slopes: np.ndarray,
    reciprocals: np.ndarray,
    gains: np.ndarray,
    penalty: float,
    steps: int,
    state: np.ndarray,
    support: np.ndarray,
    coefficient: np.ndarray,
    sizes: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    first: np.ndarray,
    following: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray,
    residual: np.ndarray,
) -> None:
    for head in first:
        missing = columns[starts[head] : starts[head + 1]]
        for a in range(missing.size):
            j = missing[a]
            set_row(state, RECIPROCAL, 1, reciprocals, j)
            set_row(state, BETA, 1, betas, j)
            set_row(state, SLOPE, 1, slopes, j)
            moved = False
            for gap in missing:
                state[RECIPROCAL, gap] = 0.0
                if state[BETA, gap] != 0.0:
                    add_row(state, SLOPE, state[BETA, gap], t, gap)
                    state[BETA, gap], moved = 0.0, True
            if moved:
                descend(t, state, penalty, gains[j], steps)
            size = 0
            for k in range(len(t)):
                support[a, np.uint64(size)] = k
                size += state[BETA, k] != 0.0
            for s in range(size):
                one_at_a_time()
                coefficient[a, s] = state[BETA, support[a, s]]
            sizes[a] = size
            variance = state[SLOPE, j] - dot(state, BETA, state, SLOPE)
            i, weight = head, 0.0
            while i >= 0:
                x[i, j] = values[starts[i] + a] = dot(state, BETA, x, i)
                if variances.size:
                    variances[starts[i] + a] = variance if variance > 0.0 else 0.0
                weight += weights[i]
                i = following[i]
            for b in range(a + 1 if residual.size else 0):
                covariance = state[SLOPE, missing[b]]
                for s in range(sizes[b]):
                    covariance -= coefficient[b, s] * state[SLOPE, support[b, s]]
                residual[j, missing[b]] += weight * covariance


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
    """The lasso's step with T implicit, as root @ root.T + diag(diagonal); root is (p, n) float32.

    Goes feature by feature, since forming a feature's part of T is most of the work. Updates betas
    (p, K). The gaps of feature j are samples[starts[j]:starts[j + 1]], in query (rows, p).
    """
    count = candidates.shape[1]
    room = [np.empty((count + 1, width), np.float32) for width in (root.shape[1], count + 1)]
    _fill_features(
        mean, read_only(root), diagonal, read_only(candidates), betas, read_only(query), features, starts,
        samples, float(penalty), float(tol), most_steps(tol), *room, np.empty((count, count)),
        _state(np.zeros(count)), values, variances,
    )  # fmt: skip


@lean_kernel
def _fill_features(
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
    steps: int,
    gathered: np.ndarray,
    gram: np.ndarray,
    t: np.ndarray,
    state: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray,
) -> None:
    count = t.shape[0]
    for f in range(features.size):
        j = np.uint64(features[f])
        for k in range(count + 1):
            set_row(gathered, k, 1, root, candidates[j, k] if k < count else features[f])
        gram_of_rows(gathered, count + 1, root.shape[1], gram)
        for k in range(count):
            for v in range(k):
                one_at_a_time()
                t[k, v] = t[v, k] = gram[k, v]
            t[k, k] = state[DIAGONAL, k] = gram[k, k] + diagonal[candidates[j, k]]
            state[RECIPROCAL, k] = 1.0 / t[k, k]
        set_row(state, TARGET, 1, gram, count)
        set_row(state, BETA, 1, betas, j)
        total = gram[count, count] + diagonal[j]
        least_gain = solve(t, state, total, penalty, tol, steps)
        set_row(betas, j, 1, state, BETA)
        _fill_feature(
            t,
            state,
            total,
            penalty,
            least_gain,
            steps,
            mean,
            query,
            features[f],
            candidates,
            starts,
            samples,
            values,
            variances,
        )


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
    _fill_from_candidates(
        mean, covariance, read_only(candidates), betas, slopes, gains, read_only(query), starts, samples,
        float(penalty), most_steps(tol), np.empty((count, count)), _state(np.zeros(count)), values, variances,
    )  # fmt: skip


@lean_kernel
def _fill_from_candidates(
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
    steps: int,
    t: np.ndarray,
    state: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray,
) -> None:
    for j in range(len(candidates)):
        if starts[j] == starts[j + 1]:
            continue
        for k in range(len(t)):
            near = np.uint32(candidates[j, k])
            for v in range(k + 1):
                one_at_a_time()
                t[k, v] = t[v, k] = covariance[near, np.uint32(candidates[j, v])]
            state[DIAGONAL, k], state[RECIPROCAL, k] = t[k, k], 1.0 / t[k, k]
            state[BETA, k], state[SLOPE, k], state[TARGET, k] = (
                betas[j, near],
                slopes[j, near],
                covariance[j, near],
            )
        _fill_feature(
            t,
            state,
            covariance[j, j],
            penalty,
            gains[j],
            steps,
            mean,
            query,
            j,
            candidates,
            starts,
            samples,
            values,
            variances,
        )


@subroutine
def _fill_feature(
    t: np.ndarray,
    state: np.ndarray,
    total: float,
    penalty: float,
    least_gain: float,
    steps: int,
    mean: np.ndarray,
    query: np.ndarray,
    j: int,
    candidates: np.ndarray,
    starts: np.ndarray,
    samples: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Each gap of feature j starts from the solution that `state` comes with, less its sample's gaps."""
    # RECIPROCAL, BETA and SLOPE lie together, and so do their copies.
    for k in range(3):
        set_row(state, _KEPT + k, 1, state, RECIPROCAL + k)
    size, least = 0, total - dot(state, BETA, state, TARGET) - dot(state, BETA, state, SLOPE)
    for k in range(t.shape[0]):
        state[_SUPPORT, np.uint64(size)] = k
        size += state[BETA, k] != 0.0
    for cell in range(starts[j], starts[j + 1]):
        sample, fit = samples[cell], 0.0
        for s in range(size):
            one_at_a_time()
            at = np.uint64(state[_SUPPORT, s])
            near = np.uint32(candidates[j, at])
            fit += state[_KEPT + BETA - RECIPROCAL, at] * (query[sample, near] - mean[near])
        if fit == fit:
            values[cell], variances[cell] = mean[j] + fit, least if least > 0.0 else 0.0
            continue
        for k in range(3):
            set_row(state, RECIPROCAL + k, 1, state, _KEPT + k)
        for k in range(t.shape[0]):
            near = np.uint32(candidates[j, k])
            value = query[sample, near] - mean[near]
            seen = value == value
            state[_SEEN, k] = value if seen else 0.0
            state[RECIPROCAL, k] *= np.float64(seen)
            if (not seen) & (state[BETA, k] != 0.0):
                add_row(state, SLOPE, state[BETA, k], t, k)
                state[BETA, k] = 0.0
        descend(t, state, penalty, least_gain, steps)
        variance = total - dot(state, BETA, state, TARGET) - dot(state, BETA, state, SLOPE)
        values[cell] = mean[j] + dot(state, BETA, state, _SEEN)
        variances[cell] = variance if variance > 0.0 else 0.0
