"""Finding the features that trees can help, and growing their trees on a bounded sample of rows.

A feature's trees learn from the rows in which it is observed: it is hidden there, and predicted by the
Gaussian model, so that these rows look like those with a real gap.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import log_softmax

from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.rows import sample_size
from misspa_dask._kinds.expansion import Expansion
from misspa_dask._models.boosting import Task, boost
from misspa_dask._models.level_link import BY_INDICATOR, BY_SHARE, fit_weights, linear_terms
from misspa_dask._models.trees import (
    FOLDS,
    Context,
    FeatureTrees,
    input_features,
    pooled_terms,
    with_positions,
)
from misspa_dask._statistics.nonlinearity import Screen
from misspa_dask._statistics.randomness import uniform

MOST_FEATURES = 256
"""The features of a matrix that may have trees, which bounds their time and the size of the model."""
_FEWEST_ROWS, _MOST_ROWS, _MOST_CELLS = 300, 20_000, 2**21
_ROWS_A_COLUMN, _MANY_COLUMNS = 5, 64
_INPUTS, _PRODUCTS = 16, 3
_TRUST = 0.5
"""The part of the Gaussian model's logits from which trees start. They could not undo all its outliers."""
_ANY_AT_ALL, _WORTH_TRYING = 1e-3, 0.2
"""The p-values that the window as a whole, and then each feature, must reach."""
_POOLING_FIRMNESS = 10.0
_SURE = 0.5
"""In standard errors, the gain that keeps a feature's trees."""
_FOLD, _DONOR = 141, 142


def suits_trees(rows: int, columns: int) -> bool:
    """With fewer rows, the Gaussian model's errors on them say too little about those on new rows."""
    return rows >= max(_FEWEST_ROWS, _ROWS_A_COLUMN * columns)


