"""What a subject's other rows say of each gap, as several predictions with their variances.

| prediction | is | best where |
|---|---|---|
| own row | what the earlier stages have found | the subject has no other row near |
| series | the column, smoothed alone | the whole visit is missing |
| news | that, moved by how far the row's other cells are from their own series | columns jump together |
| residual | a regression on the row, plus its smoothed residual | the gap lies in a run |
| shifted | the own row's prediction, plus that smoothed residual | the own row says most |
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.prediction import Prediction
from misspa_dask._em.rows import Resident
from misspa_dask._em.waves import Schedule, misspa
from misspa_dask._records import record
from misspa_dask._statistics.randomness import bootstrap_weights
from misspa_dask._statistics.visits import Visits
from misspa_dask._subjects.curvature import Curvature
from misspa_dask._subjects.smoother import Smoother
from misspa_dask._subjects.trend import Trend

Seed = tuple[int, ...]
_LEAST_VARIANCE = 1e-12
_LITTLE = 0.05
"""Where the other rows explain much less than this share of a column's variance, each prediction becomes the
shifted one. Subjects or times that mean nothing then cost nothing, whatever the weights."""


@record("row-law")
@dataclass(frozen=True)
class RowLaw:
    """A normal law for the cells of a row."""

    mean: np.ndarray
    covariance: np.ndarray
    ridge: float

    @classmethod
    def fit(cls, z: np.ndarray, bootstrap: Seed | None) -> "RowLaw":
        """The ridge is 1 for a square table, and fades fast enough to leave exact relations exact."""
        ridge = (z.shape[1] / len(z)) ** 1.5
        schedule = Schedule(max_iter=12, tol=3e-3, waves=1, bootstrap=bootstrap)
        return cls(*misspa(Resident(z), ridge, schedule)[0].parameters(False), ridge)

    @cached_property
    def gaussian(self) -> Gaussian:
        return Gaussian(self.mean, self.covariance, self.ridge)

    @cached_property
    def slopes(self) -> np.ndarray:
        """Column j has the regression of j on all the others."""
        precision = self.gaussian.precision
        return np.eye(len(precision)) - precision / precision.diagonal()

    def explained(self, completed: np.ndarray) -> np.ndarray:
        return completed @ self.slopes + (self.mean - self.mean @ self.slopes)


class Opinions(NamedTuple):
    """(predictions, gaps), in the order of the table."""

    values: np.ndarray
    logs: np.ndarray
    """Of the variances."""


def _log(variances: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(variances, _LEAST_VARIANCE))


@record("within-rows")
@dataclass(frozen=True)
class WithinRows:
    """How the cells of a row are related, once the trend is taken off. Wide data have too few rows for it."""

    news: RowLaw
    """Of the cells' standardised distances from their series."""
    row: RowLaw
    curvature: Curvature
    residual: Smoother

    @classmethod
    def fit(
        cls,
        z: np.ndarray,
        visits: Visits,
        series: Prediction,
        bootstrap: Seed | None,
        like: "WithinRows | None",
    ) -> "WithinRows":
        weights, cells = bootstrap_weights(bootstrap, np.arange(len(z))), np.flatnonzero(np.isnan(z))
        news, row = (
            RowLaw.fit((z - series.values) / np.sqrt(series.variances), bootstrap),
            RowLaw.fit(z, bootstrap),
        )
        completed = _put(
            z.copy(), cells, _mixed(_moved(news, z, cells, series), row.gaussian.predict(z)).values
        )
        explained, tried = row.explained(completed), like.curvature.columns if like else range(z.shape[1])
        curvature = Curvature.fit(completed, z - explained, row.slopes, weights, tried)
        curvature.add_to(explained, completed)
        return cls(
            news, row, curvature, like.residual if like else Smoother.fit(z - explained, visits, weights)
        )

    def of(
        self, z: np.ndarray, known: np.ndarray, visits: Visits, series: Prediction, own: Prediction
    ) -> list[Prediction]:
        """The last three predictions of the table."""
        cells = np.flatnonzero(np.isnan(z))
        news, linear = _moved(self.news, z, cells, series), self.row.gaussian.predict(z)
        # The own row's variances were calibrated on other gaps, so the linear model's temper them.
        best, residual = news, Prediction(own.values, np.sqrt(np.abs(own.variances * linear.variances)))
        # Curves magnify the errors of a row's other gaps, which a second sweep makes smaller.
        for _ in range(2 if self.curvature.columns.size else 1):
            best = _mixed(best, residual)
            completed, doubts = (
                _put(z.copy(), cells, best.values),
                _put(np.zeros(z.shape), cells, best.variances),
            )
            explained = self.row.explained(completed)
            self.curvature.add_to(explained, completed)
            shift, left = (part.take(cells) for part in self.residual.predict(known - explained, visits))
            residual = Prediction(
                explained.take(cells) + shift, left + (doubts @ self.row.slopes**2).take(cells)
            )
        ratio = left / self.residual.variances[cells % z.shape[1]]
        return [news, residual, Prediction(own.values + shift, own.variances * ratio)]


