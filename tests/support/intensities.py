"""Simulated log intensities, and the ways in which low ones go missing."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtr


def intensities(n, p, seed=0):
    """Logarithms with levels far apart, a few factors, and noise."""
    random = np.random.default_rng(seed)
    signal = random.normal(size=(n, 3)) @ random.normal(size=(3, p)) * 0.3
    return random.normal(22, 2, p) + signal + random.normal(size=(n, p)) * 0.4


def by_curve(truth, threshold=20.0, softness=0.5, loss=0.03, seed=1):
    lots = np.random.default_rng(seed).random(truth.shape)
    values = np.where(lots < loss + (1 - loss) * ndtr((threshold - truth) / softness), np.nan, truth)
    kept = (~np.isnan(values)).sum(axis=0) >= 2
    return truth[:, kept], values[:, kept]


def by_slope(truth, slope, share):
    """A logistic curve that hides this share of the cells. At a slope of 0 they are missing at random."""
    middle = brentq(lambda at: expit(at - slope * truth).mean() - share, -1e4, 1e4)
    hidden = np.random.default_rng(1).random(truth.shape) < expit(middle - slope * truth)
    kept = (~hidden).sum(axis=0) >= 3
    return truth[:, kept], np.where(hidden, np.nan, truth)[:, kept]


def by_limits(truth, seed=1):
    shares = np.random.default_rng(seed).uniform(0.05, 0.4, truth.shape[1])
    limits = np.array([np.quantile(column, share) for column, share in zip(truth.T, shares, strict=True)])
    return np.where(truth < limits, np.nan, truth), limits


def rmse(filled, truth, values):
    return float(np.sqrt(np.mean((np.asarray(filled) - truth)[np.isnan(values)] ** 2)))
