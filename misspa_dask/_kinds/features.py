"""From the user's values to the standardised ones that the models see, and back."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from misspa_dask._kernels.columns import standardise
from misspa_dask._kinds.controls import Controls, Tile
from misspa_dask._kinds.levels import Categories, Expansion, Indicators
from misspa_dask._records import record
from misspa_dask._statistics.survey import Survey

FEWEST_TO_MODEL = 3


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
    indicators: tuple[Indicators | None, ...] = ()
    """One entry a feature, None for a number; or no entries."""
    whole: np.ndarray | None = None
    """The features whose draws are whole numbers."""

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

    def with_categories(self, categories: Categories, survey: Survey) -> "Features":
        """A category's `plain` value is its commonest level. Bounds and constants are for numbers alone."""
        assert survey.level_counts is not None
        assert survey.whole is not None
        indicators: list[Indicators | None] = [None] * self.modelled.size
        modelled, plain, doubt = self.modelled.copy(), self.plain.copy(), self.doubt.copy()
        for j, levels in zip(categories.features, categories.levels, strict=True):
            counts = survey.level_counts[: len(levels.labels), j]
            indicators[j] = one = Indicators.of(counts, levels.ordered)
            modelled[j] &= one.width > 0
            if not np.isnan(plain[j]):
                plain[j], doubt[j] = counts.argmax(), 1 - counts.max() / counts.sum()
        coded = categories.among(np.arange(modelled.size))
        neutral = {"centre": 0.0, "spread": 1.0, "constant": np.nan, "lower": -np.inf, "upper": np.inf}
        changed = {name: np.where(coded, value, getattr(self, name)) for name, value in neutral.items()}
        changed |= {"modelled": modelled, "plain": plain, "doubt": doubt, "whole": survey.whole & ~coded}
        return replace(self, indicators=tuple(indicators), **changed)

    def __getitem__(self, columns: np.ndarray) -> "Features":
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: part[columns] for name, part in parts.items() if isinstance(part, np.ndarray)}
        indicators = tuple(self.indicators[j] for j in columns) if self.indicators else ()
        return replace(self, indicators=indicators, **arrays)

    @cached_property
    def is_category(self) -> np.ndarray:
        coded = np.zeros(self.modelled.size, bool)
        coded[: len(self.indicators)] = [one is not None for one in self.indicators]
        return coded

    @cached_property
    def expansion(self) -> Expansion:
        """Of the modelled features."""
        places = np.flatnonzero(self.is_category[self.modelled]).tolist()
        modelled = [one for one, used in zip(self.indicators, self.modelled, strict=False) if one and used]
        return Expansion(int(self.modelled.sum()), tuple(places), tuple(modelled))

    @property
    def offsets(self) -> np.ndarray:
        return self.expansion.by_column(self.centre[self.modelled] / self.spread[self.modelled])

    @property
    def fillable(self) -> np.ndarray:
        return ~(np.isnan(self.plain) & np.isnan(self.constant))

    def standardised(self, tile: Tile, controls: Controls, dtype: type = np.float64) -> np.ndarray:
        """The models' columns for the tile, C-ordered."""
        values = controls.on_scale(tile)
        if not self.modelled.all():
            values = np.compress(self.modelled, values, axis=1)
        line = self.centre[self.modelled], 1 / self.spread[self.modelled]
        if self.expansion.categories:
            return self.expansion.expand(standardise(values, *line)).astype(dtype, copy=False)
        return standardise(values, *line, dtype)
