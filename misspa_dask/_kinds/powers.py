"""The powers on which the default models skewed features."""

from dataclasses import dataclass

import numpy as np

from misspa_dask._records import record
from misspa_dask._statistics.survey import Survey

_LEAST_SKEWNESS, _LEAST_RELATIVE_SPREAD = 0.5, 0.25
FEWEST_ROWS = 12
_LEAST_LOG_LIKELIHOOD = 0.1
_LEAST_GROWTH = 0.5


@record("powers")
@dataclass(frozen=True)
class Powers:
    """Some features are modelled on one root, or on their logarithm, and the others as they are."""

    root: int
    """2 or 3; 0 for the logarithm."""
    floors: np.ndarray
    """NaN where a feature stays as it is. A new value below its feature's floor is taken to be there."""
    carries_mean: bool
    """Whether a fill is the mean of its law in the user's units, or else the median."""

    @classmethod
    def of(cls, root: int, chosen: np.ndarray, minimum: np.ndarray, carries_mean: bool) -> "Powers":
        return cls(root, np.where(chosen, minimum * (0.0 if root else 0.01), np.nan), carries_mean)

    @property
    def name(self) -> str:
        return {0: "log", 2: "square root", 3: "cube root"}[self.root]

    @property
    def chosen(self) -> np.ndarray:
        return ~np.isnan(self.floors)

    def forward(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """`columns` has the feature of each entry along the last axis."""
        floors = self.floors[columns]
        with np.errstate(all="ignore"):
            moved = {0: np.log, 2: np.sqrt, 3: np.cbrt}[self.root](
                np.maximum(values, floors, dtype=np.float64)
            )
        return np.where(np.isnan(floors), values, moved)

    def back(
        self, values: np.ndarray, columns: np.ndarray, variances: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values in the user's units, and the slope that carries standard errors there."""
        stays, variances = np.isnan(self.floors[columns]), variances * self.carries_mean
        with np.errstate(over="ignore"):
            if self.root == 0:
                moved = slope = np.exp(values + variances / 2)
            else:
                root = np.maximum(values, 0)
                moved = root**2 + variances if self.root == 2 else root**3 + 3 * root * variances
                slope = self.root * np.maximum(moved, variances ** (self.root / 2)) ** (1 - 1 / self.root)
        return np.where(stays, values, moved), np.where(stays, 1.0, slope)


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
