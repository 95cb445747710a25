"""Choosing the scales of skewed features, on a sample."""

from dataclasses import dataclass

import numpy as np

from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.prediction import Prediction
from misspa_dask._em.rows import Resident
from misspa_dask._em.waves import Schedule, misspa
from misspa_dask._kinds.description import Description
from misspa_dask._kinds.scales import CUBE_ROOT, LOG, SQUARE_ROOT
from misspa_dask._models.dense import USUAL_RIDGE, DenseModel
from misspa_dask._models.fitter import TallFitter, WideFitter
from misspa_dask._models.method import Method
from misspa_dask._statistics.lognormal import are_intensities, are_lognormal_above, are_plainly_lognormal
from misspa_dask._statistics.randomness import uniform
from misspa_dask._statistics.survey import Survey

_SCALES = (SQUARE_ROOT, CUBE_ROOT, LOG)
_LEAST_SKEWNESS, _LEAST_RELATIVE_SPREAD = 0.5, 0.25
_FEWEST_ROWS = 12
_HIDDEN, _SHARE, _FEWEST_CELLS = 103, 0.1, 100
_ROWS_A_FEATURE = 2
_ROUNDS = 2
_HARM_BY_CHANCE = 1.0
"""Chance may raise the squared error of m held-out cells by a share of this over the root of m."""
_BY_CHANCE = 2.5
"""In n rows, chance moves the log of a feature's unexplained share by this over the root of n."""
_LEAST_GAIN = 0.02
"""The share of the squared error that a scale must save, and by more than twice its standard error."""


def skewed(survey: Survey, free: np.ndarray) -> np.ndarray:
    """The features that a power may help. Where most of a wide matrix leans right, all the `free` ones."""
    free = free & (survey.minimum >= 0) & (survey.sd > 0) & (survey.rows >= _FEWEST_ROWS)
    leaning = free & (survey.skewness > _LEAST_SKEWNESS) & (survey.sd > _LEAST_RELATIVE_SPREAD * survey.mean)
    if survey.rows >= survey.count.size or not free.any():
        return leaning
    # Proportions, such as those of methylation, lean both ways.
    return (free if leaning.sum() > survey.count.size / 2 else leaning) & (survey.maximum[free].max() > 1)


def with_scale(
    description: Description, chosen: np.ndarray, why: str, scale: str, survey: Survey, mean: bool = False
) -> Description:
    """With `mean`, fills carry it. Under the logarithm a zero stands for half the least positive value."""
    floor = (
        np.where(survey.minimum == 0, survey.least_positive / 2, survey.minimum / 100)
        if scale == LOG
        else 0.0
    )
    # NaN would make the scale refuse values. Only a feature that was never observed has it.
    floor = np.nan_to_num(floor, nan=np.fmin.reduce(np.where(chosen, floor, np.nan), initial=1.0))
    return description.where(chosen, why, scale=scale, floor=floor, carries_mean=mean)


def _with_common(
    description: Description, chosen: np.ndarray, survey: Survey, scale: str, mean: bool
) -> Description:
    """Where the others get logarithms, a feature with zeros gets the nearest scale that has room for them."""
    why, zeros = "it lowers the error on held-out cells", (survey.minimum <= 0) & (scale == LOG)
    description = with_scale(description, chosen & ~zeros, why, scale, survey, mean)
    return with_scale(description, chosen & zeros, why, CUBE_ROOT, survey, mean)


def _with_logs(description: Description, chosen: np.ndarray, survey: Survey) -> Description:
    return with_scale(
        description, chosen & ~description.scale.are(LOG), "plainly lognormal", LOG, survey, True
    )


@dataclass(frozen=True)
class ScaleChoice:
    """What a sample of the rows and the features shows. The masks are over those features."""

    intensities: bool
    """Whether the features with a known limit, taken together, want the logarithm."""
    above_limits: np.ndarray
    """The features with a known limit that want the logarithm."""
    common: tuple[str, bool] | None
    """The scale of the other skewed features, and whether their fills carry the mean."""
    lognormal: np.ndarray

    @classmethod
    def of(
        cls,
        method: Method,
        description: Description,
        survey: Survey,
        limited: np.ndarray,
        candidates: np.ndarray,
        values: np.ndarray,
    ) -> "ScaleChoice":
        """`limited` and `candidates` mark the positive features with a known limit, and the skewed others."""
        above, intensities = np.zeros_like(limited), False
        if (limits := description.limits) is not None and limited.any():
            # Where gaps may lie on either side, nothing says how many are below.
            only_low = np.isfinite(limits.lower) & np.isinf(limits.upper)
            seen = np.count_nonzero(~np.isnan(values), axis=0)
            below = np.maximum(len(values) - seen / np.maximum(1 - limits.loss, 1e-9), 0) * only_low
            intensities = are_intensities(values[:, limited])
            above[limited] = are_lognormal_above(values[:, limited], below[limited], intensities)
            values[:, above] = np.log(values[:, above])
        if not candidates.any():
            return cls(intensities, above, None, candidates)
        exam = _Exam(values, candidates, survey, method)
        common = exam.common_scale()
        return cls(intensities, above, common, exam.lognormal(common))

    def applied(
        self,
        description: Description,
        survey: Survey,
        limited: np.ndarray,
        candidates: np.ndarray,
        sampled: np.ndarray,
    ) -> Description:
        """The scales of all the features. One that is not `sampled` goes with most of those that are."""
        above = limited & self.intensities
        lognormal = candidates & (survey.minimum > 0) & (2 * self.lognormal.sum() > candidates[sampled].sum())
        above[sampled], lognormal[sampled] = self.above_limits, self.lognormal
        description = with_scale(description, above, "lognormal above its limit", LOG, survey)
        if self.common is not None:
            description = _with_common(description, candidates, survey, *self.common)
        return _with_logs(description, lognormal, survey)


