"""Choosing the scale of skewed features, by the dense model's error on held-out cells of a sample."""

import numpy as np

from misspa_dask._em.prediction import Prediction
from misspa_dask._em.rows import Resident
from misspa_dask._kinds.description import Description
from misspa_dask._kinds.scales import CUBE_ROOT, LOG, SQUARE_ROOT
from misspa_dask._models.dense import USUAL_RIDGE, DenseModel
from misspa_dask._models.fitter import TallFitter, WideFitter
from misspa_dask._models.method import Method
from misspa_dask._statistics.randomness import uniform
from misspa_dask._statistics.survey import Survey

_SCALES = (SQUARE_ROOT, CUBE_ROOT, LOG)
_LEAST_SKEWNESS, _LEAST_RELATIVE_SPREAD = 0.5, 0.25
FEWEST_ROWS = 12
_LEAST_LOG_LIKELIHOOD = 0.1
_LEAST_GROWTH = 0.5
_HIDDEN, _SHARE, _FEWEST_CELLS = 103, 0.1, 100
_LEAST_GAIN = 0.02
"""The share of the squared error that a scale must save, and by more than twice its standard error."""


def skewed(survey: Survey, free: np.ndarray) -> np.ndarray:
    """The features that a power may help. Where most of the `free` ones lean right, all of them."""
    free = free & (survey.minimum >= 0) & (survey.sd > 0)
    if survey.rows < FEWEST_ROWS or not free.any() or survey.maximum[free].max() <= 1:
        return np.zeros_like(free)
    leaning = free & (survey.skewness > _LEAST_SKEWNESS) & (survey.sd > _LEAST_RELATIVE_SPREAD * survey.mean)
    everywhere = leaning.sum() > survey.count.size / 2 and survey.rows < survey.count.size
    return free if everywhere else leaning


def are_intensities(values: np.ndarray) -> bool:
    """Whether positive values spread in proportion to their size, within features or between them."""
    values = values[:, np.count_nonzero(~np.isnan(values), axis=0) > 2]
    logs = np.log(values)
    varied = np.nanstd(logs, axis=0) > 0
    if varied.sum() < 2:
        return False
    levels = np.nanmean(logs[:, varied], axis=0)
    spreads, relative = (np.log(np.nanstd(part[:, varied], axis=0)) for part in (values, logs))
    if np.mean(spreads - relative - levels) > _LEAST_LOG_LIKELIHOOD:
        return True
    return bool(levels.std() > _LEAST_GROWTH and np.polyfit(levels, spreads, 1)[0] > _LEAST_GROWTH)


def with_scale(
    description: Description,
    chosen: np.ndarray,
    why: str,
    scale: str,
    minimum: np.ndarray,
    carries_mean: bool,
) -> Description:
    floor = minimum * (0.01 if scale == LOG else 0.0)
    return description.where(chosen, why, scale=scale, floor=floor, carries_mean=carries_mean)


def _predicted(values: np.ndarray, method: Method) -> Prediction:
    (n, p), mean, sd = values.shape, np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    z = np.ascontiguousarray((values - mean) / sd)
    fitter = WideFitter(z, mean / sd, method) if n < p else TallFitter(Resident(z), method)
    found = DenseModel().trial(fitter, {"ridge": USUAL_RIDGE * min(p / n, 1)})
    columns = np.nonzero(np.isnan(z))[1]
    return Prediction(mean[columns] + sd[columns] * found.values, sd[columns] ** 2 * found.variances)


def choose_scale(values: np.ndarray, candidates: np.ndarray, method: Method) -> tuple[str, bool] | None:
    """The scale for the `candidates` (p) of a sample (n, p), and whether to carry the mean back.

    The error is taken in the user's units, with each feature in its standard deviations.
    """
    lots = uniform((method.seed, _HIDDEN), *map(np.arange, values.shape))
    rest = np.where(lots < _SHARE, np.nan, values).astype(np.float64)
    usable = np.count_nonzero(~np.isnan(rest), axis=0) >= max(FEWEST_ROWS, len(rest)) / 2
    usable &= np.fmax.reduce(rest, axis=0) > np.fmin.reduce(rest, axis=0) * (1 + 1e-9 * candidates)
    values, rest, candidates = values[:, usable], rest[:, usable], candidates[usable]
    gaps = np.isnan(rest)
    held = ~np.isnan(values[gaps])
    if held.sum() < _FEWEST_CELLS or not candidates.any():
        return None
    truth, columns, method = values[gaps][held], np.nonzero(gaps)[1][held], method.for_trials()
    sd, least, most = np.nanstd(values, axis=0), np.nanmin(values, axis=0), np.nanmax(values, axis=0)

    def squares(fills: np.ndarray) -> np.ndarray:
        fills = np.where(candidates[columns], np.clip(fills, least[columns] / 2, 2 * most[columns]), fills)
        return np.square((fills - truth) / sd[columns])

    plain, best, lowest = squares(_predicted(rest, method).values[held]), None, np.inf
    plain_numbers = Description.of_numbers(least.size)
    for root in _SCALES if least[candidates].min() > 0 else _SCALES[:-1]:
        moved = with_scale(plain_numbers, candidates, "", root, least, False).forward(rest)
        fills, variances = (part[held] for part in _predicted(moved, method))
        for carries_mean in True, False:
            powers = with_scale(plain_numbers, candidates, "", root, least, carries_mean)
            change = squares(powers.back(fills, columns, variances)[0]) - plain
            doubt = 2 * change.std() * np.sqrt(change.size)
            if change.sum() < min(lowest, -doubt, -_LEAST_GAIN * plain.sum()):
                best, lowest = (root, carries_mean), change.sum()
    return best
