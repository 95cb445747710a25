"""From the user's values to the standardised ones that the models see."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from misspa_dask._kernels.columns import standardise
from misspa_dask._kinds.description import Description
from misspa_dask._kinds.expansion import Expansion, Indicators
from misspa_dask._kinds.tile import Tile
from misspa_dask._records import record
from misspa_dask._statistics.survey import Survey

FEWEST_TO_MODEL = 3


@record("controls-3")
@dataclass(frozen=True)
class Controls:
    """The options that concern the whole table, and no column in particular."""

    fill_empty: float | None = None
    max_feature_missing: float | None = None
    max_sample_missing: float | None = None
    min_probability: float = 0.0
    guesses_kinds: bool = False
    """Whether a column of numbers may be given another kind for its values alone."""

    def skips(self, row_gaps: np.ndarray, features: int) -> np.ndarray:
        limit = 1.0 if self.max_sample_missing is None else self.max_sample_missing
        return row_gaps / features > limit


@record("features-3")
@dataclass(frozen=True)
class Features:
    """The description of each feature, and what the fit has measured of it, on the scale of the fit."""

    description: Description
    count: np.ndarray
    """The number of observed cells."""
    centre: np.ndarray
    spread: np.ndarray
    modelled: np.ndarray
    """The features that the models see. The others get their `plain` value."""
    plain: np.ndarray
    """A feature's mean, or NaN where it is left alone or has none."""
    doubt: np.ndarray
    """The standard error of `plain`, as a prediction."""
    constant: np.ndarray
    """In the user's units, what a feature that was never observed is filled with; else NaN."""
    indicators: tuple[Indicators | None, ...] = ()
    """One entry a feature, None for a number; or no entries."""
    fences: np.ndarray | None = None
    """(p, 2), in the user's units, if any is finite: the models see a gap for a value beyond them."""

    @classmethod
    def of(cls, description: Description, survey: Survey, controls: Controls, centred: bool) -> "Features":
        """As if all were plain numbers. Each kind's `encode` then has its say."""
        limit = 1.0 if controls.max_feature_missing is None else controls.max_feature_missing
        kept = survey.gaps / np.maximum(survey.gaps + survey.count, 1) <= limit
        modelled = kept & (survey.count >= FEWEST_TO_MODEL) & (survey.sd > 0)
        centre = np.zeros(kept.size) if centred else survey.mean
        spread = np.hypot(survey.sd, survey.mean) if centred else survey.sd
        with np.errstate(all="ignore"):
            doubt = np.where(kept, survey.sd * np.sqrt((survey.count + 1) / (survey.count - 1)), np.nan)
        empty = np.nan if controls.fill_empty is None else controls.fill_empty
        plain, constant = np.where(kept, survey.mean, np.nan), np.where(survey.count == 0, empty, np.nan)
        return cls(description, survey.count, centre, spread, modelled, plain, doubt, constant)

    def where(self, chosen: np.ndarray, **entries: np.ndarray | float) -> "Features":
        """A copy with new entries for the chosen features."""
        changed = {name: np.where(chosen, new, getattr(self, name)) for name, new in entries.items()}
        return replace(self, **changed)  # type: ignore[arg-type]

    def __getitem__(self, columns: np.ndarray) -> "Features":
        parts = {
            one.name: part[columns]
            for one in fields(self)
            if one.name != "indicators" and (part := getattr(self, one.name)) is not None
        }
        indicators = tuple(self.indicators[j] for j in columns) if self.indicators else ()
        return Features(**parts, indicators=indicators)

    @cached_property
    def is_category(self) -> np.ndarray:
        return self.description.categories.among(np.arange(self.modelled.size))

    @cached_property
    def expansion(self) -> Expansion:
        """How the modelled features lie among the models' columns."""
        places = np.flatnonzero(self.is_category[self.modelled]).tolist()
        modelled = [one for one, used in zip(self.indicators, self.modelled, strict=False) if one and used]
        return Expansion(int(self.modelled.sum()), tuple(places), tuple(modelled))

    @property
    def places(self) -> np.ndarray:
        """For each column that the models see, the place of its feature."""
        return self.expansion.by_column(np.flatnonzero(self.modelled))

    @property
    def offsets(self) -> np.ndarray:
        """For each column that the models see, the mean that has been taken off, in standard deviations."""
        return self.centre[self.places] / self.spread[self.places]

    @property
    def fillable(self) -> np.ndarray:
        return ~(np.isnan(self.plain) & np.isnan(self.constant))

    def gross(self, tile: Tile) -> np.ndarray:
        """Which cells lie beyond the `fences`."""
        assert self.fences is not None
        return (tile.values < self.fences[:, 0]) | (tile.values > self.fences[:, 1])

    def standardised(self, tile: Tile, dtype: type = np.float64) -> np.ndarray:
        """The models' columns for the tile, C-ordered."""
        values = self.description.on_scale(tile)
        if self.fences is not None:
            values = np.where(self.gross(tile), np.nan, values)
        if not self.modelled.all():
            values = np.compress(self.modelled, values, axis=1)
        line = self.centre[self.modelled], 1 / self.spread[self.modelled]
        if self.expansion.categories:
            return self.expansion.expand(standardise(values, *line)).astype(dtype, copy=False)
        return standardise(values, *line, dtype)
