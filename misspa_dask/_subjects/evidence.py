"""What a subject's other rows say of each gap, as several predictions with their variances.

| prediction | is | best where |
|---|---|---|
| own row | what the earlier stages have found | the subject has no other row near |
| series | the column, smoothed alone | the whole visit is missing |
| news | that, moved by how far the row's other cells are from their own series | columns jump together |
| residual | a regression on the row, plus its smoothed residual | the gap lies in a run |
| shifted | the own row's prediction, plus that smoothed residual | the columns are not linear |
| bent | the residual one, plus what the own row's adds to a linear regression | they are also nearly exact |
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
from misspa_dask._subjects.smoother import Smoother
from misspa_dask._subjects.trend import Trend

Seed = tuple[int, ...]
_LEAST_VARIANCE = 1e-12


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


class Opinions(NamedTuple):
    """(predictions, gaps), but for the own row's, which is not known yet."""

    values: np.ndarray
    variances: np.ndarray

    def beside(self, own: Prediction) -> "Opinions":
        """All the predictions, in the order of the table."""
        values, variances = (np.vstack([first, rest]) for first, rest in zip(own, self, strict=True))
        values[4:] += own.values
        variances[4:] *= own.variances
        variances[5:] = np.minimum(variances[5:], variances[3:4])
        return Opinions(values, np.maximum(variances, _LEAST_VARIANCE))


@record("subject-evidence")
@dataclass(frozen=True)
class Evidence:
    """Wide data have too few rows for the laws of a row, and give the series alone."""

    constant: np.ndarray
    """The models' columns that are constant within subjects."""
    trend: Trend | None
    series: Smoother
    news: RowLaw | None = None
    """Of the cells' standardised distances from their series."""
    row: RowLaw | None = None
    residual: Smoother | None = None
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
        by_row = visits.resampling(bootstrap, np.arange(len(z)))
        weights, gaps = bootstrap_weights(by_row, np.arange(len(z))), np.isnan(z)
        trend = Trend.fit(z, visits, weights, ~constant)
        z = z if trend is None else z - trend.at(visits.times)
        series = like.series if like else Smoother.fit(z, visits, weights, wide)
        if wide:
            return cls(constant, trend, series)
        means, variances = series.predict(z, visits)
        news, row = RowLaw.fit((z - means) / np.sqrt(variances), by_row), RowLaw.fit(z, by_row)
        if like is None:
            completed = _completed(news, row, z, np.flatnonzero(gaps), means, variances)[0]
            residual = Smoother.fit(z - row.mean - (completed - row.mean) @ row.slopes, visits, weights, wide)
        standing = RowLaw.fit(visits.means(z), bootstrap) if constant.any() else None
        return cls(constant, trend, series, news, row, like.residual if like else residual, standing)

    def of(self, z: np.ndarray, known: np.ndarray, visits: Visits) -> Opinions:
        """For the gaps of `z`. The other rows are seen as in `known`, which may have values for some."""
        cells, course = np.flatnonzero(np.isnan(z)), None
        if self.trend is not None:
            course = self.trend.at(visits.times)
            z, known = (z - course,) * 2 if known is z else (z - course, known - course)
        means, variances = self.series.predict(known, visits)
        found = [(means.take(cells), variances.take(cells))]
        if self.news and self.row and self.residual:
            row, columns = self.row, cells % z.shape[1]
            completed, doubts, news, plain = _completed(self.news, row, z, cells, means, variances)
            explained = (completed - row.mean) @ row.slopes + row.mean
            shift, left = (part.take(cells) for part in self.residual.predict(known - explained, visits))
            values, doubt = explained.take(cells) + shift, left + (doubts @ row.slopes**2).take(cells)
            shifted = shift, np.minimum(left / self.residual.variances[columns], 1)
            found += [news, (values, doubt), shifted, (values - plain.values, doubt / plain.variances)]
        opinions = Opinions(*map(np.array, zip(*found, strict=True)))
        if course is not None:
            opinions.values[:3] += course.take(cells)
        if self.standing is not None:
            self._of_constants(self.standing, known, visits, cells, opinions)
        return opinions

    def _of_constants(
        self, standing: RowLaw, z: np.ndarray, visits: Visits, cells: np.ndarray, opinions: Opinions
    ) -> None:
        """All predictions but the own row's come from the subject's means."""
        own = np.flatnonzero(self.constant[cells % z.shape[1]])
        rows, columns = np.divmod(cells[own], z.shape[1])
        subjects, place = np.unique(np.searchsorted(visits.starts, rows, "right") - 1, return_inverse=True)
        means = visits.means(z)[subjects]
        # Where a subject's values contradict each other, the smoother has its say.
        lacking, found = np.isnan(means[place, columns]), np.zeros((2, *means.shape))
        found[:, np.isnan(means)] = standing.gaussian.predict(means)
        own, (values, variances) = own[lacking], found[:, place[lacking], columns[lacking]]
        opinions.values[:3, own], opinions.variances[:3, own] = values, variances
        opinions.values[3:, own], opinions.variances[3:, own] = 0.0, 1.0


def _completed(
    news: RowLaw, row: RowLaw, z: np.ndarray, cells: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Prediction, Prediction]:
    """z with its gaps filled, and their variances; then the two predictions that the fills are made of."""
    spreads = np.sqrt(variances)
    moves, left = news.gaussian.predict((z - means) / spreads)
    moved = Prediction(means.take(cells) + spreads.take(cells) * moves, variances.take(cells) * left)
    plain = row.gaussian.predict(z)
    weights = 1 / (1 + (moved.variances / plain.variances) ** 2)
    completed, doubts = z.copy(), np.zeros(z.shape)
    completed.put(cells, plain.values + weights * (moved.values - plain.values))
    doubts.put(cells, plain.variances * (moved.variances / plain.variances) ** weights)
    return completed, doubts, moved, plain
