"""Small matrices with a known truth, whose features share two factors."""

import numpy as np


def correlated(n=120, p=6, missing=0.1, seed=0):
    """The truth, and a copy with gaps. Two factors explain most of each feature, whose mean is its own."""
    rng = np.random.default_rng(seed)
    angles = np.linspace(0, np.pi / 2, p)
    truth = rng.normal(size=(n, 2)) @ np.array([np.cos(angles), np.sin(angles)])
    truth += 0.15 * rng.normal(size=(n, p)) + 3 * np.arange(p)
    return truth, np.where(rng.random((n, p)) < missing, np.nan, truth)


def error(filled, truth, with_gaps):
    """The root mean square error at the gaps, in each feature's standard deviations: 1 for the mean."""
    scaled = (np.asarray(filled, dtype=float) - truth) / truth.std(axis=0)
    return np.sqrt(np.mean(scaled[np.isnan(with_gaps)] ** 2))


def assert_observed_kept(filled, with_gaps):
    filled, observed = np.asarray(filled), ~np.isnan(with_gaps)
    assert filled.dtype == with_gaps.dtype
    assert filled[observed].tobytes() == with_gaps[observed].tobytes()
