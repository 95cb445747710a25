"""The error of predictions on the held-out cells of all folds, and the blend that minimises it."""

import numpy as np
from scipy.optimize import nnls

from misspa_dask._em.prediction import Prediction
from misspa_dask._tuning.holdout import HeldOut

LEAST_GAIN = 3e-4
"""The share of the squared error that a step along a grid must save."""
DEAR_GAIN = 1e-3
"""The same, where many gaps make trials dear."""
WORTH_RUNNING = 2e-3
"""The share that a further model must save."""
_OUTLIER = 5.0
_WEIGHT_SPREAD = 0.5
"""The standard deviation of a weight's prior, about zero: without evidence, fills stay near the means."""
MOST_WEIGHT = 1.5
"""The most weight of all models together. More than 1 undoes their shrinkage."""


class Scorer:
    def __init__(self, held: HeldOut) -> None:
        self._held, self.target = held, held.truth - held.shift
        self._root = np.sqrt(held.importance)

    def scaled(self, prediction: Prediction) -> Prediction:
        """From the folds' own units to those of the whole matrix, less the folds' means."""
        stretch = self._held.stretch
        return Prediction(prediction.values * stretch, prediction.variances * stretch**2)

    def discount_outliers(self, values: np.ndarray) -> None:
        """A few cells that no model can predict would otherwise decide every choice."""
        sizes = np.abs(self.target - values)
        limit = _OUTLIER * np.sqrt(np.mean(sizes**2)) + 1e-300
        self._root = np.sqrt(self._held.importance) * limit / np.maximum(sizes, limit)

    def loss(self, values: np.ndarray) -> float:
        return float(np.mean(((self.target - values) * self._root) ** 2))

    def error(self, values: np.ndarray) -> float:
        """The NRMSE, with every cell in it."""
        truth, importance = self._held.truth, self._held.importance
        variance = np.mean(importance * (truth - np.mean(importance * truth)) ** 2)
        return float(np.sqrt(np.mean(importance * (self.target - values) ** 2) / max(variance, 1e-300)))

    def blend(self, values: dict[str, np.ndarray]) -> tuple[dict[str, float], float]:
        """Non-negative least squares, with a ridge that counts for more the fewer the cells are."""
        design = np.column_stack(list(values.values()))
        count = design.shape[1]
        columns = np.column_stack([design, self.target]) * self._root[:, None]
        root = np.asarray(np.linalg.qr(columns, mode="r"))
        left = nnls(root[:, :count], root[:, count])[1]
        ridge = left / np.sqrt(self._held.evidence) / _WEIGHT_SPREAD
        system = np.vstack([root[:, :count], ridge * np.eye(count)])
        weights = nnls(system, np.append(root[:, count], np.zeros(count)))[0]
        weights *= MOST_WEIGHT / max(weights.sum(), MOST_WEIGHT)
        return dict(zip(values, weights.tolist(), strict=True)), self.loss(design @ weights)

    def adds(self, new: np.ndarray, earlier: dict[str, np.ndarray], gain: float) -> bool:
        return self.blend({**earlier, "new": new})[1] < self.blend(earlier)[1] * (1 - gain)

    def pruned_blend(self, values: dict[str, np.ndarray]) -> dict[str, float]:
        """Leave out, from the last to the first, each model that the others nearly make up for."""
        weights, least = self.blend(values)
        for name in reversed(list(values)):
            rest = {other: values[other] for other in weights if other != name}
            if rest and (tried := self.blend(rest))[1] <= least * (1 + WORTH_RUNNING):
                weights = tried[0]
        return {name: weight for name, weight in weights.items() if weight > 0}