def _predicted(values: np.ndarray, method: Method) -> Prediction:
    (n, p), mean, sd = values.shape, np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    z = np.ascontiguousarray((values - mean) / sd)
    fitter = WideFitter(z, mean / sd, method) if n < p else TallFitter(Resident(z), method)
    found = DenseModel().trial(fitter, {"ridge": USUAL_RIDGE * min(p / n, 1)})
    columns = np.nonzero(np.isnan(z))[1]
    return Prediction(mean[columns] + sd[columns] * found.values, sd[columns] ** 2 * found.variances)


def _unexplained(values: np.ndarray) -> np.ndarray:
    """The share of each column's variance that a linear regression on the others leaves."""
    (n, p), z = values.shape, (values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0)
    ridge = USUAL_RIDGE * p / n
    gaussian = Gaussian(*misspa(Resident(z), ridge, Schedule(20, 1e-2))[0].parameters(False), ridge)
    return 1 / (gaussian.precision.diagonal() * gaussian.covariance.diagonal())


class _Exam:
    """The dense model on a sample's `candidates`, scaled in several ways, with a tenth of the cells held out.

    Errors are taken in the user's units, with each feature in its standard deviations.
    """

    def __init__(self, values: np.ndarray, candidates: np.ndarray, survey: Survey, method: Method) -> None:
        lots = uniform((method.seed, _HIDDEN), *map(np.arange, values.shape))
        rest = np.where(lots < _SHARE, np.nan, values)
        usable = np.count_nonzero(~np.isnan(rest), axis=0) >= max(_FEWEST_ROWS, len(rest)) / 2
        usable &= np.fmax.reduce(rest, axis=0) > np.fmin.reduce(rest, axis=0) * (1 + 1e-9 * candidates)
        self.values, self.rest = (np.compress(usable, one, axis=1) for one in (values, rest))
        self.usable, self.candidates = usable, candidates[usable]
        self.survey, self.method = survey.of_features(usable), method.for_trials()
        gaps = np.isnan(self.rest)
        self.held = ~np.isnan(self.values[gaps])
        self.truth, self.columns = self.values[gaps][self.held], np.nonzero(gaps)[1][self.held]
        self.linear = Description.of_numbers(int(usable.sum()))

    def _predicted(self, scales: Description) -> Prediction:
        return Prediction(*(part[self.held] for part in _predicted(scales.forward(self.rest), self.method)))

    def _squares(self, scales: Description, found: Prediction | None = None) -> np.ndarray:
        values, variances = found or self._predicted(scales)
        survey, columns = self.survey, self.columns
        fills = scales.back(values, columns, variances)[0]
        bounded = np.clip(fills, survey.minimum[columns] / 2, 2 * survey.maximum[columns])
        return np.square(
            (np.where(self.candidates[columns], bounded, fills) - self.truth) / survey.sd[columns]
        )

    def common_scale(self) -> tuple[str, bool] | None:
        """The best for all the candidates, and whether to carry the mean back, if it clearly helps."""
        if self.truth.size < _FEWEST_CELLS or not self.candidates.any():
            return None
        plain, best, lowest = self._squares(self.linear), None, np.inf
        for scale in _SCALES if self.survey.minimum[self.candidates].max() > 0 else _SCALES[:-1]:
            ways = {
                mean: _with_common(self.linear, self.candidates, self.survey, scale, mean)
                for mean in (True, False)
            }
            found = self._predicted(ways[True])
            for mean, scales in ways.items():
                change = self._squares(scales, found) - plain
                doubt = 2 * change.std() * np.sqrt(change.size)
                if change.sum() < min(lowest, -doubt, -_LEAST_GAIN * plain.sum()):
                    best, lowest = (scale, mean), change.sum()
        return best

    def lognormal(self, common: tuple[str, bool] | None) -> np.ndarray:
        """The plainly lognormal candidates, unless the logarithm does harm beyond what chance would show.

        Held-out errors of such features are too wild to show a gain in a small table.
        """
        (n, p), survey, found = self.values.shape, self.survey, np.zeros_like(self.usable)
        so_far = (
            self.linear if common is None else _with_common(self.linear, self.candidates, survey, *common)
        )
        chosen = self.candidates & (survey.minimum > 0) & ~so_far.scale.are(LOG) & (n >= _ROWS_A_FEATURE * p)
        chosen[chosen] = are_plainly_lognormal(self.values[:, chosen]) if chosen.any() else False
        if not chosen.any():
            return found
        # Of a sum, or of a feature that acts in its own units, the logarithm would bend a straight line.
        before, after = (
            _unexplained(one.forward(self.values)) for one in (so_far, _with_logs(so_far, chosen, survey))
        )
        chosen &= np.log(after / before) < _BY_CHANCE / np.sqrt(n)
        squares, cells = self._squares(so_far), np.bincount(self.columns, minlength=p)
        for _ in range(_ROUNDS if chosen.any() else 0):
            change = self._squares(_with_logs(so_far, chosen, survey)) - squares
            if change.sum() * np.sqrt(change.size) <= _HARM_BY_CHANCE * squares.sum():
                found[self.usable] = chosen
                break
            if not (chosen := chosen & (np.bincount(self.columns, change, p) <= 0) & (cells > 0)).any():
                break
        return found
