"""What held-out cells say of the trees' weights, and of the levels' probabilities."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, log_softmax, softmax

from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.prediction import Prediction
from misspa_dask._kinds.level import LevelScores
from misspa_dask._models.level_link import Case, fit_weights, link_loss
from misspa_dask._models.refinement import (
    BY_BLEND,
    BY_DISCRIMINANT,
    BY_TREES,
    LevelLink,
    Refinement,
    SecondOpinion,
    Weights,
)
from misspa_dask._models.tree_training import fold_of
from misspa_dask._models.trees import FeatureTrees
from misspa_dask._tuning.holdout import HeldOut, Sample

_WEIGHT_SPREAD, _LEAST_WEIGHT = 0.25, 0.2
_PRIOR = np.array([1.0, 0.0])
"""Without evidence the whole correction is added, and the blend is taken to have found none of it."""
_LINK_FIRMNESS = 25.0
_CLEARLY = 0.01


class _Found(NamedTuple):
    """One feature's held-out cells."""

    places: np.ndarray
    """(cells, columns), in the arrays of `HeldOut`."""
    found: np.ndarray
    """A number's corrections, or a category's terms."""


def _gather(
    sample: Sample,
    held: HeldOut,
    blended: np.ndarray,
    gaussians: list[Gaussian | None],
    trees: tuple[FeatureTrees, ...],
    seed: int,
) -> dict[int, _Found]:
    """Each cell gets the forest that has not seen its row."""
    expansion, parts, start = sample.expansion, defaultdict(list), 0
    features = sorted({*expansion.categories, *(one.feature for one in trees)})
    for fold, gaussian in zip(held.folds, gaussians, strict=True):
        gaps, scored = np.isnan(fold.z), np.zeros(fold.z.shape, bool)
        scored[gaps] = fold.held
        places = start + np.cumsum(scored).reshape(scored.shape) - 1
        start += int(fold.held.sum())
        z = sample.with_gaps(fold.rows, gaps)
        opinion = SecondOpinion(z, expansion, gaussian, trees, fold_of(seed, sample.rows[fold.rows]))
        for feature in features:
            span = expansion.span(feature)
            if (rows := np.flatnonzero(scored[:, span.start])).size:
                own = places[rows, span]
                if expansion.is_number[feature]:
                    parts[feature].append((own, opinion.corrections(feature, rows, blended[own[:, 0]])))
                else:
                    parts[feature].append((own, opinion.terms(feature, rows, blended[own])))
    return {feature: _Found(*map(np.concatenate, zip(*own, strict=True))) for feature, own in parts.items()}


