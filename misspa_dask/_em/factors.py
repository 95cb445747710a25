"""A factor model of a matrix with gaps, fitted by variational Bayes (Bishop 1999).

    y[i, j] = scores[i] @ loadings[j] + noise of variance noise[j]

Each factor's loadings have a normal prior whose variance is estimated. It shrinks to nothing for a factor
that the data do not support, so there is no rank or penalty to search for.
"""

from dataclasses import dataclass, replace

import numpy as np

from misspa_dask._records import record

_RANK, _CYCLES = 24, 8
"""A rank of 56 took three times as long, and gained only among families, where relatives do better."""
_POOLED_CELLS = 8
"""What the noise of all features counts for, beside a feature's own cells."""


@record("factors")
@dataclass(frozen=True)
class Factors:
    loadings: np.ndarray
    """(features, rank)."""
    doubts: np.ndarray
    """The posterior variances of the loadings."""
    noise: np.ndarray
    mean: np.ndarray | None = None
    """Where it was estimated. It is to be taken off the `y` of the methods."""

    def explained(self, y: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """The factors' part of each cell. In double precision, so that no row depends on those beside it."""
        scores = self.scores(y.astype(float), seen.astype(float))[0]
        return (scores @ self.loadings.T).astype(np.float32)

    def scores(self, y: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weighted = self.loadings / self.noise[:, None]
        precisions = _summed(seen, _outer(weighted, self.loadings))
        diagonal = np.arange(self.loadings.shape[1])
        precisions[:, diagonal, diagonal] += 1 + seen @ (self.doubts / self.noise[:, None])
        return _posterior(precisions, y @ weighted)


def factor_work(shape: tuple[int, ...], rank: int) -> float:
    """What `fit_factors` costs, in the units of `gaussian.Work`."""
    n, p = shape
    return _CYCLES * ((n + p) * (rank**3 + 2000) + n * p * rank**2 / 10)


def fit_factors(
    y: np.ndarray, seen: np.ndarray, rank: int = _RANK, weights: np.ndarray | None = None
) -> Factors:
    """`y` (samples, features) is centred, has variances near 1, and is 0 where `seen` is.

    Given the samples' `weights` it also fits the means, which many gaps leave far from those of the values.
    """
    (n, p), counted, squares = y.shape, seen.T, np.square(y).sum(axis=0)
    if weights is not None:
        weights = (weights / weights.mean()).astype(np.float32)
        counted, squares = seen.T * weights, weights @ np.square(y)
    rank, cells, mean = min(rank, n, p), counted.sum(axis=1), np.zeros(p, np.float32)
    scores: np.ndarray = np.random.default_rng(0).standard_normal((n, rank), np.float32)
    for _ in range(3):
        scores = np.linalg.qr(y @ (y.T @ scores))[0] * n**0.5
    moments, noise, prior = _outer(scores, scores), np.ones(p, np.float32), np.eye(rank, dtype="f4") * rank
    for _ in range(_CYCLES):
        grams = _summed(counted, moments)
        products = y.T @ (scores if weights is None else scores * weights[:, None])
        loadings, covariances = _posterior(grams / noise[:, None, None] + prior, products / noise[:, None])
        second = covariances + _outer(loadings, loadings)
        left = squares - 2 * np.vecdot(loadings, products) + np.einsum("jab,jab->j", grams, second)
        pooled = (left.sum() + 1) / (cells.sum() + 1)
        noise = (left + _POOLED_CELLS * pooled) / (cells + _POOLED_CELLS)
        factors = Factors(loadings, np.einsum("jaa->ja", covariances).copy(), noise)
        scores, covariances = factors.scores(y, seen)
        if weights is not None:
            scores -= weights @ scores / weights.sum()
            shift = (weights @ y - np.vecdot(counted @ scores, loadings) - mean) / (cells + 1)
            mean, y = mean + shift, y - seen * shift
            factors, squares = replace(factors, mean=mean), weights @ np.square(y)
        moments = covariances + _outer(scores, scores)
        # Turning to white scores and uncorrelated loadings saves most cycles (Luttinen and Ilin 2010).
        root = np.linalg.cholesky(moments.mean(axis=0) if weights is None else _summed(weights / n, moments))
        variances, axes = np.linalg.eigh(root.T @ second.mean(axis=0) @ root)
        turn = axes.T @ np.linalg.inv(root)
        scores, moments, prior = scores @ turn.T, turn @ moments @ turn.T, np.diag(1 / variances.clip(1e-6))
    return factors


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[:, :, None] * right[:, None, :]


def _summed(weights: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.tensordot(weights, matrices, 1)


def _posterior(precisions: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    covariances = np.linalg.inv(precisions)
    return (covariances @ products[..., None])[..., 0], covariances
