"""Boosted trees that correct the blend's prediction, for the features where it misses something.

They start from the Gaussian model's prediction, and have the row's other cells as further inputs. No tree
reads another's result, so there is no chain of models, and a new row is filled like any other.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from misspa_dask._detection.detection import Detection
from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.prediction import Prediction
from misspa_dask._kinds.expansion import Expansion, Indicators
from misspa_dask._models.boosting import Forest
from misspa_dask._models.level_link import linear_terms
from misspa_dask._records import record

FOLDS = 3
_OWN_CLASSES = 4
_BEST_INPUTS = 7
"""So many of a feature's best inputs enter twice: with their gaps at the mean, and filled."""
_FINELY_CUT = 4
_FINE, _MEDIUM, _COARSE = 255, 32, 16


def with_positions(z: np.ndarray, expansion: Expansion) -> np.ndarray:
    """The inputs on offer: the columns, and then the position of each category that has several."""
    several = [(feature, one) for feature, one in expansion.by_feature.items() if one.width > 1]
    out = np.empty((len(z), z.shape[1] + len(several)))
    out[:, : z.shape[1]] = z
    for place, (feature, one) in enumerate(several, z.shape[1]):
        slopes = (one.positions[1:] - one.positions[0]) / (one.corners[1:].diagonal() - one.corners[0])
        # Rounded, since a product's last bits vary with the batch, and a split may lie on a position.
        out[:, place] = np.round(z[:, expansion.span(feature)] @ slopes, 6)
    return out


def input_features(expansion: Expansion) -> np.ndarray:
    """The feature that each input comes from."""
    several = [feature for feature, one in expansion.by_feature.items() if one.width > 1]
    return np.array([*expansion.feature_of, *several], np.int64)


class TiltedGaussian(Gaussian):
    """A Gaussian model that knows which gaps are censored, as the law does that the trees then correct.

    Were it not to, they would learn what such a gap says of the others, and that would be counted twice.
    """

    def __init__(self, gaussian: Gaussian, detection: Detection) -> None:
        vars(self).update(vars(gaussian))
        self._detection = detection.for_any_rows()

    def predict(self, z: np.ndarray, single: bool = False, variances: bool = True) -> Prediction:
        return Prediction(*self._detection.tilt(z, np.arange(len(z)), super().predict(z), self.precision)[:2])

    def predict_for(self, z: np.ndarray, columns: slice) -> Prediction:
        return self.predict(z)


class Context(NamedTuple):
    """What trees know of some rows."""

    observed: np.ndarray
    """(rows, inputs), with NaN in the gaps."""
    completed: np.ndarray
    """(rows, inputs), with the Gaussian model's fills."""
    variances: np.ndarray
    """(rows, columns): the variances of the fills."""

    @classmethod
    def of(
        cls, z: np.ndarray, expansion: Expansion, gaussian: Gaussian, columns: slice = slice(None)
    ) -> "Context":
        """Only the `columns` need have their variances."""
        completed, variances, gaps = z.copy(), np.zeros(z.shape), np.isnan(z)
        completed[gaps], variances[gaps] = gaussian.predict_for(z, columns)
        return cls(with_positions(z, expansion), with_positions(completed, expansion), variances)


@record("feature-trees")
@dataclass(frozen=True)
class FeatureTrees:
    feature: int
    inputs: tuple[int, ...]
    """The trees' inputs, as columns of `with_positions`, the best first."""
    products: tuple[int, ...]
    """Pairs of inputs, in turn. Trees are slow to find a product whose factors alone say nothing."""
    link: tuple[float, ...]
    """For a category, the weights of the `linear_terms` that give the logits to start from."""
    forest: Forest | None = None
    gain: float = 0.0
    """The share of the loss that they saved on rows that they had not seen."""
    weight: float = 1.0
    """The part of a number's correction that is added to its fill."""
    pooling: tuple[float, ...] = ()
    """For a category, the weights of `pooled_terms`."""
    ends: tuple[float, float] = (-np.inf, np.inf)
    """For a number, the least and the largest value that the trees learned from."""
    pull: float = 0.0
    """How far a number's fill goes from the blend's to the Gaussian one first, which the trees have learned
    to correct. Other models of the blend may have found a part of the same."""

    @property
    def variance_left(self) -> float:
        return 1 - self.gain * self.weight

    def start(self, mean: np.ndarray, indicators: Indicators | None) -> np.ndarray:
        """What the trees correct, from the Gaussian prediction of the feature's columns."""
        if indicators is None:
            return mean
        logits = linear_terms(indicators, mean) @ np.array(self.link)
        return logits[:, 1:] - logits[:, :1] if indicators.width == 1 else logits

    def table(
        self, context: Context, rows: np.ndarray, expansion: Expansion
    ) -> tuple[np.ndarray, np.ndarray]:
        """For rows that lack the feature: the forest's inputs, and the bins of each."""
        span, indicators = expansion.span(self.feature), expansion.by_feature.get(self.feature)
        own = context.completed[rows, span]
        if indicators is not None and indicators.width > 1:
            expected = indicators.expected(own)
            own = np.column_stack([expected[:, :_OWN_CLASSES], expected @ indicators.positions])
        factors = context.completed[np.ix_(rows, np.array(self.products, np.intp))]
        best, rest = np.split(np.array(self.inputs, np.intp), [_BEST_INPUTS])
        parts = [
            (own, _FINE if indicators is None else _MEDIUM),
            # Rounded, so that no split can tell rows of one pattern apart by the last bits.
            (np.round(context.variances[rows, span].mean(axis=1, keepdims=True), 6), _COARSE),
            (context.completed[np.ix_(rows, best)], 2 * _MEDIUM),
            (factors[:, ::2] * factors[:, 1::2], _MEDIUM),
            (context.observed[np.ix_(rows, best[:_FINELY_CUT])], _FINE),
            (context.observed[np.ix_(rows, best[_FINELY_CUT:])], _MEDIUM),
            (context.observed[np.ix_(rows, rest)], _COARSE),
        ]
        x = np.hstack([part for part, _ in parts])
        x[np.isnan(x)] = 0.0
        return x, np.concatenate([np.full(part.shape[1], bins) for part, bins in parts])

    def predict(
        self,
        context: Context,
        rows: np.ndarray,
        expansion: Expansion,
        folds: np.ndarray | None = None,
        inputs: Context | None = None,
    ) -> np.ndarray:
        """For a number, the correction (rows, 1). For a category, the logits (rows, classes).

        The forest reads `inputs`, if they are given, and corrects the prediction in `context`.
        """
        assert self.forest is not None
        x = self.table(inputs or context, rows, expansion)[0]
        mean = context.completed[rows, expansion.span(self.feature)]
        indicators = expansion.by_feature.get(self.feature)
        start = self.start(mean, indicators)
        correction = self.forest.predict(x, start.shape[1], None if folds is None else folds[rows] % FOLDS)
        if indicators is None:
            return correction
        return pooled_terms(linear_terms(indicators, mean), start + correction) @ np.array(self.pooling)


def pooled_terms(linear: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """The `linear_terms`, and then the trees' logits. Two classes have one margin, their log-odds."""
    logits = margins if margins.shape[1] > 1 else np.hstack([0 * margins, margins])
    return np.concatenate([linear, logits[..., None]], axis=2)
