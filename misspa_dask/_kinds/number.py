"""A number: standardised on its scale, filled with the mean of a normal law, and scored by its distance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtr

from misspa_dask._kinds.description import Description
from misspa_dask._kinds.kind import Gaps, Kind
from misspa_dask._kinds.law import Law, Stage
from misspa_dask._records import record
from misspa_dask._statistics.randomness import normal

_COVERAGE, _NORMAL_QUANTILE = 0.9, 1.6448536269514722
_FEWEST_CELLS = 30
_BY_CHANCE = 0.01
_LEAST_VARIANCE = 0.01
"""A share of the typical variance, so that a cell of which a model is all but certain cannot decide alone."""
_FLOORS = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


class Number(Kind):
    name = "number"
    is_continuous = True

    def fill(self, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
        features, columns = gaps.belief.features, gaps.columns
        values, errors = features.plain[columns], features.doubt[columns]
        if (informed := gaps.modelled & ~self._is_blind(gaps)).any():
            law, places, own = gaps.belief.law, gaps.places(informed), columns[informed]
            values[informed] = features.centre[own] + features.spread[own] * law.values[places]
            errors[informed] = features.spread[own] * law.errors[places]
        values, slopes = features.description.back(values, columns, np.where(gaps.modelled, errors**2, 0.0))
        if informed.any() and law.shapes is not None:
            errors[informed] = features.spread[own] * law.shapes.errors(law)[places]
        return self._settled(gaps, values), errors * slopes

    def draw(self, gaps: Gaps, seed: tuple[int, ...]) -> np.ndarray:
        tile = gaps.belief.tile
        noise = 0.0 if gaps.modelled.all() else normal(seed, tile.rows, tile.columns)[gaps.rows, gaps.columns]
        return self._at(gaps, noise, None)

    def quantile(self, gaps: Gaps, score: float) -> np.ndarray:
        """An interval holds its fill, although the mean of a feature that is nearly always 0 is not 0."""
        outer = np.minimum if score < 0 else np.maximum
        return outer(self._at(gaps, score, score), self.fill(gaps)[0])

    def _at(self, gaps: Gaps, plain: np.ndarray | float, score: float | None) -> np.ndarray:
        """Draws, or else intervals' ends at a `score`. Gaps without a law lie at the `plain` scores."""
        features, columns, modelled = gaps.belief.features, gaps.columns, gaps.modelled
        values = features.plain[columns] + np.nan_to_num(features.doubt)[columns] * plain
        written = np.full(values.size, np.nan)
        if modelled.any():
            law, own, places = gaps.belief.law, columns[modelled], gaps.places(modelled)
            if score is None:
                found = law.values + law.deviations(law.noise)
            else:
                censored = law.tails is not None and law.tails[0]
                tails = law.deviations(np.full(law.values.size, score))
                found = law.values + np.where(censored, tails, score * law.errors)
            if law.shapes is not None:
                written[modelled] = law.shapes.reshape(law, score, found)[places]
            values[modelled] = features.centre[own] + features.spread[own] * found[places]
        values = features.description.back(values, columns)[0]
        return self._settled(gaps, np.where(np.isnan(written), values, written))

    def _is_blind(self, gaps: Gaps) -> np.ndarray:
        """The gaps of which nothing is known, as their sample has no value. They get the observed mean."""
        alone = not any(stage.sees_other_rows for stage in gaps.belief.stages)
        return (np.all(gaps.belief.gaps, axis=1) & alone)[gaps.rows]

    def _settled(self, gaps: Gaps, values: np.ndarray) -> np.ndarray:
        """Values in the user's units, with the constant of an empty feature, and within their bounds."""
        features = gaps.belief.features
        values = self._possible(gaps, np.where(np.isnan(values), features.constant[gaps.columns], values))
        ends = bounds(features.description, gaps.belief.tile.values.dtype)
        return np.clip(values, *(end[gaps.columns] for end in ends))

    def _possible(self, gaps: Gaps, values: np.ndarray) -> np.ndarray:
        """The nearest values that such gaps can have."""
        return values


