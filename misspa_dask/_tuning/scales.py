"""Choosing the scale of skewed features, by the dense model's error on held-out cells of a sample."""

import numpy as np

from misspa_dask._em.prediction import Prediction
from misspa_dask._em.rows import Resident
from misspa_dask._kinds.powers import FEWEST_ROWS, Powers
from misspa_dask._models.dense import USUAL_RIDGE, DenseModel
from misspa_dask._models.fitter import TallFitter, WideFitter
from misspa_dask._models.method import Method
from misspa_dask._statistics.randomness import uniform

_ROOTS = (2, 3, 0)
_HIDDEN, _SHARE, _FEWEST_CELLS = 103, 0.1, 100
_LEAST_GAIN = 0.02
"""The share of the squared error that a scale must save, and by more than twice its standard error."""


def _predicted(values: np.ndarray, method: Method) -> Prediction:
    (n, p), mean, sd = values.shape, np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    z = np.ascontiguousarray((values - mean) / sd)
    fitter = WideFitter(z, mean / sd, method) if n < p else TallFitter(Resident(z), method)
    found = fitter.trial(DenseModel(), {"ridge": USUAL_RIDGE * min(p / n, 1)})
    columns = np.nonzero(np.isnan(z))[1]
    return Prediction(mean[columns] + sd[columns] * found.values, sd[columns] ** 2 * found.variances)


def choose_root(values: np.ndarray, candidates: np.ndarray, method: Method) -> tuple[int, bool] | None:
    """The root for the `candidates` (p) of a sample (n, p), and whether to carry the mean back.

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
    for root in _ROOTS if least[candidates].min() > 0 else _ROOTS[:-1]:
        moved = Powers.of(root, candidates, least, False).forward(rest, np.arange(rest.shape[1]))
        fills, variances = (part[held] for part in _predicted(moved, method))
        for carries_mean in True, False:
            powers = Powers.of(root, candidates, least, carries_mean)
            change = squares(powers.back(fills, columns, variances)[0]) - plain
            doubt = 2 * change.std() * np.sqrt(change.size)
            if change.sum() < min(lowest, -doubt, -_LEAST_GAIN * plain.sum()):
                best, lowest = (root, carries_mean), change.sum()
    return best
