"""For each feature, a ridge regression on its candidates with a prior variance for each.

On wide data, the feature is modelled as a Gaussian process with covariance
base + sum_k prior[k] * z_k z_k', where `base` (n, n) holds the sample kernel, the intercept and the
noise, and is the same for all features. Only the rows where the feature is observed inform it.

Arguments shared by its two forms: `observed` is (p, n); `candidates` and `priors` have a row for each
of `features`, and a prior of zero ends a row; `query` (p, rows) is the filled data to predict from,
whose gaps in feature j are samples[starts[j]:starts[j + 1]]. `misfit` gets y' K^-1 y / n for each gap.
"""

import numpy as np

from misspa_dask._kernels.blas import lower_gram, solve_in_place
from misspa_dask._kernels.compiling import kernel


@kernel
def _predict(
    query: np.ndarray, sample: int, chosen: np.ndarray, beta: np.ndarray, cross: np.ndarray, dual: np.ndarray
) -> float:
    fill = 0.0
    for k in range(chosen.size):
        fill += beta[k] * query[chosen[k], sample]
    for i in range(dual.size):
        fill += cross[sample, i] * dual[i]
    return fill


@kernel
def solve_by_samples(
    z: np.ndarray,
    base: np.ndarray,
    cross: np.ndarray,
    observed: np.ndarray,
    features: np.ndarray,
    candidates: np.ndarray,
    priors: np.ndarray,
    query: np.ndarray,
    starts: np.ndarray,
    samples: np.ndarray,
    values: np.ndarray,
    misfit: np.ndarray,
) -> None:
    """A system of the samples' size. z is (p, n), and cross (rows, n) is `base` between query and z."""
    n = z.shape[1]
    for f in range(features.size):
        j = features[f]
        count = np.count_nonzero(priors[f])
        rows = np.nonzero(observed[j])[0].astype(np.uint32)
        design = np.empty((count, n), np.float32)
        for k in range(count):
            weight, source = np.float32(np.sqrt(priors[f, k])), candidates[f, k]
            for i in range(n):
                design[k, i] = weight * z[source, i]
        gram = lower_gram(design, False)
        system, solution = np.empty((rows.size, rows.size)), np.empty(rows.size)
        for a in range(rows.size):
            i = rows[a]
            solution[a] = z[j, i]
            for b in range(a + 1):
                system[a, b] = base[i, rows[b]] + gram[i, rows[b]]
            # This covers the rounding of the float32 product.
            system[a, a] += 1e-6 * gram[i, i]
        solve_in_place(system, solution)
        dual, fit = np.zeros(n), 0.0
        for a in range(rows.size):
            dual[rows[a]] = solution[a]
            fit += solution[a] * z[j, rows[a]]
        beta = np.empty(count)
        for k in range(count):
            total = 0.0
            for i in range(n):
                total += design[k, i] * dual[i]
            beta[k] = total * np.sqrt(priors[f, k])
        for cell in range(starts[j], starts[j + 1]):
            values[cell] = _predict(query, samples[cell], candidates[f, :count], beta, cross, dual)
            misfit[cell] = fit / rows.size


@kernel
def solve_by_candidates(
    white: np.ndarray,
    whitener: np.ndarray,
    cross: np.ndarray,
    observed: np.ndarray,
    features: np.ndarray,
    candidates: np.ndarray,
    priors: np.ndarray,
    query: np.ndarray,
    starts: np.ndarray,
    samples: np.ndarray,
    values: np.ndarray,
    misfit: np.ndarray,
) -> None:
    """A system of the candidates' size. z and cross come multiplied by the whitener W; W W' = base^-1.

    Each row where the feature is missing gets a free predictor of its own, which takes it out of the fit.
    """
    n = white.shape[1]
    for f in range(features.size):
        j = features[f]
        count = np.count_nonzero(priors[f])
        absent = np.nonzero(~observed[j])[0]
        size = count + absent.size
        design = np.empty((size + 1, n), np.float32)
        for k in range(size + 1):
            if k < count:
                source = white[candidates[f, k]]
            else:
                source = whitener[absent[k - count]] if k < size else white[j]
            for i in range(n):
                design[k, i] = source[i]
        gram = lower_gram(design, True)
        system, beta = np.empty((size, size)), np.empty(size)
        for a in range(size):
            beta[a] = gram[size, a]
            for b in range(a + 1):
                system[a, b] = gram[a, b]
            # The second term covers the rounding of the float32 product.
            system[a, a] += (1.0 / priors[f, a] if a < count else 0.0) + 1e-6 * gram[a, a]
        solve_in_place(system, beta)
        left = design[size].astype(np.float64)
        fit = np.float64(gram[size, size])
        for k in range(size):
            fit -= beta[k] * gram[size, k]
            for i in range(n):
                left[i] -= beta[k] * design[k, i]
        for cell in range(starts[j], starts[j + 1]):
            values[cell] = _predict(query, samples[cell], candidates[f, :count], beta, cross, left)
            misfit[cell] = max(fit, 0.0) / (n - absent.size)


@kernel
def solve_from_covariance(
    covariance: np.ndarray, features: np.ndarray, candidates: np.ndarray, shrinkage: np.ndarray
) -> np.ndarray:
    """With T explicit: the coefficients (features, K), with a ridge of that shape for each candidate."""
    betas, system = np.empty(candidates.shape), np.empty((candidates.shape[1], candidates.shape[1]))
    for j in range(candidates.shape[0]):
        for a in range(candidates.shape[1]):
            k = candidates[j, a]
            betas[j, a] = covariance[features[j], k]
            for b in range(a + 1):
                system[a, b] = covariance[k, candidates[j, b]]
            system[a, a] += shrinkage[j, a]
        solve_in_place(system, betas[j])
    return betas
