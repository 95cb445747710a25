"""For each feature, a ridge regression on its candidates with a prior variance for each.

On wide data, the feature is modelled as a Gaussian process with covariance
base + sum_k prior[k] * z_k z_k', where `base` (n, n) holds the sample kernel, the intercept and the
noise, and is the same for all features. Only the rows where the feature is observed inform it.

Arguments shared by its two forms: `observed` is (p, n); `candidates` and `priors` have a row for each
of `features`, and a prior of zero ends a row; `query` (p, rows) is the filled data to predict from,
whose gaps in feature j are samples[starts[j]:starts[j + 1]]. `misfit` gets y' K^-1 y / n for each gap.
"""

import numpy as np

from misspa_dask._kernels.blas import gram_of_columns, gram_of_rows, solves
from misspa_dask._kernels.compiling import lean_kernel, read_only
from misspa_dask._kernels.strips import add_row, dot, one_at_a_time, set_row, take_row

_ROUNDING = 1e-6
"""This share of the diagonal covers the rounding of a float32 product."""


def _check(solved: bool) -> None:
    if not solved:
        raise FloatingPointError("A ridge system was not positive definite.")


def solve_by_samples(
    z: np.ndarray,
    base: np.ndarray,
    cross: np.ndarray,
    observed: np.ndarray,
    features: np.ndarray,
    candidates: np.ndarray,
    priors: np.ndarray,
    *gaps: np.ndarray,
) -> None:
    """A system of the samples' size. z is (p, n), and cross (rows, n) is `base` between query and z.

    `gaps` are `query`, `starts`, `samples`, `values` and `misfit`.
    """
    n, counts, seen = z.shape[1], np.count_nonzero(priors, axis=1), observed[features]
    betas, duals = np.sqrt(priors), np.zeros(seen.shape)
    rows, sizes = np.argsort(~seen, axis=1, kind="stable").astype(np.uint32), seen.sum(axis=1)
    design, gram = np.zeros((priors.shape[1], n), np.float32), np.zeros((n, n), np.float32)
    problem = read_only(z), read_only(base), features, rows, sizes, candidates, counts
    _check(_by_samples(*problem, design, gram, np.zeros((n, n)), np.empty(n), betas, duals))
    fits = np.einsum("fi,fi->f", duals, z[features]) / sizes
    _predict(
        features, candidates, counts, betas, read_only(cross), duals, fits, read_only(gaps[0]), *gaps[1:]
    )


@lean_kernel
def _by_samples(
    z: np.ndarray,
    base: np.ndarray,
    features: np.ndarray,
    rows: np.ndarray,
    sizes: np.ndarray,
    candidates: np.ndarray,
    counts: np.ndarray,
    design: np.ndarray,
    gram: np.ndarray,
    system: np.ndarray,
    solution: np.ndarray,
    betas: np.ndarray,
    duals: np.ndarray,
) -> bool:
    """Feature f is observed in rows[f, :sizes[f]]. `betas` comes with the roots of the priors."""
    for f in range(counts.size):
        count, size = counts[f], sizes[f]
        for k in range(count):
            take_row(design, k, betas[f, k], z, candidates[f, k], rows, f, size)
        gram_of_columns(design, count, size, gram)
        for a in range(size):
            take_row(system, a, 1, base, rows[f, a], rows, f, a + 1)
            add_row(system, a, 1, gram, a)
            system[a, a] += _ROUNDING * gram[a, a]
        # The zeros at its end keep what earlier features left in `design` out of the products.
        set_row(solution, 0, 0, base, 0)
        take_row(solution, 0, 1, z, features[f], rows, f, size)
        if not solves(system, solution, size):
            return False
        for a in range(size):
            one_at_a_time()
            duals[f, rows[f, a]] = solution[a]
        for k in range(count):
            betas[f, k] *= dot(design, k, solution, 0)
    return True


@lean_kernel
def _predict(
    features: np.ndarray,
    candidates: np.ndarray,
    counts: np.ndarray,
    betas: np.ndarray,
    cross: np.ndarray,
    duals: np.ndarray,
    fits: np.ndarray,
    query: np.ndarray,
    starts: np.ndarray,
    samples: np.ndarray,
    values: np.ndarray,
    misfit: np.ndarray,
) -> None:
    for f in range(features.size):
        j = features[f]
        for cell in range(starts[j], starts[j + 1]):
            sample = samples[cell]
            fill = dot(cross, sample, duals, f)
            for k in range(counts[f]):
                one_at_a_time()
                fill += betas[f, k] * query[np.uint32(candidates[f, k]), sample]
            values[cell], misfit[cell] = fill, fits[f]