def _weights(pairs: dict[int, tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """From each feature's residuals and `corrections`: a weight and a pull for all, and then for each."""
    sums, firmness = {}, np.eye(2) / _WEIGHT_SPREAD**2
    for feature, (residuals, corrections) in pairs.items():
        left = residuals[:, None] - corrections @ [[0, 1, 1], [0, 0, 1]]
        sums[feature] = (
            corrections.T
            @ np.column_stack([corrections, residuals])
            / (np.mean(left**2, axis=0).min() + 1e-12)
        )

    def shrunk(equations: np.ndarray, prior: np.ndarray) -> np.ndarray:
        return np.linalg.solve(equations[:, :2] + firmness, equations[:, 2] + firmness @ prior).clip(0, 1)

    # No feature counts for more than its weights' own spread allows.
    each = (np.linalg.solve(np.eye(2) + one[:, :2] * _WEIGHT_SPREAD**2, one) for one in sums.values())
    shared = shrunk(sum(each, np.zeros((2, 3))), _PRIOR)
    return shared, {feature: shrunk(equations, shared) for feature, equations in sums.items()}


def _link(cases: list[Case], own: Weights, prior: Weights) -> LevelLink:
    """`own` are the weights that are right if the model is."""
    weights = fit_weights(cases, np.array(prior), _LINK_FIRMNESS)
    gain = link_loss(cases, np.array(own)) - link_loss(cases, weights)
    fitted = tuple(weights.tolist())
    return LevelLink(fitted, fitted if 2 * gain > chdtri(len(own) - 1, _CLEARLY) else own)


def _harm(case: Case, linear: Weights) -> bool:
    """Whether a category's trees do clearly worse than the linear models."""
    (terms, classes), weights = case, np.array([linear, BY_TREES]).T
    gains = np.diff(log_softmax(terms @ weights, axis=1)[np.arange(classes.size), classes])
    return bool(gains.mean() < -2 * gains.std() / np.sqrt(gains.size))


def _halfway(one: Weights, other: Weights) -> Weights:
    return tuple((a + b) / 2 for a, b in zip(one, other, strict=True))


def untuned_refinement(uses_gaussian: bool) -> Refinement:
    weights = BY_DISCRIMINANT if uses_gaussian else BY_BLEND
    return Refinement(link=LevelLink(weights, weights), uses_gaussian=uses_gaussian)


def refine(
    sample: Sample,
    held: HeldOut,
    blended: Prediction,
    gaussians: list[Gaussian | None],
    trees: tuple[FeatureTrees, ...],
    seed: int,
) -> tuple[Refinement, Prediction, LevelScores | None]:
    """`blended` and the folds' Gaussian models are in the sample's units. Also returns it corrected."""
    expansion, uses_gaussian = sample.expansion, gaussians[0] is not None
    if not trees and not expansion.categories:
        return Refinement(), blended, None
    cells = _gather(sample, held, blended.values, gaussians, trees, seed)
    residuals, (values, variances) = held.truth - blended.values, (part.copy() for part in blended)
    numbers = {feature: own for feature, own in cells.items() if expansion.is_number[feature]}
    shared, weights = _weights({j: (residuals[own.places[:, 0]], own.found) for j, own in numbers.items()})
    weighed = (
        replace(one, **dict(zip(("weight", "pull"), weights.get(one.feature, shared).tolist(), strict=True)))
        if expansion.is_number[one.feature]
        else one
        for one in trees
    )
    kept = {one.feature: one for one in weighed if one.weight >= _LEAST_WEIGHT}
    for feature in numbers.keys() & kept.keys():
        places, corrections = numbers[feature]
        values[places[:, 0]] += corrections @ weights[feature]
        variances[places[:, 0]] *= kept[feature].variance_left

    cases = {
        feature: (own.found, expansion.by_feature[feature].classes_in(held.truth[own.places]))
        for feature, own in cells.items()
        if feature not in numbers
    }
    linear = BY_DISCRIMINANT if uses_gaussian else BY_BLEND
    for feature in cases.keys() & kept.keys():
        if _harm(cases[feature], _halfway(linear, BY_BLEND)):
            del kept[feature]
    # Trees have been calibrated on all their rows, which these few cells must clearly contradict to count.
    with_trees = _link([cases[j] for j in cases if j in kept], BY_TREES, BY_TREES).for_draws
    refinement = Refinement(
        tuple(kept.values()),
        _link([cases[j] for j in cases if j not in kept], linear, _halfway(linear, BY_BLEND)),
        LevelLink(with_trees, with_trees),
        uses_gaussian,
        (first.mean, first.covariance) if kept and (first := gaussians[0]) is not None else None,
    )
    importance = {feature: held.importance[cells[feature].places].sum(axis=1) for feature in cases}
    scores = _scores(sample, refinement, cases, importance) if cases else None
    return refinement, Prediction(values, variances), scores


def _scores(
    sample: Sample, refinement: Refinement, cases: dict[int, Case], importance: dict[int, np.ndarray]
) -> LevelScores:
    with_trees, held = {one.feature for one in refinement.trees}, {}
    for feature, (terms, classes) in cases.items():
        link = refinement.link_with_trees if feature in with_trees else refinement.link
        indicators = sample.expansion.by_feature[feature]
        chances = softmax(terms @ np.array(link.weights), axis=1) @ indicators.within
        held[feature] = indicators, chances, classes, importance[feature]
    return LevelScores.of(held)
