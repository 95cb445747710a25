"""Signs, in a survey of the features, that the model's assumptions do not hold."""

from typing import Protocol

import numpy as np
from scipy import special

_LEAST_RANK_CORRELATION = 0.3
_FALSE_ALARM_RATE = 1e-4
_LEAST_FEATURES_TO_RANK = 8
_LEAST_VALUES_FOR_SKEWNESS = 8
_LEAST_SKEWNESS = 0.6
_LEAST_RELATIVE_SPREAD = 0.3
_LEAST_SHARE_POSITIVE = 0.9


class FeatureSurvey(Protocol):
    """The number of samples, and statistics of each feature's observed values."""

    @property
    def rows(self) -> int: ...
    @property
    def count(self) -> np.ndarray: ...
    @property
    def mean(self) -> np.ndarray: ...
    @property
    def sd(self) -> np.ndarray: ...
    @property
    def minimum(self) -> np.ndarray: ...
    @property
    def maximum(self) -> np.ndarray: ...
    @property
    def skewness(self) -> np.ndarray: ...


def diagnose(survey: FeatureSurvey, *, rescaled: bool = False) -> list[str]:
    """Return the warnings that apply. `rescaled` says that the user has chosen a scale already."""
    findings = [_low_intensity(survey), None if rescaled else _skew(survey)]
    return [finding for finding in findings if finding is not None]


def _low_intensity(survey: FeatureSurvey) -> str | None:
    """A detection limit shows as more gaps in the features whose observed values are low."""
    seen = survey.count > 1
    level, missing = survey.mean[seen], 1 - survey.count[seen] / max(survey.rows, 1)
    if level.size < _LEAST_FEATURES_TO_RANK or np.ptp(missing) == 0 or np.ptp(level) == 0:
        return None
    correlation = np.corrcoef(_ranks(level), _ranks(missing))[0, 1]
    if not correlation < -_LEAST_RANK_CORRELATION:
        return None
    freedom = level.size - 2
    chance = special.betainc(freedom / 2, 0.5, max(1 - correlation**2, 0)) / 2
    order, quarter = np.argsort(level, kind="stable"), level.size // 4
    low, high = order[:quarter], order[-quarter:]
    # Gaps that depend on other features are ignorable, yet they too shift a feature's observed
    # mean, by a part of its spread. Only levels further apart than that speak of intensity.
    distinct = np.median(level[high]) - np.median(level[low]) > np.median(survey.sd[seen])
    if chance > _FALSE_ALARM_RATE or not distinct:
        return None
    return (
        f"Missingness follows low intensity: {missing[low].mean():.1%} of the cells are missing in the "
        f"quarter of features with the lowest values, and {missing[high].mean():.1%} in the highest "
        f"(rank correlation {correlation:.2f}). The model assumes that values are missing at random, so "
        "values below a detection limit are filled too high, and neither the held-out error nor the "
        "standard errors show it. Leave the emptiest features alone with max_feature_missing "
        "(--max-feature-missing), cap the fills with max_value (--max-value), or use a model of censoring."
    )


def _skew(survey: FeatureSurvey) -> str | None:
    """A logarithm helps positive values that lean right and vary by a good part of their size."""
    judged = (survey.count >= _LEAST_VALUES_FOR_SKEWNESS) & (survey.sd > 0) & np.isfinite(survey.skewness)
    positive = judged & (survey.minimum > 0)
    if not judged.any() or positive.sum() < _LEAST_SHARE_POSITIVE * judged.sum():
        return None
    if survey.maximum[positive].max() <= 1:  # Proportions, not intensities.
        return None
    skewness = np.median(survey.skewness[positive])
    relative_spread = np.median(survey.sd[positive] / survey.mean[positive])
    # Under symmetry the median of the features' skewnesses has a variance of (π/2) · 6 / cells.
    noise = -special.ndtri(_FALSE_ALARM_RATE) * np.sqrt(3 * np.pi / survey.count[positive].sum())
    if skewness < max(_LEAST_SKEWNESS, noise) or relative_spread < _LEAST_RELATIVE_SPREAD:
        return None
    advice = (
        f"The values are positive and skewed to the right (median skewness {skewness:.2f}), as raw "
        "intensities are. A log scale is likely to serve better: set scale='log' (--scale log), which is "
        "undone on output."
    )
    blocking = int(((survey.count > 0) & (survey.minimum <= 0)).sum())
    if blocking:
        advice += f" Values of zero or less, found in {blocking:,} of the features, have no logarithm."
    return advice


def _ranks(values: np.ndarray) -> np.ndarray:
    """Ranks, with ties averaged. Importing scipy.stats for them would slow every small job."""
    _, position, ties = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(ties) - (ties - 1) / 2)[position]
