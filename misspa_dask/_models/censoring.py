"""What a window's fit is told of its detection limits, and the curve of a window whose T is explicit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from misspa_dask._detection.absence import Absence
from misspa_dask._detection.curve import Curve, Laws
from misspa_dask._detection.detection import Detection, Units
from misspa_dask._detection.hard_limits import chances_of_limits
from misspa_dask._detection.limits import KnownLimits
from misspa_dask._detection.scores import shift_of_cut
from misspa_dask._em.gaussian import Gaussian
from misspa_dask._em.prediction import filled
from misspa_dask._em.rows import Resident, Rows
from misspa_dask._em.waves import Schedule, misspa
from misspa_dask._kinds.censored import curve_units, standardised_limits
from misspa_dask._kinds.features import Features
from misspa_dask._kinds.number import Calibration
from misspa_dask._models.method import Choice

_MOST_CELLS, _FEWEST_ROWS, _MOST_ROWS = 2**19, 512, 4096
_PRIOR_CELLS = 50
"""What the common share of random losses counts for, beside a feature's own cells."""


@dataclass(frozen=True)
class Censoring:
    """For the columns that the models see."""

    known: KnownLimits | None
    curved: np.ndarray
    """The columns whose curve is to be estimated."""
    units: Units
    calibrated: Callable[[np.ndarray], np.ndarray]
    """From the blend's variances to those of its held-out errors."""

    @classmethod
    def of(cls, features: Features, calibration: Calibration) -> "Censoring | None":
        if (units := curve_units(features)) is None:
            return None
        curved = features.description.curved[features.places]
        return cls(standardised_limits(features), curved, units, calibration.variance)

    @property
    def censored(self) -> np.ndarray:
        return self.curved if self.known is None else self.curved | (self.known.loss < 1)

    def detect(self, rows: Rows, choice: Choice) -> Detection:
        """On a bounded sample of the rows."""
        p = rows.shape[1]
        if not self.curved.any():
            return Detection.none(p)
        ridge = next(iter(choice.settings.values())).get("ridge", 0.0)
        size = max(min(_MOST_CELLS // p, _MOST_ROWS), _FEWEST_ROWS, 2 * p)
        return rows.on_sample("detection", partial(_detect, self, ridge), size)


def _laws(
    z: np.ndarray, law: tuple[np.ndarray, np.ndarray], units: Units, curved: np.ndarray, level: bool
) -> Laws:
    """With `level`, a feature's gaps share the error of a mean that the observed cells alone have given."""
    gaps = np.isnan(z)
    variances = np.ascontiguousarray(filled(z * 0, law[1]).T) * units.spreads[:, None] ** 2
    shared = np.sqrt(variances * level / np.maximum((~gaps).sum(axis=0), 1)[:, None])
    parts = np.stack([units.by_feature(filled(z, law[0])), shared, variances])[None]
    return Laws(units.by_feature(z), parts, np.zeros((z.shape[1], 1)), np.empty((0, 0, 0)), curved)


def _uncut(
    z: np.ndarray, curved: np.ndarray, values: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gaps' laws, with the tail that a hard limit has cut off, as far as their feature looks cut.

    A fit to the observed values has no room below the limit, so a curve would call most gaps random losses.
    """
    gaps, looks_cut = np.isnan(z), np.minimum(2 * chances_of_limits(z), 1) * curved
    mean, spread = (part[np.nonzero(gaps)[1]] for part in shift_of_cut(looks_cut * gaps.mean(axis=0)))
    return values - mean / spread * np.minimum(variances, 1), variances / spread**2


def _detection(z: np.ndarray, curve: Curve, laws: Laws, units: Units) -> Detection:
    """With many rows, each feature can show its own share of random losses."""
    posterior = curve.tilt(laws)
    absent = posterior.absent
    for _ in range(2):
        losses = (posterior.random_losses + _PRIOR_CELLS * curve.loss) / (laws.y.shape[1] + _PRIOR_CELLS)
        losses[absent] = 1.0
        posterior = curve.tilt(laws, losses)
    detection = Detection.of(curve, posterior, np.where(laws.curved, losses, 1.0), units)
    if not absent.any():
        return detection
    level, reach = curve.switched_off
    off = np.stack([(level - units.centres) / units.spreads, 1 + (reach / units.spreads) ** 2])
    return replace(detection, absence=Absence.of(z, absent, off, curve.loss))


def _detect(censoring: Censoring, ridge: float, sample: Resident) -> Detection:
    """First from a fit that takes the gaps as random, and then from one that knows the first curve."""
    z, (n, p), units = sample.z, sample.shape, censoring.units
    # A feature that this sample lacks has no law to judge its gaps by.
    curved = censoring.curved & ~np.isnan(z).all(axis=0)
    ridge, schedule = max(ridge, 0.1 * p / n), Schedule(max_iter=4, tol=1e-2)
    # The ridge stays out of T and of the gaps' laws. It would give them long tails, for a limit to cut.
    moments = misspa(sample, ridge, replace(schedule, detection=Detection.none(p)))[0]
    values, variances = Gaussian(*moments.parameters(False), ridge).predict(z)
    laws = _laws(z, _uncut(z, curved, values, np.maximum(variances - ridge, 0)), units, curved, True)
    curve = Curve.estimate(laws, units.shared)
    detection = replace(_detection(z, curve, laws, units), known=censoring.known).for_any_rows()

    moments = misspa(sample, ridge, replace(schedule, max_iter=8, detection=detection), moments)[0]
    gaussian = Gaussian(*moments.parameters(False), ridge)
    values, variances = gaussian.predict(z)
    tilted = detection.tilt(z, np.arange(n), (values, np.maximum(variances - ridge, 0)), gaussian.precision)
    laws = _laws(z, tilted.without_own_factors(), units, curved, False)
    return _detection(z, curve.fitted(laws), laws, units)
