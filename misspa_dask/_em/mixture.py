"""A mixture of covariances between samples, with the features as its observations.

A feature that truly changes varies more than the rest, and along other directions. Each feature has a
level and a scale of its own, and is predicted from a mixture to which it has not contributed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from misspa_dask._em.gaussian import invert
from misspa_dask._kernels.feature_laws import condition_features

_MOST_COMPONENTS, _FEATURES_A_SAMPLE = 4, 10
_PRIOR_CELLS = 12
"""What the typical scale counts for, beside a feature's own cells."""
_MOST_LEVERAGE = 0.98


def components(n: int, p: int) -> int:
    return int(np.clip(p // (_FEATURES_A_SAMPLE * n), 1, _MOST_COMPONENTS))


class Conditioned(NamedTuple):
    """The gaps of p features under each of K components, at a scale of 1."""

    parts: np.ndarray
    """(K, 3, p, n), as `condition_features` has them."""
    distances: np.ndarray
    """(K, p): of the observed cells, squared."""
    scales: np.ndarray
    """(K, p): the factor on each variance."""
    log_weights: np.ndarray
    """(p, K)"""
    residuals: np.ndarray
    """(K, n, n): the gaps' covariances, averaged over each component's features."""
    typical: float


def _levelled(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=-1, keepdims=True)


@dataclass(frozen=True)
class Mixture:
    means: np.ndarray
    """(K, n)"""
    covariances: np.ndarray
    shares: np.ndarray
    """(p, K): of each feature that it was fitted to."""
    contributions: np.ndarray
    """(K, p, n): those whose squares add up to the covariances."""
    ridge: float

    @classmethod
    def start(cls, y: np.ndarray, ridge: float) -> "Mixture":
        """Independent samples. Each component has a third as many features as the last, and wider ones."""
        (p, n), seen = y.shape, ~np.isnan(y)
        counts, count = seen.sum(axis=1), components(n, p)
        x = np.where(seen, y - np.nanmean(y, axis=1, keepdims=True), 0.0)
        mean = x[counts > 1].sum(axis=0) / np.maximum(seen[counts > 1].sum(axis=0), 1)
        variances = np.square((x - mean) * seen).sum(axis=1) / np.maximum(counts - 1, 1)
        known = (counts > 2) & (variances > 0)
        variances = np.where(known, variances, np.median(variances[known]) if known.any() else 1.0)
        order = np.argsort(np.argsort(variances, kind="stable")) / p
        kinds = np.searchsorted(1 - 3.0 ** -np.arange(1, count), order, side="right")
        covariances = np.array([np.median(variances[kinds == k]) * np.eye(n) for k in range(count)])
        return cls(
            np.tile(mean, (count, 1)), covariances, np.eye(count)[kinds], np.zeros((count, p, n)), ridge
        )

    def _precision(self, k: int) -> tuple[np.ndarray, float]:
        """With a flat prior on the level, and the log determinant that goes with it."""
        covariance = self.covariances[k]
        variance = max(covariance.diagonal().mean(), 1e-100)
        precision, log_determinant = invert(covariance / variance + 1 + self.ridge * np.eye(len(covariance)))
        sums = precision.sum(axis=1)
        log_determinant += np.log(sums.sum()) + (len(sums) - 1) * np.log(variance)
        return (precision - np.outer(sums, sums) / sums.sum()) / variance, -log_determinant

    def _left_out(self, k: int, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Without each feature, the precision gains the square of a vector; and its log determinant."""
        own = self.contributions[k] @ precision
        rest = 1 - np.minimum(np.einsum("ij,ij->i", own, self.contributions[k]), _MOST_LEVERAGE)
        return own / np.sqrt(rest)[:, None], -np.log(rest)

    def condition(self, y: np.ndarray, typical: float | None = None) -> Conditioned:
        """For the features (p, n) that it was fitted to; or for others, given their `typical` scale."""
        (p, n), count, gaps = y.shape, len(self.means), np.isnan(y)
        levels = np.nanmean(y, axis=1, keepdims=True)
        parts, residuals = np.zeros((count, 3, p, n)), np.zeros((count, n, n))
        distances, log_determinants = np.empty((2, count, p))
        for k in range(count):
            precision, log_determinant = self._precision(k)
            own, gain, weights = np.zeros((p, n)), 0.0, np.zeros(p)
            if typical is None:
                own, gain = self._left_out(k, precision)  # type: ignore[assignment]
                weights = self.shares[:, k] / max(self.shares[:, k].sum(), 1e-9)
            x = parts[k, 0] = y - levels - self.means[k]
            zeroed = np.where(gaps, 0.0, x)
            pulls = zeroed @ precision + own * np.einsum("ij,ij->i", own, zeroed)[:, None]
            distances[k], lost = condition_features(x, pulls, precision, own, weights, parts[k], residuals[k])
            log_determinants[k] = log_determinant + gain - lost
            parts[k, 0] += levels + self.means[k]
        distances, freedom = np.maximum(distances, 0), n - 1 - gaps.sum(axis=1)
        if typical is None:
            typical = _typical_scale(distances[self.shares.argmax(axis=1), np.arange(p)], freedom)
        sums, cells = _PRIOR_CELLS * typical + distances, _PRIOR_CELLS + freedom
        log_weights = np.log(self.shares.sum(axis=0) + 1) + (log_determinants - cells * np.log(sums)).T / 2
        log_weights -= logsumexp(log_weights, axis=1, keepdims=True)
        return Conditioned(parts, distances, sums / cells, log_weights, residuals, typical)

    def completed_scales(
        self, found: Conditioned, moments: np.ndarray, gaps: np.ndarray, fitted: bool
    ) -> np.ndarray:
        """The scales, once the gaps have these `moments` (K, 2, p, n). A limit hides the widest values."""
        sums = _PRIOR_CELLS * found.typical + found.distances + gaps.sum(axis=1) * _kept(found, moments)
        for k in range(len(sums)):
            precision, shifts = self._precision(k)[0], moments[k, 0] - found.parts[k, 0]
            sums[k] += np.einsum("ij,ij->i", shifts @ precision, shifts)
            if fitted:
                sums[k] += np.einsum("ij,ij->i", self._left_out(k, precision)[0], shifts) ** 2
        return sums / (_PRIOR_CELLS + gaps.shape[1] - 1)

    def updated(
        self, found: Conditioned, shares: np.ndarray, gaps: np.ndarray, moments: np.ndarray | None = None
    ) -> "Mixture":
        """The M-step, from each feature's `shares` (p, K); with `moments` in place of the gaps' own."""
        count, n = self.means.shape
        totals = np.maximum(shares.sum(axis=0), 1e-9)
        # A component with few features borrows the shape of the others.
        borrowed = n * (count > 1)
        means, covariances = np.empty_like(self.means), np.empty_like(self.covariances)
        contributions, kept = np.empty_like(self.contributions), np.ones(count)
        if moments is not None:
            counts = gaps.sum(axis=1)
            kept = (_kept(found, moments) / found.scales) @ counts / max(counts.sum(), 1)
        for k in range(count):
            weights = shares[:, k] / found.scales[k] * found.typical
            x = _levelled((found.parts if moments is None else moments)[k, 0])
            means[k] = weights @ x / max(weights.sum(), 1e-300)
            x = (x - means[k]) * np.sqrt(weights / totals[k])[:, None]
            covariances[k] = x.T @ x + found.typical * kept[k] * _levelled(_levelled(found.residuals[k]).T)
            contributions[k] = x * np.sqrt(totals[k] / (totals[k] + borrowed))
        sizes = np.maximum(np.trace(covariances, axis1=1, axis2=2), 1e-100)
        shape = np.tensordot(totals / sizes, covariances, 1) / totals.sum()
        own = (totals / (totals + borrowed))[:, None, None]
        covariances = own * covariances + (1 - own) * sizes[:, None, None] * shape
        return Mixture(means, covariances, shares, contributions, self.ridge)

    def with_component(self, completed: np.ndarray, chosen: np.ndarray) -> "Mixture":
        """One more component, for `chosen` features (p): the usual one, and the way in which they change."""
        usual = self.shares.sum(axis=0).argmax()
        x = (_levelled(completed) - self.means[usual]) * (chosen / np.sqrt(chosen.sum()))[:, None]
        covariance = self.covariances[usual] + x.T @ x
        return Mixture(
            np.vstack([self.means, self.means[usual]]),
            np.concatenate([self.covariances, covariance[None]]),
            np.column_stack([self.shares * ~chosen[:, None], chosen]),
            np.concatenate([self.contributions, x[None]]),
            self.ridge,
        )


def _kept(found: Conditioned, moments: np.ndarray) -> np.ndarray:
    """(K, p): the gaps' summed variance over that at a scale of 1."""
    prior = (found.parts[:, 1] ** 2 + found.parts[:, 2]).sum(axis=2)
    return moments[:, 1].sum(axis=2) / np.maximum(prior, 1e-300)


def _typical_scale(distances: np.ndarray, freedom: np.ndarray) -> float:
    """The likeliest, by a few steps of EM."""
    scale = max(distances.sum() / max(freedom.sum(), 1), 1e-12)
    for _ in range(10):
        weights = (_PRIOR_CELLS + freedom) / (_PRIOR_CELLS + distances / scale)
        scale = max(weights @ distances / max(freedom.sum(), 1), 1e-12)
    return float(scale)
