"""From the user's values to the standardised ones that the solvers see, and back."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from misspa_dask._errors import MisspaError
from misspa_dask._kernels.columns import standardise
from misspa_dask._records import record
from misspa_dask._statistics.survey import Survey

FEWEST_TO_MODEL = 3


class Tile(NamedTuple):
    """A region of the user's matrix, which is never written to."""

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


class BadCell(MisspaError):
    """A value that cannot be modelled. The driver, which has the labels, can name it."""

    def __init__(self, row: int, column: int, problem: str) -> None:
        super().__init__(row, column, problem)
        self.row, self.column, self.problem = row, column, problem

    def __str__(self) -> str:
        return f"The value at row {self.row}, column {self.column} (counted from 0) {self.problem}"


@record("controls")
@dataclass(frozen=True)
class Controls:
    scale: str | None = None
    infinite_is_missing: bool = False
    fill_empty: float | None = None
    max_feature_missing: float | None = None
    max_sample_missing: float | None = None

    def gaps(self, values: np.ndarray) -> np.ndarray:
        return ~np.isfinite(values) if self.infinite_is_missing else np.isnan(values)

    def on_scale(self, tile: Tile) -> np.ndarray:
        """The tile's values, checked, C-ordered and on the scale of the fit."""
        values = np.ascontiguousarray(tile.values)
        if (infinite := np.isinf(values)).any():
            if not self.infinite_is_missing:
                remedy = (
                    "A logarithm of zero is the usual cause. Correct it, or treat such values as gaps "
                    "with infinite='missing' (--infinite missing)."
                )
                _refuse(tile, infinite, f"which cannot be modelled. {remedy}")
            values = np.where(infinite, np.nan, values)
        if self.scale is None:
            return values
        outside = values <= 0 if self.scale == "log" else (values <= 0) | (values >= 1)
        if outside.any():
            needs = "above 0" if self.scale == "log" else "strictly between 0 and 1"
            remedy = "Leave the scale out, or mark such values as gaps with missing_values (--missing-value)."
            _refuse(tile, outside, f"but the {self.scale} scale needs values {needs}. {remedy}")
        return (np.log if self.scale == "log" else logit)(values, dtype=np.float64)

    def off_scale(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The values in the user's units, and the slope that carries standard errors there."""
        if self.scale is None:
            return values, 1.0
        back = np.exp(values) if self.scale == "log" else expit(values)
        return back, back if self.scale == "log" else back * (1 - back)

    def skips(self, row_gaps: np.ndarray, features: int) -> np.ndarray:
        limit = 1.0 if self.max_sample_missing is None else self.max_sample_missing
        return row_gaps / features > limit


def _refuse(tile: Tile, cells: np.ndarray, problem: str) -> None:
    i, j = np.unravel_index(np.argmax(cells), cells.shape)
    raise BadCell(int(tile.rows[i]), int(tile.columns[j]), f"is {tile.values[i, j]:g}, {problem}")


@record("features")
@dataclass(frozen=True)
class Features:
    """How each feature is treated."""

    centre: np.ndarray
    spread: np.ndarray
    modelled: np.ndarray
    """The others get their `plain` value."""
    plain: np.ndarray
    """A feature's mean on the scale of the fit, or NaN where it is left alone or has none."""
    doubt: np.ndarray
    """The standard error of `plain`, as a prediction."""
    constant: np.ndarray
    """In the user's units, what a feature that was never observed is filled with; else NaN."""
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(
        cls, survey: Survey, controls: Controls, centred: bool, lower: np.ndarray, upper: np.ndarray
    ) -> "Features":
        limit = 1.0 if controls.max_feature_missing is None else controls.max_feature_missing
        kept = (survey.rows - survey.count) / survey.rows <= limit
        modelled = kept & (survey.count >= FEWEST_TO_MODEL) & (survey.sd > 0)
        centre = np.zeros(kept.size) if centred else survey.mean
        spread = np.hypot(survey.sd, survey.mean) if centred else survey.sd
        with np.errstate(all="ignore"):
            doubt = np.where(kept, survey.sd * np.sqrt((survey.count + 1) / (survey.count - 1)), np.nan)
        empty = np.nan if controls.fill_empty is None else controls.fill_empty
        constant = np.where(survey.count == 0, empty, np.nan)
        return cls(
            centre, spread, modelled, np.where(kept, survey.mean, np.nan), doubt, constant, lower, upper
        )

    def within_natural_limits(self, survey: Survey) -> "Features":
        """Where the user set no bound: keep a matrix with no negative value so, and proportions below 1.

        The bound is halfway from a feature's extreme to the limit, so that a logarithm stays possible.
        """
        if not self.modelled.any() or np.nanmin(survey.minimum) < 0:
            return self
        lower = np.where(
            self.modelled & np.isinf(self.lower), np.minimum(survey.minimum / 2, self.upper), self.lower
        )
        upper = self.upper
        if np.nanmax(survey.maximum) <= 1:
            upper = np.where(
                self.modelled & np.isinf(upper), np.maximum((survey.maximum + 1) / 2, lower), upper
            )
        return replace(self, lower=lower, upper=upper)

    def __getitem__(self, columns: np.ndarray) -> "Features":
        return Features(*(getattr(self, field.name)[columns] for field in fields(self)))

    @property
    def offsets(self) -> np.ndarray:
        return self.centre[self.modelled] / self.spread[self.modelled]

    @property
    def fillable(self) -> np.ndarray:
        return ~(np.isnan(self.plain) & np.isnan(self.constant))

    def standardised(self, tile: Tile, controls: Controls) -> np.ndarray:
        """The modelled features of the tile, as C-ordered float64."""
        values = controls.on_scale(tile)
        if not self.modelled.all():
            values = np.compress(self.modelled, values, axis=1)
        return standardise(values, self.centre[self.modelled], 1 / self.spread[self.modelled])
