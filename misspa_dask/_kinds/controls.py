"""Which of the user's values are gaps, and the scale on which the others are modelled."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from misspa_dask._errors import MisspaError
from misspa_dask._kinds.levels import Categories
from misspa_dask._kinds.powers import Powers
from misspa_dask._records import record
from misspa_dask._statistics.survey import Survey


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
    categories: Categories | None = None
    powers: Powers | None = None
    """The scale that the fit has chosen, where the user has given none."""

    @property
    def scale_name(self) -> str | None:
        return self.scale if self.powers is None else self.powers.name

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
            return self.forward(values, tile.columns)
        if self.categories is not None and (coded := self.categories.among(tile.columns)).any():
            out = values.astype(np.float64)
            out[:, ~coded] = self.on_scale(Tile(values[:, ~coded], tile.rows, tile.columns[~coded]))
            return out
        outside = values <= 0 if self.scale == "log" else (values <= 0) | (values >= 1)
        if outside.any():
            needs = "above 0" if self.scale == "log" else "strictly between 0 and 1"
            remedy = "Leave the scale out, or mark such values as gaps with missing_values (--missing-value)."
            _refuse(tile, outside, f"but the {self.scale} scale needs values {needs}. {remedy}")
        return self.forward(values, tile.columns)

    def forward(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """To the scale of the fit, unchecked. `columns` has the feature of each entry along the last axis."""
        if self.scale is None:
            return values if self.powers is None else self.powers.forward(values, columns)
        return (np.log if self.scale == "log" else logit)(values, dtype=np.float64)

    def has_scale_of(self, other: "Controls") -> bool:
        mine, theirs = (() if one.powers is None else one.powers.chosen for one in (self, other))
        return self.scale_name == other.scale_name and np.array_equal(mine, theirs)

    def limits_on_scale(self, limits: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if self.scale and (outside := (limits <= 0) | ((limits >= 1) & (self.scale == "logit"))).any():
            raise MisspaError(
                f"The detection limit {limits[outside][0]:g} of column {columns[outside][0]} (counted from "
                f"0) has no place on the {self.scale} scale. Give limits in the units of the data."
            )
        return self.forward(limits, columns)

    def ends(self, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
        """Each feature's least and greatest observed value, in the user's units."""
        columns = np.arange(survey.count.size)
        return self.off_scale(survey.minimum, columns)[0], self.off_scale(survey.maximum, columns)[0]

    def off_scale(
        self, values: np.ndarray, columns: np.ndarray, variances: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """The values in the user's units, and the slope that carries standard errors there."""
        if self.scale is None:
            return (values, 1.0) if self.powers is None else self.powers.back(values, columns, variances)
        back = np.exp(values) if self.scale == "log" else expit(values)
        return back, back if self.scale == "log" else back * (1 - back)

    def skips(self, row_gaps: np.ndarray, features: int) -> np.ndarray:
        limit = 1.0 if self.max_sample_missing is None else self.max_sample_missing
        return row_gaps / features > limit


def _refuse(tile: Tile, cells: np.ndarray, problem: str) -> None:
    i, j = np.unravel_index(np.argmax(cells), cells.shape)
    raise BadCell(int(tile.rows[i]), int(tile.columns[j]), f"is {tile.values[i, j]:g}, {problem}")
