"""The fitted detection curve, beside the share of gaps that the features have."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from misspa_dask._detection.detection import Detection
from misspa_dask._execution.fit import Fit, map_parts
from misspa_dask._models.blend import Blend

_SETS = 25


class CurveCheck(NamedTuple):
    observed: tuple[np.ndarray, np.ndarray]
    """The place and the share of gaps, for equal sets of features."""
    fitted: tuple[np.ndarray, np.ndarray]
    label: str


def _detection(_: int, model: Blend) -> Detection | None:
    return model.detection


def curve_check(fit: Fit) -> CurveCheck | None:
    """The check of the first window that has features with a curve."""
    curved = fit.description.curved
    index = next((index for index, columns in enumerate(fit.windows.filled) if curved[columns].any()), None)
    detection = None if index is None else map_parts(fit, _detection, [index])[0]
    if index is None or detection is None or (curve := detection.curve) is None:
        return None
    own = fit.window(index).modelled[detection.loss < 1]
    shares = 1 - fit.survey.count[own] / fit.survey.rows
    if curve.shared:
        places, label = fit.survey.mean[own], "feature's observed mean"
        spread, offset = np.median(fit.survey.sd[own]), np.hypot(curve.spread, curve.softness)
        levels = np.linspace(places.min() - 2 * spread, places.max(), 100)
        fitted, shifts, _ = _cut_normal((curve.threshold - levels) / spread, offset / spread)
        line = levels + spread * shifts
    else:
        places, label = detection.threshold[detection.loss < 1], "feature's limit (SD from its observed mean)"
        limits = np.linspace(-3.5, 1, 100)
        fitted, shifts, spreads = _cut_normal(limits, curve.softness)
        line = (limits - shifts) / spreads
    sets = np.array_split(np.argsort(places, kind="stable"), min(_SETS, own.size))
    x, y = (np.array([part[chosen].mean() for chosen in sets]) for part in (places, shares))
    return CurveCheck((x, y), (line, curve.loss + (1 - curve.loss) * fitted), label)


def _cut_normal(thresholds: np.ndarray, softness: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The share of a standard normal that each threshold hides, and the mean and spread of the rest."""
    width = np.hypot(1, softness)
    z = np.minimum(thresholds / width, 6)
    ratio = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / ndtr(-z)
    return ndtr(z), ratio / width, np.sqrt(1 - ratio * (ratio - z) / width**2)
