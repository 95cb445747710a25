"""The error of predictions on the held-out cells of all folds, and the blend that minimises it."""

import numpy as np
from scipy.optimize import nnls

from misspa_dask._em.e_step import Prediction
from misspa_dask._tuning.holdout import Fold

LEAST_GAIN = 3e-4
"""The share of the squared error that a step along a grid must save."""
_WORTH_RUNNING = 2e-3
"""The share that a further model must save."""
_OUTLIER = 5.0


class Scorer:
    def __init__(self, folds: list[Fold]) -> None:
        self.truth = np.concatenate([fold.truth for fold in folds])
        self.target = self.truth - np.concatenate([fold.shift for fold in folds])
        self.stretch = np.concatenate([fold.stretch for fold in folds])
        self.weights = np.ones(self.truth.size)

    def scaled(self, prediction: Prediction) -> Prediction:
        """From the folds' own units to those of the whole matrix, less the folds' means."""
        return Prediction(prediction.values * self.stretch, prediction.variances * self.stretch**2)

    def discount_outliers(self, values: np.ndarray) -> None:
        """A few cells that no model can predict would otherwise decide every choice."""
        sizes = np.abs(self.target - values)
        limit = _OUTLIER * np.sqrt(np.mean(sizes**2)) + 1e-300
        self.weights = limit / np.maximum(sizes, limit)

    def loss(self, values: np.ndarray) -> float:
        return float(np.mean(((self.target - values) * self.weights) ** 2))

    def error(self, values: np.ndarray) -> float:
        return float(np.sqrt(np.mean((self.target - values) ** 2) / max(self.truth.var(), 1e-300)))

    def blend(self, values: dict[str, np.ndarray]) -> tuple[dict[str, float], float]:
        design = np.column_stack(list(values.values()))
        weights = nnls(design * self.weights[:, None], self.target * self.weights)[0]
        return dict(zip(values, weights.tolist(), strict=True)), self.loss(design @ weights)

    def adds(self, new: np.ndarray, earlier: dict[str, np.ndarray]) -> bool:
        return self.blend({**earlier, "new": new})[1] < self.blend(earlier)[1] * (1 - LEAST_GAIN)

    def pruned_blend(self, values: dict[str, np.ndarray]) -> dict[str, float]:
        """Leave out, from the last to the first, each model that the others nearly make up for."""
        weights, least = self.blend(values)
        for name in reversed(list(values)):
            rest = {other: values[other] for other in weights if other != name}
            if rest and (tried := self.blend(rest))[1] <= least * (1 + _WORTH_RUNNING):
                weights = tried[0]
        return {name: weight for name, weight in weights.items() if weight > 0}
