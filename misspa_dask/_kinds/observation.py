"""What a fit has found, or been told, of why its values are missing."""

from dataclasses import dataclass, field, replace

import numpy as np

from misspa_dask._detection.limits import KnownLimits
from misspa_dask._detection.mechanism import Evidence
from misspa_dask._kinds.controls import Controls
from misspa_dask._kinds.features import FEWEST_TO_MODEL, Features
from misspa_dask._records import record
from misspa_dask._statistics.survey import Survey

_FEWEST_FAINT = 10


@record("observation")
@dataclass(frozen=True)
class Observation:
    evidence: Evidence = field(default_factory=Evidence)
    curved: np.ndarray | None = None
    """The features whose detection curve is estimated, if there are any."""
    known: KnownLimits | None = None
    """In the user's units."""
    unscaled: Survey | None = None
    """The survey in the user's units, where the fit has chosen another scale."""

    @property
    def censored(self) -> bool:
        return self.curved is not None or self.known is not None

    @property
    def shares_curve(self) -> bool:
        return self.curved is not None and self.evidence.level

    def open_sides(self, p: int) -> tuple[np.ndarray, np.ndarray]:
        """The features whose gaps may lie below their observed values, and those where they may lie above."""
        known = self.known or KnownLimits.none(p)
        low = np.isfinite(known.lower)
        return low if self.curved is None else low | self.curved, np.isfinite(known.upper)

    def with_rare(self, features: Features, survey: Survey) -> Features:
        """One curve, and the other features' spreads, are enough to model one that is seen once or twice."""
        if self.curved is None or not self.shares_curve or not features.modelled.any():
            return features
        rare = self.curved & (survey.count < FEWEST_TO_MODEL) & ~np.isnan(features.plain)
        spread = np.where(rare, np.median(features.spread[features.modelled]), features.spread)
        return replace(features, modelled=features.modelled | rare, spread=spread)

    def with_absent(self, features: Features, survey: Survey, controls: Controls) -> Features:
        """A feature that a group of samples lacks altogether lies below those that it has only just seen."""
        seen = np.flatnonzero(survey.count > 0)
        allowed = controls.fill_empty is None and controls.max_feature_missing in (None, 1.0)
        if self.curved is None or not self.shares_curve or not allowed:
            return features
        order = seen[np.lexsort((survey.mean[seen], survey.count[seen]))]
        faint = survey.mean[order[: max(np.sum(survey.count[seen] <= survey.rows / 2), _FEWEST_FAINT)]]
        low, middle, high = np.quantile(faint, (0.16, 0.5, 0.84))
        doubt = np.hypot((high - low) / 2, np.median(survey.sd[seen]))
        absent = self.curved & (survey.count == 0)
        plain = np.where(absent, middle - doubt, features.plain)
        return replace(features, plain=plain, doubt=np.where(absent, doubt, features.doubt))
