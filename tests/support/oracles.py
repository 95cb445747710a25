"""Slow, plain versions of the algorithms, written from their definitions and without the package."""

import numpy as np
from scipy.stats import multivariate_normal


def conditional(row, mean, covariance):
    """The filled row, and the residual covariance as a p x p matrix."""
    m, o = np.isnan(row), ~np.isnan(row)
    b = np.linalg.solve(covariance[np.ix_(o, o)], covariance[np.ix_(o, m)]).T
    filled, residual = row.copy(), np.zeros_like(covariance)
    filled[m] = mean[m] + b @ (row[o] - mean[o])
    residual[np.ix_(m, m)] = covariance[np.ix_(m, m)] - b @ covariance[np.ix_(o, m)]
    return filled, residual


def textbook_em(x, centred=False, iterations=2000):
    mean = np.zeros(x.shape[1]) if centred else np.nanmean(x, axis=0)
    covariance = np.diag(np.nanmean((x - mean) ** 2, axis=0))
    for _ in range(iterations):
        rows, residuals = map(np.array, zip(*(conditional(row, mean, covariance) for row in x), strict=True))
        before = covariance
        mean = mean if centred else rows.mean(axis=0)
        covariance = (rows - mean).T @ (rows - mean) / len(x) + residuals.mean(axis=0)
        if np.allclose(before, covariance, rtol=1e-12, atol=1e-13):
            break
    return mean, covariance, rows


def log_likelihood(x, mean, covariance):
    seen = ~np.isnan(x)
    pairs = ((row, o) for row, o in zip(x, seen, strict=True) if o.any())
    return sum(multivariate_normal(mean[o], covariance[np.ix_(o, o)]).logpdf(row[o]) for row, o in pairs)


def patterns(x):
    """Rows, missing and observed columns of each pattern, in order of first appearance."""
    rows = {}
    for i, row in enumerate(np.isnan(x)):
        if row.any():
            rows.setdefault(tuple(row), []).append(i)
    return [
        (np.array(found), np.flatnonzero(key), np.flatnonzero(~np.array(key))) for key, found in rows.items()
    ]


def expected_t(x, rows, m, o, b, residual):
    filled = x[rows].copy()
    filled[:, m] = filled[:, o] @ b.T
    t = filled.T @ filled
    t[np.ix_(m, m)] += len(rows) * residual
    return t, filled


def algorithm_1(x, cycles, m_step):
    """With mean zero. Returns the covariance of step 4."""
    n, zeroed = len(x), np.nan_to_num(x)
    t = zeroed.T @ zeroed
    shares = [zeroed[rows].T @ zeroed[rows] for rows, _, _ in patterns(x)]
    for _ in range(cycles):
        for k, (rows, m, o) in enumerate(patterns(x)):
            rest = t - shares[k]
            used, size = (rest, n - len(rows)) if m_step == 1 else (t, n)
            b = used[np.ix_(m, o)] @ np.linalg.inv(used[np.ix_(o, o)])
            residual = (used[np.ix_(m, m)] - b @ used[np.ix_(o, m)]) / size
            shares[k] = expected_t(x, rows, m, o, b, residual)[0]
            t = rest + shares[k]
    sigma = t / n
    sigma[np.ix_(m, o)] = b @ sigma[np.ix_(o, o)]
    sigma[np.ix_(o, m)] = sigma[np.ix_(m, o)].T
    sigma[np.ix_(m, m)] = residual + b @ sigma[np.ix_(o, m)]
    return sigma


def algorithm_2(x, cycles, penalty):
    """With mean zero, and the paper's λ = n * penalty. Returns T and the filled matrix."""
    n, filled = len(x), np.nan_to_num(x)
    t = filled.T @ filled
    coefficients = [np.zeros((len(m), len(o))) for _, m, o in patterns(x)]
    for _ in range(cycles):
        for b, (rows, m, o) in zip(coefficients, patterns(x), strict=True):
            for beta, j in zip(b, m, strict=True):
                for place, k in enumerate(o):
                    gradient = -t[j, k] + t[k, o] @ beta
                    pull = t[k, k] * beta[place] - gradient
                    beta[place] = np.sign(pull) * max(abs(pull) - n * penalty, 0) / t[k, k]
            cross = t[np.ix_(m, o)] @ b.T
            residual = (t[np.ix_(m, m)] - cross - cross.T + b @ t[np.ix_(o, o)] @ b.T) / n
            share, filled[rows] = expected_t(x, rows, m, o, b, residual)
            t = (1 - len(rows) / n) * t + share
    return t, filled
