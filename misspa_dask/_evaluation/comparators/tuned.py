"""The comparators as a user would run them: on standardised features, tuned on held-out cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from misspa_dask._errors import MisspaError
from misspa_dask._evaluation.comparators.knn import knn_path
from misspa_dask._evaluation.comparators.miss_glasso import miss_glasso_path
from misspa_dask._evaluation.comparators.soft_impute import soft_impute_path

_MOST_CELLS = 10_000_000
_TUNING_SHARE = 0.1


def check_cells(n: int, p: int) -> None:
    if n * p > _MOST_CELLS:
        raise MisspaError(f"It works in memory, on up to {_MOST_CELLS:,} cells, and there are {n * p:,}.")


@dataclass(frozen=True)
class Comparator:
    path: Callable[[np.ndarray, Sequence[Any]], Iterator[np.ndarray]]
    parameter: str
    grid: Sequence[float]
    patience: int
    """How many steps past the best are tried."""
    most_features: float = np.inf
    most_of_shorter_side: float = np.inf

    def check_size(self, n: int, p: int) -> None:
        check_cells(n, p)
        if p > self.most_features:
            raise MisspaError(
                f"It is too slow for more than {self.most_features:,} features, and there are {p:,}."
            )
        if min(n, p) > self.most_of_shorter_side:
            raise MisspaError(
                f"It is too slow with more than {self.most_of_shorter_side:,} samples and features."
            )

    def fill(self, values: np.ndarray, seed: int) -> tuple[np.ndarray, str]:
        """Return the filled matrix, and the chosen setting. Features that do not vary get their mean."""
        filled = values.astype(float)
        low, high = np.fmin.reduce(filled, axis=0), np.fmax.reduce(filled, axis=0)
        varying = low < high
        np.copyto(filled, low, where=np.isnan(filled) & ~varying)
        if not varying.any():
            return filled, ""
        z = filled[:, varying]
        mean, sd = np.nanmean(z, axis=0), np.nanstd(z, axis=0)
        z = (z - mean) / sd
        best = self._tune(z, seed)
        for result in self.path(z, self.grid[: best + 1]):
            filled[:, varying] = mean + sd * result
        return filled, f"{self.parameter} {self.grid[best]:.3g}"

    def _tune(self, z: np.ndarray, seed: int) -> int:
        observed = ~np.isnan(z)
        held = observed & (np.random.default_rng(seed).random(z.shape) < _TUNING_SHARE)
        held[:, (observed & ~held).sum(axis=0) < 2] = False
        errors: list[float] = []
        for filled in self.path(np.where(held, np.nan, z), self.grid):
            errors.append(np.sum((filled[held] - z[held]) ** 2))
            if len(errors) - 1 - np.argmin(errors) >= self.patience:
                break
        return int(np.argmin(errors))


COMPARATORS = {
    "knn": Comparator(knn_path, "neighbours", (1, 2, 3, 5, 7, 10, 15, 20, 30, 50), 10, most_features=30_000),
    "softimpute": Comparator(
        soft_impute_path, "penalty", [0.6**step for step in range(1, 12)], 1, most_of_shorter_side=1500
    ),
    "missglasso": Comparator(
        miss_glasso_path, "penalty", [0.6 / 2**step for step in range(9)], 1, most_features=300
    ),
}