def shifted(gaps: Gaps, values: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Draws moved by their features' `shift`. The user's bounds hold, but not the natural range."""
    description = gaps.belief.features.description
    lower, upper = bounds(description, gaps.belief.tile.values.dtype)
    lower = np.where(description.stated("min_value"), lower, -np.inf)[gaps.columns]
    upper = np.where(description.stated("max_value"), upper, np.inf)[gaps.columns]
    return np.where(shift[gaps.columns] == 0, values, np.clip(values + shift[gaps.columns], lower, upper))


def bounds(description: Description, dtype: np.dtype) -> list[np.ndarray]:
    """The lower and the upper bounds, rounded inwards, so that they still hold in the tile's own type."""
    limit = float(np.finfo(dtype).max)
    ends = []
    for bound, inward in (description.min_value, np.inf), (description.max_value, -np.inf):
        exact = np.clip(bound, -limit, limit)
        rounded = exact.astype(dtype)
        outside = (rounded < exact) if inward > 0 else (rounded > exact)
        ends.append(np.where(outside, np.nextafter(rounded, dtype.type(inward)), rounded))
    return ends


@record("validation")
@dataclass(frozen=True)
class Validation:
    """Held-out cells, in standard deviations from their features' means, on the scale of the fit."""

    truth: np.ndarray
    prediction: np.ndarray
    standard_error: np.ndarray
    feature: np.ndarray
    rank: np.ndarray | None = None
    """Each truth's quantile under the law of the intervals, where that is not a normal one."""

    @property
    def ranks(self) -> np.ndarray:
        """An interval at confidence c covers the cells whose ranks lie within c / 2 of a half."""
        errors = np.maximum(self.standard_error, 1e-300)
        return ndtr((self.truth - self.prediction) / errors) if self.rank is None else self.rank

    @classmethod
    def joined(cls, parts: list["Validation"]) -> "Validation":
        empty = np.empty(0), np.empty(0), np.empty(0), np.empty(0, np.int64), np.empty(0)
        each = ((one.truth, one.prediction, one.standard_error, one.feature, one.ranks) for one in parts)
        return cls(*map(np.concatenate, zip(empty, *each, strict=True)))


@record("variance-factors")
@dataclass(frozen=True)
class VarianceFactors(Stage):
    """How far a blend's variances are off in each column, against the others.

    One blend serves all the features of a window. A model that is right to be sure of some of them would
    otherwise be as sure of the rest, and a censored gap's fill depends on its variance.
    """

    factors: np.ndarray
    moves_values = False

    @classmethod
    def fit(
        cls, errors: np.ndarray, variances: np.ndarray, columns: np.ndarray, p: int, evidence: float
    ) -> "VarianceFactors | None":
        """Each column's log mean square, shrunk by the part of their spread that chance explains.

        None where chance explains all of it. The cells are worth `evidence` independent ones.
        """
        squares = errors**2 / np.maximum(variances + _LEAST_VARIANCE * variances.mean(), 1e-300)
        counts = np.bincount(columns, minlength=p)
        if (known := np.flatnonzero(counts >= _FEWEST_CELLS)).size < 2:
            return None
        means, fourths = (
            np.bincount(columns, part, p)[known] / counts[known] + 1e-300 for part in (squares, squares**2)
        )
        # A normal law's squares have a relative variance of 2, and heavy tails raise it.
        doubts = np.maximum(fourths / means**2 - 1, 2) / counts[known] * max(errors.size / evidence, 1)
        logs = np.log(means) - np.average(np.log(means), weights=1 / doubts)
        excess = np.sum(logs**2 / doubts) - chdtri(known.size - 1, _BY_CHANCE)
        if not excess > 0:
            return None
        spread, factors = excess / np.sum(1 / doubts), np.ones(p)
        factors[known] = np.exp(logs * spread / (spread + doubts))
        return cls(factors)

    def apply(self, law: Law, earlier: Sequence[Stage]) -> None:
        law.variances = law.variances * self.factors[law.columns]


@record("calibration")
@dataclass(frozen=True)
class Calibration(Stage):
    """From a model's own variances to standard errors that hold on held-out cells."""

    moves_values = False

    floor: float = 0.0
    """Added to each variance, since a model is surest where it has overfitted."""
    factor: float = 1.0
    """Makes 90% intervals cover 90% of the held-out cells."""
    draw_factor: float = 1.0
    """Gives a draw's noise the held-out cells' mean square."""

    @classmethod
    def fit(cls, errors: np.ndarray, variances: np.ndarray, importance: np.ndarray) -> "Calibration":
        """`importance` weighs the cells, and has a mean of 1."""
        if errors.size < _FEWEST_CELLS:
            return cls()
        sizes, options = np.abs(errors), []
        typical = float(np.mean(importance * variances))
        for floor in np.array(_FLOORS) * typical + 1e-18:
            spread = np.sqrt(variances + floor)
            reach = float(np.quantile(sizes / spread, _COVERAGE, weights=importance, method="inverted_cdf"))
            beyond = sizes - reach * spread
            # The pinball loss of the intervals' half-widths: least for those that are sharp and still cover.
            loss = np.mean(importance * beyond * (_COVERAGE - (beyond < 0)))
            options.append((float(loss), float(floor), reach))
        _, floor, reach = min(options)
        squares = importance * errors**2 / typical if typical > 0 else np.ones(1)
        ratio, doubt = squares.mean(), 2 * squares.std() / np.sqrt(squares.size)
        # Where the model's variance is right, the noise of this estimate would only bias pooled results.
        return cls(floor, reach / _NORMAL_QUANTILE, 1.0 if abs(ratio - 1) <= doubt else float(np.sqrt(ratio)))

    def standard_error(self, variances: np.ndarray) -> np.ndarray:
        return self.factor * np.sqrt(np.maximum(variances, 0) + self.floor)

    def variance(self, variances: np.ndarray) -> np.ndarray:
        return self.standard_error(variances) ** 2

    def inverse(self, variances: np.ndarray) -> np.ndarray:
        """The model's own variances that would give these calibrated ones."""
        return variances / max(self.factor**2, 1e-300) - self.floor

    def apply(self, law: Law, earlier: Sequence[Stage]) -> None:
        law.errors = self.standard_error(law.variances)
        if law.tails is not None:
            law.errors[law.tails[0]] = np.sqrt(law.variances[law.tails[0]])
        law.deviations = partial(self._deviations, law.variances, law.tails)

    def _deviations(self, variances: np.ndarray, tails: Any, noise: np.ndarray) -> np.ndarray:
        normal = self.draw_factor * np.sqrt(np.maximum(variances, 0)) * noise
        return normal if tails is None else np.where(tails[0], tails[1](noise), normal)
