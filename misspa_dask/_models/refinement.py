"""What follows the blend: the trees' corrections of numbers, and the probabilities of levels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri, log_softmax, softmax

from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.prediction import Prediction, filled
from misspa_dask._kinds.levels import Expansion
from misspa_dask._models.discriminant import Discriminant
from misspa_dask._models.level_link import linear_terms
from misspa_dask._models.trees import Context, FeatureTrees
from misspa_dask._records import record

Weights = tuple[float, ...]

_RULED_OUT = 1e-9

BY_BLEND: Weights = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0)
BY_DISCRIMINANT: Weights = (0.0, 0.0, 0.0, 0.0, 1.0, 0.0)
BY_TREES: Weights = (0.0, 0.0, 0.0, 0.0, 0.0, 1.0)


@record("level-link")
@dataclass(frozen=True)
class LevelLink:
    """The weights of `Evidence.terms`, whose sum gives the logits of a category's classes."""

    weights: Weights = BY_BLEND
    for_draws: Weights = BY_BLEND
    """These stay the model's own unless held-out cells speak clearly against them."""


@record("refinement")
@dataclass(frozen=True)
class Refinement:
    trees: tuple[FeatureTrees, ...] = ()
    link: LevelLink = LevelLink()
    """For the categories without trees."""
    link_with_trees: LevelLink = LevelLink(BY_TREES, BY_TREES)
    uses_gaussian: bool = False


class Evidence:
    """What the Gaussian model and the trees say of some rows' gaps."""

    def __init__(
        self,
        z: np.ndarray,
        expansion: Expansion,
        gaussian: Gaussian | None,
        trees: tuple[FeatureTrees, ...],
        folds: np.ndarray | None = None,
    ) -> None:
        """`folds` names one forest for each row, in place of the mean of all."""
        self._z, self._expansion, self._gaussian, self._folds = z, expansion, gaussian, folds
        self.trees = {one.feature: one for one in trees}

    @cached_property
    def _context(self) -> Context:
        assert self._gaussian is not None
        return Context.of(self._z, self._expansion, self._gaussian)

    @cached_property
    def _discriminant(self) -> Discriminant:
        assert self._gaussian is not None
        completed = self._context.completed[:, : self._z.shape[1]]
        return Discriminant(self._z, completed, self._expansion, self._gaussian)

    def correction(self, feature: int, rows: np.ndarray) -> np.ndarray:
        return self.trees[feature].predict(self._context, rows, self._expansion, self._folds)[:, 0]

    def implausible(self, rows: np.ndarray) -> np.ndarray:
        """Whether the Gaussian model all but rules out a row's observed cells, as it does a gross error."""
        assert self._gaussian is not None
        centred = self._context.completed[rows, : self._z.shape[1]] - self._gaussian.mean
        distances = np.einsum("ij,ij->i", centred @ self._gaussian.precision, centred)
        return distances > chdtri(np.maximum((~np.isnan(self._z[rows])).sum(axis=1), 1), _RULED_OUT)

    def terms(self, feature: int, rows: np.ndarray, blended: np.ndarray) -> np.ndarray:
        """(rows, classes, 6): the blend's `linear_terms`, the discriminant, and the trees."""
        linear = linear_terms(self._expansion.by_feature[feature], blended)
        terms = np.concatenate([linear, np.zeros((*linear.shape[:2], 2))], axis=2)
        if self._gaussian is not None:
            terms[..., -2] = self._discriminant.log_chances(feature, rows)
        if feature in self.trees:
            logits = self.trees[feature].predict(self._context, rows, self._expansion, self._folds)
            terms[..., -1] = log_softmax(logits, axis=1)
        return terms


