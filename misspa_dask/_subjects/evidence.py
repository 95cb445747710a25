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
from typing import Any, NamedTuple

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
_LITTLE = 0.05
"""Where the other rows explain much less than this share of a gap's variance, each prediction becomes the
own row's, plus that little. Subjects or times that mean nothing then cost nothing, whatever the weights."""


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
    """(predictions, gaps), in the order of the table."""

    values: np.ndarray
    logs: np.ndarray
    """Of the variances."""


class Others(NamedTuple):
    """The `Opinions` but for the own row's, which is not known yet. Each lacks its share of that."""

    values: np.ndarray
    logs: np.ndarray
    shares: np.ndarray

    def beside(self, own: Prediction) -> Opinions:
        log = _log(own.variances)
        values, logs = np.vstack([own.values, self.values]), np.vstack([log, self.logs])
        values[1:] += self.shares * own.values
        logs[1:] += self.shares * log
        logs[5:] = np.minimum(logs[5:], logs[3:4])
        return Opinions(values, logs)


def _log(variances: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(variances, _LEAST_VARIANCE))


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

    def of(self, z: np.ndarray, known: np.ndarray, visits: Visits) -> Others:
        """For the gaps of `z`. The other rows are seen as in `known`, which may have values for some."""
        cells = np.flatnonzero(np.isnan(z))
        columns, course, told = cells % z.shape[1], np.zeros(cells.size), np.zeros(cells.size)
        if self.trend is not None:
            shared = self.trend.at(visits.times)
            z, known = (z - shared,) * 2 if known is z else (z - shared, known - shared)
            course, told = shared.take(cells), self.trend.values.var(axis=0)[columns]
        means, variances = self.series.predict(known, visits)
        series, alone = variances.take(cells), self.series.variances[columns]
        told += 1 - series / alone
        # Each prediction's values and log variances, and then those that it would have without other rows.
        found: list[tuple[Any, ...]] = [(means.take(cells) + course, _log(series), 0.0, _log(alone))]
        if self.news and self.row and self.residual:
            row = self.row
            completed, doubts, news, plain = _completed(self.news, row, z, cells, means, variances)
            explained = (completed - row.mean) @ row.slopes + row.mean
            shift, left = (part.take(cells) for part in self.residual.predict(known - explained, visits))
            ratio, linear = (
                left / self.residual.variances[columns],
                (plain.values + course, _log(plain.variances)),
            )
            residual = (
                explained.take(cells) + shift + course,
                _log(left + (doubts @ row.slopes**2).take(cells)),
            )
            found += [(news.values + course, _log(news.variances), *linear), (*residual, *linear)]
            found += [(shift, _log(ratio), 0.0, 0.0), (*residual, *linear)]
            told = np.maximum(told, 1 - ratio)
        others = Others(*np.ones((3, len(found), cells.size)))
        others.shares[:3] = np.exp(-told / _LITTLE)
        for k, (values, logs, own_values, own_logs) in enumerate(found):
            others.values[k] = values - others.shares[k] * own_values
            others.logs[k] = logs - others.shares[k] * own_logs
        if self.standing is not None:
            self._of_constants(self.standing, known, visits, cells, others)
        return others

    def _of_constants(
        self, standing: RowLaw, z: np.ndarray, visits: Visits, cells: np.ndarray, others: Others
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
        others.values[:3, own], others.logs[:3, own], others.shares[:3, own] = values, _log(variances), 0.0
        others.values[3:, own], others.logs[3:, own] = 0.0, 0.0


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
