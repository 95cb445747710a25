"""Cheap tests for what a linear regression has missed, which spare the cost of trees where there is none."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from misspa_dask._kernels.trees import binned_chi_squares

_BINS = 8
_ROWS_FOR_EDGES = 1024
_CANDIDATES = 48
_PAIRED = 12
_BEYOND_CHANCE = 0.01


def binned(x: np.ndarray) -> np.ndarray:
    """Each row of x (inputs, n) in bins of about equal counts, with a further one for the gaps."""
    bins = np.empty(x.shape, np.uint8)
    for values, out in zip(x, bins, strict=True):
        gaps = np.isnan(values)
        seen = values[~gaps]
        ordered = np.sort(seen[:: max(seen.size // _ROWS_FOR_EDGES, 1)])
        edges = np.unique(ordered[np.arange(1, _BINS) * ordered.size // _BINS]) if seen.size else seen
        out[:] = _BINS * gaps
        for edge in edges:
            out += values > edge
    return bins


def _standardised(x: np.ndarray) -> np.ndarray:
    x = x - x.mean(axis=1, keepdims=True)
    return x / (np.sqrt(np.square(x).mean(axis=1, keepdims=True)) + np.float32(1e-12))


def _ranks(bins: np.ndarray) -> np.ndarray:
    """Bounded stand-ins for the inputs, with mean 0 and gaps at 0."""
    seen = bins < _BINS
    ranks = np.where(seen, bins, 0).astype(np.float32)
    ranks -= ranks.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1).astype("f4")
    return _standardised(ranks * seen)


def _surprise(statistics: np.ndarray, degrees: np.ndarray | float) -> np.ndarray:
    """Minus the logarithm of the chi-squared test's p-value, which goes on rising where that underflows."""
    degrees = np.maximum(degrees, 1)
    return -np.log(chdtrc(degrees, statistics) + 1e-300) + 1e-6 * statistics


@dataclass(frozen=True)
class Screen:
    """The inputs of some rows, ready to be tested against residuals."""

    bins: np.ndarray
    ranks: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray) -> "Screen":
        bins = binned(np.ascontiguousarray(x.T, np.float32))
        return cls(bins, _ranks(bins))

    def candidates(self, targets: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """(targets, inputs): a correlation that is large where an input may matter, if only in a product.

        The arguments are (targets, n), with 0 in the gaps.
        """
        sizes = _standardised(np.abs(self.ranks))
        pairs = (targets, self.ranks), (residuals, sizes), (np.abs(residuals), sizes)
        return np.max(
            [np.abs(_standardised(left.astype(np.float32)) @ right.T) for left, right in pairs], axis=0
        )

    def surprises(self, inputs: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """For each of the inputs alone. `residuals` is (outputs, n), with 0 in the gaps."""
        tests = [binned_chi_squares(self.bins, inputs, one, _BINS + 1) for one in residuals]
        return _surprise(*np.sum(tests, axis=0))

    def paired_surprises(self, inputs: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """For the product of each pair of the inputs."""
        ranks, statistics = self.ranks[inputs], np.zeros((inputs.size, inputs.size))
        for one in residuals.astype(np.float32):
            weighted = ranks * one
            statistics += np.square(weighted @ ranks.T) / (np.square(weighted) @ np.square(ranks).T + 1e-20)
        return _surprise(statistics, len(residuals))

    def products(self, order: np.ndarray, residuals: np.ndarray, most: int) -> np.ndarray:
        """(pairs, 2): the best products of two inputs, of those that are beyond chance."""
        paired = order[:_PAIRED]
        pairs = np.array(np.triu_indices(paired.size, 1))
        surprises = self.paired_surprises(paired, residuals)[tuple(pairs)]
        best = np.argsort(-surprises, kind="stable")[:most]
        return paired[pairs.T[best[surprises[best] > np.log(max(surprises.size, 1) / _BEYOND_CHANCE)]]]

    def test(self, order: np.ndarray, residuals: np.ndarray, prediction: np.ndarray) -> float:
        """Minus the logarithm of a p-value for "nothing is left", from inputs in their order of promise."""
        inputs, paired = order[:_CANDIDATES], order[:_PAIRED]
        found = [self.surprises(inputs, residuals), self.paired_surprises(paired, residuals).ravel()]
        found.append(Screen.of(prediction[:, None]).surprises(np.zeros(1, np.int64), residuals))
        tests = 1 + inputs.size + paired.size * (paired.size + 1) // 2
        return float(np.concatenate(found).max() - np.log(tests))