def training_rows(columns: int) -> int:
    return max(min(_MOST_ROWS, _MOST_CELLS // columns), sample_size(columns))


def fold_of(seed: int, rows: np.ndarray) -> np.ndarray:
    """Which forest has not learned from each of these rows of the matrix."""
    return (FOLDS * uniform((seed, _FOLD), rows, np.zeros(1))[:, 0]).astype(np.int64)


@dataclass(frozen=True)
class Training:
    z: np.ndarray
    rows: np.ndarray
    """The rows' numbers in the matrix."""
    expansion: Expansion
    gaussian: Gaussian
    fitted_rows: int
    """How many rows the Gaussian model was fitted to, these among them."""
    seed: int

    @cached_property
    def _screen(self) -> Screen:
        return Screen.of(with_positions(self.z, self.expansion))

    @cached_property
    def _gaps(self) -> np.ndarray:
        """(rows, features)"""
        return np.isnan(self.z)[:, self.expansion.starts[:-1]]

    def promising(self, targets: np.ndarray, most: int) -> list[int]:
        """The features that are worth a try: numbers whose residuals show a pattern, and categories."""
        targets = targets[(~self._gaps).sum(axis=0)[targets] >= _FEWEST_ROWS]
        if self.expansion.features < 2:
            return []
        is_number = self.expansion.is_number[targets]
        numbers, categories = targets[is_number], targets[~is_number].tolist()
        if not numbers.size or (surprises := self._surprises(numbers)).max() < np.log(
            numbers.size / _ANY_AT_ALL
        ):
            return categories[:most]
        best = np.argsort(-surprises, kind="stable")[: np.count_nonzero(surprises > -np.log(_WORTH_TRYING))]
        return sorted([*categories, *numbers[best].tolist()][:most])

    def _surprises(self, numbers: np.ndarray) -> np.ndarray:
        """A completed row times the precision gives, up to a factor, each cell's residual from all others."""
        gaussian, columns, gaps = self.gaussian, self.expansion.starts[numbers], np.isnan(self.z)
        centred = self.z - gaussian.mean
        completed, seen = centred.astype(np.float32), np.ascontiguousarray(~gaps.T[columns])
        completed[gaps] = 0.0
        weights = (gaussian.precision[columns] / gaussian.precision.diagonal()[columns, None]).astype(
            np.float32
        )
        targets = completed.T[columns]
        predictions = targets - weights @ completed.T
        completed[gaps] = gaussian.predict(self.z).values - gaussian.mean[np.nonzero(gaps)[1]]
        residuals = seen * (weights @ completed.T)
        orders = np.argsort(-self._screen.candidates(targets, residuals), axis=1, kind="stable")
        sources = input_features(self.expansion)
        each = zip(numbers, orders, residuals, predictions, strict=True)
        return np.array(
            [self._screen.test(order[sources[order] != j], left[None], own) for j, order, left, own in each]
        )

    def _hidden(self, feature: int) -> np.ndarray:
        """The rows that have the feature, without it and without those that go missing along with it."""
        lacking = self._gaps[:, feature]
        gaps, donors = self._gaps[~lacking], self._gaps[lacking]
        gaps[:, feature] = True
        if len(donors):
            excess, overall = donors.mean(axis=0) - gaps.mean(axis=0), self._gaps.mean(axis=0)
            doubt = np.sqrt(overall * (1 - overall) * (1 / len(donors) + 1 / len(gaps)))
            companions = excess > np.maximum(4 * doubt, 0.2)
            lots = uniform((self.seed, _DONOR), self.rows[~lacking], np.array([feature]))[:, 0]
            gaps |= donors[(lots * len(donors)).astype(np.intp)] & companions
        return np.where(gaps[:, self.expansion.feature_of], np.nan, self.z[~lacking])

    def _left_out(self, context: Context, span: slice, truth: np.ndarray) -> np.ndarray:
        """The Gaussian prediction as a fit without the row would give it, by the row's leverage.

        It must be no input of the trees: they would read the truth from its small shift.
        """
        centred = context.completed[:, : self.z.shape[1]] - self.gaussian.mean
        distances = np.einsum("ij,ij->i", centred @ self.gaussian.precision, centred)
        leverage = np.clip((1 + distances) / self.fitted_rows, 0, 0.5)
        return truth - (truth - context.completed[:, span]) / (1 - leverage[:, None])

    def _inputs(self, usable: np.ndarray, targets: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """In order of what they say of the residuals; by turns, also of the target, and in products."""
        scores = (
            self._screen.surprises(usable, residuals),
            self._screen.surprises(usable, targets),
            self._screen.candidates(targets, residuals)[:, usable].max(axis=0),
        )
        first, *others = (np.argsort(np.argsort(-score, kind="stable")) for score in scores)
        return usable[np.argsort(np.minimum(first, 2 * np.minimum(*others) + 1), kind="stable")]

    def _plan(
        self, feature: int, context: Context, truth: np.ndarray, predicted: np.ndarray, link: np.ndarray
    ) -> FeatureTrees | None:
        """The inputs of a feature's trees; None if there are none."""
        has = ~self._gaps[:, feature]
        targets, residuals = np.zeros((2, truth.shape[1], has.size), np.float32)
        targets[:, has], residuals[:, has] = (truth - truth.mean(axis=0)).T, (truth - predicted).T
        usable = np.flatnonzero(~np.isnan(context.observed).all(axis=0))
        if not usable.size:
            return None
        order = self._inputs(usable, targets, residuals)
        products = self._screen.products(order, residuals, _PRODUCTS).ravel()
        return FeatureTrees(
            feature, tuple(order[:_INPUTS].tolist()), tuple(products.tolist()), tuple(link.tolist())
        )

    def _boost(
        self, trees: FeatureTrees, context: Context, mean: np.ndarray, target: np.ndarray
    ) -> tuple[FeatureTrees, np.ndarray]:
        """The grown trees, and each row's margins from those that have not seen it."""
        indicators = self.expansion.by_feature.get(trees.feature)
        x, bins = trees.table(context, np.arange(target.size), self.expansion)
        start = trees.start(mean, indicators)
        folds = fold_of(self.seed, self.rows[~self._gaps[:, trees.feature]])
        classes = 0 if indicators is None else indicators.width + 1
        task = Task(x, bins, target, start, classes, hasty=self.z.shape[1] > _MANY_COLUMNS)
        if (forest := boost(task, folds, self.seed + FOLDS * trees.feature)) is None:
            return trees, start
        return replace(trees, forest=forest), start + forest.predict(x, start.shape[1], folds)

    def _for_number(
        self, feature: int, context: Context, truth: np.ndarray, mean: np.ndarray
    ) -> FeatureTrees | None:
        if (trees := self._plan(feature, context, truth, mean, np.empty(0))) is None:
            return None
        trees, margins = self._boost(trees, context, mean, truth[:, 0])
        trees = replace(trees, ends=(float(truth.min()), float(truth.max())))
        return _if_better(trees, (truth - mean) ** 2, (truth - margins) ** 2)

    def _for_category(
        self, feature: int, context: Context, truth: np.ndarray, mean: np.ndarray
    ) -> FeatureTrees | None:
        indicators = self.expansion.by_feature[feature]
        classes, terms = indicators.classes_in(truth), linear_terms(indicators, mean)
        link = fit_weights([(terms, classes)], BY_INDICATOR)
        linear, telling = log_softmax(terms @ link, axis=1), slice(int(indicators.width == 1), None)
        flags, start = np.eye(indicators.width + 1)[classes], _TRUST * link + (1 - _TRUST) * BY_SHARE
        if (
            trees := self._plan(feature, context, flags[:, telling], np.exp(linear[:, telling]), start)
        ) is None:
            return None
        trees, margins = self._boost(trees, context, mean, classes)
        terms = pooled_terms(terms, margins)
        pooling = fit_weights([(terms, classes)], np.eye(link.size + 1)[-1], _POOLING_FIRMNESS)
        before, after = (-(flags * one).sum(axis=1) for one in (linear, log_softmax(terms @ pooling, axis=1)))
        return _if_better(replace(trees, pooling=tuple(pooling.tolist())), before, after)

    def grow(self, feature: int) -> FeatureTrees | None:
        """None where the trees gain nothing on rows that they have not seen."""
        span = self.expansion.span(feature)
        truth = self.z[~self._gaps[:, feature], span]
        context = Context.of(self._hidden(feature), self.expansion, self.gaussian, span)
        grow = self._for_number if self.expansion.is_number[feature] else self._for_category
        return grow(feature, context, truth, self._left_out(context, span, truth))


def _if_better(trees: FeatureTrees, before: np.ndarray, after: np.ndarray) -> FeatureTrees | None:
    """From each row's loss without the trees, and with them."""
    saved = before - after
    if trees.forest is None or saved.mean() <= _SURE * saved.std() / np.sqrt(saved.size):
        return None
    return replace(trees, gain=float(saved.sum() / before.sum()))


def grow_trees(training: Training, features: Sequence[int]) -> list[FeatureTrees]:
    return [trees for feature in features if (trees := training.grow(feature)) is not None]