@dataclass(frozen=True)
class Refined:
    """A window's whole model, on rows of the models' columns."""

    predict: Callable[[np.ndarray], Prediction]
    expansion: Expansion
    refinement: Refinement
    gaussian: Gaussian | None
    draw: int | None = None
    """The number of a draw. Each takes one forest, so that draws vary as the trees' training rows do."""

    def of(self, z: np.ndarray) -> "Gaps":
        trees = self.refinement.trees
        folds = None if self.draw is None else np.full(len(z), self.draw)
        return Gaps(self, z, self.predict(z), Evidence(z, self.expansion, self.gaussian, trees, folds))

    def draw_levels(self, z: np.ndarray, lots: np.ndarray, in_turn: bool) -> tuple[np.ndarray, np.ndarray]:
        """Levels (rows, categories) for the gaps, from uniform `lots`; and the rows to draw numbers from.

        `in_turn` draws each of a row's levels given those before it, and its numbers given all of them.
        """
        expansion = self.expansion
        z, levels = z.copy(), np.full(lots.shape, np.nan)
        waiting = np.isnan(z[:, expansion.starts[list(expansion.categories)]])
        while (rows := np.flatnonzero(waiting.any(axis=1))).size:
            gaps, now = self.of(z[rows]), waiting[rows]
            if in_turn:
                now &= np.cumsum(now, axis=1) == 1
            waiting[rows] &= ~now
            for place, (feature, one) in enumerate(expansion.by_feature.items()):
                if (some := np.flatnonzero(now[:, place])).size:
                    drawn = levels[rows[some], place] = pick(
                        gaps.chances(feature, some), lots[rows[some], place]
                    )
                    if in_turn:
                        z[rows[some], expansion.span(feature)] = one.columns(one.class_of[drawn])
        return levels, z


def pick(chances: np.ndarray, lots: np.ndarray) -> np.ndarray:
    """For each row of chances, the level on which a uniform lot falls."""
    ends = np.cumsum(chances, axis=1)
    return (ends < lots[:, None] * ends[:, -1:]).sum(axis=1)


@dataclass(frozen=True)
class Gaps:
    """The predictions for some rows."""

    model: Refined
    z: np.ndarray
    blended: Prediction
    evidence: Evidence

    @cached_property
    def _completed(self) -> np.ndarray:
        return filled(self.z, self.blended.values)

    def numbers(self) -> Prediction:
        """For the gaps of all columns; those of categories stay as the blend has them."""
        expansion = self.model.expansion
        corrected = [one for one in self.evidence.trees.values() if expansion.is_number[one.feature]]
        if not corrected:
            return self.blended
        gaps = np.isnan(self.z)
        places = np.cumsum(gaps).reshape(gaps.shape) - 1
        values, variances = (part.copy() for part in self.blended)
        for trees in corrected:
            column = expansion.starts[trees.feature]
            if (rows := np.flatnonzero(gaps[:, column])).size:
                cells = places[rows, column]
                values[cells] += trees.weight * self.evidence.correction(trees.feature, rows)
                variances[cells] *= trees.variance_left
                values[cells] = self._tamed(values[cells], rows, *trees.ends)
        return Prediction(values, variances)

    def _tamed(self, values: np.ndarray, rows: np.ndarray, least: float, most: float) -> np.ndarray:
        """Cells that contradict each other, as a gross error does, are magnified by a regression.

        A feature with trees is known not to be linear. So from such a row it stays in its observed
        range, or else no further from its mean, in standard deviations, than the row's own numbers are.
        """
        outside = np.flatnonzero((values < least) | (values > most))
        wild, expansion = outside[self.evidence.implausible(rows[outside])], self.model.expansion
        numbers = expansion.first_columns(self.z[rows[wild]])[:, expansion.is_number]
        reach = np.fmax.reduce(np.abs(numbers), axis=1, initial=0.0)
        values[wild] = np.clip(values[wild], np.minimum(least, -reach), np.maximum(most, reach))
        return values

    def chances(self, feature: int, rows: np.ndarray) -> np.ndarray:
        """(rows, levels), for rows that lack the category."""
        refinement, expansion = self.model.refinement, self.model.expansion
        link = refinement.link_with_trees if feature in self.evidence.trees else refinement.link
        terms = self.evidence.terms(feature, rows, self._completed[rows, expansion.span(feature)])
        logits = terms @ np.array(link.weights if self.model.draw is None else link.for_draws)
        return softmax(logits, axis=1) @ expansion.by_feature[feature].within
