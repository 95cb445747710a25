"""What a linear regression on the row leaves to curves and products.

A residual that still holds them is taken for the subject's own, and carried into rows where it is not.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from misspa_dask._records import record

_PARTNERS, _KNOTS, _REACH = 12, np.array([-1.2, -0.6, 0.0, 0.6, 1.2]), 3.0
"""The knots and the reach, beyond which a curve is held, are in standard deviations."""
_RIDGE = 10.0
_MOST_ROWS = 2048
_LEAST_GAIN = 0.02
"""The share of the residual variance that a column's terms must save, to be worth their time."""


def _terms(partners: np.ndarray) -> np.ndarray:
    """(terms, rows), from the partners' values (partners, rows): a constant, hinges and products."""
    x, (one, other) = np.clip(partners, -_REACH, _REACH), np.triu_indices(len(partners), 1)
    hinges = np.maximum(x - _KNOTS[:, None, None], 0).reshape(-1, x.shape[1])
    return np.vstack([np.ones(x.shape[1]), x, hinges, x[one] * x[other]])


@record("curvature")
@dataclass(frozen=True)
class Curvature:
    columns: np.ndarray
    """Those that have terms."""
    partners: np.ndarray
    weights: np.ndarray

    @classmethod
    def fit(
        cls,
        completed: np.ndarray,
        left: np.ndarray,
        slopes: np.ndarray,
        weights: np.ndarray,
        tried: Iterable[int],
    ) -> "Curvature":
        """Ridge regressions of what is `left`. Each half of the rows, which has other subjects or times than
        the other half, shows how much of the other's fit holds."""
        found, by_column = [], np.ascontiguousarray(completed.T)
        for j in tried:
            partners = np.argsort(-np.abs(slopes[:, j]), kind="stable")
            partners, rows = partners[partners != j][:_PARTNERS], np.flatnonzero(~np.isnan(left[:, j]))
            rows = rows[:: max(-(-rows.size // _MOST_ROWS), 1)]
            if not partners.size or rows.size < 2:
                continue
            root = np.sqrt(weights[rows])
            x, y = (
                np.array_split(_terms(by_column[partners][:, rows]) * root, 2, axis=1),
                left[rows, j] * root,
            )
            grams, ridge = [half @ half.T for half in x], _RIDGE * np.eye(len(x[0]))
            sums = [half @ own for half, own in zip(x, np.array_split(y, 2), strict=True)]
            other = np.hstack([np.linalg.solve(grams[1 - k] + ridge, sums[1 - k]) @ x[k] for k in (0, 1)])
            if other @ y > np.sqrt(_LEAST_GAIN * (other @ other) * (y @ y)):
                found.append((j, partners, np.linalg.solve(sum(grams) + ridge, sum(sums))))
        return cls(*(np.array([one[part] for one in found]) for part in range(3)))

    def add_to(self, explained: np.ndarray, completed: np.ndarray) -> None:
        by_column = np.ascontiguousarray(completed.T) if self.columns.size else completed
        for j, partners, weights in zip(self.columns, self.partners, self.weights, strict=True):
            explained[:, j] += weights @ _terms(by_column[partners])
