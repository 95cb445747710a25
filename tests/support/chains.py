"""Matrices of any shape with a known truth, whose features form a chain."""

import numpy as np


def correlated(n, p, missing=0.15, seed=0):
    """The truth, and a copy with gaps: a chain of correlated features, each with its own mean and unit."""
    random = np.random.default_rng(seed)
    truth = random.normal(size=(n, p))
    for j in range(1, p):
        truth[:, j] = 0.85 * truth[:, j - 1] + (1 - 0.85**2) ** 0.5 * truth[:, j]
    truth = truth * random.uniform(0.5, 2, p) + random.normal(size=p)
    gaps = random.random((n, p)) < missing
    gaps[gaps.all(axis=1), 0] = False
    return truth, np.where(gaps, np.nan, truth)


def error(filled, truth, values):
    return float(np.sqrt(np.mean(((np.asarray(filled) - truth) / truth.std(axis=0))[np.isnan(values)] ** 2)))
