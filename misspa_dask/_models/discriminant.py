"""The probabilities of a category's classes under the Gaussian model: linear discriminant analysis."""

import numpy as np
from scipy.special import log_softmax

from misspa_dask._em.gaussian import Gaussian
from misspa_dask._kernels.classes import class_distances
from misspa_dask._kinds.expansion import Expansion
from misspa_dask._statistics.patterns import Patterns

_FLOOR = np.log(0.005)
"""No class falls below this part of its share, since real features have longer tails than Gaussian ones."""


class Discriminant:
    def __init__(
        self, z: np.ndarray, completed: np.ndarray, expansion: Expansion, gaussian: Gaussian
    ) -> None:
        """`completed` is z with the Gaussian model's fills."""
        self._expansion, self._gaussian = expansion, gaussian
        widths, (self._origin, self._steps) = np.zeros(z.shape[1], np.int64), np.zeros((2, z.shape[1]))
        for feature, one in expansion.by_feature.items():
            span = expansion.span(feature)
            widths[span.start], self._origin[span] = one.width, one.corners[0]
            self._steps[span] = one.corners[1:].diagonal() - one.corners[0]
        self._distances, offsets = np.zeros(z.shape), self._origin - completed
        class_distances(offsets, gaussian.precision, widths, self._steps, *Patterns.of(z), self._distances)

    def log_chances(self, feature: int, rows: np.ndarray) -> np.ndarray:
        """(rows, classes), for rows that lack the feature. Distances count against an empty row's."""
        span, indicators = self._expansion.span(feature), self._expansion.by_feature[feature]
        mean, steps = self._gaussian.mean[span], self._steps[span]
        precision = np.linalg.inv(self._gaussian.covariance[span, span])
        blind = steps * (2 * precision @ (self._origin[span] - mean) + steps * precision.diagonal())
        # The model's own shares, which differ from the observed ones where gaps depend on other features.
        prior = np.log(np.maximum(indicators.expected(mean[None]), indicators.shares / 10))
        evidence = np.nan_to_num((blind - self._distances[rows, span]) / 2, posinf=0, neginf=0)
        logits = prior + np.column_stack([np.zeros(rows.size), evidence])
        return np.logaddexp(log_softmax(logits, axis=1), prior + _FLOOR)
