"""From the user's values to the standardised ones that the models see, and back."""

from dataclasses import dataclass, fields

import numpy as np

from misspa_dask._kernels.columns import standardise
from misspa_dask._observation.controls import Controls, Tile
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
