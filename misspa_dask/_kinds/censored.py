"""A censored number, whose gap says that it lies beyond a known limit, or is likely to be under a curve.

No held-out cell is ever beyond a limit, so it is scored as a number is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from misspa_dask._detection.detection import Detection, Units
from misspa_dask._detection.limits import KnownLimits
from misspa_dask._kinds.description import SHARED_CURVE, Description
from misspa_dask._kinds.features import FEWEST_TO_MODEL, Controls, Features
from misspa_dask._kinds.kind import Gaps
from misspa_dask._kinds.law import Law, Stage
from misspa_dask._kinds.number import Calibration, Number
from misspa_dask._statistics.survey import Survey

_DOUBTFUL_SHARE = 0.3
"""The part of a gap's shift that is added to its error, since the shift rests on a tail that is not seen."""


class Censored(Number):
    """Where a feature has neither a limit nor a curve, this does what `Number` does."""

    name = "censored number"

    def claim(self, description: Description, survey: Survey, controls: Controls) -> Description:
        chosen = description.censored & description.kind.are(Number.name)
        return description.where(chosen, "it has a detection limit or curve", kind=Censored.name)

    def encode(self, features: Features, mine: np.ndarray, survey: Survey) -> Features:
        """A shared curve, and the spreads of its other features, model one that is seen once or twice."""
        shared = features.description.curve.are(SHARED_CURVE)
        if not (usual := shared & (survey.count >= FEWEST_TO_MODEL) & features.modelled).any():
            return features
        rare = mine & shared & (survey.count < FEWEST_TO_MODEL) & ~np.isnan(features.plain)
        return features.where(rare, modelled=True, spread=np.median(features.spread[usual]))

    def _is_blind(self, gaps: Gaps) -> np.ndarray:
        blind, limits = super()._is_blind(gaps), gaps.belief.features.description.limits
        if limits is None or not blind.any():
            return blind
        return blind & (limits.of_gaps(gaps.belief.tile.rows[gaps.rows], gaps.columns)[2] == 1)

    def _possible(self, gaps: Gaps, values: np.ndarray) -> np.ndarray:
        tile, limits = gaps.belief.tile, gaps.belief.features.description.limits
        if limits is None:
            return values
        return limits.enforce(tile.rows[gaps.rows], gaps.columns, values, tile.values.dtype)


def curve_units(features: Features) -> Units | None:
    """The units in which a curve sees the models' columns, or None if none of them is censored."""
    description, places = features.description, features.places
    if not description.censored[places].any():
        return None
    if not (shared := description.curve.are(SHARED_CURVE)[places]).any():
        return Units(np.zeros(places.size), np.ones(places.size), False)
    # A column outside the curve may be in any units. It is given typical ones, so that it disturbs no other.
    centres, spreads = (
        np.where(shared, part, np.median(part[shared]))
        for part in (features.centre[places], features.spread[places])
    )
    return Units(centres, spreads, True)


def standardised_limits(features: Features) -> KnownLimits | None:
    """The known limits of the models' columns."""
    description, places = features.description, features.places
    if description.limits is None:
        return None

    def convert(limits: np.ndarray, at: np.ndarray) -> np.ndarray:
        own = places[at]
        return (description.limits_on_scale(limits, own) - features.centre[own]) / features.spread[own]

    return description.limits.of_columns(places, convert)


@dataclass(frozen=True)
class Tilt(Stage):
    """From the law of gaps given the observed cells, to their law given also that they are missing.

    A gap that is not censored moves only as far as it is correlated with one that is.
    """

    detection: Detection
    censored: np.ndarray
    """Which of the models' columns have a limit or a curve."""
    calibration: Calibration | None
    """None where the model's own law is wanted, as of a maximum-likelihood fit."""
    precision: np.ndarray
    """The inverse covariance that correlates the gaps of a row, or an empty array."""
    rest: np.ndarray
    """What each column's values lack, where the blend's weights leave a part to the observed mean."""
    recalls_tilted: bool
    """Whether the fit has already tilted the gaps of its own rows, all those of a feature together."""

    @classmethod
    def of(
        cls,
        features: Features,
        fitted: Detection | None,
        calibration: Calibration | None,
        precision: np.ndarray,
        rest: np.ndarray,
    ) -> "Tilt":
        """`fitted` is None where only the input at hand has limits."""
        detection = replace(fitted or Detection.none(rest.size), known=standardised_limits(features))
        censored = features.description.censored[features.places]
        return cls(detection, censored, calibration, precision, rest, fitted is not None)

    def apply(self, law: Law, earlier: Sequence[Stage]) -> None:
        calibration, columns = self.calibration or Calibration(), law.columns
        waiting = ~(law.recalled & self.recalls_tilted)
        if waiting.any():
            sizes = law.gaps.sum(axis=1)
            rows = np.bincount(np.repeat(np.arange(sizes.size), sizes), waiting, sizes.size) > 0
            cells = np.repeat(rows, sizes)
            variances = law.variances[cells]
            if self.calibration is not None:
                variances = self.detection.uncut(variances, columns[cells], calibration.floor)
            before = law.values[cells] + self.rest[columns[cells]], calibration.variance(variances)
            values, variances = self._tilted(law.z[rows], law.rows[rows], before)
            law.values[waiting], law.variances[waiting] = values[waiting[cells]], variances[waiting[cells]]
        own, final = self.censored[columns], (law.values.copy(), law.variances)
        law.tails = own, partial(self.detection.deviations, law.z, law.rows, final)
        law.variances = np.where(own, law.variances, calibration.inverse(law.variances))

    def _tilted(
        self, z: np.ndarray, rows: np.ndarray, before: tuple[np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        values, variances = self.detection.tilt(z, rows, before, self.precision)[:2]
        if self.detection.absence is not None:
            values, variances = self.detection.absence.mixed(z, values, variances)
        doubt = 0.0 if self.calibration is None else _DOUBTFUL_SHARE * (values - before[0])
        return values, variances + doubt**2
