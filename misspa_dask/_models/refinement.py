"""What follows the blend: the trees' corrections of numbers, and the probabilities of levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri, log_softmax, softmax

from misspa_dask._em.gaussian import Gaussian
from misspa_dask._kinds.expansion import Expansion
from misspa_dask._kinds.law import Law, Stage
from misspa_dask._models.discriminant import Discriminant
from misspa_dask._models.level_link import linear_terms
from misspa_dask._models.overlap import Overlap
from misspa_dask._models.tree_training import fold_of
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
    """The weights of `SecondOpinion.terms`, whose sum gives the logits of a category's classes."""

    weights: Weights = BY_BLEND
    for_draws: Weights = BY_BLEND
    """The weights for draws stay the model's own unless held-out cells speak clearly against them."""


@record("refinement")
@dataclass(frozen=True)
class Refinement:
    trees: tuple[FeatureTrees, ...] = ()
    link: LevelLink = LevelLink()
    """The link of the categories without trees."""
    link_with_trees: LevelLink = LevelLink(BY_TREES, BY_TREES)
    uses_gaussian: bool = False
    grown_with: tuple[np.ndarray, np.ndarray] | None = None
    """The mean and covariance of the Gaussian model whose fills and variances were the trees' inputs.

    Trees tell patterns of gaps apart by slight differences in those, which a draw's refit would move."""

    @cached_property
    def grown_gaussian(self) -> Gaussian | None:
        """Inverted once, for all tiles."""
        return None if self.grown_with is None else Gaussian(*self.grown_with, 0.0)


class SecondOpinion:
    """What the Gaussian model and the trees say of some rows' gaps."""

    def __init__(
        self,
        z: np.ndarray,
        expansion: Expansion,
        gaussian: Gaussian | None,
        trees: tuple[FeatureTrees, ...],
        folds: np.ndarray | None = None,
        for_inputs: Gaussian | None = None,
    ) -> None:
        """`folds` names one forest for each row, in place of the mean of all. `for_inputs` takes the place
        of `gaussian` in what the trees read."""
        self._for_inputs = for_inputs
        self.z, self._expansion, self._gaussian, self._folds = z, expansion, gaussian, folds
        self.trees = {one.feature: one for one in trees}

    @cached_property
    def _context(self) -> Context:
        assert self._gaussian is not None
        return Context.of(self.z, self._expansion, self._gaussian)

    @cached_property
    def _inputs(self) -> Context | None:
        return None if self._for_inputs is None else Context.of(self.z, self._expansion, self._for_inputs)

    def _by_trees(self, feature: int, rows: np.ndarray) -> np.ndarray:
        return self.trees[feature].predict(self._context, rows, self._expansion, self._folds, self._inputs)

    @cached_property
    def _discriminant(self) -> Discriminant:
        assert self._gaussian is not None
        completed = self._context.completed[:, : self.z.shape[1]]
        return Discriminant(self.z, completed, self._expansion, self._gaussian)

    def corrections(self, feature: int, rows: np.ndarray, blended: np.ndarray) -> np.ndarray:
        """(rows, 2): the trees' correction of a number, and the way from the blend to what it corrects."""
        trees = self._by_trees(feature, rows)[:, 0]
        return np.column_stack(
            [trees, self._context.completed[rows, self._expansion.starts[feature]] - blended]
        )

    def implausible(self, rows: np.ndarray) -> np.ndarray:
        """Whether the Gaussian model all but rules out a row's observed cells, as it does a gross error."""
        assert self._gaussian is not None
        centred = self._context.completed[rows, : self.z.shape[1]] - self._gaussian.mean
        distances = np.einsum("ij,ij->i", centred @ self._gaussian.precision, centred)
        return distances > chdtri(np.maximum((~np.isnan(self.z[rows])).sum(axis=1), 1), _RULED_OUT)

    def terms(self, feature: int, rows: np.ndarray, blended: np.ndarray) -> np.ndarray:
        """(rows, classes, 6): the blend's `linear_terms`, the discriminant, and the trees."""
        linear = linear_terms(self._expansion.by_feature[feature], blended)
        terms = np.concatenate([linear, np.zeros((*linear.shape[:2], 2))], axis=2)
        if self._gaussian is not None:
            terms[..., -2] = self._discriminant.log_chances(feature, rows)
        if feature in self.trees:
            terms[..., -1] = log_softmax(self._by_trees(feature, rows), axis=1)
        return terms


