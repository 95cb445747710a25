"""Columns as normal scores, and what the other columns predict of each, for the signs of censoring."""

import numpy as np
from scipy import linalg, special


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Column by column."""
    return np.einsum("ij,ij->j", a, b)


def unit(columns: np.ndarray) -> np.ndarray:
    """Centred and of length 1, so that their products are correlations."""
    centred = columns - columns.mean(axis=0)
    return centred / np.maximum(np.sqrt(dot(centred, centred)), 1e-12)


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Each column's ranks as normal quantiles, so that skew and outliers pass for no relation. Gaps get 0."""
    gaps = np.isnan(values)
    order = np.argsort(values, axis=0)
    ordered = np.take_along_axis(values, order, axis=0)
    # Ties take the middle of their run, lest the order of the rows speak.
    places = np.arange(len(values))[:, None]
    rises = np.vstack([np.ones((1, values.shape[1]), bool), ordered[1:] != ordered[:-1]])
    first = np.maximum.accumulate(np.where(rises, places, 0), axis=0)
    last = np.minimum.accumulate(np.where(np.roll(rises, -1, axis=0), places, len(values))[::-1], axis=0)
    shares = np.empty(values.shape, np.float32)
    np.put_along_axis(
        shares, order, (first + last[::-1] + 1) / np.maximum(2 * (~gaps).sum(axis=0), 1), axis=0
    )
    return special.ndtri(np.where(gaps, np.float32(0.5), shares))


def predicted(x: np.ndarray) -> np.ndarray:
    """Each cell by a ridge regression on the rest of its row, learnt from the other half of the rows.

    A wide matrix is transposed. Its halves are then runs, so that no feature is learnt from its neighbours.
    """
    if wide := len(x) < x.shape[1]:
        x = x.T
    out, middle = np.empty_like(x), len(x) // 2
    halves = (slice(middle), slice(middle, None)) if wide else (slice(0, None, 2), slice(1, None, 2))
    for own, other in halves, halves[::-1]:
        gram = x[other].T @ x[other]
        gram.flat[:: len(gram) + 1] += max(len(gram), middle / 10)
        precision = linalg.inv(gram, check_finite=False)
        out[own] = x[own] - x[own] @ precision / precision.diagonal()
    return out.T if wide else out


def shift_of_cut(share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of a standard normal that has lost this lowest `share`."""
    limit = special.ndtri(np.maximum(share, 1e-300))
    mean = np.exp(-(limit**2) / 2) / np.sqrt(2 * np.pi) / (1 - share)
    return mean, np.sqrt(1 - mean * (mean - limit))


def log_choices(n: int, k: np.ndarray | int) -> np.ndarray:
    """The logarithm of the number of ways to choose k of n."""
    return -special.betaln(k + 1, n - k + 1) - np.log(n + 1)