def _moved(news: RowLaw, z: np.ndarray, cells: np.ndarray, series: Prediction) -> Prediction:
    spreads = np.sqrt(series.variances)
    moves, left = news.gaussian.predict((z - series.values) / spreads)
    return Prediction(
        series.values.take(cells) + spreads.take(cells) * moves, spreads.take(cells) ** 2 * left
    )


def _mixed(one: Prediction, other: Prediction) -> Prediction:
    weights = 1 / (1 + (one.variances / np.maximum(other.variances, _LEAST_VARIANCE)) ** 2)
    return Prediction(
        *(second + weights * (first - second) for first, second in zip(one, other, strict=True))
    )


def _put(matrix: np.ndarray, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    matrix.ravel()[cells] = values
    return matrix


@record("subject-evidence")
@dataclass(frozen=True)
class Evidence:
    constant: np.ndarray
    """The models' columns that are constant within subjects."""
    trend: Trend | None
    series: Smoother
    told: np.ndarray
    """For each column, the share of its variance that a subject's other rows explain, if it has any."""
    within: WithinRows | None = None
    standing: RowLaw | None = None
    """Of the subjects' means, for a constant that none of a subject's rows has."""

    @classmethod
    def fit(
        cls,
        z: np.ndarray,
        visits: Visits,
        constant: np.ndarray,
        wide: bool,
        bootstrap: Seed | None = None,
        like: "Evidence | None" = None,
    ) -> "Evidence":
        """The smoothers' few parameters are taken from `like`, if that is given."""
        by_row, several = visits.resampling(bootstrap, np.arange(len(z))), visits.spread(visits.sizes > 1)
        weights = bootstrap_weights(by_row, np.arange(len(z)))
        trend = Trend.fit(z, visits, weights, ~constant)
        z = z if trend is None else z - trend.at(visits.times)
        series = like.series if like else Smoother.fit(z, visits, weights, wide)
        smoothed = Prediction(*series.predict(z, visits))
        told = several @ (1 - smoothed.variances / series.variances) / max(several.sum(), 1)
        if wide:
            return cls(constant, trend, series, told)
        within = WithinRows.fit(z, visits, smoothed, by_row, like.within if like else None)
        standing = RowLaw.fit(visits.means(z), bootstrap) if constant.any() else None
        return cls(constant, trend, series, told, within, standing)

    def of(self, z: np.ndarray, known: np.ndarray, visits: Visits, own: Prediction) -> Opinions:
        """For the gaps of `z`. The other rows are seen as in `known`, which may have values for some."""
        cells = np.flatnonzero(np.isnan(z))
        rows, columns = np.divmod(cells, z.shape[1])
        course, told = np.zeros(cells.size), self.told[columns] * visits.spread(visits.sizes > 1)[rows]
        if self.trend is not None:
            shared = self.trend.at(visits.times)
            z, known = (z - shared,) * 2 if known is z else (z - shared, known - shared)
            course, told = shared.take(cells), told + self.trend.values.var(axis=0)[columns]
        series, own = (
            Prediction(*self.series.predict(known, visits)),
            own._replace(values=own.values - course),
        )
        found = [own, Prediction(*(part.take(cells) for part in series))]
        if self.within is not None:
            found += self.within.of(z, known, visits, series, own)
        else:
            # A wide model knows nothing of a visit that is missing, and would be blamed for it in all others.
            absent = (np.isnan(z) | self.constant).all(axis=1)[rows]
            found[0] = Prediction(*np.where(absent, found[1], own))
        values, logs = (
            np.array([one.values for one in found]),
            _log(np.array([one.variances for one in found])),
        )
        plainest, share = -1 if self.within else 0, np.exp(-told / _LITTLE)
        for part in values, logs:
            part[1:] += share * (part[plainest] - part[1:])
        opinions = Opinions(values + course, logs)
        if self.standing is not None:
            self._of_constants(self.standing, known, visits, cells, opinions)
        return opinions

    def _of_constants(
        self, standing: RowLaw, z: np.ndarray, visits: Visits, cells: np.ndarray, opinions: Opinions
    ) -> None:
        """Its subject's means predict a constant, and nothing shifts the own row's prediction."""
        own = np.flatnonzero(self.constant[cells % z.shape[1]])
        rows, columns = np.divmod(cells[own], z.shape[1])
        subjects, place = np.unique(np.searchsorted(visits.starts, rows, "right") - 1, return_inverse=True)
        means = visits.means(z)[subjects]
        # Where a subject's values contradict each other, the smoother has its say.
        lacking, found = np.isnan(means[place, columns]), np.zeros((2, *means.shape))
        found[:, np.isnan(means)] = standing.gaussian.predict(means)
        own, (values, variances) = own[lacking], found[:, place[lacking], columns[lacking]]
        for part, standing_alone in zip(opinions, (values, _log(variances)), strict=True):
            part[1:-1, own], part[-1, own] = standing_alone, part[0, own]