@dataclass(frozen=True)
class Refined(Stage):
    """The stage that corrects the numbers that have trees, and gives the gaps of categories their chances."""

    refinement: Refinement
    expansion: Expansion
    gaussian: Gaussian | None
    draw: int | None
    """The number of a draw. Each takes one forest, so that draws vary as the trees' training rows do."""
    overlap: Overlap | None
    for_inputs: Gaussian | None = None
    """In a draw, the model that the trees were grown with."""
    unseen: int | None = None
    """The seed of the trees' folds, if each row is to take the forest that has not seen it."""

    @property
    def columns(self) -> np.ndarray:
        features = [*self.expansion.categories, *(one.feature for one in self.refinement.trees)]
        return np.isin(self.expansion.feature_of, features)

    def apply(self, law: Law, earlier: Sequence[Stage]) -> None:
        expansion, folds = self.expansion, None if self.draw is None else np.full(len(law.z), self.draw)
        folds = folds if self.unseen is None else fold_of(self.unseen, law.rows)
        by_group: dict[int | None, SecondOpinion] = {}
        for feature in dict.fromkeys(
            [*expansion.categories, *(one.feature for one in self.refinement.trees)]
        ):
            span = expansion.span(feature)
            if (rows := np.flatnonzero(law.wanted[:, span.start])).size:
                if (
                    group := None if self.overlap is None else self.overlap.group_of(span.start)
                ) not in by_group:
                    z = law.z if self.overlap is None else self.overlap.without_strangers(law.z, group)
                    by_group[group] = SecondOpinion(
                        z, expansion, self.gaussian, self.refinement.trees, folds, self.for_inputs
                    )
                opinion = by_group[group]
                cells = law.places(rows, span.start)
                if expansion.is_number[feature]:
                    informed = ~np.isnan(opinion.z[rows]).all(axis=1)
                    self._correct(law, opinion, feature, rows[informed], cells[informed])
                    continue
                blended = law.values[cells[:, None] + np.arange(span.stop - span.start)]
                law.chances[feature] = np.empty((len(law.z), expansion.by_feature[feature].counts.size))
                law.chances[feature][rows] = self._chances(opinion, feature, rows, blended)

    def _correct(
        self, law: Law, opinion: SecondOpinion, feature: int, rows: np.ndarray, cells: np.ndarray
    ) -> None:
        """Cells that contradict each other, as a gross error does, are magnified by a regression.

        A feature with trees is known not to be linear. So from such a row it stays in its observed
        range, or else no further from its mean, in standard deviations, than the row's own numbers are.
        """
        trees, expansion = opinion.trees[feature], self.expansion
        values, (least, most) = law.values[cells], trees.ends
        values += opinion.corrections(feature, rows, values) @ [trees.weight, trees.pull]
        outside = np.flatnonzero((values < least) | (values > most))
        wild = outside[opinion.implausible(rows[outside])]
        numbers = expansion.first_columns(opinion.z[rows[wild]])[:, expansion.is_number]
        reach = np.fmax.reduce(np.abs(numbers), axis=1, initial=0.0)
        values[wild] = np.clip(values[wild], np.minimum(least, -reach), np.maximum(most, reach))
        law.values[cells] = values
        law.variances[cells] *= trees.variance_left

    def _chances(
        self, opinion: SecondOpinion, feature: int, rows: np.ndarray, blended: np.ndarray
    ) -> np.ndarray:
        link = self.refinement.link_with_trees if feature in opinion.trees else self.refinement.link
        logits = opinion.terms(feature, rows, blended) @ np.array(
            link.weights if self.draw is None else link.for_draws
        )
        return softmax(logits, axis=1) @ self.expansion.by_feature[feature].within
