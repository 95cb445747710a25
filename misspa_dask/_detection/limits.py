"""The detection limits that the user or the input file states."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from misspa_dask._records import record
from misspa_dask._statistics.survey import Survey


@record("marked-cells")
@dataclass(frozen=True)
class MarkedCells:
    """Gaps that are known to lie beyond a limit, such as `<0.5`, `<LOD` or `>ULOQ`, in any order."""

    rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    columns: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    limits: np.ndarray = field(default_factory=lambda: np.empty(0))
    """NaN where the cell gives no number. Its feature's limit then holds, or else its extreme value."""
    above: np.ndarray = field(default_factory=lambda: np.empty(0, bool))
    """Whether the value is above its limit."""


@record("limits")
@dataclass(frozen=True)
class Limits:
    """In the user's units. Rows are samples and columns are features, whichever way the file lies."""

    lower: np.ndarray | None = None
    """One limit a feature, NaN where it has none."""
    upper: np.ndarray | None = None
    cells: MarkedCells = field(default_factory=MarkedCells)

    def __bool__(self) -> bool:
        sides = (side for side in (self.lower, self.upper) if side is not None)
        return bool(self.cells.rows.size) or any(np.isfinite(side).any() for side in sides)


class Marks(NamedTuple):
    """Marked cells in the order of their keys, which are row * width + column."""

    keys: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@record("known-limits")
@dataclass(frozen=True)
class KnownLimits:
    """For each feature: the limits beyond which its gaps lie, infinite where it has none."""

    lower: np.ndarray
    upper: np.ndarray
    loss: np.ndarray
    """The share of the values within the limits that is lost at random; 1 where there is no limit."""
    marks: Marks | None = None
    """Where the input marks cells, those alone lie beyond a limit. A stored fit has none."""

    @classmethod
    def of(cls, limits: Limits, survey: Survey, ends: tuple[np.ndarray, np.ndarray]) -> "KnownLimits | None":
        """In the user's units, as are `ends`, each feature's least and greatest observed value."""
        cells, p = limits.cells, survey.count.size
        found = []
        for above, stated in enumerate((limits.lower, limits.upper)):
            side = cells.above == above
            own = np.full(p, np.nan)
            (np.fmin if above else np.fmax).at(own, cells.columns[side], cells.limits[side])
            own = np.where(
                np.isnan(own) & (np.bincount(cells.columns[side], minlength=p) > 0), ends[above], own
            )
            own = own if stated is None else np.where(np.isfinite(stated), stated, own)
            found.append(np.where(np.isnan(own), np.inf if above else -np.inf, own))
        if not (limited := np.isfinite(found).any(axis=0)).any():
            return None
        within = survey.rows - np.bincount(cells.columns, minlength=p)
        loss = 1 - survey.count / np.maximum(within, 1) if cells.rows.size else np.zeros(p)
        return cls(found[0], found[1], np.where(limited, loss, 1.0))

    @classmethod
    def none(cls, p: int) -> "KnownLimits":
        return cls(np.full(p, -np.inf), np.full(p, np.inf), np.ones(p))

    def overridden(self, stated: Limits, ends: tuple[np.ndarray, np.ndarray]) -> "KnownLimits":
        """With the limits and the marked cells of one input. `ends` are those of the fit."""
        lower, upper = (
            own if given is None else np.where(np.isfinite(given), given, own)
            for own, given in ((self.lower, stated.lower), (self.upper, stated.upper))
        )
        new = (self.loss == 1) & (np.isfinite(lower) | np.isfinite(upper))
        known, cells = KnownLimits(lower, upper, np.where(new, 0.0, self.loss)), stated.cells
        if not cells.rows.size:
            return known
        lower = np.where(np.isfinite(lower), lower, ends[0])[cells.columns]
        upper = np.where(np.isfinite(upper), upper, ends[1])[cells.columns]
        limits = np.where(np.isnan(cells.limits), np.where(cells.above, upper, lower), cells.limits)
        keys = cells.rows.astype(np.int64) * self.loss.size + cells.columns
        order = np.argsort(keys)
        order = order[np.isfinite(limits[order])]
        sides = np.where(cells.above, -np.inf, limits), np.where(cells.above, limits, np.inf)
        return replace(known, marks=Marks(keys[order], sides[0][order], sides[1][order]))

    def of_columns(
        self, columns: np.ndarray, convert: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    ) -> "KnownLimits":
        """For ascending `columns`. `convert(limits, their new columns)` changes the finite limits' units."""

        def converted(limits: np.ndarray, places: np.ndarray) -> np.ndarray:
            limits, finite = limits.copy(), np.isfinite(limits)
            if convert is not None:
                limits[finite] = convert(limits[finite], places[finite])
            return limits

        marks = self.marks
        if marks is not None:
            rows, old = np.divmod(marks.keys, self.loss.size)
            kept = np.isin(old, columns)
            places = np.searchsorted(columns, old[kept])
            sides = (converted(side[kept], places) for side in marks[1:])
            marks = Marks(rows[kept] * columns.size + places, *sides)
        lower, upper = (
            converted(side[columns], np.arange(columns.size)) for side in (self.lower, self.upper)
        )
        return KnownLimits(lower, upper, self.loss[columns], marks)

    def of_gaps(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each gap's lower and upper limit, and its `loss`."""
        if self.marks is None:
            return self.lower[columns], self.upper[columns], self.loss[columns]
        lower, upper, loss = np.full((3, rows.size), [[-np.inf], [np.inf], [1.0]])
        if (keys := self.marks.keys).size:
            wanted = rows.astype(np.int64) * self.loss.size + columns
            places = np.minimum(np.searchsorted(keys, wanted), keys.size - 1)
            found = keys[places] == wanted
            lower[found], upper[found] = (side[places[found]] for side in self.marks[1:])
            loss[found] = 0.0
        return lower, upper, loss

    def enforce(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, dtype: np.dtype
    ) -> np.ndarray:
        """Move the values that lie within their limits, as a feature's mean would, beyond the nearer one."""
        lower, upper, loss = self.of_gaps(rows, columns)
        wrong = np.flatnonzero(
            (loss == 0) & (values.astype(dtype) >= lower) & (values.astype(dtype) <= upper)
        )
        below = values[wrong] - lower[wrong] <= upper[wrong] - values[wrong]
        limits = np.where(below, lower[wrong], upper[wrong]).astype(dtype)
        values = values.copy()
        values[wrong] = np.nextafter(limits, np.where(below, -np.inf, np.inf).astype(dtype))
        return values