def solve_by_candidates(
    white: np.ndarray,
    whitener: np.ndarray,
    cross: np.ndarray,
    observed: np.ndarray,
    features: np.ndarray,
    candidates: np.ndarray,
    priors: np.ndarray,
    *gaps: np.ndarray,
) -> None:
    """A system of the candidates' size. z and cross come multiplied by the whitener W; W W' = base^-1.

    Each row where the feature is missing gets a free predictor of its own, which takes it out of the fit.
    """
    n, counts, seen = white.shape[1], np.count_nonzero(priors, axis=1), observed[features]
    absent, sizes = np.argsort(seen, axis=1, kind="stable"), counts + n - seen.sum(axis=1)
    most, left, fits = int(sizes.max(initial=0)) + 1, np.empty(seen.shape), np.empty(features.size)
    design, gram = np.empty((most, n), np.float32), np.empty((most, most), np.float32)
    problem, betas = (
        (white, whitener, features, absent, sizes, candidates, counts, priors),
        np.empty((len(seen), most)),
    )
    _check(_by_candidates(*problem, design, gram, np.empty((most, most)), betas, left, fits))
    fits = np.maximum(fits, 0) / seen.sum(axis=1)
    _predict(features, candidates, counts, betas, read_only(cross), left, fits, read_only(gaps[0]), *gaps[1:])


@lean_kernel
def _by_candidates(
    white: np.ndarray,
    whitener: np.ndarray,
    features: np.ndarray,
    absent: np.ndarray,
    sizes: np.ndarray,
    candidates: np.ndarray,
    counts: np.ndarray,
    priors: np.ndarray,
    design: np.ndarray,
    gram: np.ndarray,
    system: np.ndarray,
    betas: np.ndarray,
    left: np.ndarray,
    fits: np.ndarray,
) -> bool:
    """Feature f has sizes[f] predictors: counts[f] candidates, and then its `absent` rows."""
    for f in range(features.size):
        count, size = counts[f], sizes[f]
        for k in range(count):
            set_row(design, k, 1, white, candidates[f, k])
        for k in range(count, size):
            set_row(design, k, 1, whitener, absent[f, k - count])
        set_row(design, size, 1, white, features[f])
        gram_of_rows(design, size + 1, white.shape[1], gram)
        for a in range(size):
            betas[f, a] = gram[size, a]
            for b in range(a + 1):
                system[a, b] = gram[a, b]
            system[a, a] += (1.0 / priors[f, a] if a < count else 0.0) + _ROUNDING * gram[a, a]
        if not solves(system, betas[f], size):
            return False
        set_row(left, f, 1, design, size)
        fits[f] = gram[size, size]
        for k in range(size):
            fits[f] -= betas[f, k] * gram[size, k]
            add_row(left, f, -betas[f, k], design, k)
    return True


def solve_from_covariance(
    covariance: np.ndarray, features: np.ndarray, candidates: np.ndarray, shrinkage: np.ndarray
) -> np.ndarray:
    """With T explicit: the coefficients (features, K), with a ridge of that shape for each candidate."""
    if not candidates.size:
        return np.empty(candidates.shape)
    # In ascending order, a system's lower triangle is read from T's, and forwards.
    order = np.argsort(candidates, axis=1)
    near, ridges = (np.take_along_axis(part, order, axis=1) for part in (candidates, shrinkage))
    solutions, betas = covariance[features[:, None], near], np.empty(candidates.shape)
    system = np.empty((near.shape[1],) * 2)
    _check(_from_covariance(read_only(covariance), near.astype(np.uint32), ridges, system, solutions))
    np.put_along_axis(betas, order, solutions, axis=1)
    return betas


@lean_kernel
def _from_covariance(
    covariance: np.ndarray,
    candidates: np.ndarray,
    shrinkage: np.ndarray,
    system: np.ndarray,
    betas: np.ndarray,
) -> bool:
    for f in range(len(candidates)):
        for a in range(len(system)):
            take_row(system, a, 1, covariance, candidates[f, a], candidates, f, a + 1)
            system[a, a] += shrinkage[f, a]
        if not solves(system, betas[f], len(system)):
            return False
    return True
